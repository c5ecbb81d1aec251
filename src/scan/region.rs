//! Which part of a page an element opens: by its ARIA role, its tag, or its `id` and `class`.

use lol_html::send::Element;

use crate::links::Region;

/// The part of the page that the parser is in.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Place {
    pub region: Region,
    /// In an article or the main content, where a header or footer is not the page's.
    in_content: bool,
}

impl Place {
    /// The place inside `element`.
    pub fn enter(self, tag: &str, element: &Element) -> Self {
        let Some(region) = opened_by(tag, element) else {
            return self;
        };
        let stays = match region {
            // A teaser in a sidebar is still in the sidebar, and a menu in a footer in the footer.
            Region::Content => self.region != Region::Content && tag == "article",
            Region::Header | Region::Footer => self.in_content || self.region != Region::Content,
            _ => self.region == Region::Footer,
        };
        if stays {
            return self;
        }
        let in_content = self.in_content || region == Region::Content;
        Self { region, in_content }
    }
}

fn opened_by(tag: &str, element: &Element) -> Option<Region> {
    let landmark = match tag {
        "main" | "article" => Some(Region::Content),
        "header" => Some(Region::Header),
        "nav" => Some(Region::Navigation),
        "aside" => Some(Region::Aside),
        "footer" => Some(Region::Footer),
        // Only containers whose end tag cannot be left out, or the region would never end.
        "div" | "section" | "ul" | "ol" | "table" | "form" => None,
        _ => return None,
    };
    let find = |attribute, region: fn(&str) -> Option<Region>| {
        let names = element.get_attribute(attribute)?.to_ascii_lowercase();
        names.split_ascii_whitespace().find_map(region)
    };
    find("role", by_role)
        .or(landmark)
        .or_else(|| find("id", by_name))
        .or_else(|| find("class", by_name))
}

fn by_role(role: &str) -> Option<Region> {
    match role {
        "main" => Some(Region::Content),
        "banner" => Some(Region::Header),
        "navigation" | "menu" | "menubar" | "doc-toc" => Some(Region::Navigation),
        "complementary" => Some(Region::Aside),
        "contentinfo" => Some(Region::Footer),
        _ => None,
    }
}

/// In a name such as `site-header`, the last word gives the region and the rest what it belongs to.
fn by_name(name: &str) -> Option<Region> {
    let (owner, word) = name.rsplit_once(['-', '_']).unwrap_or(("", name));
    let of_the_page = matches!(owner, "" | "site" | "page" | "main" | "global" | "mw");
    let region = match word {
        "header" | "masthead" | "topbar" if of_the_page => Region::Header,
        "footer" | "colophon" if of_the_page => Region::Footer,
        "nav" | "navbar" | "navigation" | "navheader" | "navfooter" | "menu" | "breadcrumb"
        | "breadcrumbs" | "pagination" | "pager" | "toc" => Region::Navigation,
        "sidebar" | "sphinxsidebar" | "aside" => Region::Aside,
        _ => return None,
    };
    // `has-sidebar` describes a wrapper around the whole page.
    let describes = |word| matches!(word, "has" | "no" | "with" | "without" | "content");
    (!owner.split(['-', '_']).any(describes)).then_some(region)
}

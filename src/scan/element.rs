//! What the attributes of an HTML element mean.

use lol_html::send::Element;

use super::opt_out::is_off;
use crate::links::{AssetKind, Relation};

/// With one of these, a script turns the click into an action. Each also counts with `data-` before
/// it, or with modifiers such as `.prevent` after it.
#[rustfmt::skip]
const FORBIDDING_ATTRIBUTES: &[&str] = &[
    "download", "hx-post", "hx-put", "hx-patch", "hx-delete", "ic-post-to",
    "ic-put-to", "ic-patch-to", "ic-delete-from", "confirm", "turbo-confirm", "up-confirm",
    "ajax-confirm", "remote", "phx-click", "wire:click", "wire:confirm",
];

/// These name the HTTP method of the click, with or without `data-`.
const METHOD_ATTRIBUTES: &[&str] = &["method", "turbo-method", "up-method", "ajax-method"];

/// An attribute's value, with its character references decoded.
pub fn attribute(element: &Element, name: &str) -> Option<String> {
    Some(htmlize::unescape_attribute(element.get_attribute(name)?).into_owned())
}

pub fn attribute_is(element: &Element, name: &str, value: &str) -> bool {
    attribute(element, name).is_some_and(|own| own.trim().eq_ignore_ascii_case(value))
}

/// Whether a click on the link does something other than open its page.
pub fn acts_when_clicked(link: &Element) -> bool {
    link.attributes().iter().any(|attribute| {
        let name = attribute.name();
        let value = || attribute.value().trim().to_ascii_lowercase();
        let name = name.strip_prefix("data-").unwrap_or(&name);
        match name.split_once('.').map_or(name, |(name, _)| name) {
            "onclick" => ["confirm(", "submit("]
                .iter()
                .any(|call| value().contains(call)),
            "turbo-stream" => value() != "false",
            name if METHOD_ATTRIBUTES.contains(&name) => value() != "get",
            name => FORBIDDING_ATTRIBUTES.contains(&name),
        }
    })
}

/// Whether robots directives, from a `<meta>` or a header, forbid following links. One that is
/// addressed to a single crawler counts too: leaving a link alone is always safe.
pub fn robots_forbid(directives: &str) -> bool {
    let directives = directives.to_ascii_lowercase();
    directives.split([',', ';']).any(|directive| {
        let mut words = directive.split([' ', '\t', ':']);
        // `max-image-preview: none` is about something else.
        !directive.contains("max-image-preview") && words.any(|w| w == "nofollow" || w == "none")
    })
}

pub fn meta_forbids(meta: &Element) -> bool {
    let content = attribute(meta, "content").unwrap_or_default();
    attribute_is(meta, "name", "robots") && robots_forbid(&content)
}

/// Whether it switches prefetching off for the links of its own page.
pub fn meta_opts_out(meta: &Element) -> bool {
    attribute_is(meta, "name", "turbo-prefetch")
        && attribute(meta, "content").is_some_and(|content| is_off(&content))
}

/// The keywords of a `rel`.
#[derive(Default)]
pub struct Rel {
    pub relation: Relation,
    /// Also set for paid links and those that users wrote, which are kinds of `nofollow`.
    pub nofollow: bool,
    pub canonical: bool,
    stylesheet: bool,
    alternate: bool,
    preload: bool,
    module: bool,
    icon: bool,
}

impl Rel {
    pub fn of(element: &Element) -> Self {
        attribute(element, "rel").map_or_else(Self::default, |rel| Self::parse(&rel))
    }

    pub fn parse(keywords: &str) -> Self {
        let mut rel = Self::default();
        let separator = |c: char| c.is_ascii_whitespace() || c == ',';
        for keyword in keywords.to_ascii_lowercase().split(separator) {
            match keyword {
                "next" => rel.relation = Relation::Next,
                "prev" | "previous" => rel.relation = rel.relation.max(Relation::Previous),
                "up" => rel.relation = rel.relation.max(Relation::Up),
                "nofollow" | "sponsored" | "ugc" => rel.nofollow = true,
                "canonical" => rel.canonical = true,
                "stylesheet" => rel.stylesheet = true,
                "alternate" => rel.alternate = true,
                "preload" => rel.preload = true,
                "modulepreload" => rel.module = true,
                "icon" | "apple-touch-icon" => rel.icon = true,
                _ => {}
            }
        }
        rel
    }

    /// What a `<link>` with this `rel` embeds, and whether a browser may do without it.
    pub fn asset(&self, link: &Element) -> Option<(AssetKind, bool)> {
        if self.stylesheet {
            let optional = self.alternate || link.has_attribute("disabled");
            Some((AssetKind::Style, optional))
        } else if self.module {
            Some((AssetKind::Script, false))
        } else if self.icon {
            Some((AssetKind::Image, true))
        } else if self.preload {
            let kind = match attribute(link, "as")?.to_ascii_lowercase().as_str() {
                "style" => AssetKind::Style,
                "script" => AssetKind::Script,
                "image" => AssetKind::Image,
                "font" => AssetKind::Font,
                _ => return None,
            };
            let optional = link.has_attribute("media") || link.has_attribute("imagesrcset");
            Some((kind, optional))
        } else {
            None
        }
    }
}

/// Whether a browser fetches the `src` of this `<script>`. Consent tools and templates switch
/// scripts off by giving them another type.
pub fn script_runs(script: &Element) -> bool {
    let kind = attribute(script, "type").unwrap_or_default();
    matches!(
        kind.to_ascii_lowercase().trim(),
        "" | "module"
            | "text/javascript"
            | "text/ecmascript"
            | "application/javascript"
            | "application/ecmascript"
            | "application/x-javascript"
    )
}

/// The URLs of a `srcset`. A URL runs to the next space, so it may hold commas.
pub fn srcset_urls(mut rest: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches(|c: char| c.is_ascii_whitespace() || c == ',');
        let (url, after) = rest
            .split_once(|c: char| c.is_ascii_whitespace())
            .unwrap_or((rest, ""));
        rest = if url.ends_with(',') {
            after
        } else {
            after.split_once(',').map_or("", |(_descriptor, next)| next)
        };
        (!url.is_empty()).then(|| url.trim_end_matches(','))
    })
}

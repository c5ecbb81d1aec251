//! What a page's elements and text add to its links.

use lol_html::html_content::TextChunk;
use lol_html::send::Element;
use siphasher::sip::SipHasher13;

use super::collector::{Collector, Link};
use super::css::{self, MAX_STYLE_BYTES};
use super::element::{
    Rel, acts_when_clicked, attribute, attribute_is, meta_forbids, meta_opts_out, script_runs,
    srcset_urls,
};
use super::reach::Reach;
use super::region::Place;
use crate::links::{AssetKind, Links};

/// Enough of a link's text to tell one kind of link from another.
const MAX_TEXT_BYTES: usize = 128;

/// What the open elements mean for those inside them.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Scope {
    place: Place,
    in_picture: bool,
    in_template: bool,
}

impl Scope {
    fn enter(self, tag: &str, element: &Element) -> Self {
        Self {
            place: self.place.enter(tag, element),
            in_picture: self.in_picture || tag == "picture",
            // A declarative shadow root is shown; any other template is inert.
            in_template: tag == "template" && !element.has_attribute("shadowrootmode"),
        }
    }
}

pub struct Page {
    collector: Collector,
    scope: Scope,
    reach: Reach,
    /// The `<a>` whose text is being read.
    open_link: Option<(String, Link)>,
    link_text: String,
    /// The text so far of the open `<style>`.
    style: String,
}

/// An element whose end tag closes a link, restores the outer scope or limits an opt-out.
#[derive(Clone, Copy)]
pub struct OpenElement {
    outer: Scope,
    is_link: bool,
    reach_id: Option<usize>,
}

impl Page {
    pub fn new(collector: Collector) -> Self {
        Self {
            collector,
            scope: Scope::default(),
            reach: Reach::default(),
            open_link: None,
            link_text: String::new(),
            style: String::new(),
        }
    }

    /// Reads a start tag. Returns what to hand to [`Self::end`], if the element's end matters.
    pub fn start(&mut self, element: &Element) -> Option<OpenElement> {
        let outer = self.scope;
        if outer.in_template {
            return None;
        }
        let tag = element.tag_name();
        let is_link = tag == "a";
        let reach_id = self.reach.start(&tag, element);
        self.read(&tag, element);
        let open = OpenElement {
            outer,
            is_link,
            reach_id,
        };
        if !element.can_have_content() {
            self.end(open);
            return None;
        }
        self.scope = outer.enter(&tag, element);
        (is_link || reach_id.is_some() || self.scope != outer).then_some(open)
    }

    pub fn end(&mut self, element: OpenElement) {
        if element.is_link {
            self.close_link();
        }
        if let Some(id) = element.reach_id {
            self.reach.end(id);
        }
        self.scope = element.outer;
    }

    /// Takes what was found.
    pub fn finish(&mut self) -> Links {
        self.close_link();
        if self.reach.covers_page() {
            self.collector.leave_out_links();
        }
        self.collector.finish()
    }

    fn read(&mut self, tag: &str, element: &Element) {
        match tag {
            "a" => self.open_link(element),
            "area" => {
                self.open_link(element);
                self.close_link();
            }
            "link" => self.read_link_element(element),
            "base" => {
                if let Some(href) = attribute(element, "href") {
                    self.collector.set_base(&href);
                }
            }
            "meta" if meta_forbids(element) => self.collector.forbid_all(),
            "meta" if meta_opts_out(element) => self.collector.leave_out_links(),
            "script" if script_runs(element) => {
                let optional = element.has_attribute("nomodule");
                self.asset(element, "src", AssetKind::Script, optional);
            }
            "img" => {
                let optional = self.scope.in_picture
                    || element.has_attribute("srcset")
                    || attribute_is(element, "loading", "lazy");
                self.asset(element, "src", AssetKind::Image, optional);
                self.srcset(element, "srcset");
            }
            "source" => self.srcset(element, "srcset"),
            "video" => self.asset(element, "poster", AssetKind::Image, false),
            "input" if attribute_is(element, "type", "image") => {
                self.asset(element, "src", AssetKind::Image, false);
            }
            "image" | "use" => {
                if let Some(href) = href(element) {
                    self.collector.asset(&href, AssetKind::Image, false);
                }
            }
            _ => {}
        }
        if let Some(style) = attribute(element, "style").filter(|style| style.contains('(')) {
            css::read(&style, &mut self.collector);
        }
    }

    fn open_link(&mut self, element: &Element) {
        // Links do not nest: a new one ends one that was left open.
        self.close_link();
        let Some(href) = href(element) else {
            return;
        };
        let rel = Rel::of(element);
        let style = |name| attribute(element, name).unwrap_or_default();
        let link = Link {
            forbidden: rel.nofollow || acts_when_clicked(element) || self.reach.forbids(),
            opted_in: self.reach.opts_in(),
            relation: rel.relation,
            region: self.scope.place.region,
            text: 0,
            style: stable_hash(&[&style("class"), &style("accesskey")]),
        };
        self.open_link = Some((href, link));
    }

    pub fn add_link_text(&mut self, text: &str) {
        if self.open_link.is_none() {
            return;
        }
        for c in text.chars() {
            if self.link_text.len() >= MAX_TEXT_BYTES {
                return;
            } else if !c.is_whitespace() {
                self.link_text.push(c);
            } else if !self.link_text.ends_with(' ') {
                self.link_text.push(' ');
            }
        }
    }

    fn close_link(&mut self) {
        if let Some((href, link)) = self.open_link.take() {
            let text = stable_hash(&[&htmlize::unescape(&self.link_text)]);
            self.collector.link(href, Link { text, ..link });
            self.link_text.clear();
        }
    }

    fn read_link_element(&mut self, element: &Element) {
        let rel = Rel::of(element);
        if let Some((kind, optional)) = rel.asset(element) {
            self.asset(element, "href", kind, optional);
            self.srcset(element, "imagesrcset");
        }
        let Some(href) = attribute(element, "href") else {
            return;
        };
        if rel.canonical {
            self.collector.canonical(&href);
        }
        if let Some(link) = Link::invisible(&rel) {
            let link = Link {
                forbidden: link.forbidden || self.reach.forbids(),
                opted_in: self.reach.opts_in(),
                ..link
            };
            self.collector.link(href, link);
        }
    }

    pub fn add_style(&mut self, chunk: &TextChunk) {
        if self.scope.in_template {
            return;
        }
        if self.style.len() <= MAX_STYLE_BYTES {
            self.style.push_str(chunk.as_str());
        }
        if chunk.last_in_text_node() {
            let end = self.style.floor_char_boundary(MAX_STYLE_BYTES);
            css::read(&self.style[..end], &mut self.collector);
            self.style.clear();
        }
    }

    fn asset(&mut self, element: &Element, name: &str, kind: AssetKind, optional: bool) {
        if let Some(reference) = attribute(element, name) {
            self.collector.asset(&reference, kind, optional);
        }
    }

    fn srcset(&mut self, element: &Element, name: &str) {
        for url in srcset_urls(&attribute(element, name).unwrap_or_default()) {
            self.collector.asset(url, AssetKind::Image, true);
        }
    }
}

/// Older SVG has its own name for `href`.
fn href(element: &Element) -> Option<String> {
    attribute(element, "href").or_else(|| attribute(element, "xlink:href"))
}

/// Hashes the words of a link's text or style, ignoring case and spacing. It is 0 only if there are
/// no words. Models are saved and shared, so the hash is the same in every run and on every machine.
fn stable_hash(texts: &[&str]) -> u32 {
    let words = texts.iter().flat_map(|text| text.split_whitespace());
    let words: String = words.map(|word| word.to_lowercase() + " ").collect();
    if words.is_empty() {
        return 0;
    }
    (SipHasher13::new().hash(words.as_bytes()) as u32).max(1)
}

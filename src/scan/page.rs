//! What a page's elements and text add to its links.

use std::borrow::Cow;

use lol_html::html_content::TextChunk;

use super::collector::{Collector, Link};
use super::css::{self, MAX_STYLE_BYTES};
use super::element::{Rel, acts_when_clicked, meta_forbids, script_runs, srcset_urls};
use super::name::Name;
use super::region::Place;
use super::tag::Tag;
use super::words::stable_hash;
use crate::links::{AssetKind, Links};

/// Enough of a link's text to tell one kind of link from another.
const MAX_TEXT_BYTES: usize = 128;

/// What the open elements mean for those inside them.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Scope {
    place: Place,
    in_picture: bool,
    in_style: bool,
    in_template: bool,
}

impl Scope {
    fn enter(self, tag: Name, element: Tag) -> Self {
        Self {
            place: self.place.enter(tag, element),
            in_picture: self.in_picture || tag == Name::Picture,
            in_style: self.in_style || tag == Name::Style,
            // A declarative shadow root is shown; any other template is inert.
            in_template: tag == Name::Template && !element.has("shadowrootmode"),
        }
    }
}

pub struct Page {
    collector: Collector,
    scope: Scope,
    /// The `<a>` whose text is being read.
    open_link: Option<(String, Link)>,
    link_text: String,
    /// The text so far of the open `<style>`.
    style: String,
}

/// What an element's end undoes.
#[derive(Clone, Copy)]
pub struct Ending {
    outer: Scope,
    is_link: bool,
}

impl Page {
    pub fn new(collector: Collector) -> Self {
        Self {
            collector,
            scope: Scope::default(),
            open_link: None,
            link_text: String::with_capacity(MAX_TEXT_BYTES),
            style: String::new(),
        }
    }

    /// Reads a start tag. Returns what to hand to [`Self::end`], if the element's end matters.
    pub fn start(&mut self, tag: Name, element: Tag, has_content: bool) -> Option<Ending> {
        let outer = self.scope;
        if outer.in_template {
            return None;
        }
        let is_link = tag == Name::A;
        self.read(tag, element);
        if !has_content {
            self.close_link_if(is_link);
            return None;
        }
        self.scope = outer.enter(tag, element);
        (is_link || self.scope != outer).then_some(Ending { outer, is_link })
    }

    pub fn end(&mut self, ending: Ending) {
        self.close_link_if(ending.is_link);
        self.scope = ending.outer;
    }

    pub fn reads_text_of(tag: Name) -> bool {
        matches!(tag, Name::A | Name::Style)
    }

    pub fn text(&mut self, chunk: &TextChunk) {
        self.add_link_text(chunk.as_str());
        if self.scope.in_style && !self.scope.in_template {
            self.add_style(chunk);
        }
    }

    /// Takes what was found.
    pub fn finish(&mut self) -> Links {
        self.close_link();
        self.collector.finish()
    }

    fn read(&mut self, tag: Name, element: Tag) {
        match tag {
            Name::A => self.open_link(element),
            Name::Area => {
                self.open_link(element);
                self.close_link();
            }
            Name::Link => self.read_link_element(element),
            Name::Base => {
                if let Some(href) = element.get("href") {
                    self.collector.set_base(&href);
                }
            }
            Name::Meta if meta_forbids(element) => self.collector.forbid_all(),
            Name::Script if script_runs(element) => {
                let optional = element.has("nomodule");
                self.asset(element, "src", AssetKind::Script, optional);
            }
            Name::Img => {
                let optional =
                    self.scope.in_picture || element.has("srcset") || element.is("loading", "lazy");
                self.asset(element, "src", AssetKind::Image, optional);
                self.srcset(element, "srcset");
            }
            Name::Source => self.srcset(element, "srcset"),
            Name::Video => self.asset(element, "poster", AssetKind::Image, false),
            Name::Input if element.is("type", "image") => {
                self.asset(element, "src", AssetKind::Image, false);
            }
            Name::Image | Name::Use => {
                if let Some(href) = href(element) {
                    self.collector.asset(&href, AssetKind::Image, false);
                }
            }
            _ => {}
        }
        if element.may_hold(b'(')
            && let Some(style) = element.get("style").filter(|style| style.contains('('))
        {
            css::read(&style, &mut self.collector);
        }
    }

    fn open_link(&mut self, element: Tag) {
        // Links do not nest: a new one ends one that was left open.
        self.close_link();
        let Some(href) = href(element) else {
            return;
        };
        let rel = Rel::of(element);
        let style = |name| element.get(name).unwrap_or_default();
        let link = Link {
            forbidden: rel.nofollow || acts_when_clicked(element),
            relation: rel.relation,
            region: self.scope.place.region,
            text: 0,
            style: stable_hash(&[&style("class"), &style("accesskey")]),
        };
        self.open_link = Some((href.into_owned(), link));
    }

    fn add_link_text(&mut self, text: &str) {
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

    fn close_link_if(&mut self, is_link: bool) {
        if is_link {
            self.close_link();
        }
    }

    fn close_link(&mut self) {
        if let Some((href, link)) = self.open_link.take() {
            let text = stable_hash(&[&htmlize::unescape(&self.link_text)]);
            self.collector.link(href, Link { text, ..link });
            self.link_text.clear();
        }
    }

    fn read_link_element(&mut self, element: Tag) {
        let rel = Rel::of(element);
        if let Some((kind, optional)) = rel.asset(element) {
            self.asset(element, "href", kind, optional);
            self.srcset(element, "imagesrcset");
        }
        let Some(href) = element.get("href") else {
            return;
        };
        if rel.canonical {
            self.collector.canonical(&href);
        }
        if let Some(link) = Link::unseen(&rel) {
            self.collector.link(href.into_owned(), link);
        }
    }

    fn add_style(&mut self, chunk: &TextChunk) {
        if self.style.len() <= MAX_STYLE_BYTES {
            self.style.push_str(chunk.as_str());
        }
        if chunk.last_in_text_node() {
            let end = self.style.floor_char_boundary(MAX_STYLE_BYTES);
            css::read(&self.style[..end], &mut self.collector);
            self.style.clear();
        }
    }

    fn asset(&mut self, element: Tag, name: &str, kind: AssetKind, optional: bool) {
        if let Some(reference) = element.get(name) {
            self.collector.asset(&reference, kind, optional);
        }
    }

    fn srcset(&mut self, element: Tag, name: &str) {
        for url in srcset_urls(&element.get(name).unwrap_or_default()) {
            self.collector.asset(url, AssetKind::Image, true);
        }
    }
}

/// Older SVG has its own name for `href`.
fn href<'a>(element: Tag<'a, '_>) -> Option<Cow<'a, str>> {
    element.get("href").or_else(|| element.get("xlink:href"))
}

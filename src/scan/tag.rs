//! A start tag whose attributes are read in place, since lol_html copies each one that
//! it is asked for.

use std::borrow::Cow;

use lol_html::html_content::{Attribute, SourceLocation, StartTag};
use memchr::{memchr, memchr2};

use crate::target::lower_case;

/// The piece of a page that the parser is working on.
#[derive(Default)]
pub struct Window {
    text: String,
    /// Where in the page it begins.
    start: usize,
}

impl Window {
    pub fn advance(&mut self, text: &str) {
        self.start += self.text.len();
        text.clone_into(&mut self.text);
    }

    /// `None` for what began in an earlier piece.
    fn get(&self, location: SourceLocation) -> Option<&str> {
        let bytes = location.bytes();
        let start = bytes.start.checked_sub(self.start)?;
        self.text.get(start..start + bytes.len())
    }
}

#[derive(Clone, Copy)]
pub struct Tag<'a, 'input> {
    token: &'a StartTag<'input>,
    window: &'a Window,
}

impl<'a, 'input> Tag<'a, 'input> {
    pub fn new(token: &'a StartTag<'input>, window: &'a Window) -> Self {
        Self { token, window }
    }

    /// False only if no attribute has this character, written out or as a reference.
    pub fn may_hold(self, character: u8) -> bool {
        let holds = |source: &str| memchr2(character, b'&', source.as_bytes()).is_some();
        self.source().is_none_or(holds)
    }

    pub fn has(self, name: &str) -> bool {
        self.find(name).is_some()
    }

    /// An attribute's value with its character references decoded.
    pub fn get(self, name: &str) -> Option<Cow<'a, str>> {
        let value = self.written(name)?;
        if memchr(b'&', value.as_bytes()).is_some() {
            return Some(htmlize::unescape_attribute(value));
        }
        Some(value)
    }

    pub fn is(self, name: &str, value: &str) -> bool {
        (self.get(name)).is_some_and(|own| own.trim().eq_ignore_ascii_case(value))
    }

    /// An attribute's value as it is written.
    pub fn written(self, name: &str) -> Option<Cow<'a, str>> {
        let attribute = self.find(name)?;
        let value = self.text(attribute.value_source_location());
        Some(value.map_or_else(|| attribute.value().into(), Cow::Borrowed))
    }

    /// Each with its name in lower case.
    pub fn attributes(self) -> impl Iterator<Item = (Cow<'a, str>, &'a Attribute<'input>)> {
        self.token.attributes().iter().map(move |attribute| {
            let name = self.text(attribute.name_source_location());
            let name = name.map_or_else(|| attribute.name().into(), Cow::Borrowed);
            (lower_case(name), attribute)
        })
    }

    fn find(self, name: &str) -> Option<&'a Attribute<'input>> {
        self.token.attributes().iter().find(|attribute| {
            let location = attribute.name_source_location();
            let location = location.filter(|own| own.bytes().len() == name.len());
            location.is_some_and(|own| match self.window.get(own) {
                Some(own) => own.eq_ignore_ascii_case(name),
                None => attribute.name() == name,
            })
        })
    }

    fn source(self) -> Option<&'a str> {
        self.window.get(self.token.source_location())
    }

    /// lol_html's copies lose a leading byte-order mark, and where a piece ends must not matter.
    fn text(self, location: Option<SourceLocation>) -> Option<&'a str> {
        let text = self.window.get(location?)?;
        Some(text.strip_prefix('\u{feff}').unwrap_or(text))
    }
}

//! The names of the elements that mean something to the scanner.

use std::sync::LazyLock;

use foldhash::HashMap;
use lol_html::{LocalName, LocalNameHash, Tag};
use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};

#[derive(Clone, Copy, PartialEq, Eq, EnumIter, IntoStaticStr)]
#[rustfmt::skip]
pub enum Name {
    A, Area, Base, Image, Img, Input, Link, Meta, Script, Source, Use, Video,
    Picture, Style, Template,
    Article, Aside, Div, Footer, Form, Header, Main, Nav, Ol, Section, Table, Ul,
    // Their content is text, which lol_html misses if it skims a tag such as `<title id=>`.
    Iframe, Noembed, Noframes, Noscript, Plaintext, Textarea, Title, Xmp,
    Other,
}

impl Name {
    pub fn of(name: &LocalName) -> Self {
        static NAMES: LazyLock<HashMap<LocalNameHash, Name>> = LazyLock::new(|| {
            let entry = |name| (<&str>::from(name).into(), name);
            Name::iter().map(entry).collect()
        });
        match name {
            LocalName::Hash(hash) => NAMES.get(hash).copied().unwrap_or(Self::Other),
            LocalName::Bytes(_) => Self::Other,
        }
    }
}

/// Whether an HTML element of this name has neither content nor an end tag.
pub fn is_void(name: &LocalName) -> bool {
    #[rustfmt::skip]
    const VOID: [Tag; 17] = [
        Tag::Area, Tag::Base, Tag::Basefont, Tag::Bgsound, Tag::Br, Tag::Col, Tag::Embed, Tag::Hr,
        Tag::Img, Tag::Input, Tag::Keygen, Tag::Link, Tag::Meta, Tag::Param, Tag::Source,
        Tag::Track, Tag::Wbr,
    ];
    VOID.iter().any(|void| name == void)
}

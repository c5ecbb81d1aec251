//! Finds how much of a piece of a page can be skimmed, which is to pass over the attributes of
//! elements that mean nothing by their name. Any element may name an image in its `style`.
//!
//! This only searches, knowing nothing of comments or scripts, so it errs towards skimming less.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use memchr::memrchr;
use regex::bytes::Regex;

/// A `style` that is unquoted or holds a bracket, which may be written as a character reference.
static STYLE: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new(r#"(?i-u)style[ \t\n\f\r]*=[ \t\n\f\r]*("[^"]*[(&]|'[^']*[(&]|[^"' \t\n\f\r])"#).ok()
});

/// A length within which every tag that begins also ends, and none has such a `style`.
pub fn skimmable(text: &[u8]) -> usize {
    let length = || {
        let style = STYLE.as_ref()?.find(text);
        let plain = &text[..style.map_or(text.len(), |style| style.start())];
        let tags = &plain[..=memrchr(b'>', plain)?];
        // Only in a quoted value does `>` not end a tag.
        let may_be_open = |quote| {
            memrchr(quote, tags).is_some_and(|at| tags[..at].trim_ascii_end().ends_with(b"="))
        };
        (!may_be_open(b'"') && !may_be_open(b'\'')).then_some(tags.len())
    };
    length().unwrap_or(0)
}

/// Tells the parser's listener which tags to skim.
#[derive(Default)]
pub struct Pace {
    skimming: AtomicBool,
    is_first: AtomicBool,
}

impl Pace {
    pub fn begin(&self, skimming: bool) {
        self.skimming.store(skimming, Relaxed);
        self.is_first.store(true, Relaxed);
    }

    /// Whether it may be skimmed. The first of a piece may have begun in the piece before.
    pub fn next_tag(&self) -> bool {
        let is_first = self.is_first.load(Relaxed);
        self.is_first.store(false, Relaxed);
        !is_first && self.skimming.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skimming_ends_before_a_style_with_a_url_and_before_an_unfinished_tag() {
        for (skimmed, rest) in [
            ("<p style='a:b'>(c)</p>", ""),
            ("<p>", "<b id=a STYLE = 'b:url(c)'><i>"),
            ("<p>", "<b style=\"b:url&#40;c)\"><i>"),
            ("<p>", "text<b sty"),
            ("", "<p><b title= \"a>"),
            ("", "<p><b title='a>' style=b><i>"),
        ] {
            assert_eq!(
                skimmable(format!("{skimmed}{rest}").as_bytes()),
                skimmed.len(),
                "{rest}"
            );
        }
    }
}

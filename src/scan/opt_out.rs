//! How markup asks that links not be fetched ahead.
//!
//! Frameworks spell this alike, so attributes are judged by their words and not by a list of
//! products. An element speaks for every link inside it.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use lol_html::send::Element;

/// An attribute with one of these words in its name is a switch, as `data-turbo-prefetch` and
/// `data-sveltekit-preload-data` are.
const TOPICS: &[&str] = &["prefetch", "preload", "prerender"];

/// The values that turn a switch off. `tap` allows a fetch only once the link is pressed.
const OFF: &[&str] = &["false", "off", "none", "no", "never", "0", "tap"];

/// These opt out by their presence, as an attribute, a class or a keyword of `rel`. They are
/// compared without separators. htmx asks its `hx-confirm` question for every link inside.
#[rustfmt::skip]
const MARKS: &[&str] = &[
    "noprefetch", "noprerender", "donotprefetch", "donotprerender", "noinstant", "noswup",
    "barbaprevent", "hxconfirm",
];

/// Whether the open elements have opted out.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum OptOut {
    #[default]
    No,
    /// The switch whose name has this hash is off, and an inner element may turn it on again.
    Switch(u64),
    /// Nothing inside can undo it.
    Firm,
}

impl OptOut {
    /// The state inside `element`, which also holds for the element itself.
    pub fn enter(mut self, element: &Element) -> Self {
        for attribute in element.attributes() {
            let name = attribute.name();
            let name = name.strip_prefix("data-").unwrap_or(&name);
            let is_marked = match name {
                "class" | "rel" => attribute.value().split_ascii_whitespace().any(is_mark),
                name => is_mark(name),
            };
            if is_marked {
                return Self::Firm;
            } else if is_switch(name) {
                self = self.switched(name, &attribute.value());
            }
        }
        self
    }

    fn switched(self, name: &str, value: &str) -> Self {
        let switch = Self::Switch(FixedState::default().hash_one(name));
        let is_negated = words(name).any(|word| matches!(word, "no" | "disable" | "disabled"));
        match (is_off(value) != is_negated, self) {
            (true, Self::No) => switch,
            (true, _) if self != switch => Self::Firm,
            (false, _) if self == switch => Self::No,
            _ => self,
        }
    }
}

pub fn is_off(value: &str) -> bool {
    OFF.iter().any(|off| value.trim().eq_ignore_ascii_case(off))
}

/// Turbo does not prefetch where it is switched off as a whole, and sites rely on that.
fn is_switch(name: &str) -> bool {
    name == "turbo" || words(name).any(|word| TOPICS.contains(&word))
}

fn words(name: &str) -> impl Iterator<Item = &str> {
    name.split(['-', '_', ':', '.'])
}

fn is_mark(word: &str) -> bool {
    let letters = word.bytes().filter(|byte| !matches!(byte, b'-' | b'_'));
    let letters = letters.map(|byte| byte.to_ascii_lowercase());
    MARKS.iter().any(|mark| letters.clone().eq(mark.bytes()))
}

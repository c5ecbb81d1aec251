//! How markup asks that links not be fetched ahead.
//!
//! Frameworks spell this alike, so attributes are judged by their words and not by a list of
//! products. An element speaks for every link inside it.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use lol_html::send::Element;

/// An attribute with one of these words in its name is a switch, as `data-turbo-prefetch` is.
const TOPICS: &[&str] = &["prefetch", "prerender"];

/// Players and sliders preload too, so a name with `preload` is a switch only if it has no words
/// but these, as `data-sveltekit-preload-data` has.
#[rustfmt::skip]
const PRELOAD_WORDS: &[&str] = &[
    "preload", "sveltekit", "data", "code", "up", "hx", "turbo", "link", "links", "page", "pages",
    "no", "disable", "disabled",
];

/// These libraries do not prefetch where they are switched off as a whole, and sites rely on that.
const LIBRARIES: &[&str] = &["turbo", "turbolinks", "instant"];

/// The values that turn a switch off. `tap` allows a fetch only once the link is pressed.
const OFF: &[&str] = &["false", "off", "none", "no", "never", "0", "tap"];

/// These opt out by their presence, as an attribute, a class or a keyword of `rel`. They are
/// compared without separators.
#[rustfmt::skip]
const MARKS: &[&str] = &[
    "noprefetch", "noprerender", "donotprefetch", "donotprerender", "noinstant", "noswup",
    "barbaprevent", "noturbolink", "noturbolinks",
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
            } else if let Some(is_off) = position(name, || attribute.value()) {
                self = self.switched(name, is_off);
            }
        }
        self
    }

    fn switched(self, name: &str, is_off: bool) -> Self {
        let switch = Self::Switch(FixedState::default().hash_one(name));
        match (is_off, self) {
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

/// Whether an attribute switches prefetching off or on. It is `None` if it does neither.
fn position(name: &str, value: impl Fn() -> String) -> Option<bool> {
    // htmx asks this question for every link inside, until an element unsets it.
    if name == "hx-confirm" {
        return Some(value().trim() != "unset");
    }
    let is_switch = if words(name).any(|word| word == "preload") {
        // A number says how many slides to load ahead.
        words(name).all(|word| PRELOAD_WORDS.contains(&word))
            && value().trim().parse::<u32>().is_err()
    } else {
        LIBRARIES.contains(&name) || words(name).any(|word| TOPICS.contains(&word))
    };
    let is_negated = || words(name).any(|word| matches!(word, "no" | "disable" | "disabled"));
    is_switch.then(|| is_off(&value()) != is_negated())
}

fn words(name: &str) -> impl Iterator<Item = &str> {
    name.split(['-', '_', ':', '.'])
}

fn is_mark(word: &str) -> bool {
    let letters = word.bytes().filter(|byte| !matches!(byte, b'-' | b'_'));
    let letters = letters.map(|byte| byte.to_ascii_lowercase());
    MARKS.iter().any(|mark| letters.clone().eq(mark.bytes()))
}

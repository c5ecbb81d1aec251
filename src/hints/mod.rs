//! Hints to browsers: what to name, and how to write it. No I/O.
//!
//! Nguyen and Bestavros, and Umapathi and Raja, send predictions to a modified client.
//! Speculation Rules and `Link` headers do that for an ordinary one.

mod link;
mod no_vary_search;
mod rules;
mod usage;

pub use link::{Preload, prefetch_links, preload_links};
pub use no_vary_search::no_vary_search;
pub use rules::{DECLINED, RULES_TYPE, RulesUrl, is_tagged, may_get_rules, rules};

pub use usage::HintUsage;

use crate::config::Hints;
use crate::target::Target;

/// The hover list is limited because a browser compares it with each link under the pointer.
const MAX_HOVER_URLS: usize = 200;
const MAX_HOVER_BYTES: usize = 16 << 10;

/// A candidate for a hint: a page that the current page links to, and that may be prefetched.
#[derive(Clone, Debug)]
pub struct Choice {
    pub target: Target,
    pub probability: f32,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selection {
    /// To be fetched at once, the likeliest first.
    pub likely: Vec<Target>,
    pub on_hover: Vec<Target>,
    /// The page's [`Links::wildcard_params`](crate::links::Links::wildcard_params).
    pub wildcard_params: Vec<String>,
}

pub fn select(mut choices: Vec<Choice>, settings: &Hints) -> Selection {
    choices.retain(|choice| stays_on_host(&choice.target));
    choices.sort_by(|a, b| b.probability.total_cmp(&a.probability));
    let is_likely = |choice: &&Choice| f64::from(choice.probability) >= settings.min_probability;
    let best = choices.iter().take(settings.max_pages);
    let likely = best.take_while(is_likely).count();
    let mut targets = choices.into_iter().map(|choice| choice.target);
    let mut bytes = 0;
    let fits = |target: &Target| {
        bytes += target.as_str().len();
        settings.hover && bytes <= MAX_HOVER_BYTES
    };
    Selection {
        likely: targets.by_ref().take(likely).collect(),
        on_hover: targets.take(MAX_HOVER_URLS).take_while(fits).collect(),
        ..Selection::default()
    }
}

/// A browser would read a path that starts with two slashes as another host.
fn stays_on_host(target: &Target) -> bool {
    !matches!(target.as_str().as_bytes(), [_, b'/' | b'\\', ..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_likeliest_few_go_at_once_and_the_rest_on_hover_unless_ambiguous() {
        let choices = [
            ("/c", 0.21),
            ("/rare", 0.0),
            ("//other.test/", 0.9),
            ("/a", 0.4),
            ("/b", 0.3),
        ];
        let choices = choices.map(|(target, probability)| Choice {
            target: target.into(),
            probability,
        });
        let selected = |settings| {
            let Selection {
                likely, on_hover, ..
            } = select(choices.to_vec(), &settings);
            [likely, on_hover].map(|targets| targets.join(" "))
        };
        assert_eq!(selected(Hints::default()), ["/a /b", "/c /rare"]);
        let strict = Hints {
            min_probability: 0.35,
            hover: false,
            ..Hints::default()
        };
        assert_eq!(selected(strict), ["/a", ""]);
    }
}

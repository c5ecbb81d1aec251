//! The papers' predictors, on cases small enough to work out on paper.
//!
//! A visit is written as letters: `"abX"` asks for the pages `/a` and `/b`, then the asset `/X.png`.

use std::collections::BTreeMap;

use super::*;
use crate::config::PredictorName::*;

struct Site {
    model: Model,
    visitor: u64,
    now: u64,
}

fn target(letter: char) -> String {
    let ending = if letter.is_uppercase() { ".png" } else { "" };
    format!("/{letter}{ending}")
}

fn site(predictor: PredictorName, change: impl FnOnce(&mut Prefetch)) -> Site {
    Site {
        model: model_with(predictor, change),
        visitor: 0,
        now: 0,
    }
}

impl Site {
    fn after(mut self, visits: &str) -> Self {
        for visit in visits.split(' ') {
            self.visit(visit);
        }
        if let Some(job) = self.model.job(at(self.now)) {
            self.model.apply(job.run());
        }
        self
    }

    /// The candidates after a new visitor's requests, in percent, such as `b25 c75`.
    fn visit(&mut self, requests: &str) -> String {
        self.visitor += 1;
        let mut candidates = Vec::new();
        for letter in requests.chars() {
            let seen = get(self.visitor, &target(letter)).when(self.now);
            candidates = self.model.observe(&seen);
        }
        let name = |id| &self.model.url(id).unwrap().target.as_str()[1..2];
        let sorted: BTreeMap<_, _> = (candidates.iter())
            .map(|c| (name(c.url), c.probability * 100.0))
            .collect();
        let shown = sorted.iter().map(|(name, p)| format!("{name}{p:.0}"));
        shown.collect::<Vec<_>>().join(" ")
    }

    fn guess(&mut self, requests: &str) -> String {
        self.visit(requests).replace(char::is_numeric, "")
    }
}

#[test]
fn ppm_prefers_the_longest_context_and_falls_back() {
    let trained = || site(Ppm, |_| {}).after("abc abc xbd");
    // `ab` came up three times with this visit, and `b` four.
    assert_eq!(trained().visit("ab"), "c67 d25");
    assert_eq!(trained().visit("zb"), "c50 d25");
    let mut first_order = site(Ppm, |s| s.ppm.order = 1).after("abc abc xbd");
    assert_eq!(first_order.visit("ab"), "c50 d25");
}

#[test]
fn assets_hide_the_next_page_from_ppm_but_not_from_dps() {
    let visits = "aXYb aXYb aXYb";
    assert_eq!(site(Ppm, |_| {}).after(visits).guess("a"), "X");
    assert_eq!(site(Dps, |_| {}).after(visits).guess("a"), "X Y b");
}

#[test]
fn markov_uses_the_second_order_row_once_it_has_enough_clicks() {
    let trained = || site(Markov, |_| {}).after("aXbc abbc abd xbd");
    assert_eq!(trained().visit("ab"), "c67 d33");
    assert_eq!(trained().visit("xb"), "c50 d50");
    assert_eq!(trained().visit("a"), "b100");
    let mut eager = site(Markov, |s| s.markov.min_count = 1).after("abc xbd");
    assert_eq!(eager.visit("xb"), "d100");
    let mut first_order = site(Markov, |s| s.markov.order = 1).after("abc abc xbd xbd");
    assert_eq!(first_order.visit("xb"), "c50 d50");
}

#[test]
fn markov_follows_the_referrer_past_the_back_button() {
    // The paper's case: 2, 3, 4, back, 5 is the triple (2, 3, 5), and not (3, 4, 5).
    let mut site = site(Markov, |s| s.markov.min_count = 1).after("234");
    site.model.observe(&get(1, "/5").after("/3"));
    assert_eq!(site.visit("34"), "");
    assert_eq!(site.visit("23"), "450 550");
}

#[test]
fn look_back_names_the_latest_follower_with_its_record_as_probability() {
    // Two guesses were settled and one was right: (1 + 1) ÷ (2 + 2).
    assert_eq!(site(LookBack, |_| {}).after("ab ab ac").visit("a"), "c50");
    assert_eq!(site(LookBack, |_| {}).after("ab ab ab").visit("a"), "b75");
}

#[test]
fn look_back_by_user_knows_only_the_visitors_own_steps() {
    let mut site = site(LookBackByUser, |_| {}).after("ab ab");
    assert_eq!(site.guess("a"), "");
    assert_eq!(site.guess("acada"), "d");
}

#[test]
fn pattern_takes_the_longest_repeat_then_the_latest() {
    let trained = |length| site(Pattern, |s| s.pattern.length = length).after("abcde xbcdf cdg dh");
    for (visit, next) in [("abcd", "e"), ("zbcd", "f"), ("zcd", "g"), ("zd", "h")] {
        assert_eq!(trained(20).guess(visit), next);
    }
    assert_eq!(trained(2).guess("abcd"), "g");
}

#[test]
fn subset_takes_the_latest_four_that_hold_three_in_any_order() {
    let trained = |visits| site(Subset, |s| s.subset.length = 4).after(visits);
    assert_eq!(trained("abcde cbaxf abxyg").guess("abcd"), "f");
    assert_eq!(trained("abxyg").guess("abcd"), "");
    assert_eq!(trained("abcde").guess("bcd"), "");
}

#[test]
fn most_common_follower_needs_a_quarter() {
    let trained = |visits| site(MostCommonFollower, |_| {}).after(visits);
    assert_eq!(trained("ab ab ac a").visit("a"), "b50");
    assert_eq!(trained("ab ab ac ad ae af ag ah").visit("a"), "b25");
    assert_eq!(trained("ab ab ac ad ae af ag ah ai").visit("a"), "");
}

const NOISY: &str = "axbyc abzc awbc dbe dvbe";

#[test]
fn rules_see_through_noise_and_use_heads_of_any_length() {
    let trained = || site(Rules, |_| {}).after(NOISY);
    // a, b ⇒ c holds in 3 of 3 visits, and b ⇒ e in 2 of 5.
    assert_eq!(trained().visit("aqb"), "c100 e40");
    assert_eq!(trained().visit("db"), "c60 e100");
    assert_eq!(trained().visit("b"), "c60 e40");
}

#[test]
fn rules_need_support_and_confidence_and_the_best_small_ones_are_kept() {
    let guess = |change: fn(&mut Prefetch)| site(Rules, change).after(NOISY).guess("b");
    assert_eq!(guess(|s| s.rules.support = 3), "c");
    assert_eq!(guess(|s| s.rules.confidence = 0.5), "c");
    assert_eq!(guess(|s| s.rules.candidates = 1), "c");
    assert_eq!(guess(|s| s.rules.max_size = 999), "");
    assert_eq!(guess(|s| s.rules.visits = 2), "e");
}

#[test]
fn rules_are_paths_where_the_links_are_known() {
    let mut site = site(Rules, |_| {});
    let read = get(99, "/b").showing(links(&["/e"], &[]));
    site.model.observe(&read);
    assert_eq!(site.after(NOISY).guess("b"), "e");
}

#[test]
fn random_draws_from_the_whole_cluster_and_no_other() {
    let mut model = site(Random, |s| s.pagerank.cluster_size = 1).model;
    let pages = ["/a/1", "/a/2", "/a/3", "/b/1"];
    model.observe(&get(0, "/a/").showing(links(&pages, &[])));
    let mut drawn = [0.0; 4];
    for visitor in 1..=1000 {
        let chances = model.chances(get(visitor, "/a/"), pages);
        (0..4).for_each(|at| drawn[at] += chances[at] * 4.0 / 1000.0);
    }
    // Four draws from four pages miss a given one with the chance (3/4)⁴.
    let is_even = |share: &f32| (share - 0.684).abs() < 0.05;
    assert!(drawn[..3].iter().all(is_even), "{drawn:?}");
    assert_eq!(drawn[3], 0.0);
}

#[test]
fn a_redesigned_site_is_learned_again() {
    let learners = [
        Ppm,
        Markov,
        Rules,
        LookBack,
        Pattern,
        Subset,
        MostCommonFollower,
    ];
    for predictor in learners {
        let mut site = site(predictor, |_| {}).after(&["abc"; 50].join(" "));
        site.now = 120 * 24 * 3600;
        assert_eq!(site.after("abd abd").guess("ab"), "d", "{predictor}");
    }
}

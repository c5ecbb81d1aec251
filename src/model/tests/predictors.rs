//! Each predictor, on cases small enough to work out on paper.

use super::*;
use crate::config::PredictorName::{Blend, Dps, Pagerank};

#[test]
fn dps_prefers_the_longer_context_and_falls_back_without_one() {
    let mut model = model(Dps);
    walk(&mut model, 0..3, &["/a", "/hub", "/x"]);
    walk(&mut model, [3], &["/b", "/hub", "/y"]);
    // First order: 3 and 1 of 4 views, with an escape of 3.
    walk(&mut model, [4], &["/elsewhere"]);
    let found = model.chances(get(4, "/hub"), ["/x", "/y"]);
    assert_near(found, [3.0 / 7.0, 1.0 / 7.0]);
    // Second order: 0 and 1 of 1 view, with an escape of 2.5 to what are now 3/8 and 1/8.
    walk(&mut model, [5], &["/b"]);
    let found = model.chances(get(5, "/hub"), ["/x", "/y"]);
    assert_near(found, [2.5 * 0.375 / 3.5, (1.0 + 2.5 * 0.125) / 3.5]);
}

#[test]
fn dps_starts_from_the_scanned_assets_and_learns_which_are_asked_for() {
    let mut model = model(Dps);
    let assets = ["/held.css", "/asked.png", "/lazy.png"];
    let mut page = links(&[], &assets);
    page.assets[2].optional = true;
    let view = |visitor| get(visitor, "/p").showing(page.clone());
    assert_near(model.chances(view(0), assets), [0.9, 0.9, 0.25]);
    model.observe(&get(0, "/asked.png"));
    for visitor in 1..3 {
        model.observe(&view(visitor));
        model.observe(&get(visitor, "/asked.png").after("/p"));
    }
    let expected = [0.9 / 4.0, 3.9 / 4.0, 0.25 / 4.0];
    assert_near(model.chances(view(3), assets), expected);
}

#[test]
fn blend_remembers_a_quiet_page_until_new_clicks_displace_the_old() {
    const WEEK: u64 = 7 * 24 * 3600;
    let mut model = model(Blend);
    walk(&mut model, 0..500, &["/a", "/old"]);
    let found = model.chances(get(500, "/a").when(50 * WEEK), ["/old"]);
    assert_near(found, [128.0 / 130.5]);
    for week in 51..151 {
        model.observe(&get(week, "/a").when(week * WEEK));
        model.observe(&get(week, "/new").when(week * WEEK));
    }
    let [old, new] = model.chances(get(0, "/a").when(151 * WEEK), ["/old", "/new"]);
    assert!(new > old, "{new} and {old}");
}

#[test]
fn counts_halve_in_a_week() {
    let mut model = model(Dps);
    walk(&mut model, 0..8, &["/a", "/old"]);
    let week = 7 * 24 * 3600;
    let found = model.chances(get(8, "/a").when(week), ["/old"]);
    assert_near(found, [4.0 / 6.5]);
    model.observe(&get(8, "/new").when(week));
    let found = model.chances(get(9, "/a").when(week), ["/old", "/new"]);
    assert_near(found, [4.0 / 8.0, 1.0 / 8.0]);
}

#[test]
fn a_context_keeps_its_64_commonest_followers() {
    let mut model = model(Dps);
    walk(&mut model, [1000, 1001], &["/a", "/common"]);
    for visitor in 0..200 {
        walk(&mut model, [visitor], &["/a", &format!("/{visitor}")]);
    }
    assert_eq!(model.observe(&get(2000, "/a")).len(), 64);
    assert!(model.chances(get(2001, "/a"), ["/common"])[0] > 0.0);
}

#[test]
fn pagerank_scores_by_rank_times_requests() {
    let mut model = model(Pagerank);
    let view = |visitor| get(visitor, "/a").showing(links(&["/b", "/c"], &[]));
    model.observe(&view(0));
    walk(&mut model, [1, 2], &["/b"]);
    model.rank(0);
    // The two have one rank, so their scores are as 3 to 1.
    assert_near(model.chances(view(3), ["/b", "/c"]), [0.75, 0.25]);
    // From a page without links only the jump is left. Ranks: a = 15/19, b = c = 21/19.
    let (a, b) = (15.0 * 3.0, 21.0 * 3.0);
    let found = model.chances(get(4, "/c"), ["/a", "/b"]);
    assert_near(found, [0.2 * a / (a + b), 0.2 * b / (a + b)]);
}

/// A chapter with its own links, and one to the next that stands at no fixed place.
fn chapter(number: usize, others: usize, mark: impl Fn(&mut Anchor)) -> (Links, String) {
    let mut page = Links::default();
    let other = |n| anchor(&format!("/topic-{number}-{n}x"));
    page.anchors.extend((0..others).map(other));
    let target = format!("/after-{number}");
    let mut next = anchor(&target);
    mark(&mut next);
    page.anchors.insert(number * 7 % others, next);
    (page, target)
}

#[test]
fn rel_next_is_the_best_guess_from_the_first_page() {
    for others in [3, 300] {
        let (page, next) = chapter(1, others, |a| a.relation = Relation::Next);
        let seen = get(0, "/chapter").showing(page);
        let [next, other] = model(Blend).chances(seen, [&next, "/topic-1-0x"]);
        assert!(next > 0.3 && next > 3.0 * other, "{next} and {other}");
    }
}

#[test]
fn a_handful_of_clicks_teach_the_next_link_by_its_text_or_style() {
    let marks: [fn(&mut Anchor); 2] = [|a| a.text = 7, |a| a.style = 7];
    for mark in marks {
        let mut model = model(Blend);
        for number in 0..6 {
            let (page, next) = chapter(number, 30, mark);
            let here = format!("/chapter-{number}");
            model.observe(&get(number as u64, &here).showing(page));
            model.observe(&get(number as u64, &next).after(&here));
        }
        let (page, next) = chapter(9, 200, mark);
        let seen = get(9, "/unvisited").showing(page);
        let [next, other] = model.chances(seen, [&next, "/topic-9-0x"]);
        assert!(next > 0.1 && next > 10.0 * other, "{next} and {other}");
    }
}

#[test]
fn link_kinds_converge_on_the_true_share_of_clicks() {
    for share in [0.0, 0.6] {
        let mut model = model(Blend);
        let mut random = fastrand::Rng::with_seed(1);
        let mark = |a: &mut Anchor| (a.relation, a.text, a.style) = (Relation::Next, 7, 7);
        for number in 0..400 {
            let (page, next) = chapter(number, 20, mark);
            let here = format!("/chapter-{number}");
            let other = format!("/topic-{number}-{}x", random.usize(..20));
            let to = if random.f32() < share { next } else { other };
            model.observe(&get(number as u64, &here).showing(page));
            model.observe(&get(number as u64, &to).after(&here));
        }
        let (page, next) = chapter(999, 20, mark);
        let [found] = model.chances(get(999, "/unvisited").showing(page), [&next]);
        assert!((found - share).abs() < 0.06, "{found} is not {share}");
    }
}

#[test]
fn one_click_counts_for_less_where_links_have_foretold_more_than_history() {
    let after_one_click = |habitual: bool| {
        let mut model = model(Blend);
        let mut random = fastrand::Rng::with_seed(1);
        let targets: Vec<String> = (0..20).map(|n| format!("/to/{n}x")).collect();
        let shown = links(&targets.iter().map(String::as_str).collect::<Vec<_>>(), &[]);
        let view = |visitor, page: &str| get(visitor, page).showing(shown.clone());
        for visitor in 0..2000 {
            let page = visitor as usize / 10;
            let here = format!("/from/{page}");
            let to = if habitual {
                page % 20
            } else {
                random.usize(..20)
            };
            model.observe(&view(visitor, &here));
            model.observe(&get(visitor, &targets[to]).after(&here));
        }
        model.observe(&view(2000, "/new"));
        model.observe(&get(2000, "/to/7x").after("/new"));
        model.chances(view(2001, "/new"), ["/to/7x"])[0]
    };
    assert!(after_one_click(true) > 0.3);
    assert!(after_one_click(false) < 0.15);
}

#[test]
fn a_pages_own_history_overrides_its_kinds_of_link() {
    let mut model = model(Blend);
    let mut page = links(&["/next", "/preferred"], &[]);
    page.anchors[0].relation = Relation::Next;
    let view = |visitor| get(visitor, "/p").showing(page.clone());
    for visitor in 0..20 {
        model.observe(&view(visitor));
        model.observe(&get(visitor, "/preferred").after("/p"));
    }
    let [next, preferred] = model.chances(view(20), ["/next", "/preferred"]);
    assert!(preferred > 20.0 / 22.5 && next + preferred <= 1.0);
}

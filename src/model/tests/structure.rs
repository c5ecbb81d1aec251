//! The pool, the graph, visits and ranks.

use super::*;
use crate::config::PredictorName::{Blend, Dps, Pagerank};
use crate::model::graph::Graph;
use crate::model::pool::Pool;

fn same_page(model: &Model, a: &str, b: &str) -> bool {
    let page = |target: &str| model.find(&target.into()).map(|id| model.pool.page(id));
    page(a) == page(b)
}

#[test]
fn the_pool_evicts_the_least_recently_used_and_its_id_finds_nothing() {
    let mut model = model(Dps);
    let long = |n: u32| format!("/d{n}/{}", "x".repeat(8000));
    model.observe(&get(1, "/old").showing(links(&["/linked"], &[])));
    let old = model.find(&"/old".into()).unwrap();
    // The 12.8 MB of text that 100,000 URLs may have holds a little under 1,600 of these.
    for n in 0..4300 {
        model.observe(&get(1, &long(n)));
        model.observe(&get(1, "/kept"));
    }
    assert!((1590..1600).contains(&model.urls()));
    assert!(model.url(old).is_none());
    assert!(model.find(&"/kept".into()).is_some());
    assert_eq!(model.links(), 0);
    let sizes: usize = model.clusters().sizes().map(|(_, size)| size).sum();
    assert_eq!(sizes, model.urls());
}

#[test]
fn a_page_is_read_again_when_a_url_that_it_forbids_was_evicted() {
    let (mut pool, mut graph) = (Pool::new(200, 250_000), Graph::default());
    let mut page = links(&["/vote"], &[]);
    page.anchors[0].forbidden = true;
    let page = Arc::new(page);
    let id = pool.intern(&"/p".into());
    graph.read(&mut pool, id, &page);
    for n in 0..4300 {
        pool.intern(&format!("/{n}{}", "x".repeat(8000)).as_str().into());
        pool.intern(&"/p".into());
        graph.trim(&mut pool);
    }
    assert_eq!(pool.find(&"/vote".into()), None);
    graph.read(&mut pool, id, &page);
    let vote = pool.find(&"/vote".into()).unwrap();
    assert!(pool.get(vote).unwrap().is_forbidden());
}

#[test]
fn a_pages_links_are_replaced_when_it_changes() {
    let mut model = model(Blend);
    model.observe(&get(1, "/p").showing(links(&["/a", "/b"], &["/i.png"])));
    model.observe(&get(2, "/p").showing(links(&["/b"], &[])));
    model.observe(&get(3, "/p").showing(links(&["/b"], &[])));
    assert_eq!(["/a", "/b"].map(|t| model.named(t).linked_by), [0, 1]);
    assert_eq!(model.named("/i.png").embedded_by, 0);
    assert_eq!(model.links(), 1);
}

#[test]
fn only_spellings_of_one_url_become_aliases() {
    let mut model = model(Blend);
    let canonical = |page: &str, claimed: &str| {
        get(1, page).showing(Links {
            canonical: Some(claimed.into()),
            ..Links::default()
        })
    };
    for seen in [
        get(1, "/a").redirecting("/a/"),
        canonical("/a/index.html", "/a/"),
        get(1, "/private").redirecting("/login"),
        canonical("/b", "/"),
        canonical("/a/?page=2", "/a/"),
        canonical("/loop", "/loop/"),
        canonical("/loop/", "/loop"),
    ] {
        model.observe(&seen);
    }
    assert!(same_page(&model, "/a", "/a/"));
    assert!(same_page(&model, "/a/index.html", "/a/"));
    assert!(same_page(&model, "/loop", "/loop/"));
    assert!(!same_page(&model, "/private", "/login"));
    assert!(!same_page(&model, "/b", "/"));
    assert!(!same_page(&model, "/a/?page=2", "/a/"));
    model.observe(&get(1, "/a"));
    assert!(!same_page(&model, "/a", "/a/"));
}

#[test]
fn a_visit_ends_after_thirty_idle_minutes() {
    let mut model = model(Dps);
    model.observe(&get(1, "/a"));
    model.observe(&get(2, "/a"));
    model.observe(&get(1, "/soon").when(1799));
    model.observe(&get(2, "/late").when(1800));
    // One of two views, with an escape of 2.5.
    let found = model.chances(get(3, "/a").when(1800), ["/soon", "/late"]);
    assert_near(found, [1.0 / 4.5, 0.0]);
    assert_eq!(model.visits(), 3);
    model.job(at(3600));
    assert_eq!(model.visits(), 0);
}

#[test]
fn the_referrer_outranks_the_order_and_a_reload_is_no_step() {
    let mut model = model(Dps);
    model.observe(&get(1, "/a"));
    model.observe(&get(1, "/b").after("/a"));
    model.observe(&get(1, "/b").after("/a"));
    model.observe(&get(1, "/b"));
    model.observe(&get(1, "/c").after("/a"));
    model.observe(&get(1, "/d").after("/personal"));
    assert_near(model.chances(get(2, "/a"), ["/b", "/c"]), [0.25, 0.25]);
    assert_near(model.chances(get(3, "/b"), ["/b", "/c"]), [0.0, 0.0]);
    assert_near(model.chances(get(4, "/c"), ["/d"]), [0.0]);
}

#[test]
fn a_click_through_a_redirect_is_one_step() {
    let mut model = model(Dps);
    model.observe(&get(1, "/p"));
    model.observe(&get(1, "/old").after("/p").redirecting("/new"));
    model.observe(&get(1, "/new").after("/p"));
    let found = model.chances(get(2, "/p"), ["/old", "/new"]);
    assert_near(found, [1.0 / 3.5, 0.0]);
}

#[test]
fn bots_speculative_requests_and_data_teach_nothing() {
    let mut model = model(Blend);
    for (agent, kind) in [
        (Agent::Bot, Kind::Page),
        (Agent::Speculative, Kind::Page),
        (Agent::Person, Kind::Data),
    ] {
        let mut seen = get(1, "/p").showing(links(&["/a"], &[]));
        (seen.agent, seen.kind) = (agent, kind);
        assert_eq!(model.observe(&seen), []);
    }
    assert_eq!((model.urls(), model.visits()), (0, 0));
}

#[test]
fn a_directory_becomes_a_cluster_at_200_urls() {
    let mut model = model(PredictorName::None);
    for n in 0..199 {
        model.observe(&get(1, &format!("/docs/deep/{n}")));
    }
    model.observe(&get(1, "/about"));
    assert_eq!(model.clusters(), [("/".into(), 200)].into_iter().collect());
    model.observe(&get(1, "/docs/"));
    let expected = [("/".into(), 1), ("/docs/".into(), 200)];
    assert_eq!(model.clusters(), expected.into_iter().collect());
}

#[test]
fn a_dangling_page_spreads_its_rank_evenly() {
    let mut model = model(Pagerank);
    model.observe(&get(1, "/a").showing(links(&["/b"], &[])));
    model.rank(0);
    // a = 0.8·b/2 + 0.2 and a + b = 2.
    let ranks = ["/a", "/b"].map(|t| model.named(t).rank);
    assert_near(ranks, [5.0 / 7.0, 9.0 / 7.0]);
}

#[test]
fn only_changed_clusters_are_ranked_one_job_at_a_time() {
    let mut model = model_with(Pagerank, |s| s.pagerank.cluster_size = 2);
    let x = get(1, "/x/a").showing(links(&["/x/b", "/y/b"], &[]));
    model.observe(&x);
    model.observe(&get(1, "/y/a").showing(links(&["/y/b"], &[])));
    model.rank(0);
    // The link that leaves the cluster does not count.
    let ranks = ["/x/b", "/y/b"].map(|t| model.named(t).rank);
    assert_near(ranks, [9.0 / 7.0; 2]);
    model.observe(&x);
    assert_eq!(model.rank(10), 0);

    model.observe(&get(1, "/y/b").showing(links(&["/y/a"], &[])));
    let job = model.job(at(20)).unwrap();
    model.observe(&get(1, "/x/b").showing(links(&["/x/a"], &[])));
    assert!(model.job(at(30)).is_none());
    model.apply(job.run());
    let ranks = ["/x/b", "/y/b"].map(|t| model.named(t).rank);
    assert_near(ranks, [9.0 / 7.0, 1.0]);
    assert_eq!(model.rank(40), 1);
}

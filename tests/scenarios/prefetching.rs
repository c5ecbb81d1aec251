//! The next page is ready before it is asked for, within a budget.

use crate::harness::*;

/// `/N` leads to `/N+1`, without end.
fn serve_chain(origin: &Origin) {
    origin.route("/*", |request| match request.target[1..].parse::<u32>() {
        Ok(number) => Reply::leading_to(&format!("/{}", number + 1)),
        Err(_) => Reply::status(404),
    });
}

/// A page of links that look alike, to `/item/0` and so on.
fn index(links: usize) -> Reply {
    let link = |n| format!("<a href=/item/{n}>Item {n}</a>");
    Reply::page((0..links).map(link).collect::<String>())
}

#[test]
fn the_next_page_is_ready_and_its_first_use_says_so() {
    let (origin, proxy) = start();
    serve_chain(&origin);
    proxy.get("/1");
    assert_eq!(
        proxy.get("/2").header("cache-status"),
        "Foresail; hit; detail=prefetched"
    );
    assert_eq!(proxy.get("/2").header("cache-status"), "Foresail; hit");
    assert_eq!(origin.count("/2"), 1);
}

#[test]
fn a_prefetched_pages_assets_follow_but_its_links_wait_for_a_visit() {
    let (origin, proxy) = start();
    serve_chain(&origin);
    origin.serve(
        "/2",
        Reply::leading_to("/3").then("<script src=/app.js?v=7></script>"),
    );
    origin.serve("/app.js", Reply::file("text/javascript", ""));
    proxy.get("/1");
    assert_eq!(origin.prefetched(), ["/2", "/app.js?v=7"]);
    proxy.request("/2").coming_from("/1").send();
    assert_eq!(origin.prefetched(), ["/2", "/3", "/app.js?v=7"]);
}

#[test]
fn an_endless_calendar_is_not_crawled() {
    let (origin, proxy) = start();
    serve_chain(&origin);
    for visitor in 0..10 {
        proxy.request("/1").visitor(visitor).send();
    }
    assert_eq!(origin.prefetched(), ["/2"]);
}

#[test]
fn a_visitor_who_arrives_during_a_prefetch_joins_it() {
    let ((origin, proxy), gate) = (start(), Gate::default());
    origin.serve("/1", Reply::leading_to("/2"));
    origin.serve("/2", Reply::page("two").held_by(&gate));
    proxy.request("/1").open().finish();
    assert!(origin.last("/2").is_prefetch());
    proxy.settle_at(0, 1);
    let mut visitor = proxy.request("/2").open();
    proxy.settle_at(1, 1);
    gate.open();
    assert_eq!(visitor.finish().text(), "two");
    assert_eq!(origin.count("/2"), 1);
}

#[test]
fn what_visitors_click_on_one_host_is_prefetched_on_another() {
    for predictor in ["blend", "dps"] {
        let (origin, proxy) = start_with(&format!("prefetch: {{ predictor: {predictor} }}"));
        origin.serve("/item/*", Reply::page(""));
        origin.serve("/", index(100));
        proxy.click("/", "/item/61", 0..6);
        let elsewhere = |target| {
            proxy
                .request(target)
                .visitor(9)
                .header("host", "other.test")
        };
        elsewhere("/").send();
        assert_eq!(
            elsewhere("/item/61").send().cache_status(),
            "hit; detail=prefetched"
        );
    }
}

#[test]
fn the_kind_of_link_that_gets_clicked_is_prefetched_on_a_page_never_seen() {
    let (origin, proxy) = start();
    origin.serve("/*", Reply::page(""));
    origin.route("/story/*", |request| {
        let link = |n| format!("<a href=/about{}/{n}>About {n}</a>", request.target);
        let others = |range: std::ops::Range<u32>| range.map(link).collect::<String>();
        let more = format!("<a class=more href=/more{}>Read on</a>", request.target);
        Reply::page(others(0..20) + &more + &others(20..40))
    });
    let read = |visitor| {
        let story = format!("/story/{visitor}");
        proxy.request(&story).visitor(visitor).send();
        proxy
            .request(&format!("/more{story}"))
            .visitor(visitor)
            .coming_from(&story)
            .send()
    };
    (0..15).for_each(|visitor| drop(read(visitor)));
    assert_eq!(read(15).cache_status(), "hit; detail=prefetched");
}

#[test]
fn pagerank_prefetches_from_links_alone() {
    let (origin, proxy) = start_with("prefetch: { predictor: pagerank }");
    serve_chain(&origin);
    eventually("the linked page is prefetched", || {
        proxy.get("/1");
        origin.prefetched() == ["/2"]
    });
}

#[test]
fn prefetching_can_be_switched_off() {
    for site in [
        "prefetch: { enabled: false }",
        "prefetch: { predictor: none }",
        "cache: { enabled: false }",
    ] {
        let (origin, proxy) = start_with(site);
        serve_chain(&origin);
        proxy.get("/1");
        assert_eq!(origin.count("*"), 1, "{site}");
    }
}

#[test]
fn the_origin_load_stays_within_the_budget() {
    const PAGES: usize = 40;
    /// The bucket starts with about ten tokens.
    const HEAD_START: usize = 12;
    let fetches_at = |load: f64| {
        let (origin, proxy) = start_with(&format!("prefetch: {{ max_origin_load: {load} }}"));
        origin.serve("/js/*", Reply::file("text/javascript", ""));
        origin.route("/page/*", |request| {
            Reply::leading_to(&format!("/next{}", request.target))
        });
        origin.route("/next/*", |request| {
            let script = |n| format!("<script src=/js{}/{n}></script>", request.target);
            Reply::page((0..8).map(script).collect::<String>())
        });
        for visitor in 0..PAGES {
            proxy
                .request(&format!("/page/{visitor}"))
                .visitor(visitor)
                .send();
        }
        PAGES + origin.prefetched().len()
    };
    let (tight, loose) = (fetches_at(1.25), fetches_at(8.0));
    assert!(
        (PAGES + 1..=PAGES * 5 / 4 + HEAD_START).contains(&tight),
        "{tight}"
    );
    assert!(loose > tight, "{loose} against {tight}");
}

#[test]
fn a_prefetched_copy_waits_in_its_own_room_until_it_is_used() {
    let (origin, proxy) = start();
    origin.serve("/1", Reply::leading_to("/2"));
    origin.serve("/2", Reply::page(" ".repeat(100_000)));
    let holds_it = |room: &str| proxy.metric(&format!("cache_bytes{{room={room}}}")) > 100_000.0;
    proxy.get("/1");
    eventually("it is in the waiting room", || {
        holds_it("waiting") && !holds_it("weighing")
    });
    proxy.get("/2");
    eventually("it is in the weighing room", || {
        holds_it("weighing") && !holds_it("waiting")
    });
}

#[test]
fn wrong_guesses_do_not_push_out_what_visitors_use() {
    let origin = Origin::start();
    origin.serve("/*", Reply::page(" ".repeat(100_000)));
    origin.route("/page/*", |request| {
        Reply::leading_to(&format!("/guess{}", request.target))
    });
    let proxy = Proxy::start(&format!(
        "cache: {{ size: 1MiB, max_object_size: 128KiB }}\nsites: [{{ backends: ['{origin}'] }}]"
    ));
    let used = ["/a", "/b", "/c", "/d", "/e"];
    used.iter().for_each(|target| drop(proxy.get(target)));
    for visitor in 1..20 {
        proxy
            .request(&format!("/page/{visitor}"))
            .visitor(visitor)
            .send();
    }
    assert!(
        origin.count("/guess/*") > 5,
        "the guesses must overflow the cache"
    );
    assert!(used.iter().all(|target| proxy.get(target).is_hit()));
}

const NOT_CLICKS: [(&str, &str); 6] = [
    ("sec-purpose", "prefetch"),
    ("sec-purpose", "prefetch;prerender"),
    ("purpose", "prefetch"),
    ("x-moz", "prefetch"),
    ("user-agent", "Mozilla/5.0 (compatible; Googlebot/2.1)"),
    ("user-agent", "curl/8.5.0"),
];

#[test]
fn bots_and_speculative_requests_are_served_but_start_nothing() {
    for (name, value) in NOT_CLICKS {
        let (origin, proxy) = start();
        serve_chain(&origin);
        assert_eq!(proxy.get_with("/1", name, value).status, 200);
        assert_eq!(origin.count("/2"), 0, "{value}");
        proxy.request("/1").visitor(1).send();
        assert_eq!(origin.count("/2"), 1, "{value}");
    }
}

#[test]
fn bots_and_speculative_requests_are_not_learned_as_clicks() {
    for (name, value) in NOT_CLICKS {
        let (origin, proxy) = start_with("prefetch: { predictor: dps }");
        origin.serve("/item/*", Reply::page(""));
        origin.serve("/", index(2));
        for visitor in 0..4 {
            let request = |target| proxy.request(target).visitor(visitor);
            request("/").send();
            request("/item/0")
                .coming_from("/")
                .header(name, value)
                .send();
            request("/item/1").coming_from("/").send();
        }
        proxy
            .request("/")
            .visitor(9)
            .header("host", "other.test")
            .send();
        assert_eq!(
            (origin.count("/item/0"), origin.count("/item/1")),
            (1, 2),
            "{value}"
        );
    }
}

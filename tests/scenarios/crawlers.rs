//! People go before crawlers, at the origin and in the cache.

use crate::harness::*;

const CRAWLER: &str = "meta-externalagent/1.1";

fn site(workers: &str, keys: &str) -> (Origin, Proxy, Gate) {
    let (origin, gate) = (Origin::start(), Gate::default());
    let proxy = Proxy::start(&format!(
        "trusted_proxies: 127.0.0.1\nsites: [{{ backends: [{{ url: '{origin}', {workers} }}], prefetch: {{ enabled: false }}, {keys} }}]"
    ));
    origin.serve("/*", Reply::page("new"));
    origin.serve("/held/*", Reply::page("held").held_by(&gate));
    (origin, proxy, gate)
}

fn crawl(proxy: &Proxy, target: &str) -> Exchange {
    proxy.request(target).header("user-agent", CRAWLER).open()
}

/// Returns once the request that `ask` makes is in the queue that `gauge` counts.
fn queued(proxy: &Proxy, gauge: &str, ask: impl FnOnce() -> Exchange) -> Exchange {
    let (before, exchange) = (proxy.metric(gauge), ask());
    eventually("it is queued", || proxy.metric(gauge) > before);
    exchange
}

fn hold(origin: &Origin, exchange: Exchange, target: &str) -> Exchange {
    origin.last(target);
    exchange
}

fn order(origin: &Origin) -> Vec<String> {
    origin
        .requests("/q/*")
        .into_iter()
        .map(|request| request.target)
        .collect()
}

#[test]
fn crawlers_wait_behind_people_and_are_the_first_to_leave_a_full_queue() {
    let (origin, proxy, gate) = site("workers: 1", "queue: { size: 2 }");
    let _held = hold(&origin, crawl(&proxy, "/held/1"), "/held/1");
    let [mut first, mut second] =
        ["/q/1", "/q/2"].map(|target| queued(&proxy, "crawlers_queued", || crawl(&proxy, target)));
    let mut person = proxy.request("/q/person").open();
    let refusal = second.finish();
    assert_eq!(
        (refusal.status, refusal.header("retry-after")),
        (503, "60".into())
    );
    gate.open();
    assert_eq!([person.finish().status, first.finish().status], [200; 2]);
    proxy.settle();
    assert_eq!(order(&origin), ["/q/person", "/q/1"]);
    let counts = [
        "crawlers_turned_away_total",
        "requests_total{outcome=limited}",
        "visitors_turned_away_total",
        "requests_total{outcome=error}",
    ];
    assert_eq!(counts.map(|name| proxy.metric(name)), [1.0, 1.0, 0.0, 0.0]);
    assert!(
        ["people", "crawlers"]
            .iter()
            .all(|cause| proxy.metric(&format!("origin_seconds_total{{cause={cause}}}")) > 0.0)
    );
}

#[test]
fn the_last_worker_is_for_people_and_for_programs_that_are_not_crawlers() {
    let exempt = "crawlers: { exempt: { agents: OkHttp, paths: '/api/*', addresses: 10.0.0.0/8 } }";
    let (origin, proxy, gate) = site("workers: 2", &format!("queue: {{ size: 0 }}, {exempt}"));
    let _held = hold(&origin, crawl(&proxy, "/held/1"), "/held/1");
    let program = |target| proxy.request(target).header("user-agent", CRAWLER);
    for target in ["/page", "/api/../page", "/.well-known/../page"] {
        assert_eq!(program(target).open().finish().status, 503, "{target}");
    }
    for (index, request) in [
        proxy.request("/0"),
        program("/1").method("POST").body("event"),
        program("/2").header("authorization", "Bearer a"),
        program("/3").header("x-api-key", "k"),
        program("/4").header("user-agent", "kube-probe/1.33"),
        program("/5").header("user-agent", "okhttp/4.12"),
        program("/6").header("x-forwarded-for", "10.1.2.3"),
        program("/api/7"),
        program("/healthz"),
        program("/.well-known/security.txt"),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(request.open().finish().status, 200, "{index}");
        eventually("its worker is free", || {
            proxy.metric("backend_in_flight") == 1.0
        });
    }
    gate.open();
}

#[test]
fn a_person_who_wants_the_page_that_a_crawler_queues_for_gets_it_at_once() {
    let (origin, proxy, gate) = site("workers: 2", "");
    let _held = hold(&origin, crawl(&proxy, "/held/1"), "/held/1");
    let mut crawler = queued(&proxy, "crawlers_queued", || crawl(&proxy, "/both"));
    assert_eq!(
        [
            proxy.request("/both").open().finish().status,
            crawler.finish().status
        ],
        [200; 2]
    );
    assert_eq!(origin.count("/both"), 1);
    assert_eq!(proxy.metric("crawlers_queued"), 0.0);
    gate.open();
}

#[test]
fn a_crawler_gets_a_stale_copy_in_place_of_a_wait() {
    let (origin, proxy, gate) = site("workers: 2", "queue: { timeout: 1h }");
    origin.serve(
        "/old",
        Reply::page("old").cache_control("max-age=1, stale-if-error=600"),
    );
    proxy.get("/old");
    let _held = hold(&origin, crawl(&proxy, "/held/1"), "/held/1");
    eventually("it is served stale", || {
        crawl(&proxy, "/old").finish().cache_status() == "hit; detail=stale"
    });
    assert_eq!(origin.count("/old"), 1);
    gate.open();
}

#[test]
fn max_share_holds_crawlers_to_their_part_of_known_or_estimated_workers() {
    for (workers, share) in [("workers: 8", 0.25), ("", 0.5)] {
        let (origin, proxy, gate) = site(workers, &format!("crawlers: {{ max_share: {share} }}"));
        let mut crawlers: Vec<_> = (0..5)
            .map(|n| crawl(&proxy, &format!("/held/{n}")))
            .collect();
        eventually("three wait", || {
            proxy.metric("crawlers_queued") == 3.0 && origin.count("/held/*") == 2
        });
        gate.open();
        assert!(
            crawlers
                .iter_mut()
                .all(|crawler| crawler.finish().status == 200)
        );
    }
}

#[test]
fn browsers_that_show_signs_of_being_real_go_before_those_that_never_do() {
    let (origin, proxy, gate) = site("workers: 1", "");
    let from = |client: usize, target: &str| {
        proxy
            .request(target)
            .header("x-forwarded-for", &format!("192.0.2.{client}"))
    };
    (0..6).for_each(|n| drop(from(1, &format!("/scraped/{n}")).visitor(n).send()));
    from(3, "/list").send();
    from(4, "/style.css")
        .header("sec-fetch-dest", "style")
        .send();
    let _held = hold(&origin, proxy.request("/held/1").open(), "/held/1");
    let requests = [
        from(1, "/q/scraper").coming_from("/list").visitor(9),
        from(2, "/q/lands"),
        from(3, "/q/follows").coming_from("/list"),
        from(4, "/q/loaded"),
    ];
    let mut waiting = requests.map(|request| queued(&proxy, "visitors_queued", || request.open()));
    gate.open();
    for response in waiting.iter_mut().map(Exchange::finish) {
        assert_eq!(
            (response.status, response.header("set-cookie")),
            (200, String::new())
        );
    }
    assert_eq!(
        order(&origin),
        ["/q/follows", "/q/loaded", "/q/lands", "/q/scraper"]
    );
}

#[test]
fn a_crawl_of_ten_times_the_cache_leaves_the_copies_that_people_use() {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "cache: {{ size: 1MiB }}\nsites: [{{ backends: '{origin}', prefetch: {{ enabled: false }} }}]"
    ));
    origin.serve("/*", Reply::page("<p>Some text.".repeat(1800)));
    let crawl = |target: &str| {
        proxy
            .request(target)
            .header("user-agent", CRAWLER)
            .header("accept-encoding", "gzip")
            .open()
            .finish()
    };
    let used: Vec<_> = (0..26).map(|n| format!("/used/{n}")).collect();
    // People come to half of their pages only after a crawler has.
    for (index, page) in used.iter().enumerate() {
        let is_crawled = index % 2 == 0 && crawl(page).status == 200;
        assert_eq!(proxy.get(page).cache_status() == "hit", is_crawled);
    }
    for n in 0..420 {
        let page = format!("/crawled/{n}");
        assert!(!crawl(&page).is_hit() && crawl(&page).is_hit(), "{page}");
    }
    origin.serve("/large", Reply::file("video/mp4", noise(700_000)));
    assert!(crawl("/large").body == noise(700_000));
    assert!(used.iter().all(|page| proxy.get(page).is_hit()));
    assert!((1.0..400_000.0).contains(&proxy.metric("cache_bytes{room=crawled}")));
}

#[test]
fn a_crawler_is_turned_away_as_one_after_a_person_has_joined_its_fetch() {
    let (origin, proxy, _gate) = site("workers: 1", "queue: { timeout: 2s }");
    let _held = hold(&origin, proxy.request("/held/1").open(), "/held/1");
    let mut crawler = queued(&proxy, "crawlers_queued", || crawl(&proxy, "/q/1"));
    let mut person = proxy.request("/q/1").open();
    let waits = [&mut crawler, &mut person].map(|asked| asked.finish().header("retry-after"));
    assert_eq!(waits, ["60", "5"]);
}

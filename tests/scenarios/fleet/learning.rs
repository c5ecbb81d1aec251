//! What one node sees, all learn.

use super::redis::TcpProxy;
use super::*;

/// Three visitors go from `/from` to `/to` with no link and no `Referer`, each step on another node.
fn hop(fleet: &Fleet) {
    fleet
        .origin
        .route("/*", |request| Reply::page(&request.target));
    for visitor in 0..3 {
        for (step, target) in ["/from", "/to"].into_iter().enumerate() {
            let (node, others) = (&fleet.nodes[(visitor + step) % 3], || {
                fleet.sum("fleet_news_total{direction=received}")
            });
            let received = others();
            node.request(target).visitor(visitor).send();
            eventually("the step is received", || others() >= received + 2.0);
            fleet.settle();
        }
    }
}

fn predicts(node: &Proxy, from: &str, to: &str) -> bool {
    let told = node
        .admin(&format!("/api/explain?url=http://{HOST}{from}"))
        .text();
    told.contains(&format!("{to}\""))
}

#[test]
#[ignore = "needs redis-server"]
fn a_visit_that_hops_between_nodes_is_one_visit_and_a_new_node_starts_from_the_snapshot() {
    let fleet = Fleet::start(LONG_TIMEOUTS, "prefetch: { predictor: dps }");
    hop(&fleet);
    for node in &fleet.nodes {
        assert!(predicts(node, "/from", "/to"));
        assert_eq!(node.metric("model_visits"), 3.0);
    }
    assert_eq!(fleet.sum("plain_waits_total"), 2.0);
    let model = || {
        fleet
            .redis
            .keys("model")
            .into_iter()
            .find(|key| !key.ends_with("lease"))
    };
    let has_learned = |key: String| {
        fleet
            .redis
            .ask::<Vec<u8>>(&["GET", &key])
            .windows(3)
            .any(|word| word == b"/to")
    };
    eventually("a snapshot has it", || model().is_some_and(has_learned));
    let newcomer = node(
        &fleet.redis,
        LONG_TIMEOUTS,
        &fleet.origin,
        "prefetch: { predictor: dps }",
    );
    eventually("the newcomer knows it", || {
        predicts(&newcomer, "/from", "/to")
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_page_that_one_node_prefetched_is_ready_on_the_next_with_its_hints() {
    let fleet = Fleet::start(LONG_TIMEOUTS, "");
    let [a, b, c] = &fleet.nodes;
    fleet.origin.serve("/1", Reply::leading_to("/2"));
    fleet.origin.serve("/2", Reply::page(""));
    let rules = a.get("/1").header("speculation-rules");
    eventually("it is shared", || fleet.redis.keys("copy").len() == 2);
    eventually("another node gives the hints", || {
        c.get(rules.trim_matches('"')).text().contains("/2")
    });
    let click = b.request("/2").coming_from("/1").send();
    assert_eq!(click.cache_status(), "hit; detail=prefetched");
    eventually("the prefetch counts as used", || {
        a.metric("prefetches_used_total") == 1.0
    });
    assert_eq!((fleet.origin.count("/1"), fleet.origin.count("/2")), (1, 1));
}

#[test]
#[ignore = "needs redis-server"]
fn redis_sees_no_address_cookie_secret_or_one_time_link_and_all_but_the_purge_log_expires() {
    let (redis, origin) = (Redis::start(), Origin::start());
    let tcp = TcpProxy::to(&redis);
    let proxy = Proxy::start(&format!(
        "trusted_proxies: 127.0.0.1\nsave_interval: 1s\nsites: [{{ backends: '{origin}' }}]\n\
         fleet: {{ redis: '{}', secret_file: '{}', {LONG_TIMEOUTS} }}",
        tcp.url,
        secret_file()
    ));
    await_fleet([&proxy]);
    origin.serve(
        "/*",
        Reply::leading_to("/next").header("vary", "Cookie, True-Client-IP"),
    );
    origin.serve("/reset", Reply::page("").cache_control("no-store"));
    for (target, cookie) in [
        ("/reset?token=ONCE", "_ga=CRUMB"),
        ("/mine", "sid=CRUMB"),
        ("/a", "_ga=CRUMB"),
        ("/last", "_ga=CRUMB"),
    ] {
        let request = proxy
            .request(target)
            .coming_from("/reset?token=ONCE")
            .header("cookie", cookie);
        request
            .header("x-forwarded-for", "203.0.113.77")
            .header("true-client-ip", "203.0.113.77")
            .send();
    }
    eventually("all is sent", || {
        tcp.has_carried("/last") && tcp.has_carried("FORESAIL")
    });
    for private in ["203.0.113", "CRUMB", "ONCE", "Firefox", "/mine", SECRET] {
        assert!(!tcp.has_carried(private), "{private}");
    }
    assert!(!tcp.has_carried([203, 0, 113, 77]));
    for key in redis.ask::<Vec<String>>(&["KEYS", "*"]) {
        let is_kept = redis.ask::<i64>(&["PTTL", &key]) == -1;
        assert_eq!(is_kept, key.contains(":purges:"), "{key}");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn each_cluster_is_ranked_by_one_node_and_read_by_the_others() {
    let fleet = Fleet::start(
        LONG_TIMEOUTS,
        "prefetch: { predictor: pagerank, max_origin_load: 1, pagerank: { cluster_size: 2 } }",
    );
    for directory in ["a", "b"] {
        for (page, links) in [
            "<a href=1>1</a>",
            "<a href=2>2</a>",
            "<a href=0>0</a><a href=1>1</a>",
        ]
        .iter()
        .enumerate()
        {
            let target = format!("/{directory}/{page}");
            fleet.origin.serve(&target, Reply::page(links));
            fleet.nodes[page].get(&target);
        }
    }
    let ranks = |node: &Proxy| {
        let graph = node.admin("/api/graph").text();
        let ranks = graph
            .split("\"rank\":")
            .skip(1)
            .map(|rest| rest.chars().take(4).collect());
        let mut ranks: Vec<String> = ranks.collect();
        ranks.sort();
        ranks
    };
    eventually("all have the same ranks", || {
        let [a, b, c] = fleet.nodes.each_ref().map(ranks);
        a.len() == 6 && a[0] != a[5] && a == b && b == c
    });
    assert!(fleet.sum("fleet_rankings_total{source=shared}") >= 4.0);
}

#[test]
#[ignore = "needs redis-server"]
fn nodes_without_a_common_secret_share_copies_and_say_what_is_missing() {
    let (redis, origin) = (Redis::start(), Origin::start());
    let [a, b] = [0; 2].map(|_| {
        Proxy::start(&format!(
            "fleet: {{ redis: '{redis}', {LONG_TIMEOUTS} }}\nsites: [{{ backends: '{origin}' }}]"
        ))
    });
    await_fleet([&a, &b]);
    origin.serve("/", Reply::page(""));
    fetch_and_share(&a, "/");
    assert!(b.get("/").is_hit());
    assert!(
        a.process
            .log()
            .contains("give all the same `fleet.secret_file`")
    );
}

/// Simulated visitors walk a site whose links look alike, mostly by each page's preferred one.
/// Returns the share of a plain cache's waits that was removed, and the origin's fetches.
fn walk(origin: &Origin, mut get: impl FnMut(usize, &str)) -> (f64, f64) {
    let links = |page: usize| [1, 2, 3].map(|link| (page * 7 + link * 131) % 5000);
    origin.route("/*", move |request| {
        let links = links(request.target[1..].parse().unwrap_or(0));
        Reply::page(links.map(|to| format!("<a href=/{to}>Page</a>")).concat())
    });
    let (mut random, mut pages) = (
        fastrand::Rng::with_seed(5),
        std::collections::HashSet::new(),
    );
    for visitor in 0..15 {
        let mut page = random.usize(..5000);
        for _ in 0..8 {
            pages.insert(page);
            get(visitor, &format!("/{page}"));
            page = links(page)[if random.u8(..5) > 0 {
                0
            } else {
                random.usize(1..3)
            }];
        }
    }
    let waits = origin.count("*") - origin.prefetched().len();
    (
        1.0 - waits as f64 / pages.len() as f64,
        origin.count("*") as f64,
    )
}

#[test]
#[ignore = "needs redis-server"]
fn three_nodes_remove_as_many_waits_from_a_trace_as_one() {
    let site = "prefetch: { threshold: 0, robots_txt: false }";
    let (origin, proxy) = start_with(site);
    let alone = walk(&origin, |visitor, target| {
        drop(proxy.request(target).visitor(visitor).send())
    });
    let fleet = Fleet::start(LONG_TIMEOUTS, site);
    let mut turns = fleet.nodes.iter().cycle();
    let dealt = walk(&fleet.origin, |visitor, target| {
        turns
            .next()
            .unwrap()
            .request(target)
            .visitor(visitor)
            .send();
        let told =
            || fleet.sum("requests_total") + fleet.sum("origin_fetches_total{cause=prefetch}");
        eventually("all events are sent", || {
            fleet.sum("fleet_news_total{direction=sent}") >= told()
        });
        fleet.settle();
    });
    assert!(alone.0 > 0.3, "{alone:?}");
    assert!(
        dealt.0 >= alone.0 - 0.05 && dealt.1 <= alone.1 * 1.1,
        "{dealt:?} against {alone:?}"
    );
}

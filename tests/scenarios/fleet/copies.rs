//! One fetch serves the fleet, and only those who may have it.

use super::*;

#[test]
#[ignore = "needs redis-server"]
fn a_copy_is_fetched_once_keeps_its_age_and_is_then_served_from_memory() {
    let Fleet {
        nodes: [a, b, c],
        origin,
        redis,
    } = &Fleet::start(LONG_TIMEOUTS, NO_PREFETCH);
    let body = "text ".repeat(1000);
    origin.serve(
        "/",
        Reply::page(&body).header("age", "500").header("x-own", "é"),
    );
    fetch_and_share(a, "/");
    let shared = b.get("/?utm_source=x");
    assert_eq!(
        (shared.cache_status().as_str(), shared.text()),
        ("hit; detail=fleet", body)
    );
    assert_eq!(shared.header("x-own"), "é");
    assert!((500..600).contains(&shared.header("age").parse().unwrap()));
    assert_eq!(
        c.get_with("/", "accept-encoding", "gzip")
            .header("content-encoding"),
        "gzip"
    );
    let looks = redis.calls("get");
    assert!(
        [a, b, c]
            .iter()
            .all(|node| node.get("/").cache_status() == "hit")
    );
    assert_eq!((origin.count("/"), redis.calls("get")), (1, looks));
    assert!(redis.ask::<u32>(&["TTL", &redis.keys("copy")[0]]) <= 100);
}

#[test]
#[ignore = "needs redis-server"]
fn a_stampede_on_every_node_costs_one_fetch() {
    let (fleet, gate) = (Fleet::start(LONG_TIMEOUTS, NO_PREFETCH), Gate::default());
    fleet.origin.serve("/", Reply::page("one").held_by(&gate));
    let mut rush: Vec<_> = (0..30)
        .map(|n| fleet.nodes[n % 3].request("/").open())
        .collect();
    eventually("all are waiting", || {
        fleet.sum("requests_in_flight") == 30.0 && fleet.origin.count("/") > 0
    });
    gate.open();
    assert!(
        rush.iter_mut()
            .all(|visitor| visitor.finish().text() == "one")
    );
    assert_eq!(fleet.origin.count("/"), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn nobody_waits_for_a_response_that_cannot_be_shared() {
    let (fleet, gate) = (
        Fleet::start("timeout: 15s, wait: 1m", NO_PREFETCH),
        Gate::default(),
    );
    let stream = Reply::page("first")
        .cache_control("private")
        .then_wait(&gate)
        .then("last");
    fleet.origin.serve("/", stream.chunked());
    let mut visitors = fleet.nodes.each_ref().map(|node| node.request("/").open());
    visitors
        .iter_mut()
        .for_each(|visitor| drop(visitor.read_until("first")));
    gate.open();
    assert_eq!(fleet.origin.count("/"), 3);
}

#[test]
#[ignore = "needs redis-server"]
fn a_lease_ends_with_its_fetch_though_the_node_has_other_requests_for_the_url() {
    let (fleet, [first, second]) = (
        Fleet::start("timeout: 15s, wait: 1m", NO_PREFETCH),
        [0; 2].map(|_| Gate::default()),
    );
    let ([a, b, _], origin) = (&fleet.nodes, &fleet.origin);
    origin.serve("/", Reply::status(403).held_by(&first));
    let mut visitors = [0; 2].map(|_| a.request("/").open());
    origin.last("/");
    a.settle_at(2, 0);
    origin.serve("/", Reply::status(403).held_by(&second));
    first.open();
    eventually("the second goes to the origin", || origin.count("/") == 2);
    origin.serve("/", Reply::status(403));
    assert_eq!(b.get("/").status, 403);
    second.open();
    assert!(
        visitors
            .iter_mut()
            .all(|visitor| visitor.finish().status == 403)
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_lease_that_would_never_expire_holds_nobody_up() {
    let Fleet {
        nodes: [a, b, _],
        origin,
        redis,
    } = &Fleet::start("timeout: 15s, wait: 1m", NO_PREFETCH);
    origin.serve("/", Reply::page(""));
    fetch_and_share(a, "/");
    let copy = redis.keys("copy").remove(0);
    redis.ask::<()>(&["DEL", &copy]);
    redis.ask::<()>(&["SET", &copy.replace(":copy:", ":lease:"), "junk"]);
    assert!(!fetch_and_share(b, "/").is_hit());
}

#[test]
#[ignore = "needs redis-server"]
fn variants_hosts_and_fragments_stay_apart() {
    let Fleet {
        nodes: [a, b, _],
        origin,
        ..
    } = &Fleet::start(LONG_TIMEOUTS, NO_PREFETCH);
    let names = ["host", "accept-language", "hx-request"];
    origin.route("/*", move |request| {
        let said = format!(
            "{} {:?}",
            request.target,
            names.map(|name| request.header(name))
        );
        Reply::page(said).header("vary", "Accept-Language")
    });
    let asks = [
        ("/a", "x-none", ""),
        ("/a", "accept-language", "de"),
        ("/a", "accept-language", "fr"),
        ("/a", "accept-language", ""),
        ("/a", "host", "other.test"),
        ("/a", "host", "site.test:81"),
        ("/a", "hx-request", "true"),
        ("/%61", "x-none", ""),
    ];
    for (count, (target, name, value)) in (1..).zip(asks) {
        let own = a.get_with(target, name, value);
        eventually("it is shared", || {
            a.metric("fleet_copies_total{event=stored}") == f64::from(count)
        });
        let shared = b.get_with(target, name, value);
        assert!(!own.is_hit() && shared.is_hit(), "{target} {name}: {value}");
        assert_eq!(own.text(), shared.text());
    }
}

#[test]
#[ignore = "needs redis-server"]
fn what_is_private_or_large_stays_out_and_a_personal_request_takes_nothing() {
    let Fleet {
        nodes: [a, b, _],
        origin,
        redis,
    } = &Fleet::start(
        &format!("{LONG_TIMEOUTS}, max_object_size: 1KiB"),
        NO_PREFETCH,
    );
    origin.route("/page", |request| Reply::page(request.header("cookie")));
    origin.serve("/private", Reply::page("").cache_control("private"));
    origin.serve("/large", Reply::page(noise(2000)));
    origin.serve(
        "/a.png",
        Reply::file("image/png", "").header("set-cookie", "sid=A"),
    );
    a.get_with("/page", "cookie", "sid=A");
    for target in ["/private", "/large"] {
        a.get(target);
        assert!(!b.get(target).is_hit());
    }
    assert_eq!(redis.keys("copy").len(), 0);
    fetch_and_share(a, "/page");
    assert_eq!(b.get_with("/page", "cookie", "sid=B").text(), "sid=B");
    fetch_and_share(a, "/a.png");
    let image = b.get("/a.png");
    assert!(image.is_hit() && image.header("set-cookie").is_empty());
}

#[test]
#[ignore = "needs redis-server"]
fn an_entry_that_cannot_be_read_is_a_miss_and_is_replaced() {
    let Fleet {
        nodes: [a, b, c],
        origin,
        redis,
    } = &Fleet::start(LONG_TIMEOUTS, NO_PREFETCH);
    origin.route("/*", |request| Reply::page(&request.target));
    fetch_and_share(a, "/other");
    let other = redis.keys("copy").remove(0);
    let damages: [&[&str]; 5] = [
        &["SETRANGE", "@", "0", "\u{7f}"],
        &["SETRANGE", "@", "40", "?!"],
        &["SET", "@", "", "KEEPTTL"],
        &["COPY", &other, "@", "REPLACE"],
        &[
            "EVAL",
            "redis.call('DEL', KEYS[1]) redis.call('LPUSH', KEYS[1], 1)",
            "1",
            "@",
        ],
    ];
    for (number, damage) in damages.iter().enumerate() {
        let (target, known) = (format!("/{number}"), redis.keys("copy"));
        fetch_and_share(a, &target);
        let key = redis
            .keys("copy")
            .into_iter()
            .find(|key| !known.contains(key))
            .unwrap();
        redis.ask::<()>(
            &damage
                .iter()
                .map(|word| if *word == "@" { &key } else { *word })
                .collect::<Vec<_>>(),
        );
        assert_eq!(
            [fetch_and_share(b, &target).text(), c.get(&target).text()],
            [&*target; 2]
        );
        assert_eq!(origin.count(&target), 2, "{damage:?}");
    }
    assert!(b.metric("fleet_faults_total{fault=unreadable}") >= 3.0);
    assert_eq!(b.metric("fleet_faults_total{fault=unreachable}"), 0.0);
}

#[test]
#[ignore = "needs redis-server"]
fn fleets_of_different_names_share_nothing() {
    let (redis, origin) = (Redis::start(), Origin::start());
    let [a, b] = ["one", "two"].map(|name| {
        node(
            &redis,
            &format!("{LONG_TIMEOUTS}, name: {name}"),
            &origin,
            NO_PREFETCH,
        )
    });
    await_fleet([&a]);
    await_fleet([&b]);
    origin.serve("/", Reply::page(""));
    fetch_and_share(&a, "/");
    assert!(!b.get("/").is_hit());
}

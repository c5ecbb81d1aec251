//! No request fails or gets the wrong page, whatever becomes of Redis or of another node.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use rustix::process::Signal;

use super::*;

#[test]
#[ignore = "needs redis-server"]
fn when_the_node_with_the_lease_is_killed_the_others_fetch() {
    let (
        Fleet {
            nodes: [a, b, c],
            origin,
            ..
        },
        never,
    ) = (
        &Fleet::start("timeout: 15s, wait: 2s", NO_PREFETCH),
        Gate::default(),
    );
    origin.serve("/", Reply::page("lost").held_by(&never));
    let _doomed = a.request("/").open();
    origin.last("/");
    origin.serve("/", Reply::page("page"));
    let mut waiting = [b, c, b, c].map(|node| node.request("/").open());
    a.process.signal(Signal::KILL);
    assert!(
        waiting
            .iter_mut()
            .all(|visitor| visitor.finish().text() == "page")
    );
    assert!(origin.count("/") <= 3);
    await_fleet([b, c]);
}

#[test]
#[ignore = "needs redis-server"]
fn under_load_redis_is_frozen_killed_and_restarted_empty() {
    let Fleet {
        nodes,
        origin,
        mut redis,
    } = Fleet::start("timeout: 500ms, wait: 500ms", "");
    origin.route("/*", |request| {
        let page = Reply::leading_to(&format!("/{}", request.target.len())).then(&request.target);
        page.cache_control("max-age=1")
    });
    let (answered, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
    let visit = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in (0..20_000).take_while(|_| !is_over.load(Relaxed)) {
            let target = format!("/{}", random.u32(..300));
            let response = nodes[random.usize(..3)].request(&target).open().finish();
            assert!(
                response.status == 200 && response.text().ends_with(&format!(">{target}")),
                "{response:?}"
            );
            answered.fetch_add(1, Relaxed);
        }
    };
    let go_on = |joined: f64| {
        eventually("the nodes notice", || {
            nodes
                .iter()
                .all(|node| node.metric("fleet_joined") == joined)
        });
        let enough = answered.load(Relaxed) + 150;
        eventually("requests are answered", || answered.load(Relaxed) > enough);
    };
    std::thread::scope(|scope| {
        for seed in 0..3 {
            scope.spawn(move || visit(seed));
        }
        go_on(1.0);
        redis.signal(Signal::STOP);
        go_on(0.0);
        redis.signal(Signal::CONT);
        go_on(1.0);
        redis.kill();
        go_on(0.0);
        redis.restart();
        go_on(1.0);
        is_over.store(true, Relaxed);
    });
    for node in &nodes {
        let log = node.process.log();
        assert!(
            log.matches("going on alone").count() >= 2
                && log.matches("joined the fleet").count() >= 3,
            "{log}"
        );
        assert_eq!(node.metric("requests_total{outcome=error}"), 0.0);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_full_redis_shares_no_copy_but_still_carries_purges_and_events() {
    let fleet = Fleet::start(LONG_TIMEOUTS, NO_PREFETCH);
    let ([a, b, _], publish) = (&fleet.nodes, serve_versions(&fleet.origin));
    fetch_and_share(b, "/before");
    fleet.redis.ask::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    assert_eq!([a, b].map(|node| node.get("/").text()), ["v0"; 2]);
    assert!(
        a.metric("fleet_faults_total{fault=full}") > 0.0
            && a.process.log().contains("Redis is full")
    );
    let new = publish();
    a.command("purge", &["--all"]).unwrap();
    eventually("the purge arrives", || b.get("/before").text() == new);
    fleet.settle();
    assert_eq!(fleet.sum("fleet_faults_total{fault=unreachable}"), 0.0);
    fleet.redis.ask::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
    fetch_and_share(a, "/after");
    assert!(b.get("/after").is_hit());
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_starts_without_redis_serves_and_joins_later() {
    let (mut redis, origin) = (Redis::start(), Origin::start());
    redis.kill();
    let (alone, publish) = (
        node(&redis, LONG_TIMEOUTS, &origin, NO_PREFETCH),
        serve_versions(&origin),
    );
    assert!(!alone.get("/").is_hit() && alone.get("/").is_hit());
    assert!(alone.process.log().contains("going on alone"));
    let new = publish();
    redis.restart();
    await_fleet([&alone]);
    // It cannot know what was purged meanwhile.
    assert_eq!(alone.get("/").text(), new);
}

#[test]
#[ignore = "needs redis-server"]
fn a_quiet_node_stays_with_a_redis_that_closes_idle_connections() {
    let (redis, origin) = (Redis::with(|_| "timeout 10".into()), Origin::start());
    origin.serve("/small", Reply::page("small"));
    origin.serve("/large", Reply::file("image/png", noise(100_000)));
    let node = node(&redis, LONG_TIMEOUTS, &origin, NO_PREFETCH);
    await_fleet([&node]);
    let mut idle = std::net::TcpStream::connect(("127.0.0.1", redis.port)).unwrap();
    idle.set_nonblocking(true).unwrap();
    eventually("Redis closes a newer connection that is idle", || {
        matches!(std::io::Read::read(&mut idle, &mut [0]), Ok(0))
    });
    fetch_and_share(&node, "/small");
    fetch_and_share(&node, "/large");
    assert_eq!(node.metric("fleet_faults_total"), 0.0);
}

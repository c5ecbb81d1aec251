//! Bursts of large copies cost the fleet neither its purge log nor a node.

use std::time::Duration;

use super::redis::TcpProxy;
use super::*;

fn serving_large_files() -> Origin {
    let origin = Origin::start();
    origin.serve("/*", Reply::file("image/png", noise(900_000)));
    origin
}

/// Asks for 30 files at once.
fn begin_burst(node: &Proxy) -> Vec<Exchange> {
    let visit = |file| node.request(&format!("/large/{file}")).open();
    (0..30).map(visit).collect()
}

fn hits(visitors: Vec<Exchange>) -> usize {
    let responses = visitors.into_iter().map(|mut visitor| visitor.finish());
    responses.filter(Response::is_hit).count()
}

fn burst(node: &Proxy) -> usize {
    hits(begin_burst(node))
}

#[test]
#[ignore = "needs redis-server"]
fn no_eviction_policy_takes_the_purge_log() {
    let origin = serving_large_files();
    for policy in [
        "volatile-lru",
        "volatile-lfu",
        "volatile-random",
        "volatile-ttl",
        "allkeys-lru",
        "allkeys-random",
    ] {
        let redis = Redis::with(|_| format!("maxmemory 12mb\nmaxmemory-policy {policy}"));
        let [a, b] = [0; 2].map(|_| node(&redis, LONG_TIMEOUTS, &origin, NO_PREFETCH));
        await_fleet([&a, &b]);
        burst(&a);
        eventually("every copy has been offered", || {
            a.metric("fleet_copies_total{event=stored}")
                + a.metric("fleet_faults_total{fault=full}")
                >= 30.0
        });
        a.command("purge", &["/other"]).unwrap();
        eventually("a purge arrives", || {
            b.metric("fleet_purges_total{direction=received}") == 1.0
        });
        assert!(
            a.metric("fleet_copies_total{event=stored}") > 0.0,
            "{policy}"
        );
        assert_eq!(
            [a, b].map(|node| node.metric("fleet_resets_total")),
            [0.0; 2],
            "{policy}"
        );
        assert_eq!(redis.ask::<i64>(&["PTTL", &redis.keys("purges")[0]]), -1);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn the_expiry_that_an_older_node_gives_the_purge_log_is_removed() {
    let Fleet {
        nodes: _nodes,
        redis,
        ..
    } = &Fleet::start(LONG_TIMEOUTS, NO_PREFETCH);
    let log = &redis.keys("purges")[0];
    let append = "local last = redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1][2][2]
                  redis.call('XADD', KEYS[1], '*', 'v', last)
                  redis.call('PEXPIRE', KEYS[1], 3600000)";
    redis.ask::<()>(&["EVAL", append, "1", log]);
    eventually("it is gone", || redis.ask::<i64>(&["PTTL", log]) == -1);
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_stays_through_a_burst_that_takes_longer_than_its_timeout() {
    let (redis, origin) = (Redis::start(), serving_large_files());
    let tcp = TcpProxy::to(&redis);
    let [a, b] = [0; 2].map(|_| node(&tcp.url, "timeout: 2s, wait: 1m", &origin, NO_PREFETCH));
    await_fleet([&a, &b]);
    // One copy takes a sixth of a second, so the 16 commands that are in flight together take
    // longer than the timeout. Redis does not know the script yet, and each is sent again.
    tcp.slow_down(Duration::from_millis(3));
    assert_eq!(burst(&a), 0);
    eventually("all are shared", || {
        a.metric("fleet_copies_total{event=stored}") == 30.0
    });
    assert_eq!(burst(&b), 30);
    assert_eq!(
        [a, b].map(|node| node.metric("fleet_faults_total")),
        [0.0; 2]
    );
}

#[test]
#[ignore = "needs redis-server"]
fn large_copies_on_their_way_hold_up_neither_purges_nor_other_misses() {
    let (redis, origin) = (Redis::start(), serving_large_files());
    origin.serve("/small/*", Reply::page("small"));
    let tcp = TcpProxy::to(&redis);
    let [a, b] = [0; 2].map(|_| node(&tcp.url, LONG_TIMEOUTS, &origin, NO_PREFETCH));
    await_fleet([&a, &b]);
    // `get` would wait for the burst too, since it lets the node settle.
    let is_hit = |node: &Proxy, page| node.request(page).open().finish().is_hit();
    let share_and_purge = |page| {
        let stored = a.metric("fleet_copies_total{event=stored}");
        assert!(!is_hit(&a, page));
        eventually("the page is shared", || {
            a.metric("fleet_copies_total{event=stored}") > stored
        });
        assert!(is_hit(&b, page));
        a.command("purge", &[page]).unwrap();
        eventually("the purge arrives", || !is_hit(&b, page));
    };
    let first_hits = tcp.holding_large(|| burst(&a), || share_and_purge("/small/1"));
    // The 31st is the small page.
    eventually("all are shared", || {
        a.metric("fleet_copies_total{event=stored}") == 31.0
    });
    let visitors = tcp.holding_large(|| begin_burst(&b), || share_and_purge("/small/2"));
    assert_eq!((first_hits, hits(visitors)), (0, 30));
    assert_eq!(
        [a, b].map(|node| node.metric("fleet_faults_total")),
        [0.0; 2]
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_large_copy_that_proves_gone_on_its_way_does_not_stay_in_redis() {
    let (redis, origin) = (Redis::start(), serving_large_files());
    let tcp = TcpProxy::to(&redis);
    let node = node(&tcp.url, LONG_TIMEOUTS, &origin, NO_PREFETCH);
    await_fleet([&node]);
    // Redis learns the script, so that the next copy needs no second attempt.
    fetch_and_share(&node, "/kept");
    let find_it_gone = || {
        origin.serve("/*", Reply::status(404).cache_control("no-store"));
        let reload = node.request("/gone").header("cache-control", "no-cache");
        assert_eq!(reload.open().finish().status, 404);
        eventually("it is deleted", || redis.calls("unlink") > 0);
    };
    tcp.holding_large(|| node.request("/gone").open().finish(), find_it_gone);
    eventually("it has arrived", || {
        node.metric("fleet_copies_total{event=stored}") == 2.0
    });
    eventually("it is deleted again", || redis.keys("copy").len() == 1);
}

//! Bursts of large copies cost the fleet neither its purge log nor a node.

use std::time::Duration;

use super::redis::TcpProxy;
use super::*;

fn serving_large_files() -> Origin {
    let origin = Origin::start();
    origin.serve("/*", Reply::file("image/png", noise(900_000)));
    origin
}

/// Asks for 30 files at once, and returns how many were hits.
fn burst(node: &Proxy, folder: &str) -> usize {
    let visit = |file| node.request(&format!("/{folder}/{file}")).open();
    let visitors: Vec<_> = (0..30).map(visit).collect();
    let responses = visitors.into_iter().map(|mut visitor| visitor.finish());
    responses.filter(Response::is_hit).count()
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
        burst(&a, "large");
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
    // One copy takes a tenth of a second, and the burst well over the timeout.
    tcp.slow_down(Duration::from_millis(2));
    assert_eq!(burst(&a, "large"), 0);
    eventually("all are shared", || {
        a.metric("fleet_copies_total{event=stored}") == 30.0
    });
    assert_eq!(burst(&b, "large"), 30);
    assert_eq!(
        [a, b].map(|node| node.metric("fleet_faults_total")),
        [0.0; 2]
    );
}

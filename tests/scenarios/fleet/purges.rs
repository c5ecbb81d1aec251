//! A purge on one node is a purge on all, and in Redis.

use super::redis::TcpProxy;
use super::*;

#[track_caller]
fn await_purges(nodes: &[&Proxy], count: f64) {
    let has_received =
        |node: &&Proxy| node.metric("fleet_purges_total{direction=received}") >= count;
    eventually("the purge arrives", || nodes.iter().all(has_received));
}

#[test]
#[ignore = "needs redis-server"]
fn every_kind_of_purge_reaches_every_node_and_the_shared_tier() {
    let Fleet {
        nodes: [a, b, c],
        origin,
        ..
    } = &Fleet::start(
        LONG_TIMEOUTS,
        &format!("{NO_PREFETCH}, purge_from: 127.0.0.1"),
    );
    let publish = serve_versions(origin);
    let command = |flags: &[&str]| {
        assert!(
            a.command("purge", flags)
                .unwrap()
                .ends_with("and told the fleet\n")
        )
    };
    let purges: [&dyn Fn(&str); 9] = [
        &|path| command(&[path]),
        &|path| command(&[&format!("http://{HOST}{path}")]),
        &|path| command(&[path, "--soft"]),
        &|_| command(&["--prefix", "/page"]),
        &|_| command(&["--tag", "news"]),
        &|_| command(&["--all"]),
        &|path| drop(a.request(path).method("POST").body("").send()),
        &|path| drop(a.request(path).method("PURGE").send()),
        &|_| {
            drop(
                a.request("/pa.*")
                    .method("PURGE")
                    .header("x-purge-method", "regex")
                    .send(),
            )
        },
    ];
    for (number, purge) in purges.iter().enumerate() {
        let path = format!("/page{number}");
        fetch_and_share(b, &path);
        let new = publish();
        purge(&path);
        assert_eq!(a.get(&path).text(), new, "purge {number}");
        await_purges(&[b, c], number as f64 + 1.0);
        eventually("no node has the old page", || b.get(&path).text() == new);
        assert_eq!(c.get(&path).text(), new, "purge {number}");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_purged_copy_that_only_redis_still_holds_is_not_served_even_by_a_new_node() {
    let (redis, origin) = (Redis::start(), Origin::start());
    let (start, publish) = (
        || node(&redis, LONG_TIMEOUTS, &origin, NO_PREFETCH),
        serve_versions(&origin),
    );
    let (gone, purger) = (start(), start());
    await_fleet([&gone, &purger]);
    for target in ["/old", "/kept"] {
        fetch_and_share(&gone, target);
    }
    drop(gone);
    let new = publish();
    purger.command("purge", &["/old"]).unwrap();
    let newcomer = start();
    eventually("it joins", || newcomer.metric("fleet_joined") == 1.0);
    assert_eq!(redis.keys("copy").len(), 2);
    assert_eq!(
        [newcomer.get("/old").text(), newcomer.get("/kept").text()],
        [&new, "v0"]
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_fetch_that_began_before_a_purge_elsewhere_is_not_kept() {
    let (
        Fleet {
            nodes: [a, b, c],
            origin,
            ..
        },
        gate,
    ) = (&Fleet::start(LONG_TIMEOUTS, NO_PREFETCH), Gate::default());
    origin.serve("/", Reply::page("old").held_by(&gate));
    let mut slow = b.request("/").open();
    origin.last("/");
    origin.serve("/", Reply::page("new"));
    a.command("purge", &["/"]).unwrap();
    await_purges(&[b, c], 1.0);
    gate.open();
    assert_eq!(slow.finish().text(), "old");
    assert_eq!([c, a].map(|node| node.get("/").text()), ["new"; 2]);
    eventually("nor on the node that fetched it", || {
        b.get("/").text() == "new"
    });
}

/// A node that has `/purged` and `/kept`, and whose connection to Redis has then been cut.
fn with_one_cut_off(redis: &Redis, origin: &Origin) -> (Proxy, Proxy, TcpProxy) {
    let tcp = TcpProxy::to(redis);
    let [near, far] = [redis.to_string(), tcp.url.clone()]
        .map(|url| node(url, LONG_TIMEOUTS, origin, NO_PREFETCH));
    await_fleet([&near, &far]);
    for target in ["/purged", "/kept"] {
        fetch_and_share(&far, target);
        near.get(target);
    }
    tcp.set_cut(true);
    eventually("it notices", || far.metric("fleet_joined") == 0.0);
    (near, far, tcp)
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_was_cut_off_catches_up_and_passes_its_own_purges_on() {
    let (redis, origin) = (Redis::start(), Origin::start());
    let publish = serve_versions(&origin);
    let (near, far, tcp) = with_one_cut_off(&redis, &origin);
    fetch_and_share(&near, "/theirs");
    let new = publish();
    near.command("purge", &["/purged"]).unwrap();
    assert!(
        far.command("purge", &["/theirs"])
            .unwrap()
            .contains("when Redis answers again")
    );
    assert_eq!(far.metric("fleet_unsent_purges"), 1.0);
    tcp.set_cut(false);
    await_fleet([&near, &far]);
    assert_eq!(
        [far.get("/purged").text(), far.get("/kept").text()],
        [&new, "v0"]
    );
    eventually("its own purge arrives", || {
        near.get("/theirs").text() == new
    });
    assert_eq!(
        (
            far.metric("fleet_resets_total"),
            far.metric("fleet_unsent_purges")
        ),
        (0.0, 0.0)
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_cannot_catch_up_empties_its_cache() {
    let losses: [fn(&mut Redis); 3] = [
        |redis| redis.ask(&["XTRIM", &redis.keys("purges")[0], "MAXLEN", "1"]),
        |redis| redis.ask(&["FLUSHALL"]),
        Redis::restart,
    ];
    for lose in losses {
        let (mut redis, origin) = (Redis::start(), Origin::start());
        let publish = serve_versions(&origin);
        let (near, far, tcp) = with_one_cut_off(&redis, &origin);
        let new = publish();
        for target in ["/purged", "/another"] {
            near.command("purge", &[target]).unwrap();
        }
        lose(&mut redis);
        tcp.set_cut(false);
        await_fleet([&far, &near]);
        assert_eq!(far.get("/purged").text(), new);
        assert_eq!(far.metric("fleet_resets_total"), 1.0);
        assert!(far.process.log().contains("emptying the cache"));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_restored_from_before_a_purge_does_not_bring_the_copy_back() {
    let mut fleet = Fleet::start(LONG_TIMEOUTS, NO_PREFETCH);
    let ([a, b, c], publish) = (&fleet.nodes, serve_versions(&fleet.origin));
    fetch_and_share(a, "/");
    fleet.redis.ask::<()>(&["SAVE"]);
    let new = publish();
    a.command("purge", &["/"]).unwrap();
    await_purges(&[b, c], 1.0);
    fleet.redis.restart();
    eventually("they notice", || fleet.sum("fleet_resets_total") == 3.0);
    await_fleet([a, b, c]);
    assert_eq!([a, b, c].map(|node| node.get("/").text()), [&*new; 3]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_purge_that_redis_lost_before_a_node_read_it_still_reaches_that_node() {
    let (mut redis, origin) = (Redis::start(), Origin::start());
    let publish = serve_versions(&origin);
    let (near, far, tcp) = with_one_cut_off(&redis, &origin);
    redis.ask::<()>(&["SAVE"]);
    let new = publish();
    near.command("purge", &["/purged"]).unwrap();
    redis.restart();
    eventually("its sender notices", || {
        near.metric("fleet_resets_total") == 1.0
    });
    tcp.set_cut(false);
    await_fleet([&near, &far]);
    assert_eq!(far.get("/purged").text(), new);
}

#[test]
#[ignore = "needs redis-server"]
fn posts_to_one_url_during_an_outage_do_not_pile_up() {
    let (redis, origin) = (Redis::start(), Origin::start());
    let _publish = serve_versions(&origin);
    let (_near, far, _tcp) = with_one_cut_off(&redis, &origin);
    for _ in 0..100 {
        far.request("/ajax").method("POST").body("").open().finish();
    }
    assert_eq!(far.metric("fleet_unsent_purges"), 65.0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_purge_that_cannot_be_read_purges_everything() {
    let Fleet {
        nodes: [a, ..],
        origin,
        redis,
    } = &Fleet::start(LONG_TIMEOUTS, NO_PREFETCH);
    let publish = serve_versions(origin);
    fetch_and_share(a, "/");
    let new = publish();
    for stream in ["purges", "news"] {
        redis.ask::<()>(&[
            "XADD",
            &redis.keys(stream)[0],
            "*",
            "v",
            "from a later version",
        ]);
    }
    eventually("the old page is gone", || a.get("/").text() == new);
    eventually("both are counted", || {
        a.metric("fleet_faults_total{fault=unreadable}") == 2.0
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_purge_while_a_node_is_down_reaches_its_disk_and_the_other_copies_stay() {
    let (mut redis, origin) = (Redis::start(), Origin::start());
    origin.serve("/*", Reply::page("page"));
    let fleet = format!(
        "fleet: {{ redis: '{redis}', secret_file: '{}', max_object_size: 1B }}",
        secret_file()
    );
    let [mut a, b] = [0; 2].map(|_| {
        Proxy::start(&format!(
            "{fleet}\n{}",
            crate::disk::config(&origin, "", NO_PREFETCH)
        ))
    });
    await_fleet([&a, &b]);
    drop((a.get("/purged"), a.get("/kept")));
    a.restart_after(|| drop(b.command("purge", &["/purged"]).unwrap()));
    eventually("it has joined", || a.metric("fleet_joined") == 1.0);
    assert!(a.get("/kept").is_hit() && !a.get("/purged").is_hit());
    // Without Redis, it cannot know what it has missed.
    a.restart_after(|| redis.kill());
    assert!(!a.get("/kept").is_hit());
}

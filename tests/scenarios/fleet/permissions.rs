//! The ACL in the docs is enough, and the log names a command that an ACL leaves out.

use super::*;

/// The rules of the docs' `ACL SETUSER`, which has the password `PASSWORD`.
fn documented() -> Vec<&'static str> {
    let (_, rest) = include_str!("../../../docs/fleet.md")
        .split_once("ACL SETUSER foresail ")
        .unwrap();
    rest.split_once("```")
        .unwrap()
        .0
        .split_whitespace()
        .collect()
}

fn allow(redis: &Redis, changes: &[&str]) {
    redis.ask::<()>(
        &[
            &["ACL", "SETUSER", "foresail", "reset"],
            &documented()[..],
            changes,
        ]
        .concat(),
    );
}

fn url(redis: &Redis) -> String {
    format!("redis://foresail:PASSWORD@127.0.0.1:{}/1", redis.port)
}

/// Shares a copy and a model, prefetches and purges.
fn use_everything(node: &Proxy, origin: &Origin) {
    origin.serve("/1", Reply::leading_to("/2"));
    origin.serve("/2", Reply::page(""));
    node.get("/1");
    node.command("purge", &["--all"]).unwrap();
}

#[track_caller]
fn await_named(node: &Proxy, command: &str, mut meanwhile: impl FnMut()) {
    eventually(&format!("the log names {command}"), || {
        meanwhile();
        let log = node.process.log().to_lowercase();
        [format!("'{command}'"), format!(" {command}: ")]
            .iter()
            .any(|name| log.contains(name))
    });
}

#[test]
#[ignore = "needs redis-server"]
fn the_documented_acl_is_enough() {
    let (redis, origin) = (Redis::start(), Origin::start());
    allow(&redis, &[]);
    let node = node(url(&redis), LONG_TIMEOUTS, &origin, "");
    await_fleet([&node]);
    eventually("the rarer commands have been used", || {
        use_everything(&node, &origin);
        ["zrem", "unlink", "strlen", "persist"]
            .iter()
            .all(|command| redis.calls(command) > 0)
    });
    assert_eq!(node.metric("fleet_faults_total"), 0.0);
}

#[test]
#[ignore = "needs redis-server"]
fn the_log_names_each_command_that_is_refused() {
    let commands = documented()
        .into_iter()
        .filter_map(|rule| rule.strip_prefix('+'));
    // A node can do without `INFO`.
    for command in commands.filter(|command| *command != "info") {
        let (redis, origin) = (Redis::start(), Origin::start());
        allow(&redis, &[&format!("-{command}")]);
        let node = node(url(&redis), LONG_TIMEOUTS, &origin, "");
        await_named(&node, command, || use_everything(&node, &origin));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_refusal_is_named_even_if_the_node_was_already_alone() {
    let redis = Redis::start();
    let node = node(url(&redis), LONG_TIMEOUTS, &Origin::start(), "");
    eventually("its login fails", || {
        node.process.log().contains("going on alone")
    });
    allow(&redis, &["-time"]);
    await_named(&node, "time", || ());
}

#[test]
#[ignore = "needs redis-server"]
fn a_refusal_that_keeps_a_node_out_is_logged_once() {
    let origin = Origin::start();
    let refusing = ["xread", "xrange", "xadd", "pexpire"].map(|command| {
        let redis = Redis::start();
        allow(&redis, &[&format!("-{command}")]);
        let node = node(url(&redis), LONG_TIMEOUTS, &origin, "");
        (command, node, redis)
    });
    for (command, node, redis) in &refusing {
        await_named(node, command, || ());
        eventually("it has tried again", || {
            node.metric("fleet_faults_total{fault=unreachable}") >= 3.0
        });
        let log = node.process.log();
        let lines = ["going on alone", "joined the fleet"].map(|line| log.matches(line).count());
        assert_eq!(lines, [1, 0], "{log}");
        allow(redis, &[]);
        await_fleet([node]);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn sentinel_needs_role_too() {
    let master = Redis::start();
    let sentinel = Redis::with(|_| format!("sentinel monitor main 127.0.0.1 {} 1", master.port));
    allow(&master, &["-info"]);
    let keys = format!("{LONG_TIMEOUTS}, sentinels: '{sentinel}'");
    let node = node(
        "redis://foresail:PASSWORD@main",
        &keys,
        &Origin::start(),
        "",
    );
    await_named(&node, "role", || ());
    allow(&master, &["-info", "+role"]);
    await_fleet([&node]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_cluster_needs_its_slots_too() {
    let redis = Redis::with(|_| {
        format!(
            "cluster-enabled yes\ncluster-port {}\ncluster-announce-ip 127.0.0.1",
            super::redis::free_port()
        )
    });
    redis.ask::<()>(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    let url = format!("redis://foresail:PASSWORD@127.0.0.1:{}", redis.port);
    allow(&redis, &[]);
    let keys = format!("{LONG_TIMEOUTS}, cluster: true");
    let node = node(&url, &keys, &Origin::start(), "");
    await_named(&node, "cluster|slots", || ());
    allow(&redis, &["+cluster|slots"]);
    await_fleet([&node]);
}

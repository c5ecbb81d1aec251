//! The ways to reach Redis, and what a wrong one says.

use super::redis::free_port;
use super::*;

/// Two nodes share copies and a purge.
#[track_caller]
fn works(url: &str, keys: &str) -> ([Proxy; 2], Origin) {
    let origin = Origin::start();
    let publish = serve_versions(&origin);
    let [a, b] = [0; 2].map(|_| {
        node(
            url,
            &format!("{LONG_TIMEOUTS}, {keys}"),
            &origin,
            NO_PREFETCH,
        )
    });
    await_fleet([&a, &b]);
    for page in 0..8 {
        fetch_and_share(&a, &format!("/{page}"));
        assert!(b.get(&format!("/{page}")).is_hit());
    }
    let new = publish();
    a.command("purge", &["--all"]).unwrap();
    eventually("the purge arrives", || b.get("/0").text() == new);
    assert_eq!(a.metric("fleet_faults_total{fault=refused}"), 0.0);
    ([a, b], origin)
}

#[track_caller]
fn is_refused(url: &str, keys: &str, cause: &str) -> String {
    let proxy = node(url, keys, &Origin::start(), "");
    eventually("it says why", || {
        proxy.process.log().contains("going on alone")
    });
    let log = proxy.process.log();
    assert!(
        log.to_lowercase().contains(cause) && proxy.metric("fleet_joined") == 0.0,
        "{log}"
    );
    log
}

#[test]
#[ignore = "needs redis-server"]
fn a_password_comes_from_the_url_or_a_file_and_is_never_shown() {
    let redis = Redis::with(|_| format!("requirepass {SECRET}"));
    let with = |password: &str| format!("redis://:{password}@127.0.0.1:{}/2", redis.port);
    let ([node, _], _) = works(&with(SECRET), "");
    assert!(!node.process.log().contains(SECRET));
    works(
        &redis.to_string(),
        &format!("password_file: '{}'", secret_file()),
    );
    assert!(!is_refused(&with("mistaken"), "", "password").contains("mistaken"));
}

#[test]
#[ignore = "needs redis-server"]
fn tls_is_verified() {
    let authority = Authority::generate();
    let Identity { cert, key, .. } = &authority.issue(&["127.0.0.1"]);
    let redis = Redis::with(|port| {
        format!(
            "port 0\ntls-port {port}\ntls-cert-file {}\ntls-key-file {}\ntls-auth-clients no",
            cert.display(),
            key.display()
        )
    });
    let url = format!("rediss://127.0.0.1:{}", redis.port);
    works(&url, &format!("ca_file: '{}'", authority.file.display()));
    is_refused(&url, "", "certificate");
}

#[test]
#[ignore = "needs redis-server"]
fn sentinels_name_the_master_before_and_after_it_dies() {
    let mut master = Redis::start();
    let replica = Redis::with(|_| format!("replicaof 127.0.0.1 {}", master.port));
    eventually("it replicates", || {
        replica
            .ask::<String>(&["INFO", "replication"])
            .contains("master_link_status:up")
    });
    let sentinel = Redis::with(|_| {
        format!(
            "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 2000",
            master.port
        )
    });
    let ([a, b], _origin) = works("redis://main", &format!("sentinels: '{sentinel}'"));
    master.kill();
    eventually("they notice", || {
        [&a, &b]
            .iter()
            .all(|node| node.process.log().contains("going on alone"))
    });
    await_fleet([&a, &b]);
    fetch_and_share(&a, "/after");
    assert!(b.get("/after").is_hit());
}

#[test]
#[ignore = "needs redis-server"]
fn a_cluster_spreads_the_copies() {
    let shards = [0; 2]
        .map(|_| Redis::with(|_| format!("cluster-enabled yes\ncluster-port {}", free_port())));
    let [first, second] = &shards;
    first.ask::<()>(&["CLUSTER", "ADDSLOTSRANGE", "0", "8191"]);
    second.ask::<()>(&["CLUSTER", "ADDSLOTSRANGE", "8192", "16383"]);
    let bus: Vec<String> = second.ask(&["CONFIG", "GET", "cluster-port"]);
    first.ask::<()>(&[
        "CLUSTER",
        "MEET",
        "127.0.0.1",
        &second.port.to_string(),
        &bus[1],
    ]);
    eventually("it forms", || {
        shards.iter().all(|shard| {
            shard
                .ask::<String>(&["CLUSTER", "INFO"])
                .contains("cluster_state:ok")
        })
    });
    works(&first.to_string(), "cluster: true");
    assert!(shards.iter().all(|shard| shard.calls("set") > 0));
}

#[test]
fn a_wrong_fleet_section_is_refused_with_its_key_and_without_its_password() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("short"), "hunter2").unwrap();
    let good = "redis: 'redis://:hunter2@127.0.0.1'";
    let cases = [
        ("name: a".to_owned(), "fleet.redis: is needed"),
        (
            "redis: 'http://:hunter2@127.0.0.1'".into(),
            "must be a URL such as redis://",
        ),
        (
            "redis: 'redis://:hunter2/x@127.0.0.1'".into(),
            "percent-encoded",
        ),
        (
            "redis: [redis://127.0.0.1, redis://127.0.0.2]".into(),
            "set `cluster: true`",
        ),
        (
            format!("{good}, cluster: true, sentinels: redis://127.0.0.1"),
            "fleet.sentinels",
        ),
        (format!("{good}, secret_file: short"), "could be guessed"),
        (
            format!("{good}, password_file: absent"),
            "fleet.password_file",
        ),
        (format!("{good}, ca_file: short"), "has no use without TLS"),
        (format!("{good}, name: 'a{{b'"), "fleet.name"),
        (format!("{good}, timeout: 0s"), "fleet.timeout"),
        (
            format!("{good}, max_object_size: 1GiB"),
            "fleet.max_object_size",
        ),
        (format!("{good}, wiat: 1s"), "`wait`"),
        (good.into(), "fleet   foresail, through redis://127.0.0.1\n"),
    ];
    for (keys, said) in cases {
        let file = folder.path().join("foresail.yaml");
        std::fs::write(
            &file,
            format!("sites: [{{ backends: 'http://127.0.0.1:1' }}]\nfleet: {{ {keys} }}"),
        )
        .unwrap();
        let mut check = std::process::Command::new(env!("CARGO_BIN_EXE_foresail"));
        let output = check
            .arg("check")
            .arg("--config")
            .arg(&file)
            .output()
            .unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(
            text.contains(said) && !text.contains("hunter2"),
            "{keys}: {text}"
        );
        assert_eq!(output.status.code(), Some(if keys == good { 0 } else { 2 }));
    }
}

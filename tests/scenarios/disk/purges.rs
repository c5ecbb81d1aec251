//! A purge that was acknowledged never comes back.

use super::{await_written, config, files, start};
use crate::harness::*;

#[test]
fn every_kind_of_purge_outlives_a_crash_and_spares_the_rest() {
    let (origin, mut proxy) = start("", "purge_from: 127.0.0.1");
    origin.serve("/dir/a", Reply::page("a").header("xkey", "news"));
    let purges: [fn(&Proxy); 6] = [
        |proxy| drop(proxy.command("purge", &["/dir/a"]).unwrap()),
        |proxy| drop(proxy.command("purge", &["/dir/a", "--soft"]).unwrap()),
        |proxy| drop(proxy.command("purge", &["--tag", "news"]).unwrap()),
        |proxy| drop(proxy.command("purge", &["--prefix", "/dir"]).unwrap()),
        |proxy| {
            drop(
                proxy
                    .request("/")
                    .method("BAN")
                    .header("x-url", "^/d.r/")
                    .open()
                    .finish(),
            )
        },
        |proxy| {
            drop(
                proxy
                    .request("/dir/a")
                    .method("POST")
                    .body("edit")
                    .open()
                    .finish(),
            )
        },
    ];
    proxy.get("/b");
    for (number, purge) in purges.into_iter().enumerate() {
        assert!(
            !proxy.get("/dir/a").is_hit() && proxy.get("/b").is_hit(),
            "before purge {number}"
        );
        // The purge finds the copy on the disk alone, and may find the index still loading.
        proxy.restart();
        purge(&proxy);
        proxy.crash_and_restart();
    }
    assert!(!proxy.get("/dir/a").is_hit());
}

#[test]
fn a_purge_removes_the_files_and_counts_them() {
    let (_origin, mut proxy) = start("", "");
    (0..5).for_each(|page| drop(proxy.get(&format!("/{page}"))));
    proxy.restart();
    proxy.command("purge", &["--all"]).unwrap();
    eventually("the files are gone", || files(&proxy).is_empty());
    assert_eq!(proxy.metric("disk_copies"), 0.0);
}

#[test]
fn a_purge_that_the_disk_cannot_record_empties_it_at_the_next_start() {
    let (_origin, mut proxy) = start("", "");
    proxy.get("/a");
    await_written(&proxy, 1);
    let [store, away] = ["store", "away"].map(|name| proxy.process.path(name));
    proxy.restart_after(|| {
        std::fs::rename(&store, &away).unwrap();
        std::fs::write(&store, "not a directory").unwrap();
    });
    assert!(proxy.process.log().contains("without the disk cache"));
    assert_eq!(
        (proxy.get("/b").status, proxy.metric("disk_writable")),
        (200, 0.0)
    );
    proxy.command("purge", &["/a"]).unwrap();
    proxy.restart_after(|| {
        std::fs::remove_file(&store).unwrap();
        std::fs::rename(&away, &store).unwrap();
    });
    assert!(!proxy.get("/a").is_hit());
    proxy.restart();
    assert!(proxy.get("/a").is_hit());
}

#[test]
fn a_purge_is_recorded_for_a_file_that_can_be_neither_read_nor_removed() {
    let (_origin, mut proxy) = start("", "");
    proxy.get("/a");
    await_written(&proxy, 1);
    let (file, away) = (files(&proxy).remove(0), proxy.process.path("away"));
    proxy.restart_after(|| {
        std::fs::rename(&file, &away).unwrap();
        std::fs::create_dir(&file).unwrap();
    });
    eventually("it has failed", || {
        proxy.process.log().contains("cannot read")
    });
    proxy.command("purge", &["/a"]).unwrap();
    proxy.restart_after(|| {
        std::fs::remove_dir(&file).unwrap();
        std::fs::rename(&away, &file).unwrap();
    });
    assert!(!proxy.get("/a").is_hit());
}

#[test]
fn a_store_that_was_away_for_a_run_is_emptied() {
    for cache in ["cache: { disk: { path: other, size: 1MiB } }", ""] {
        let (origin, mut proxy) = start("", "");
        proxy.get("/a");
        proxy.configure(&format!("{cache}\nsites: [{{ backends: ['{origin}'] }}]"));
        proxy.restart();
        proxy.command("purge", &["/a"]).unwrap();
        proxy.configure(&config(&origin, "", ""));
        proxy.restart();
        assert!(!proxy.get("/a").is_hit(), "{cache}");
        assert!(proxy.process.log().contains("the last run was without it"));
    }
}

#[test]
fn a_purge_that_nothing_can_record_is_the_servers_fault() {
    let origin = Origin::start();
    let cache = "disk: { path: /dev/null/store, size: 1MiB }";
    let proxy = Proxy::start(&format!("state_dir: state\n{}", config(&origin, cache, "")));
    let state = proxy.process.path("state");
    std::fs::remove_dir_all(&state).ok();
    std::fs::write(state, "not a directory").unwrap();
    assert_eq!(proxy.admin_post("/api/purge?all=true", "").status, 503);
    assert_eq!(proxy.admin_post("/api/purge", "{}").status, 400);
}

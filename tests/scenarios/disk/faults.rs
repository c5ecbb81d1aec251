//! Damage, a disk that fails, and a second process.

use std::fs;

use super::{await_loaded, await_written, config, files, start};
use crate::harness::*;

#[test]
fn a_damaged_file_is_a_miss() {
    let (origin, mut proxy) = start("max_object_size: 400KiB", "prefetch: { enabled: false }");
    let sizes = [1000, 300_000, 700_000];
    let damages: [fn(&mut Vec<u8>); 4] = [
        |bytes| bytes[500] ^= 1,
        |bytes| bytes.truncate(bytes.len() - 9),
        |bytes| *bytes.iter_mut().nth_back(30).unwrap() ^= 1,
        Vec::clear,
    ];
    for size in sizes {
        origin.serve(&format!("/{size}"), Reply::file("image/png", noise(size)));
        proxy.get(&format!("/{size}"));
    }
    for damage in damages {
        await_written(&proxy, 3);
        let files = files(&proxy);
        proxy.restart_after(|| {
            for file in files {
                let mut bytes = fs::read(&file).unwrap();
                damage(&mut bytes);
                fs::write(file, bytes).unwrap();
            }
        });
        await_loaded(&proxy);
        for size in sizes {
            let image = proxy.get(&format!("/{size}"));
            assert!(!image.is_hit() && image.body == noise(size), "{size}");
        }
        assert_eq!(proxy.metric("disk_events_total{event=damaged}"), 3.0);
    }
}

#[test]
fn without_its_ledger_no_copy_is_trusted() {
    let (_origin, mut proxy) = start("", "");
    proxy.get("/a");
    let ledger = proxy.process.path("store/ledger");
    proxy.restart_after(|| fs::write(&ledger, "damaged").unwrap());
    assert!(!proxy.get("/a").is_hit() && proxy.process.log().contains("ledger cannot be read"));
    proxy.restart_after(|| fs::remove_file(&ledger).unwrap());
    assert!(!proxy.get("/a").is_hit());
}

#[test]
fn a_disk_that_goes_away_fails_no_request() {
    let (origin, proxy) = start("max_object_size: 100KiB", "");
    origin.serve("/large", Reply::file("video/mp4", noise(900_000)));
    await_loaded(&proxy);
    eventually("it is gone", || {
        fs::remove_dir_all(proxy.process.path("store")).is_ok()
    });
    assert!(proxy.get("/large").body == noise(900_000));
    assert!(!proxy.get("/a").is_hit() && proxy.get("/a").is_hit());
    proxy.command("purge", &["--all"]).unwrap();
    assert_eq!(proxy.metric("disk_writable"), 0.0);
    assert!(
        proxy
            .process
            .log()
            .contains("cannot write to the disk cache")
    );
}

#[test]
fn a_second_process_on_the_same_directory_is_told_so() {
    let (origin, proxy) = start("", "");
    let disk = format!(
        "disk: {{ path: '{}', size: 1MiB }}",
        proxy.process.path("store").display()
    );
    let file = proxy.process.path("second.yaml");
    let ports = "listen: '127.0.0.1:0'\nadmin: { listen: '127.0.0.1:0' }\n";
    fs::write(&file, [ports, &config(&origin, &disk, "")].concat()).unwrap();
    let mut second = Process::run(&["--config", file.to_str().unwrap()]);
    assert_eq!(second.exit_status().code(), Some(1));
    assert!(
        second
            .log()
            .contains("another process is using the disk cache")
    );
}

#[test]
#[ignore = "needs unshare, and user namespaces"]
fn a_full_file_system_makes_room_for_new_copies() {
    let origin = Origin::start();
    origin.serve("/p/*", Reply::file("image/png", noise(30_000)));
    let mount = r#"mkdir -p store && mount -t tmpfs -o size=1m none store && exec "$@""#;
    let proxy = Proxy::start_under(
        &[
            "unshare",
            "--map-root-user",
            "--mount",
            "sh",
            "-c",
            mount,
            "sh",
        ],
        &config(
            &origin,
            "size: 128KiB, max_object_size: 100KiB",
            "prefetch: { enabled: false }",
        ),
    );
    for page in 1..=60 {
        assert_eq!(proxy.get(&format!("/p/{page}")).status, 200);
        await_written(&proxy, page);
    }
    assert!(proxy.process.log().contains("No space left"));
    assert!(proxy.metric("disk_events_total{event=evicted}") > 0.0);
    assert!((50..=60).all(|page| proxy.get(&format!("/p/{page}")).is_hit()));
    origin.serve("/film", Reply::file("video/mp4", noise(400_000)));
    eventually("there is room for a large body", || {
        proxy.get("/film").is_hit()
    });
}

/// A proxy whose system calls strace tampers with, as `fault` says.
fn start_with_fault(origin: &Origin, call: &str, fault: &str) -> Proxy {
    let (trace, inject) = (
        format!("--trace={call}"),
        format!("--inject={call}:{fault}"),
    );
    Proxy::start_under(
        &[
            "strace",
            "-D",
            "-f",
            "--seccomp-bpf",
            "-o",
            "/dev/null",
            &trace,
            &inject,
        ],
        &config(
            origin,
            "max_object_size: 100KiB",
            "prefetch: { enabled: false }",
        ),
    )
}

#[test]
#[ignore = "needs strace"]
fn large_bodies_go_without_a_disk_that_writes_slowly() {
    let origin = Origin::start();
    origin.serve("/film/*", Reply::file("video/mp4", noise(2_000_000)));
    let proxy = start_with_fault(&origin, "pwrite64", "delay_enter=600ms");
    assert!(proxy.get("/film/1").body == noise(2_000_000));
    assert!(proxy.process.log().contains("is too slow"));
    let second = proxy.get("/film/2");
    assert!(second.cache_status().contains("no_room") && second.body == noise(2_000_000));
}

#[test]
#[ignore = "needs strace"]
fn a_stop_on_a_slow_disk_keeps_the_copies() {
    let origin = Origin::start();
    origin.serve("/a", Reply::page("kept"));
    let mut proxy = start_with_fault(&origin, "fsync", "delay_enter=1100ms");
    proxy.get("/a");
    await_written(&proxy, 1);
    proxy.restart();
    assert!(proxy.get("/a").is_hit());
}

#[test]
#[ignore = "needs strace"]
fn a_large_copy_that_a_slow_disk_did_not_serve_is_dropped() {
    let origin = Origin::start();
    origin.serve("/short", Reply::file("video/mp4", noise(300_000)));
    origin.serve("/long", Reply::file("video/mp4", noise(4_000_000)));
    let proxy = start_with_fault(&origin, "pwrite64", "delay_enter=200ms");
    proxy.get("/short");
    await_written(&proxy, 1);
    proxy.get("/long");
    assert!(!proxy.get("/short").is_hit());
    eventually("it is gone", || files(&proxy).is_empty());
}

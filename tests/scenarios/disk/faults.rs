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

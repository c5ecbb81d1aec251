//! What was learned outlasts the process, and `train` adds to it.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::*;

/// An origin whose pages have no links, so that only history can foretell them.
struct Site {
    origin: Origin,
    home: TempDir,
}

impl Site {
    fn new() -> Self {
        let (origin, home) = (Origin::start(), TempDir::new().unwrap());
        origin.serve("/*", Reply::page("no links"));
        origin.serve("/robots.txt", Reply::status(404));
        Self { origin, home }
    }

    fn state(&self) -> PathBuf {
        self.home.path().join("state")
    }

    fn yaml(&self, interval: &str) -> String {
        let (state, origin) = (self.state(), &self.origin);
        format!(
            "state_dir: {state:?}\nsave_interval: {interval}\nsites: [{{ backends: ['{origin}'] }}]"
        )
    }

    fn start(&self) -> Proxy {
        Proxy::start(&self.yaml("1h"))
    }

    fn files(&self, extension: &str) -> Vec<PathBuf> {
        let paths = fs::read_dir(self.state())
            .unwrap()
            .map(|f| f.unwrap().path());
        paths
            .filter(|p| p.extension().is_some_and(|e| e == extension))
            .collect()
    }

    fn has_saved(&self, text: &str) -> bool {
        let holds = |file| String::from_utf8_lossy(&fs::read(file).unwrap()).contains(text);
        self.files("model").into_iter().any(holds)
    }

    /// From a log of 1995 in which each of `visitors` goes through `pages`.
    fn train(&self, visitors: usize, pages: &[&str]) -> Output {
        let directory = TempDir::new().unwrap();
        let mut log = String::new();
        for visitor in 0..visitors {
            for (second, page) in pages.iter().enumerate() {
                let time = format!("01/Aug/1995:00:{visitor:02}:{second:02} -0400");
                log += &format!("192.0.2.{visitor} - - [{time}] \"GET {page} HTTP/1.0\" 200 9\n");
            }
        }
        fs::write(directory.path().join("log"), log).unwrap();
        fs::write(directory.path().join("yaml"), self.yaml("1h")).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_foresail"));
        command.args(["train", "log", "--config", "yaml"]);
        command.current_dir(&directory).output().unwrap()
    }

    /// Whether a new proxy that is asked for each `from` prefetches its `to`.
    #[track_caller]
    fn assert_foretells(&self, steps: &[[&str; 2]]) {
        let proxy = self.start();
        for (visitor, [from, to]) in steps.iter().enumerate() {
            proxy.request(from).visitor(visitor).send();
            let status = proxy
                .request(to)
                .visitor(visitor)
                .send()
                .header("cache-status");
            assert_eq!(status, "Foresail; hit; detail=prefetched", "{to}");
        }
    }
}

fn walk(proxy: &Proxy, visitors: std::ops::Range<usize>, pages: &[&str]) {
    for visitor in visitors {
        for page in pages {
            proxy.request(page).visitor(visitor).send();
        }
    }
}

fn stop(mut proxy: Proxy) -> String {
    proxy.process.signal(Signal::TERM);
    assert!(proxy.process.exit_status().success());
    proxy.process.log()
}

#[test]
fn a_restarted_proxy_knows_the_way_but_no_one_time_link() {
    let site = Site::new();
    let proxy = site.start();
    walk(&proxy, 0..4, &["/p", "/next"]);
    walk(&proxy, 4..5, &["/p", "/verify?token=T"]);
    stop(proxy);
    assert!(!site.has_saved("verify") && !site.has_saved("127.0.0.1"));
    site.assert_foretells(&[["/p", "/next"]]);
    assert_eq!(site.origin.count("/verify*"), 1);
}

#[test]
fn the_last_good_copy_loads_after_a_kill() {
    let site = Site::new();
    let proxy = Proxy::start(&site.yaml("1ms"));
    walk(&proxy, 0..4, &["/p", "/next"]);
    eventually("the model is saved", || site.has_saved("/next"));
    drop(proxy);
    let half_written = site.files("model")[0].with_extension("new");
    fs::write(&half_written, "FORESAIL").unwrap();
    site.assert_foretells(&[["/p", "/next"]]);
    stop(site.start());
    assert!(!half_written.exists());
}

#[test]
fn damaged_and_newer_files_are_set_aside_and_never_overwritten() {
    let site = Site::new();
    stop(site.start());
    let model = &site.files("model")[0];
    let cases = [
        ("junk", "is damaged", "damaged-1"),
        ("", "is damaged", "damaged-2"),
        ("FORESAIL\x09\0\0\0", "from a newer Foresail", "newer-1"),
    ];
    for (bytes, message, _) in cases {
        fs::write(model, bytes).unwrap();
        let log = stop(site.start());
        assert!(log.contains(message) && log.contains("set aside"), "{log}");
    }
    for (bytes, _, extension) in cases {
        assert_eq!(
            fs::read_to_string(model.with_extension(extension)).unwrap(),
            bytes
        );
    }
}

#[test]
fn an_unusable_state_directory_gives_one_warning() {
    let site = Site::new();
    fs::write(site.state(), "a file").unwrap();
    let proxy = Proxy::start(&site.yaml("1ms"));
    assert_eq!(proxy.get("/p").text(), "no links");
    let log = stop(proxy);
    assert_eq!(
        log.matches(site.state().to_str().unwrap()).count(),
        1,
        "{log}"
    );
    assert!(log.contains("set `state_dir`"), "{log}");
    assert_eq!(site.train(3, &["/p"]).status.code(), Some(1));
}

#[test]
fn an_old_log_trains_the_next_start_within_the_safety_rules() {
    let site = Site::new();
    let output = site.train(4, &["/p?utm_source=x", "/next", "/logout"]);
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(
        said.contains("12 requests. The model has 2 URLs; 1 more"),
        "{output:?}"
    );
    assert!(site.train(2, &["/p", "/private"]).status.success());
    assert!(!site.has_saved("/logout") && !site.has_saved("/private"));
    site.assert_foretells(&[["/p", "/next"]]);
    assert_eq!(site.origin.prefetched(), ["/next"]);
}

#[test]
fn a_running_proxy_and_concurrent_trainings_all_keep_their_learning() {
    let site = &Site::new();
    let proxy = site.start();
    let trained = [["/a", "/b"], ["/c", "/d"], ["/e", "/f"]];
    walk(&proxy, 0..4, &["/p", "/next"]);
    std::thread::scope(|scope| {
        for pages in &trained {
            scope.spawn(move || assert!(site.train(4, pages).status.success()));
        }
    });
    eventually("the proxy has merged them", || {
        proxy.metric("model_urls") == 8.0
    });
    proxy.request("/a").visitor(9).send();
    assert_eq!(site.origin.count("/b"), 1);
    stop(proxy);
    site.assert_foretells(&[&trained[..], &[["/p", "/next"]]].concat());
}

#[test]
fn two_proxies_can_share_a_model() {
    let site = Site::new();
    let (first, second) = (site.start(), site.start());
    walk(&first, 0..4, &["/a", "/b"]);
    walk(&second, 0..4, &["/c", "/d"]);
    stop(first);
    stop(second);
    site.assert_foretells(&[["/a", "/b"], ["/c", "/d"]]);
}

#[test]
fn unnamed_sites_with_different_origins_have_a_model_each() {
    let (site, other) = (Site::new(), Origin::start());
    stop(site.start());
    let yaml = (site.yaml("1h")).replace(&site.origin.to_string(), &other.to_string());
    stop(Proxy::start(&yaml));
    assert_eq!(site.files("model").len(), 2);
}

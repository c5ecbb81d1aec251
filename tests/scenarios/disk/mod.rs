//! The disk cache: what outlives a crash, and what must not.

mod compressed;
mod faults;
mod large;
mod purges;

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::compression::decoded;
use crate::harness::*;

/// `cache` and `site` are the insides of YAML flow mappings.
pub fn config(origin: &Origin, cache: &str, site: &str) -> String {
    let disk = if cache.contains("disk") {
        ""
    } else {
        "disk: { path: store, size: 64MiB },"
    };
    format!("cache: {{ {disk} {cache} }}\nsites: [{{ backends: ['{origin}'], {site} }}]")
}

fn start(cache: &str, site: &str) -> (Origin, Proxy) {
    let origin = Origin::start();
    origin.route("/*", |request| Reply::page(&request.target));
    origin.serve("/robots.txt", Reply::status(404).cache_control("no-store"));
    let proxy = Proxy::start(&config(&origin, cache, site));
    (origin, proxy)
}

#[track_caller]
pub fn await_written(proxy: &Proxy, copies: u32) {
    eventually("the copies are written", || {
        proxy.metric("disk_events_total{event=written}") >= copies.into()
    });
}

fn await_loaded(proxy: &Proxy) {
    eventually("the index is loaded", || {
        proxy.process.log().contains("is loaded")
    });
}

/// The files of the copies.
fn files(proxy: &Proxy) -> Vec<PathBuf> {
    let all = walkdir::WalkDir::new(proxy.process.path("store"))
        .into_iter()
        .flatten();
    all.filter(|file| file.file_name().len() == 48)
        .map(|file| file.into_path())
        .collect()
}

#[test]
fn copies_outlive_a_crash_with_their_age_variants_tags_and_links() {
    let (origin, mut proxy) = start("", "");
    origin.route("/", |request| {
        let page = Reply::page(format!(
            "{}<a href=/next>on</a>",
            request.header("accept-language")
        ));
        page.cache_control("max-age=900")
            .header("vary", "Accept-Language")
            .header("age", "100")
            .header("xkey", "home")
    });
    let get = |proxy: &Proxy, language| {
        proxy
            .request("/")
            .header("accept-language", language)
            .header("user-agent", "curl/8")
            .send()
    };
    assert!(!get(&proxy, "de").is_hit() && !get(&proxy, "fr").is_hit());
    await_written(&proxy, 2);
    proxy.crash_and_restart();
    let told = proxy.command("explain", &["/"]).unwrap();
    assert_eq!(told.matches(", on disk").count(), 2, "{told}");
    for language in ["de", "fr"] {
        let page = get(&proxy, language);
        assert!(page.is_hit() && page.text().starts_with(language));
        assert!((100..160).contains(&page.header("age").parse::<u32>().unwrap()));
    }
    assert!(!get(&proxy, "it").is_hit());
    assert!(
        !proxy
            .request("/")
            .header("accept-language", "de")
            .header("cookie", "sid=1")
            .send()
            .is_hit()
    );
    assert!(proxy.get_with("/", "accept-language", "de").is_hit());
    eventually("its link is followed", || origin.count("/next") == 1);
    assert_eq!(
        proxy.command("purge", &["--tag", "home"]).unwrap(),
        "purged 3 copies\n"
    );
}

#[test]
fn a_site_larger_than_memory_is_served_from_the_disk_which_keeps_to_its_size() {
    let (origin, proxy) = start(
        "size: 128KiB, disk: { path: store, size: 1MiB }",
        "prefetch: { enabled: false }",
    );
    origin.route("/*", |request| {
        Reply::file("image/png", request.target.repeat(4000))
    });
    let pages = |range: std::ops::Range<u32>| range.map(|number| format!("/{number:03}"));
    pages(0..40).for_each(|page| drop(proxy.get(&page)));
    for page in pages(0..40) {
        let copy = proxy.get(&page);
        assert!(copy.is_hit() && copy.text() == page.repeat(4000), "{page}");
    }
    pages(40..120).for_each(|page| drop((proxy.get(&page), proxy.get("/000"))));
    await_written(&proxy, 120);
    let size = |file: &PathBuf| file.metadata().map_or(0, |found| found.len());
    assert!(files(&proxy).iter().map(size).sum::<u64>() <= 1 << 20);
    assert!(pages(110..120).all(|page| proxy.get(&page).is_hit()));
    for file in walkdir::WalkDir::new(proxy.process.path("store"))
        .into_iter()
        .flatten()
    {
        assert!(
            file.path()
                .metadata()
                .map_or(0, |found| found.permissions().mode())
                & 0o077
                == 0
        );
    }
}

#[test]
fn warming_fills_the_disk_beyond_memory_and_fetches_nothing_again_after_a_restart() {
    let origin = Origin::start();
    let links: String = (0..30)
        .map(|page| format!("<a href=/page/{page}>{page}</a>"))
        .collect();
    origin.serve("/", Reply::page(links).cache_control("max-age=3600"));
    origin.serve(
        "/page/*",
        Reply::page("x".repeat(20_000)).cache_control("max-age=3600"),
    );
    let site = "hosts: site.test, warm: { enabled: true, workers: 4, max_rate: 500 }";
    let mut proxy = Proxy::start(&config(&origin, "size: 128KiB", site));
    eventually("all are fresh", || proxy.metric("warm_fresh_pages") == 31.0);
    eventually("all are written", || files(&proxy).len() >= 31);
    proxy.restart();
    eventually("all are fresh again", || {
        proxy.metric("warm_fresh_pages") == 31.0
    });
    assert!((0..30).all(|page| proxy.get(&format!("/page/{page}")).is_hit()));
    assert_eq!(origin.count("/page/*"), 30);
    proxy.command("purge", &["--all"]).unwrap();
    eventually("all are fetched again", || origin.count("/page/*") >= 60);
}

#[test]
fn a_configuration_that_forbids_a_copy_does_not_serve_it() {
    let forced = "cache: { session_cookies: sid, force_ttl: 1h }";
    for (before, after, is_kept) in [
        (forced, "", false),
        (
            "cache: { default_ttl: 1h }",
            "cache: { default_ttl: 1h, ignore_params: a }",
            false,
        ),
        (
            "cache: { default_ttl: 1h }",
            "hosts: site.test, cache: { default_ttl: 1h }",
            false,
        ),
        (
            forced,
            "cache: { session_cookies: [sid, other], force_ttl: 1h }",
            false,
        ),
        ("cache: { default_ttl: 1h }", "", false),
        (
            "cache: { default_ttl: 1h }",
            "cache: { default_ttl: 1h, credential_headers: X-Team }",
            false,
        ),
        (
            "cache: { default_ttl: 1h }",
            "cache: { default_ttl: 2h, ignore_cookies: seen }",
            true,
        ),
    ] {
        let (origin, mut proxy) = start("", before);
        origin.serve("/a", Reply::page("page").without("cache-control"));
        proxy.get("/a");
        proxy.configure(&config(&origin, "", after));
        proxy.restart();
        assert_eq!(proxy.get("/a").is_hit(), is_kept, "{before} to {after}");
    }
}

#[test]
fn an_expired_copy_on_the_disk_is_revalidated() {
    let (origin, mut proxy) = start("", "");
    origin.route("/a", |request| match &*request.header("if-none-match") {
        "" => Reply::page("kept")
            .cache_control("max-age=0")
            .header("etag", "\"1\""),
        _ => Reply::status(304).cache_control("max-age=60"),
    });
    proxy.get("/a");
    proxy.restart();
    let renewed = proxy.get("/a");
    assert!(renewed.text() == "kept" && renewed.cache_status().contains("304"));
}

/// The fixture was written under the same configuration, and holds one page that lasts for decades,
/// with a variant in Brotli.
#[test]
fn a_store_of_version_1_opens() {
    let (origin, mut proxy) = start("", "");
    let (fixture, store, state) = (
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/disk-1"),
        proxy.process.path("store"),
        proxy.process.path("foresail"),
    );
    proxy.restart_after(|| {
        for own in [&store, &state] {
            std::fs::remove_dir_all(own).unwrap();
        }
        for file in walkdir::WalkDir::new(&fixture)
            .into_iter()
            .flatten()
            .filter(|file| file.path().is_file())
        {
            let copy = store.join(file.path().strip_prefix(&fixture).unwrap());
            std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
            std::fs::copy(file.path(), copy).unwrap();
        }
    });
    for coding in ["", "br"] {
        let asked = proxy.request("/kept").header("accept-language", "de");
        let page = asked.header("accept-encoding", coding).send();
        assert!(page.is_hit() && page.header("xkey") == "old");
        assert_eq!(page.header("content-encoding"), coding);
        assert_eq!(decoded(&page), "<a href=/next>version 1</a>".repeat(20));
    }
    eventually("its link is followed", || origin.count("/next") == 1);
}

#[test]
fn what_only_crawlers_asked_for_is_the_first_to_leave_even_after_a_restart() {
    let (origin, mut proxy) = start(
        "size: 64KiB, disk: { path: store, size: 400KiB }",
        "prefetch: { enabled: false }",
    );
    origin.serve("/p/*", Reply::file("video/mp4", noise(15_000)));
    let fetch = |proxy: &Proxy, agent: &str, pages: std::ops::Range<u32>| {
        let hits = pages.map(|n| {
            proxy
                .get_with(&format!("/p/{n}"), "user-agent", agent)
                .is_hit()
        });
        hits.filter(|is_hit| *is_hit).count()
    };
    fetch(&proxy, "Firefox", 0..10);
    await_written(&proxy, 10);
    fetch(&proxy, "Googlebot", 100..150);
    proxy.restart();
    await_loaded(&proxy);
    fetch(&proxy, "Firefox", 10..20);
    await_written(&proxy, 10);
    assert!(proxy.metric("disk_events_total{event=evicted}") > 0.0);
    assert_eq!(fetch(&proxy, "Firefox", 0..20), 20);
}

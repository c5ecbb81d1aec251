//! Finding and reading sitemaps, and acting on their `lastmod`.

use std::io::Write;

use super::*;

fn robots(lines: &str) -> Reply {
    Reply::file("text/plain", format!("User-agent: *\nDisallow:\n{lines}"))
}

#[test]
fn robots_txt_leads_through_an_index_to_gzip_and_text() {
    let origin = site();
    let named = format!("sitemap: http://{HOST}/sitemaps/index");
    origin.serve("/robots.txt", robots(&named));
    let files = ["/sitemaps/1.xml.gz", "/sitemaps/2.txt", "/sitemaps/index"];
    origin.serve("/sitemaps/index", index(&files));
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    write!(gzip, "{}", xml("urlset", "url", &["/a"])).unwrap();
    let gzip = Reply::file("application/gzip", gzip.finish().unwrap());
    origin.serve(files[0], gzip);
    let text = Reply::file("text/plain", format!("http://{HOST}/b\n"));
    origin.serve(files[1], text.cache_control("no-store"));
    let proxy = warmed(&origin, "", "");
    assert_eq!(fetched(&origin), ["/", "/a", "/b"]);
    assert_eq!(origin.count("/sitemap*"), 3);
    assert_eq!(report(&proxy)["sitemap_urls"], 2);
}

#[test]
fn a_sitemap_is_found_at_each_usual_path_and_behind_a_redirect() {
    for path in ["/sitemap_index.xml", "/wp-sitemap.xml", "/sitemap-moved"] {
        let origin = site();
        let moved = Reply::status(301).header("location", "/sitemap-moved");
        origin.serve("/sitemap.xml", moved);
        origin.serve(path, sitemap(&["/a"]));
        let proxy = warmed(&origin, "", "");
        assert!(proxy.get("/a").is_hit(), "{path}");
        assert!(!proxy.process.log().contains("the sitemap"));
    }
}

#[test]
fn configured_sitemaps_replace_the_search() {
    for (setting, expected) in [("[/sitemap-own]", &["/", "/own"][..]), ("[]", &["/"])] {
        let origin = site();
        origin.serve("/sitemap.xml", sitemap(&["/usual"]));
        origin.serve("/sitemap-own", sitemap(&["/own"]));
        let _proxy = warmed(&origin, &format!("sitemaps: {setting}"), "");
        assert_eq!(fetched(&origin), expected);
    }
}

#[test]
fn a_sitemap_sends_no_request_to_another_server_and_adds_no_other_hosts_pages() {
    let (origin, other) = (site(), site());
    let named = format!("Sitemap: {other}/sitemap.xml\nSitemap: /sitemap-1\nSitemap: /sitemap-2");
    origin.serve("/robots.txt", robots(&named));
    let away = format!("{other}/sitemap-moved");
    origin.serve("/sitemap-1", Reply::status(302).header("location", &away));
    let mixed = format!("{other}/theirs\nhttp://{HOST}/ours");
    origin.serve("/sitemap-2", Reply::file("text/plain", mixed));
    let proxy = warmed(&origin, "", "");
    assert_eq!(fetched(&origin), ["/", "/ours"]);
    assert_eq!(other.count("*"), 0);
    assert_eq!(
        report(&proxy)["sitemap_problems"].as_array().unwrap().len(),
        2
    );
}

#[test]
fn a_bad_sitemap_gets_one_warning_and_the_rest_is_warmed() {
    let cut = format!("<urlset><url><loc>http://{HOST}/a</loc></url><url>");
    for (reply, problem) in [
        (Reply::file("text/xml", cut), "ends before its last closing"),
        (Reply::page("<html>Sorry"), "is neither a sitemap"),
        (Reply::status(404), "404"),
    ] {
        let origin = site();
        origin.serve("/sitemap-bad", reply);
        origin.serve("/sitemap-good", sitemap(&["/b"]));
        let proxy = warmed(&origin, "sitemaps: [/sitemap-bad, /sitemap-good]", "");
        let output = proxy.command("warm", &["--wait"]).unwrap();
        assert!(output.contains(problem), "{output}");
        let log = proxy.process.log();
        assert_eq!(log.matches("/sitemap-bad").count(), 1, "{log}");
        assert!(proxy.get("/b").is_hit());
    }
}

#[test]
fn a_configured_sitemaps_query_is_kept_out_of_its_problem() {
    let proxy = warmed(&site(), "sitemaps: ['/sitemap-gone?key=hunter2']", "");
    for text in [proxy.process.log(), report(&proxy).to_string()] {
        assert!(
            text.contains("/sitemap-gone?…") && !text.contains("hunter2"),
            "{text}"
        );
    }
}

#[test]
fn a_full_sitemap_is_taken_in_whole() {
    let origin = site();
    let pages: Vec<_> = (0..50_000).map(|page| format!("/p/{page}")).collect();
    let listed: Vec<_> = pages.iter().map(String::as_str).collect();
    origin.serve("/sitemap.xml", sitemap(&listed));
    let proxy = Proxy::start(&yaml(&origin, "enabled: true", ""));
    eventually("it is read", || report(&proxy)["reading_sitemaps"] == false);
    assert_eq!(report(&proxy)["known_pages"], 50_001);
}

#[test]
fn an_edit_shows_without_a_purge_unless_its_lastmod_is_not_believable() {
    let old = ["/a 2020-01-01", "/b 2020-02-01", "/c 2020-03-01"];
    for (edited, lastmod_ahead, shown) in [(1, 0, "new"), (1, 86_400, "old"), (3, 0, "old")] {
        let origin = site();
        origin.serve("/a", Reply::page("old"));
        origin.serve("/sitemap.xml", sitemap(&old));
        let proxy = warmed(&origin, "sitemap_interval: 1s", "");
        assert_eq!(proxy.get("/a").text(), "old");

        origin.serve("/a", Reply::page("new"));
        let time = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(lastmod_ahead);
        let moved = old.map(|entry| format!("{} {time}", &entry[..2]));
        let entries = moved[..edited].iter().map(String::as_str);
        let entries: Vec<_> = entries.chain(old[edited..].iter().copied()).collect();
        origin.serve("/sitemap.xml", sitemap(&entries));
        let read = origin.count("/sitemap.xml");
        eventually("it is reread", || origin.count("/sitemap.xml") >= read + 2);
        assert_eq!(proxy.get("/a").text(), shown, "{entries:?}");
        assert_eq!(origin.count("/b"), 1);
    }
}

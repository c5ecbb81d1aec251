//! `foresail warm`, and warming across purges, reloads, restarts and outages.

use rustix::process::Signal;

use super::*;

#[test]
fn the_command_rereads_the_sitemaps_and_waits_for_their_new_pages() {
    let origin = site();
    origin.serve("/sitemap.xml", sitemap(&["/a"]));
    let proxy = warmed(&origin, "", "name: docs");
    origin.serve("/sitemap.xml", sitemap(&["/a", "/new", "/gone"]));
    origin.serve("/gone", Reply::status(404));
    let output = proxy
        .command("warm", &["--site", "docs", "--wait"])
        .unwrap();
    assert!(output.starts_with("docs: 3 of 3 known pages are fresh"));
    assert!(output.contains("uncacheable, missing"), "{output}");
    assert!(proxy.get("/new").is_hit());
    assert_eq!(origin.count("/a"), 1);

    let (_, error) = proxy.command("warm", &["--site", "blog"]).unwrap_err();
    assert!(error.contains("blog"), "{error}");
}

#[test]
fn a_purged_site_refills_by_itself() {
    for flags in [&["--all"][..], &["--all", "--soft"]] {
        let origin = site();
        origin.serve("/sitemap.xml", sitemap(&["/a"]));
        let proxy = warmed(&origin, "", "");
        origin.serve("/a", Reply::page("new"));
        proxy.command("purge", flags).unwrap();
        eventually("it is fetched again", || origin.count("/a") == 2);
        let page = proxy.get("/a");
        assert!(page.is_hit() && page.text() == "new");
    }
}

#[test]
fn a_deployment_script_that_purges_and_waits_leaves_every_page_new() {
    let origin = site();
    let pages: Vec<_> = (0..50).map(|page| format!("/p/{page}")).collect();
    let listed: Vec<_> = pages.iter().map(String::as_str).collect();
    origin.serve("/sitemap.xml", sitemap(&listed));
    let proxy = warmed(&origin, "", "");
    origin.serve("/p/*", Reply::page("new"));
    proxy.command("purge", &["--all"]).unwrap();
    proxy.command("warm", &["--wait"]).unwrap();
    assert_eq!(origin.count("/p/*"), 100);
    assert!(pages.iter().all(|page| proxy.get(page).text() == "new"));
}

#[test]
fn a_reload_turns_warming_on_and_off() {
    let origin = site();
    let proxy = Proxy::start(&yaml(&origin, "", ""));
    proxy.configure(&yaml(&origin, AMPLE, ""));
    assert_eq!(proxy.admin_post("/api/reload", "").status, 200);
    await_round(&proxy);

    proxy.configure(&yaml(&origin, "", ""));
    assert_eq!(proxy.admin_post("/api/reload", "").status, 200);
    proxy.command("purge", &["--all"]).unwrap();
    proxy.settle();
    assert_eq!(fetched(&origin), ["/"]);
}

#[test]
fn after_a_restart_the_most_requested_pages_come_first() {
    let (origin, state) = (site(), tempfile::tempdir().unwrap());
    let one_by_one = yaml(&origin, "enabled: true, max_rate: 1000", "");
    let yaml = format!("state_dir: {:?}\n{one_by_one}", state.path());
    let mut proxy = Proxy::start(&yaml);
    for (page, visitors) in [("/p/1", 3), ("/p/2", 9), ("/p/3", 6)] {
        (0..visitors).for_each(|visitor| drop(proxy.request(page).visitor(visitor).send()));
    }
    proxy.settle();
    proxy.process.signal(Signal::TERM);
    proxy.process.exit_status();

    let before = origin.count("/p/*");
    await_round(&Proxy::start(&yaml));
    let order = origin.requests("/p/*").into_iter().skip(before);
    let order: Vec<_> = order.map(|request| request.target).collect();
    assert_eq!(order, ["/p/2", "/p/3", "/p/1"]);
}

#[test]
fn an_origin_that_starts_later_is_warmed_then() {
    let mut origin = site();
    origin.serve("/sitemap.xml", sitemap(&["/a"]));
    origin.stop();
    let proxy = Proxy::start(&yaml(
        &origin,
        &format!("{AMPLE}, sitemap_interval: 1s"),
        "",
    ));
    assert_eq!(proxy.get("/b").status, 502);
    origin.restart();
    origin.last("/a");
    assert!(proxy.get("/a").is_hit());
}

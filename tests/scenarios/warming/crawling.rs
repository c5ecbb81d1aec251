//! What warming fetches by following links, and what it never does.

use super::*;

#[test]
fn a_sites_first_visitors_wait_for_nothing() {
    let origin = site();
    origin.serve("/", linking(&["/a"]));
    origin.serve("/a", Reply::page("<a href=/b>b</a><img src=/i.png>"));
    origin.serve("/i.png", Reply::file("image/png", "png"));
    let proxy = warmed(&origin, "", "");
    for (visitor, target) in ["/b", "/a", "/i.png", "/"].into_iter().enumerate() {
        assert!(proxy.request(target).visitor(visitor).send().is_hit());
        assert_eq!(origin.count(target), 1, "{target}");
    }
    let request = origin.last("/b");
    assert_eq!(
        [request.header("host"), request.header("cookie")],
        [HOST, ""]
    );
    assert!(request.header("accept").starts_with("text/html"));
}

#[test]
fn nothing_is_warmed_unless_it_is_asked_for() {
    let origin = site();
    let proxy = Proxy::start(&yaml(&origin, "workers: 4", ""));
    proxy.get("/a");
    proxy.settle();
    assert_eq!(origin.count("/") + origin.count("/sitemap*"), 0);
    let (code, error) = proxy.command("warm", &["--wait"]).unwrap_err();
    assert!(code == 1 && error.contains("warm"), "{error}");
}

#[test]
fn the_flag_warms_for_the_host_that_visitors_use() {
    let origin = site();
    origin.serve("/sitemap.xml", sitemap(&["/a", "/b"]));
    let proxy = Proxy::with_flags(&["--origin", &origin.to_string(), "--warm"]);
    await_round(&proxy);
    assert!(proxy.get("/a").is_hit());

    let visit = |visitor, target| {
        let request = proxy.request(target).visitor(visitor);
        request.header("host", "other.test").send()
    };
    (1..5).for_each(|visitor| drop(visit(visitor, "/a")));
    eventually("the other host is warmed", || {
        origin.last("/b").header("host") == "other.test"
    });
    assert!(visit(9, "/b").is_hit());
}

#[test]
fn no_safety_rule_is_lifted() {
    let origin = site();
    let robots = "User-agent: *\nDisallow: /private";
    origin.serve("/robots.txt", Reply::file("text/plain", robots));
    let home = "<a href=/vote rel=nofollow>.</a><a href=/file download>.</a><a href=/logout>.</a>\
        <a href=/private/1>.</a><a href='/find?q=1'>.</a><a href=//other.test/x>.</a>\
        <a href=/denied>.</a><a href=/account>.</a><a href=/ok>.</a>";
    origin.serve("/", Reply::page(home));
    origin.serve("/account", linking(&["/secret"]).cache_control("private"));
    let listed = ["/cart", "/private/2", "/denied/2", "/quiet/1", "/?p=1"];
    origin.serve("/sitemap.xml", sitemap(&listed));
    let rules = "prefetch: { deny: ['/denied*'] }, \
        rules: [{ path: '/quiet/*', prefetch: { enabled: false } }]";
    let _proxy = warmed(&origin, "", rules);
    assert_eq!(fetched(&origin), ["/", "/?p=1", "/account", "/ok"]);
}

#[test]
fn a_page_that_sets_a_cookie_is_fetched_once_and_served_to_nobody() {
    let origin = site();
    origin.serve("/", Reply::page("mine").header("set-cookie", "session=1"));
    let proxy = warmed(&origin, "", "");
    assert_eq!(report(&proxy)["skipped_pages"], 1);
    assert!(!proxy.get("/").is_hit());
    assert_eq!(fetched(&origin), ["/"]);
}

#[test]
fn an_endless_calendar_stays_bounded() {
    let origin = site();
    origin.serve("/", linking(&["/month/1"]));
    origin.route("/month/*", |request| {
        let month: u32 = request.target["/month/".len()..].parse().unwrap();
        linking(&[&format!("/month/{}", month + 1)])
    });
    let proxy = warmed(&origin, "", "");
    proxy.command("warm", &["--wait"]).unwrap();
    assert_eq!(origin.count("/month/*"), 10);
}

#[test]
fn a_home_page_that_redirects_is_followed() {
    let origin = site();
    origin.serve("/", Reply::status(302).header("location", "/en/"));
    origin.serve("/en/", linking(&["/en/a"]));
    assert!(warmed(&origin, "", "").get("/en/a").is_hit());
}

#[test]
fn a_copy_is_renewed_before_it_expires_with_a_conditional_request() {
    let origin = site();
    origin.route("/", |request| {
        let reply = match &*request.header("if-none-match") {
            "\"1\"" => Reply::status(304),
            _ => Reply::page("home"),
        };
        reply.header("etag", "\"1\"").cache_control("max-age=2")
    });
    let proxy = warmed(&origin, "", "");
    eventually("it is renewed twice", || origin.count("/") >= 3);
    let is_conditional = |n: usize| !origin.requests("/")[n].header("if-none-match").is_empty();
    assert_eq!([0, 1, 2].map(is_conditional), [false, true, true]);
    assert_eq!(proxy.get("/").text(), "home");
}

#[test]
fn warming_waits_while_visitors_hold_the_workers() {
    let (origin, gate) = (site(), Gate::default());
    origin.serve("/slow", Reply::page("slow").held_by(&gate));
    let backends = format!("backends: [{{ url: '{origin}', workers: 2 }}]");
    let site = format!("hosts: [{HOST}], {backends}, warm: {{ {AMPLE} }}");
    let proxy = Proxy::start(&format!("sites: [{{ {site} }}]"));
    await_round(&proxy);
    let mut held = ["/slow?1", "/slow?2"].map(|target| proxy.request(target).open());
    eventually("the workers are busy", || origin.count("/slow*") == 2);

    proxy.command("purge", &["--all"]).unwrap();
    let (_, error) = (proxy.command("warm", &["--wait", "--patience", "1s"])).unwrap_err();
    assert!(error.contains("no progress for 1s"), "{error}");
    assert_eq!(origin.count("/"), 1);
    gate.open();
    held.iter_mut().for_each(|request| drop(request.finish()));
    eventually("warming goes on", || origin.count("/") == 2);
    assert_eq!(origin.peak(), 2);
}

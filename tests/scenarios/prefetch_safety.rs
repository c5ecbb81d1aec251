//! No prefetch changes anything, or fetches what is not public.

use crate::harness::*;

/// Shows that a proxy which left something alone was prefetching all the same.
#[track_caller]
fn assert_still_prefetches(origin: &Origin, proxy: &Proxy) {
    origin.serve("/control", Reply::leading_to("/control/next"));
    origin.serve("/control/next", Reply::page(""));
    proxy.request("/control").visitor(999).send();
    assert_eq!(
        origin.count("/control/next"),
        1,
        "nothing is being prefetched"
    );
}

/// What a visit to `page` has the proxy prefetch from a site where everything is cacheable.
#[track_caller]
fn prefetched_from(site: &str, page: Reply) -> Vec<String> {
    let (origin, proxy) = start_with(site);
    origin.serve("/*", Reply::page(""));
    origin.serve(
        "/robots.txt",
        Reply::file("text/plain", "User-agent: *\nDisallow: /closed/"),
    );
    origin.serve("/start", page);
    proxy.get("/start");
    let prefetched = origin.prefetched();
    assert_still_prefetches(&origin, &proxy);
    prefetched
}

#[track_caller]
fn is_prefetched(site: &str, target: &str) -> bool {
    !prefetched_from(site, Reply::leading_to(target)).is_empty()
}

/// Whether a visit to `/start` on a new `host`, where nothing is cached, prefetches `target`.
fn is_prefetched_on(host: &str, origin: &Origin, proxy: &Proxy, target: &str) -> bool {
    let before = origin.count(target);
    proxy
        .request("/start")
        .visitor(0)
        .header("host", host)
        .send();
    origin.count(target) > before
}

#[test]
fn a_prefetch_is_an_anonymous_get_that_says_what_it_is() {
    let (origin, proxy) = start();
    origin.serve("/1", Reply::leading_to("/2"));
    let request = proxy
        .request("/1")
        .header("host", "a.test:81")
        .header("cookie", "_ga=secret");
    request
        .header("x-unknown", "secret")
        .coming_from("/secret")
        .send();
    let prefetch = origin.last("/2");
    assert_eq!((prefetch.method.as_str(), prefetch.body.len()), ("GET", 0));
    assert_eq!(prefetch.header("sec-purpose"), "prefetch");
    assert_eq!(prefetch.header("host"), "a.test:81");
    assert!(prefetch.header("via").to_lowercase().contains("foresail"));
    assert!(!format!("{prefetch:?}").contains("secret"), "{prefetch:?}");
    let from: std::net::Ipv4Addr = prefetch.header("x-forwarded-for").parse().unwrap();
    assert!(
        !from.is_loopback() && !from.is_private() && !from.is_link_local(),
        "{from}"
    );
}

#[test]
fn a_prefetch_never_carries_a_cookie_or_credential_even_if_pages_vary_on_it() {
    let (origin, proxy) = start();
    let varying = |reply: Reply| reply.header("vary", "cookie, authorization, x-api-key");
    origin.serve("/*", varying(Reply::page("")));
    origin.serve("/1", varying(Reply::leading_to("/2")));
    for name in ["cookie", "authorization", "x-api-key"] {
        let request = || proxy.request("/1").header("host", &format!("{name}.test"));
        request().header(name, "a=secret").send();
        request().send();
        request().header(name, "a=secret").send();
    }
    assert_eq!(origin.count("/2"), 3);
    for request in origin
        .requests("*")
        .iter()
        .filter(|request| request.is_prefetch())
    {
        assert!(!format!("{request:?}").contains("secret"), "{request:?}");
    }
}

#[test]
fn a_prefetch_has_the_visitors_scheme_and_language() {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "trusted_proxies: [127.0.0.0/8]\nsites: [{{ backends: ['{origin}'] }}]"
    ));
    origin.serve(
        "/1",
        Reply::leading_to("/2").header("vary", "accept-language"),
    );
    origin.route("/2", |request| {
        let variant = request.header("x-forwarded-proto") + &request.header("accept-language");
        Reply::page(variant).header("vary", "accept-language")
    });
    let get = |target, language| {
        let request = proxy.request(target).header("x-forwarded-proto", "https");
        request.header("accept-language", language).send()
    };
    get("/1", "de");
    assert_eq!(get("/2", "de").cache_status(), "hit; detail=prefetched");
    assert_eq!(get("/2", "de").text(), "httpsde");
    assert_eq!(get("/2", "en").text(), "httpsen");
}

#[test]
fn another_host_is_never_fetched_by_link_or_by_redirect() {
    let other = Origin::start();
    assert!(!is_prefetched("", &format!("{other}/page")));
    assert!(!is_prefetched("", &format!("//{}/page", other.address)));
    assert!(is_prefetched("", &format!("http://{HOST}/page")));

    let (origin, proxy) = start();
    origin.serve("/1", Reply::leading_to("/2"));
    origin.serve(
        "/2",
        Reply::status(302).header("location", &format!("{other}/page")),
    );
    proxy.get("/1");
    assert_eq!((origin.count("/2"), other.count("*")), (1, 0));
}

#[test]
fn a_link_that_forbids_it_or_acts_is_never_fetched() {
    for page in [
        Reply::page("<a rel='next nofollow' href=/vote/3>Vote</a>"),
        Reply::page("<a rel=next download href=/report>Save</a>"),
        Reply::page("<a rel=next data-method=post href=/like>Like</a>"),
        Reply::leading_to("/2").then("<meta name=robots content=nofollow>"),
        Reply::leading_to("/2").header("x-robots-tag", "nofollow"),
    ] {
        assert_eq!(prefetched_from("", page), [""; 0]);
    }
}

#[test]
fn a_forbidden_link_is_never_fetched_however_popular() {
    for (rel, target, expected) in [
        ("next", "/harmless", true),
        ("next", "/logout", false),
        ("next", "/start?add-to-cart=7", false),
        ("next nofollow", "/vote/3", false),
    ] {
        let (origin, proxy) = start();
        origin.serve(
            "/*",
            Reply::page(format!("<a rel='{rel}' href='{target}'>Go</a>")),
        );
        proxy.click("/start", target, 1..8);
        assert_eq!(
            is_prefetched_on("b.test", &origin, &proxy, target),
            expected,
            "{target}"
        );
    }
}

#[test]
fn robots_txt_is_obeyed_unless_that_is_switched_off() {
    assert!(!is_prefetched("", "/closed/page"));
    assert!(is_prefetched("", "/closed-not/page"));
    assert!(is_prefetched(
        "prefetch: { robots_txt: false }",
        "/closed/page"
    ));
}

#[test]
fn no_page_is_prefetched_while_robots_txt_fails() {
    let (origin, proxy) = start();
    origin.serve("/1", Reply::leading_to("/2"));
    origin.serve("/robots.txt", Reply::status(503));
    proxy.get("/1");
    assert_eq!((origin.count("/robots.txt"), origin.count("/2")), (1, 0));
}

#[test]
fn the_built_in_deny_list_knows_the_usual_spellings() {
    for target in [
        "/logout",
        "/Account/LogOff",
        "/users/sign_out",
        "/sign-out/",
        "/logout.php",
        "/log%6Fut",
        "/cart",
        "/shop/checkout/pay",
        "/posts/7/delete",
        "/unsubscribe/me",
        "/admin",
        "/wp-admin/edit.php",
    ] {
        assert!(!is_prefetched("", target), "{target}");
    }
}

#[test]
fn the_built_in_deny_list_matches_only_whole_segments() {
    for target in [
        "/sql-delete.html",
        "/cartography",
        "/administration-guide/1",
    ] {
        assert!(is_prefetched("", target), "{target}");
    }
}

#[test]
fn an_action_dressed_as_an_asset_is_never_fetched() {
    let page = "<img src=/logout><img src='/i?action=delete'><script src=/fine.js></script>";
    let (origin, proxy) = start();
    origin.serve("/1", Reply::leading_to("/2"));
    origin.serve("/2", Reply::page(page));
    proxy.get("/1");
    assert_eq!(origin.prefetched(), ["/2", "/fine.js"]);
}

#[test]
fn a_site_can_deny_more_and_allow_more() {
    assert!(!is_prefetched(
        "prefetch: { deny: ['/export/*'] }",
        "/export/all"
    ));
    assert!(!is_prefetched(
        "rules: [{ path: '/a/*', prefetch: { enabled: false } }]",
        "/a/1"
    ));
    assert!(!is_prefetched(
        "rules: [{ path: '/a/*', cache: { enabled: false } }]",
        "/a/1"
    ));
    assert!(is_prefetched(
        "prefetch: { allow: ['/docs/admin*'] }",
        "/docs/admin"
    ));
    assert!(is_prefetched("prefetch: { allow: ['/?p=*'] }", "/?p=7"));
}

#[test]
fn a_link_found_only_on_a_personal_page_is_never_fetched() {
    let (origin, proxy) = start();
    origin.route("/start", |request| {
        match request.header("cookie").is_empty() {
            true => Reply::page("Sign in"),
            false => Reply::leading_to("/invoice/7").then("<script src=/mine.js></script>"),
        }
    });
    for visitor in 0..4 {
        proxy
            .request("/start")
            .visitor(visitor)
            .header("cookie", "sid=A")
            .send();
        proxy.request("/start").visitor(visitor).send();
    }
    assert_eq!(origin.prefetched(), [""; 0]);
    assert_still_prefetches(&origin, &proxy);
}

#[test]
fn a_link_on_a_page_made_for_one_visitor_is_never_fetched() {
    let page = Reply::leading_to("/confirm/T");
    assert_eq!(
        prefetched_from("", page.clone().cache_control("private")),
        [""; 0]
    );
    assert_eq!(
        prefetched_from("", page.header("set-cookie", "sid=A")),
        [""; 0]
    );
}

#[test]
fn an_unlinked_url_or_one_with_a_query_needs_three_different_visitors() {
    for (target, start_page) in [
        ("/verify?token=T", Reply::page("")),
        ("/verify/T", Reply::page("")),
        ("/list?page=2", Reply::leading_to("/list?page=2")),
    ] {
        let (origin, proxy) = start();
        origin.serve("/*", Reply::page(""));
        origin.serve("/start", start_page);
        proxy.click("/start", target, [1, 1, 2, 2, 1]);
        assert!(
            !is_prefetched_on("b.test", &origin, &proxy, target),
            "{target}"
        );
        assert_eq!(origin.prefetched(), [""; 0]);
        proxy.click("/start", target, [3]);
        assert!(
            is_prefetched_on("c.test", &origin, &proxy, target),
            "{target}"
        );
    }
}

#[test]
fn visitors_who_got_an_uncacheable_response_do_not_vouch_for_a_url() {
    let (origin, proxy) = start();
    origin.serve("/start", Reply::leading_to("/confirm?id=1"));
    origin.serve("/confirm", Reply::page("").cache_control("no-store"));
    proxy.click("/start", "/confirm?id=1", 1..6);
    assert!(!is_prefetched_on(
        "b.test",
        &origin,
        &proxy,
        "/confirm?id=1"
    ));
    assert_eq!(origin.prefetched(), [""; 0]);
    assert_still_prefetches(&origin, &proxy);
}

#[test]
fn what_proved_uncacheable_or_missing_is_tried_once() {
    for reply in [
        Reply::page("").cache_control("no-store"),
        Reply::page("").header("set-cookie", "lang=fr"),
        Reply::status(404),
    ] {
        let (origin, proxy) = start();
        origin.serve("/page/*", Reply::leading_to("/terms"));
        origin.serve("/terms", reply);
        for visitor in 0..4 {
            let page = proxy
                .request(&format!("/page/{visitor}"))
                .visitor(visitor)
                .send();
            assert_eq!(page.header("set-cookie"), "");
        }
        assert_eq!(origin.prefetched(), ["/terms"]);
        assert!(!proxy.get("/terms").is_hit());
        assert_still_prefetches(&origin, &proxy);
    }
}

#[test]
fn a_prefetch_of_a_huge_object_stops_early_and_is_not_repeated() {
    let huge = Reply::file("video/mp4", "").then_repeat(vec![0; 1 << 20], 4096);
    for huge in [huge.clone(), huge.chunked()] {
        let origin = Origin::start();
        let proxy = Proxy::start(&format!(
            "cache: {{ max_object_size: 1MiB }}\nsites: [{{ backends: ['{origin}'] }}]"
        ));
        origin.serve("/page/*", Reply::leading_to("/film"));
        origin.serve("/film", huge);
        proxy.get("/page/1");
        eventually("the proxy hangs up", || {
            origin.last("/film").answered == Some(false)
        });
        proxy.request("/page/2").visitor(2).send();
        assert_eq!(origin.count("/film"), 1);
        assert_still_prefetches(&origin, &proxy);
    }
}

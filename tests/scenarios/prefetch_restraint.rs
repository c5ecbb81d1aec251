//! What a page, a pattern or the site's own record says not to prefetch.

use crate::harness::*;

#[test]
fn a_link_that_the_page_opts_out_is_neither_prefetched_nor_hinted() {
    let (origin, proxy) = start();
    origin.serve("/*", Reply::page(""));
    for (number, (markup, is_fetched)) in [
        ("<div data-turbo-prefetch=false><p><a LINK>", false),
        ("<meta name=turbo-prefetch content=false><a LINK>", false),
        ("<body data-sveltekit-preload-data=off><a LINK>", false),
        ("<a data-astro-prefetch=false LINK>", false),
        ("<ul class='menu no-prefetch'><li><a LINK>", false),
        ("<a rel='next sponsored' LINK>", false),
        ("<div data-turbo-prefetch=false></div><a LINK>", true),
    ]
    .into_iter()
    .enumerate()
    {
        let (from, to) = (format!("/from/{number}"), format!("/to/{number}"));
        let link = format!("rel=next href={to}");
        origin.serve(&from, Reply::page(markup.replace("LINK", &link)));
        let rules = proxy.get(&from).header("speculation-rules");
        let is_hinted = proxy.get(rules.trim_matches('"')).text().contains(&to);
        assert_eq!(
            [origin.count(&to) > 0, is_hinted],
            [is_fetched; 2],
            "{markup}"
        );
    }
}

#[test]
fn a_switch_for_one_whole_page_leaves_other_pages_links_alone() {
    for switch in [
        "<meta name=turbo-prefetch content=false>",
        "<body data-turbo=false>",
    ] {
        let (origin, proxy) = start();
        origin.serve(
            "/form",
            Reply::page(format!("{switch}<a rel=next href=/about>")),
        );
        origin.serve("/start", Reply::leading_to("/about"));
        origin.serve("/about", Reply::page(""));
        proxy.get("/form");
        assert_eq!(origin.count("/about"), 0, "{switch}");
        proxy.request("/start").visitor(1).send();
        assert_eq!(origin.count("/about"), 1, "{switch}");
    }
}

#[test]
fn allow_lifts_the_deny_list_only_for_the_words_that_it_names() {
    let allow = "['/?p=*', '/docs/*', '/Shopping_Cart*', '/log?*action=delete*', \
        '/shop/cart*', '/help/admin/*', '/list?a=*&b=*']";
    for (target, is_fetched) in [
        ("/?p=1", true),
        ("/?p=1&add-to-cart=7", false),
        ("/?p=1&_wpnonce=7", false),
        ("/?p=1;do=log%6Fut", false),
        ("/docs/logout", false),
        ("/?p=6&action=approve", false),
        ("/?p=6;action=approve", false),
        ("/list?a=1&b=2", true),
        ("/list?a=1&c=3&b=2", false),
        ("/shop/cart", true),
        ("/shop/cart/", true),
        ("/shop/cart/add?id=1", false),
        ("/shop/cart/clear", false),
        ("/shop/cart%2Fclear", false),
        ("/shop/cart?add=1", false),
        ("/help/admin/users", true),
        ("/Shopping_Cart", true),
        ("/Shopping_Cart/remove/7", false),
        ("/log?action=delete", true),
        ("/log?action=delete&page=2", false),
        ("/log?action=delete&csrf=2", false),
    ] {
        let (origin, proxy) = start_with(&format!("prefetch: {{ allow: {allow} }}"));
        origin.serve("/start", Reply::leading_to(target));
        proxy.get("/start");
        assert_eq!(!origin.prefetched().is_empty(), is_fetched, "{target}");
    }
}

/// A site whose pages have `markup`, with the page's number in place of each `N`.
fn wiki(markup: &'static str) -> (Origin, Proxy) {
    let (origin, proxy) = start_with("prefetch: { max_origin_load: 20 }");
    origin.serve("/*", Reply::file("image/png", ""));
    origin.route("/wiki/*", |request| {
        Reply::page(markup.replace('N', &request.target["/wiki/".len()..]))
    });
    (origin, proxy)
}

#[test]
fn a_beacon_stops_being_prefetched_while_the_images_beside_it_go_on() {
    for (lifetime, is_requested) in [("no-store", true), ("max-age=600", false)] {
        let (origin, proxy) = wiki("<img src='/exe/task.php?t=N'><img src='/exe/media.php?id=N'>");
        origin.serve(
            "/exe/task.php",
            Reply::file("image/gif", "").cache_control(lifetime),
        );
        for page in 0..10 {
            proxy.get(&format!("/wiki/{page}"));
            assert!(proxy.get(&format!("/exe/media.php?id={page}")).is_hit());
            if is_requested {
                proxy.get(&format!("/exe/task.php?t={page}"));
            }
        }
        let beacons = origin
            .prefetched()
            .iter()
            .filter(|t| t.contains("task"))
            .count();
        assert!((1..=4).contains(&beacons), "{beacons}");
        assert!(proxy.metric("prefetches_skipped_total{reason=unused}") >= 6.0);
    }
}

#[test]
fn a_beacon_with_the_time_or_an_id_in_its_path_stops_too() {
    for beacon in [
        "/img/seen-170000000N.gif",
        "/img/seen/170000000N/pixel.gif",
        "/img/ID/pixel.gif",
        "/seen/ID/ID.gif",
    ] {
        let (origin, proxy) = wiki("");
        origin.serve("/*", Reply::file("image/gif", ""));
        for (page, letter) in ('k'..='t').enumerate() {
            let beacon =
                (beacon.replace('N', &page.to_string())).replace("ID", &format!("Qz{letter}"));
            let (page, image) = (format!("/wiki/{page}"), format!("/img/photo-{page}.gif"));
            origin.serve(
                &page,
                Reply::page(format!("<img src={beacon}><img src={image}>")),
            );
            proxy.get(&page);
            assert!(proxy.get(&image).is_hit(), "{beacon}");
        }
        let mut beacons = origin.prefetched();
        beacons.retain(|target| !target.contains("photo"));
        assert!((1..=4).contains(&beacons.len()), "{beacons:?}");
    }
}

#[test]
fn fonts_and_icons_that_no_browser_asks_for_stop_until_one_does() {
    let (origin, proxy) = wiki(
        "<style>@font-face { src: url(/N/f.eot), url(/N/f.woff2) }
         a { background: url(/icons/N-a.svg), url(/icons/N-b.svg) }</style>",
    );
    let prefetched_for = |page: usize| {
        let before = origin.prefetched();
        proxy.get(&format!("/wiki/{page}"));
        proxy.get(&format!("/{page}/f.woff2"));
        let mut new = origin.prefetched();
        new.retain(|target| !before.contains(target));
        new
    };
    assert_eq!(prefetched_for(0).len(), 4);
    (1..12).for_each(|page| drop(prefetched_for(page)));
    assert_eq!(prefetched_for(12), ["/12/f.woff2"]);
    proxy.get("/icons/12-a.svg");
    assert_eq!(prefetched_for(13).len(), 3);
}

#[test]
fn one_pages_many_images_are_all_prefetched_before_any_is_used() {
    let (origin, proxy) = wiki("");
    let gallery: String = (0..8).map(|n| format!("<img src=/i/{n}.png>")).collect();
    origin.serve("/gallery", Reply::page(gallery));
    proxy.get("/gallery");
    assert_eq!(origin.prefetched().len(), 8);
}

#[test]
fn assets_that_only_visitors_with_a_cookie_use_go_on_being_prefetched() {
    let (_origin, proxy) = wiki("<img src=/i/N.png>");
    for page in 0..10 {
        proxy.get(&format!("/wiki/{page}"));
        let image = proxy.get_with(&format!("/i/{page}.png"), "cookie", "sid=A");
        assert!(image.is_hit(), "{page}");
    }
}

//! What HTML means.

use super::*;
use crate::links::{Anchor, Region, Relation};
use crate::scan::collector::{MAX_ANCHORS, MAX_ASSETS, MAX_KEPT_BYTES};
use crate::scan::html::MAX_ELEMENTS;

#[test]
fn sloppy_markup_is_read_as_a_browser_reads_it() {
    let html = "<P><A HREF=a>one<li><a href = ' b\n' href=no>two</b></div><a\nhref=\"..\\c d\"/>";
    assert_eq!(anchors(&page(html)), ["/docs/a", "/docs/b", "/c%20d"]);
}

#[test]
fn only_other_pages_of_the_same_host_are_kept() {
    let links = page(
        "<a href=#top><a href=''><a href=page#x><a href=?utm_source=x><a name=n>
         <a href=//example.org/a><a href=mailto:a@example.com><a href=javascript:go()>
         <a href=http://[><a href=https://example.com/kept#x><map><area href=/area></map>",
    );
    assert_eq!(anchors(&links), ["/kept", "/area"]);
}

#[test]
fn character_references_follow_the_rules_for_attributes() {
    let links = page("<a href='&#47;a?x=1&amp;y=2&copy=3&eacute;'>");
    assert_eq!(anchors(&links), ["/a?x=1&y=2&copy=3%C3%A9"]);
}

#[test]
fn the_first_base_governs_every_link() {
    let links = page("<a href=a><base target=_top><base href=/x/><base href=/y/><a href=#b>");
    assert_eq!(anchors(&links), ["/x/a", "/x/"]);
    let links = page("<base href=//example.org/><a href=/a><a href=//example.com/b><img src=c>");
    assert_eq!(anchors(&links), ["/b"]);
    assert!(links.assets.is_empty());
}

#[test]
fn what_a_browser_does_not_show_has_no_links() {
    let links = page(
        "<!-- <a href=/no> --><script>'<a href=/no>'</script><textarea><a href=/no></textarea>
         <noscript><img src=/no></noscript>
         <template><template></template><a href=/no></a><style>@import '/no';</style></template>
         <template shadowrootmode=open><a href=/shadow></a></template><a href=/yes>",
    );
    assert_eq!(anchors(&links), ["/shadow", "/yes"]);
    assert!(links.assets.is_empty());
}

#[test]
fn one_link_that_forbids_or_acts_forbids_its_target() {
    for attribute in [
        "rel='noopener NoFollow'",
        "download",
        "data-method=delete",
        "data-turbo-method=POST",
        "data-turbo-prefetch=false",
        "data-turbo-stream",
        "hx-post=/a",
        "data-hx-delete=/a",
        "onclick='return confirm(1)'",
    ] {
        let links = page(&format!(
            "<a href=/a></a><a href=/a#x {attribute}></a><a href=/a>"
        ));
        assert_eq!(anchors(&links), ["/a!"], "{attribute}");
    }
    let harmless = page("<a href=/a data-method=GET hx-get=/a onclick=track() rel=noopener>");
    assert_eq!(anchors(&harmless), ["/a"]);
}

#[test]
fn an_element_opts_out_for_itself_and_for_the_links_inside_it() {
    for attribute in [
        "data-turbo-prefetch=' FALSE'",
        "data-turbo=false",
        "data-sveltekit-preload-data=tap",
        "up-preload=false",
        "preload=none",
        "data-no-instant",
        "noprefetch",
        "data-disable-prefetch",
        "class='a no-prerender'",
        "hx-confirm=Sure?",
        "data-turbolinks=false",
        "data-no-turbolink",
        "data-instant=false",
    ] {
        let links = page(&format!(
            "<a href=/a {attribute}></a><div {attribute}><p><a href=/b></a><area href=/c></div><a href=/d>"
        ));
        assert_eq!(anchors(&links), ["/a!", "/b!", "/c!", "/d"], "{attribute}");
    }
    let harmless =
        page("<body data-preloader=false class=preload data-sveltekit-preload-data><a href=/a>");
    assert_eq!(anchors(&harmless), ["/a"]);
}

#[test]
fn only_the_switch_that_opted_out_can_opt_in_again() {
    let links = page(
        "<div data-turbo-prefetch=false><a href=/a data-turbo-prefetch=true></a>
         <a href=/b data-astro-prefetch></a>
         <p data-astro-prefetch=false><a href=/c data-turbo-prefetch=true></a>",
    );
    assert_eq!(anchors(&links), ["/a", "/b!", "/c!"]);
}

#[test]
fn attributes_about_other_things_do_not_opt_out() {
    for attribute in [
        "data-preload-images=false",
        "data-video-preload=none",
        "data-preload=0",
        "data-turbo-stream=false",
        "hx-confirm=unset",
        "data-instant",
    ] {
        let html = format!("<a href=/a {attribute}></a><div {attribute}><a href=/b>");
        assert_eq!(anchors(&page(&html)), ["/a", "/b"], "{attribute}");
    }
    let links = page("<div hx-confirm=Sure?><a href=/a hx-confirm=unset></a><a href=/b>");
    assert_eq!(anchors(&links), ["/a", "/b!"]);
}

#[test]
fn an_opt_out_ends_where_an_end_tag_is_implied() {
    for (before, expected) in [
        ("<ul><li class=no-prefetch>x<li>", "/t"),
        ("<ul><li OFF><div><p><b>x<li>", "/t"),
        ("<ul><li OFF><ul><li>x</ul><li>", "/t"),
        ("<p OFF>x<p>", "/t"),
        ("<p OFF>x<div>", "/t"),
        ("<p OFF>x<hr>", "/t"),
        ("<p OFF>x<div></div>", "/t"),
        ("<dl><dt OFF>x<dd>", "/t"),
        ("<table><tr><td OFF>x<td>", "/t"),
        ("<table><tr OFF><td>x<tr><td>", "/t"),
        ("<table><thead OFF><tr><th>x<tbody><tr><td>", "/t"),
        ("<ul><li OFF><ul><li>x<li>", "/t!"),
        ("<ul><li OFF><p>x<p>", "/t!"),
        ("<ul><li OFF>x<li OFF>", "/t!"),
        ("<ul OFF><li data-turbo=true>x<li>", "/t!"),
        ("<p OFF>x<br><span>", "/t!"),
        ("<p OFF><button><div>", "/t!"),
        ("<div OFF><p>x<p>x<div>", "/t!"),
        ("<table><tr OFF><td>x<td>", "/t!"),
        ("<table><tr><td OFF><table><tr><td>", "/t!"),
    ] {
        let html = before.replace("OFF", "data-turbo=false") + "<a href=/t>";
        assert_eq!(anchors(&page(&html)), [expected], "{before}");
    }
}

#[test]
fn a_switch_for_the_whole_page_leaves_its_links_out_and_forbids_none() {
    for switch in [
        "<meta name=turbo-prefetch content=false>",
        "<body data-turbo-prefetch=false>",
        "<html class=no-prefetch>",
    ] {
        let html = format!(
            "<link rel=next href=/head>{switch}<a href=/a></a><img src=/i><a href=/b download></a>
             <p data-turbo-prefetch=false><a href=/c></a></p></body></html><a href=/after>"
        );
        let links = page(&html);
        assert_eq!(anchors(&links), ["/b!", "/c!"], "{switch}");
        assert_eq!(assets(&links), ["Image /i"]);
    }
    let links = page("<body data-turbo=false><a href=/a></a><p data-turbo=true><a href=/b>");
    assert_eq!(anchors(&links), ["/b"]);
    let links = page("<meta name=robots content=nofollow><body data-turbo=false><a href=/a>");
    assert_eq!(anchors(&links), ["/a!"]);
}

#[test]
fn a_robots_meta_forbids_links_before_and_after_it() {
    let links = page("<a href=/a></a><meta name=ROBOTS content='index,nofollow'><a href=/b>");
    assert_eq!(anchors(&links), ["/a!", "/b!"]);
}

#[test]
fn links_to_one_target_are_merged() {
    let links = page(
        "<link rel=next href=/a><link rel=up href=/up><link rel=canonical href=page>
         <link rel=alternate href=/feed><nav><a href=/a class=n> <b>Read</b>\n O&#78; </a></nav>
         <a href=/a rel=prev>other</a><a href=/b class=n>read on<a href=/c><img></a>after",
    );
    let [a, up, b, c] = &links.anchors[..] else {
        panic!("{links:?}");
    };
    let merged = |anchor: &Anchor| (anchor.relation, anchor.region, anchor.count);
    assert_eq!(merged(a), (Relation::Next, Region::Navigation, 2));
    assert_eq!(merged(up), (Relation::Up, Region::Head, 0));
    assert_eq!((a.text, a.style), (b.text, b.style));
    assert!(a.text != 0 && a.style != 0);
    assert_eq!((c.text, c.style), (0, 0));
    assert_eq!(links.canonical, Some("/docs/page".into()));
}

#[test]
fn regions_come_from_landmarks_roles_and_names() {
    for (before, region) in [
        ("<header>", Region::Header),
        ("<header><nav>", Region::Navigation),
        ("<header><nav></nav>", Region::Header),
        ("<header><nav></header>", Region::Content),
        ("<footer><nav>", Region::Footer),
        ("<aside><article>", Region::Aside),
        ("<article><header>", Region::Content),
        ("<div role=contentinfo>", Region::Footer),
        ("<div id=Sidebar>", Region::Aside),
        ("<ul class='dark main-menu'>", Region::Navigation),
        ("<div class=site-header>", Region::Header),
        ("<div class=card-header>", Region::Content),
        (
            "<body class=sidebar><div class=has-sidebar>",
            Region::Content,
        ),
        ("<div class=sidebar><div role=main>", Region::Content),
    ] {
        let links = page(&format!("{before}<a href=/a>"));
        assert_eq!(links.anchors[0].region, region, "{before}");
    }
}

#[test]
fn assets_have_a_kind_and_may_be_optional() {
    let links = page(
        "<link rel=stylesheet href=/s?v=1><link rel='alternate stylesheet' href=/alt>
         <link rel=preload as=font href=/f><link rel=preload as=fetch href=/no>
         <link rel=modulepreload href=/m><link rel='shortcut icon' href=/icon>
         <script src=/js></script><script type=text/plain src=/no></script>
         <img src=/twice loading=lazy><img src=/twice><img src=/lazy loading=LAZY><img src=''>
         <video poster=/poster src=/no><source src=/no></video>
         <style>@import '/i';</style><p style='background:url(&quot;/bg&quot;)'>",
    );
    let expected = [
        "Style /s?v=1",
        "Style [/alt]",
        "Font /f",
        "Script /m",
        "Image [/icon]",
        "Script /js",
        "Image /twice",
        "Image [/lazy]",
        "Image /poster",
        "Style /i",
        "Image [/bg]",
    ];
    assert_eq!(assets(&links), expected);
}

#[test]
fn every_choice_of_a_responsive_image_is_optional() {
    let links = page(
        "<picture><source srcset='/w_1,h_2/a 1x,/b 2x , /c, /d'><img src=/e></picture>
         <img src=/f srcset='data:image/gif;base64,AA 1w'><img src=/g>",
    );
    let optional = ["/w_1,h_2/a", "/b", "/c", "/d", "/e", "/f"].map(|t| format!("Image [{t}]"));
    assert_eq!(
        assets(&links),
        [&optional[..], &["Image /g".into()]].concat()
    );
}

#[test]
fn a_link_past_the_limit_still_forbids() {
    let many = (0..2 * MAX_ANCHORS).map(|n| format!("<a href=/{n}><img src=/{n}.png></a>"));
    let links = page(&(many.collect::<String>() + "<a href=/0 rel=nofollow>"));
    assert_eq!(links.anchors.len(), MAX_ANCHORS);
    assert_eq!(links.assets.len(), MAX_ASSETS);
    assert_eq!(anchors(&links)[..2], ["/0!", "/1"]);
}

#[test]
fn a_long_base_cannot_make_the_links_heavy() {
    let many: String = (0..MAX_ANCHORS)
        .map(|n| format!("<a href={n}></a>"))
        .collect();
    let links = page(&format!("<base href=/{}/>{many}", "x".repeat(4000)));
    assert!((1..2 * MAX_KEPT_BYTES).contains(&links.weight()));
}

#[test]
fn resolving_stops_at_its_limit_and_errs_towards_forbidding() {
    let costly = format!("<base href=/{}/><a href=/a></a>", "x".repeat(1 << 20));
    let html = costly + &"<img src=i>".repeat(20) + "<a href=/b></a>";
    assert_eq!(anchors(&page(&html)), ["/a"]);
    assert_eq!(anchors(&page(&(html + "<a href=/a download>"))), ["/a!"]);
}

#[test]
fn reading_stops_at_the_limit_of_elements() {
    let html = "<br>".repeat(MAX_ELEMENTS - 1) + "<a href=/last></a><a href=/beyond></a>";
    assert_eq!(anchors(&page(&html)), ["/last"]);
}

#[test]
fn omitted_end_tags_and_a_huge_tag_do_not_exhaust_the_parsers_memory() {
    let items = "<li>".repeat(MAX_ELEMENTS - 2);
    let image = format!("<img src='data:,{}'>", "x".repeat(3 << 20));
    assert_eq!(anchors(&page(&(items + &image + "<a href=/a>"))), ["/a"]);
}

#[test]
fn an_end_tag_closes_what_is_inside_it_at_any_depth() {
    for depth in [0, 30, 31, 32, 100] {
        let (inside, stray) = ("<b>".repeat(depth), "</i></x-z>");
        let links = page(&format!(
            "{inside}<x-y><nav>{inside}{stray}<a href=/a></X-Y><a href=/b>"
        ));
        let regions: Vec<_> = links.anchors.iter().map(|a| a.region).collect();
        assert_eq!(regions, [Region::Navigation, Region::Content], "{depth}");
    }
}

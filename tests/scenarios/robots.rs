//! `robots.txt` is fetched and read as RFC 9309 says, from the site's own backends only.

use std::io::Write;

use crate::harness::*;

const CLOSED: &str = "User-agent: *\nDisallow: /closed\n";

fn text(body: impl AsRef<[u8]>) -> Reply {
    Reply::file("text/plain", body)
}

fn redirect(status: u16, location: &str) -> Reply {
    Reply::status(status).header("location", location)
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

/// Which of `targets` are prefetched, when each is the next page of another.
fn prefetched<const N: usize>(origin: &Origin, proxy: &Proxy, targets: [&str; N]) -> [bool; N] {
    targets.map(|target| {
        let from = format!("/from/{}", origin.count("/from/*"));
        origin.serve(&from, Reply::leading_to(target));
        origin.serve(target, Reply::page(""));
        proxy.get(&from);
        origin.count(target) > 0
    })
}

/// Whether `/open` and `/closed` are prefetched from a site with this `robots.txt`.
fn open_and_closed(robots: Reply) -> [bool; 2] {
    let (origin, proxy) = start();
    origin.serve("/robots.txt", robots);
    prefetched(&origin, &proxy, ["/open", "/closed"])
}

#[test]
fn five_redirects_are_followed_whatever_they_are_called() {
    let (origin, proxy) = start();
    origin.serve("/robots.txt", redirect(301, "/robots.txt/"));
    origin.serve("/robots.txt/", redirect(302, "../en/robots"));
    origin.serve("/en/robots", redirect(303, "/a"));
    origin.serve("/a", redirect(307, "/b"));
    origin.serve("/b", redirect(308, "/index.php?robots=1"));
    origin.serve("/index.php", text(CLOSED));
    assert_eq!(
        prefetched(&origin, &proxy, ["/open", "/closed"]),
        [true, false]
    );
}

#[test]
fn a_redirect_to_another_scheme_or_host_of_the_site_is_followed() {
    for (keys, scheme, host) in [
        ("", "https", HOST),
        ("", "http", "www.site.test"),
        ("hosts: [site.test, main.test]", "https", "main.test"),
        ("origin_host: inner.test", "https", "inner.test"),
    ] {
        let (origin, proxy) = start_with(keys);
        origin.route("/robots.txt", move |request| {
            match request.header("x-forwarded-proto") == scheme && request.header("host") == host {
                true => text(CLOSED),
                false => redirect(301, &format!("{scheme}://{host}/robots.txt")),
            }
        });
        assert_eq!(
            prefetched(&origin, &proxy, ["/open", "/closed"]),
            [true, false],
            "{host}"
        );
    }
}

#[test]
fn a_file_on_another_server_is_not_asked_for_and_allows_nothing() {
    let other = Origin::start();
    let elsewhere = redirect(302, &format!("{other}/robots.txt"));
    assert_eq!(
        (open_and_closed(elsewhere), other.count("*")),
        ([false; 2], 0)
    );
}

#[test]
fn a_missing_file_a_loop_and_a_redirect_to_an_action_allow_all() {
    for reply in [
        Reply::status(403),
        redirect(301, "/robots.txt"),
        redirect(302, "/logout"),
    ] {
        let (origin, proxy) = start();
        origin.serve("/robots.txt", reply);
        assert_eq!(prefetched(&origin, &proxy, ["/open"]), [true]);
        assert_eq!(["/robots.txt", "/logout"].map(|t| origin.count(t)), [1, 0]);
    }
}

#[test]
fn a_file_that_is_cut_off_or_cannot_be_decoded_allows_nothing() {
    for lifetime in ["max-age=600", "no-store"] {
        let cut = text("User-agent: *\n").then_hang_up().then("Disallow: /");
        for reply in [
            cut.clone(),
            cut.chunked(),
            text(&gzip(CLOSED)[..20]).header("content-encoding", "gzip"),
            text(gzip(CLOSED)).header("content-encoding", "compress"),
        ] {
            assert_eq!(open_and_closed(reply.cache_control(lifetime)), [false; 2]);
        }
    }
}

#[test]
fn a_compressed_file_is_decoded_from_the_origin_and_from_the_cache() {
    let reply = text(gzip(CLOSED)).header("content-encoding", "gzip");
    assert_eq!(
        open_and_closed(reply.clone().cache_control("no-store")),
        [true, false]
    );
    let (origin, proxy) = start();
    origin.serve("/robots.txt", reply);
    proxy.get_with("/robots.txt", "accept-encoding", "gzip");
    assert_eq!(
        prefetched(&origin, &proxy, ["/open", "/closed"]),
        [true, false]
    );
    assert_eq!(origin.count("/robots.txt"), 1);
}

#[test]
fn a_large_file_is_read_to_its_last_whole_line_within_500_kib() {
    let kept = "\nAllow: /closed";
    let padding = "#".repeat(500 * 1024 - CLOSED.len() - kept.len() + 1);
    let file = format!("{CLOSED}{padding}{kept}/but-this\n");
    assert_eq!(open_and_closed(text(&file)), [true, false]);
    let compressed = text(gzip(&file)).header("content-encoding", "gzip");
    assert_eq!(open_and_closed(compressed), [true, false]);
}

#[test]
fn an_empty_rule_or_a_long_one_leaves_the_others_in_force() {
    let all = "User-agent: *\nDisallow: /\nDisallow:\n";
    assert_eq!(open_and_closed(text(all)), [false; 2]);
    let long = format!("{CLOSED}Disallow: /{}$\n", "ab*".repeat(500));
    assert_eq!(open_and_closed(text(long)), [true, false]);
}

#[test]
fn escapes_are_compared_by_what_they_mean() {
    let (origin, proxy) = start();
    origin.serve(
        "/robots.txt",
        text("User-agent: *\nDisallow: /café/\nDisallow: /%7ea"),
    );
    let targets = ["/cafe/", "/caf%c3%a9/", "/~a"];
    assert_eq!(prefetched(&origin, &proxy, targets), [true, false, false]);
}

#[test]
fn a_redirect_to_the_file_is_followed_into_a_denied_path() {
    for (location, is_followed) in [
        ("/files/robots.txt", true),
        ("/admin/robots.txt", true),
        ("/wp-login.php?to=/robots.txt", false),
    ] {
        let (origin, proxy) = start_with("prefetch: { deny: ['/files/*'] }");
        origin.serve("/*", text(CLOSED));
        origin.serve("/robots.txt", redirect(301, location));
        assert_eq!(
            prefetched(&origin, &proxy, ["/open", "/closed"]),
            [true, !is_followed],
            "{location}"
        );
    }
}

#[test]
fn plain_text_under_an_unknown_coding_is_read_as_it_is() {
    for lifetime in ["max-age=600", "no-store"] {
        let reply = text(CLOSED).header("content-encoding", "UTF-8");
        assert_eq!(
            open_and_closed(reply.cache_control(lifetime)),
            [true, false]
        );
    }
}

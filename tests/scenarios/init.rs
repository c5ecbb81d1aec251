//! `foresail init` and `run --print-config` write files that `run` takes.

use std::fs;
use std::process::{Command, Output};

use tempfile::TempDir;

use crate::harness::*;

fn foresail(folder: &TempDir, arguments: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_foresail"));
    command
        .args(arguments)
        .current_dir(folder)
        .output()
        .unwrap()
}

/// What it says, and the file that it writes.
#[track_caller]
fn init(origin: &Origin) -> (String, String) {
    let folder = TempDir::new().unwrap();
    let output = foresail(&folder, &["init", &origin.to_string(), "--host", HOST]);
    assert!(output.status.success(), "{output:?}");
    let yaml = fs::read_to_string(folder.path().join("foresail.yaml")).unwrap();
    (String::from_utf8(output.stdout).unwrap(), yaml)
}

fn plain(html: &str) -> Reply {
    Reply::page(html).without("cache-control")
}

#[test]
fn each_known_application_gets_its_recipe_and_is_cached_behind_it() {
    let django = plain("")
        .header("x-frame-options", "DENY")
        .header("referrer-policy", "same-origin");
    let dokuwiki =
        plain("<meta name=\"generator\" content=\"DokuWiki\"/>").cache_control("no-store");
    for (name, page, setting) in [
        (
            "WordPress",
            plain("<meta name=\"generator\" content=\"WordPress 6.1\">"),
            "wp-admin",
        ),
        (
            "MediaWiki",
            Reply::page("<script src='/w/load.php?lang=en'></script>"),
            "*UserID",
        ),
        ("DokuWiki", dokuwiki.setting("DokuWiki=abcdef"), "force_ttl"),
        ("Django or Wagtail", django, "sessionid"),
        (
            "Next.js",
            Reply::page("").header("x-powered-by", "Next.js"),
            "max_ttl",
        ),
    ] {
        let origin = Origin::start();
        origin.serve("/", Reply::status(302).header("location", "/start"));
        origin.serve("/start", page);
        origin.serve("/static/wagtailadmin/*", Reply::file("text/css", ""));
        let (said, yaml) = init(&origin);
        assert!(
            said.starts_with(&format!("This site runs {name}.")) && said.contains("  /start, for "),
            "{said}"
        );
        assert!(
            yaml.contains(setting) && yaml.contains("warm: { enabled: true }"),
            "{yaml}"
        );
        assert_eq!(origin.last("/start").header("host"), HOST);

        let proxy = Proxy::start(&yaml.replace("listen: 127.0.0.1:8080", ""));
        eventually("it warms", || proxy.metric("warm_fresh_pages") > 0.0);
        proxy.get("/start");
        assert!(proxy.get("/start").is_hit(), "{name}");
    }
}

#[test]
fn an_unknown_application_gets_no_guess_and_hears_every_reason() {
    let origin = Origin::start();
    let links = "<p>We left WordPress.<a href=/logout>1</a><a rel=nofollow href=/vote>2</a><a href=/a?x=1>3</a>\
        <a href=/private>4</a><a href=http://other.test/>5</a>";
    let more: String = (0..30)
        .map(|page| format!("<a href=/p/{page}>More</a>"))
        .collect();
    origin.serve(
        "/*",
        plain(&format!("{links}{more}"))
            .cache_control("private")
            .setting("PHPSESSID=secret"),
    );
    origin.serve(
        "/robots.txt",
        Reply::file("text/plain", "User-agent: *\nDisallow: /private"),
    );
    let (said, yaml) = init(&origin);
    assert!(
        !yaml.contains("session_cookies:")
            && !yaml.contains("PHPSESSID")
            && !yaml.contains("force_ttl")
    );
    assert!(
        said.contains("`Cache-Control: private`; and the response sets a cookie"),
        "{said}"
    );
    assert!(
        said.contains("PHPSESSID") && !said.contains("secret"),
        "{said}"
    );
    let requests = origin.requests("*");
    assert_eq!((requests.len(), origin.count("/p/*")), (6, 4));
    assert!(
        requests
            .iter()
            .all(|request| request.method == "GET" && request.header("cookie").is_empty())
    );
}

#[test]
fn no_file_is_overwritten_and_none_is_left_after_a_failure() {
    let (mut origin, folder) = (Origin::start(), TempDir::new().unwrap());
    let url = origin.to_string();
    fs::write(folder.path().join("foresail.yaml"), "mine").unwrap();
    origin.stop();
    for (flags, cause) in [
        (&[][..], "exists already"),
        (&["--output", "new.yaml"], "connection refused"),
        (&["--host", "http://a.test/"], "write the host alone"),
    ] {
        let output = foresail(&folder, &[&["init", &url], flags].concat());
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    assert_eq!(
        fs::read(folder.path().join("foresail.yaml")).unwrap(),
        b"mine"
    );
}

#[test]
fn print_config_writes_what_the_flags_say() {
    let folder = TempDir::new().unwrap();
    let flags = "run --print-config --origin http://a.test --origin unix:/run/app.sock --workers 8 --listen [::1]:81 --default-ttl 90s --stale 1d --warm 0.5";
    let output = foresail(&folder, &flags.split(' ').collect::<Vec<_>>());
    fs::write(folder.path().join("own.yaml"), &output.stdout).unwrap();
    let summary =
        String::from_utf8(foresail(&folder, &["check", "-c", "own.yaml"]).stdout).unwrap();
    for part in [
        "[::1]:81",
        "http://a.test (workers: 8), unix:/run/app.sock (workers: 8)",
        "else for 1m 30s",
        "with 0.5 workers",
        "for 1day while renewing",
    ] {
        assert!(summary.contains(part), "{part}: {summary} {output:?}");
    }
}

#[test]
fn only_an_nginx_origin_is_told_to_compress_for_proxies() {
    for (server, is_told) in [("nginx/1.22.1", true), ("Apache", false)] {
        let origin = Origin::start();
        origin.serve("/", Reply::page("").header("server", server));
        assert_eq!(init(&origin).0.contains("gzip_proxied any"), is_told);
    }
}

//! `foresail simulate`, through the real binary.
#![cfg(test)]

use std::fs::{self, File};
use std::process::{Command, Output};

use serde_json::{Value, json};
use tempfile::TempDir;

struct Folder(TempDir);

impl Folder {
    fn with(files: &[(&str, &str)]) -> Self {
        let folder = TempDir::new().unwrap();
        for (name, text) in files {
            fs::write(folder.path().join(name), text).unwrap();
        }
        Self(folder)
    }

    fn command(&self, args: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_foresail"));
        command
            .arg("simulate")
            .args(args.split(' '))
            .current_dir(&self.0);
        command
    }

    fn run(&self, args: &str) -> Output {
        self.command(args).output().unwrap()
    }

    fn text(&self, args: &str) -> String {
        let output = self.run(args);
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn json(&self, args: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{args} --json"))).unwrap()
    }

    fn figure(&self, args: &str, name: &str) -> f64 {
        self.json(args)["results"][0][name].as_f64().unwrap()
    }
}

fn line(second: u32, visitor: u32, path: &str, size: u32) -> String {
    let (hour, minute, second) = (second / 3600, second / 60 % 60, second % 60);
    let time = format!("01/Mar/2024:{hour:02}:{minute:02}:{second:02} +0000");
    format!("v{visitor}.example - - [{time}] \"GET {path} HTTP/1.1\" 200 {size}\n")
}

/// Twenty simulated visitors who take the same way, too far apart to share a copy.
fn tour(paths: [&str; 3]) -> String {
    let visit = |visitor| {
        (0..3).map(move |step| line(visitor * 3600 + step, visitor, paths[step as usize], 9000))
    };
    (0..20).flat_map(visit).collect()
}

/// Simulated visitors who each land on one of forty pages, and come too seldom to share a copy.
fn landings() -> String {
    let view = |n: u32| line(n * 20, n, &format!("/{}", n % 40), 9000);
    (0..400).map(view).collect()
}

/// The figures in the table's row with this name.
fn cells<'a>(table: &'a str, name: &str) -> Vec<&'a str> {
    let row = table.lines().find_map(|row| row.trim().strip_prefix(name));
    row.expect(table).split_whitespace().collect()
}

#[test]
fn the_protocol_keeps_and_scores_what_it_says() {
    let kept = [
        line(0, 1, "/a", 100),
        line(1, 1, "/b.png", 900),
        line(2, 2, "/a", 100),
        line(3, 2, "/c", 500),
        // The scored half: a hit, an expiry to the second, a hit on a 304, and a new URL.
        line(299, 3, "/a", 100),
        line(300, 3, "/a?utm_source=x", 100),
        line(300, 3, "/b.png", 0).replace(" 200 ", " 304 "),
        line(301, 3, "/d.png", 900),
    ];
    let left_out = [
        line(5, 4, "/d.png", 1).replace("GET", "POST"),
        line(5, 4, "/d.png", 1).replace(" 200 ", " 404 "),
        line(5, 4, "/d.png", 1).replace('\n', " \"-\" \"SomeBot\"\n"),
    ];
    let folder = Folder::with(&[("log", &(kept.concat() + &left_out.concat()))]);
    let all = folder.json("log --predictor none");
    assert_eq!(
        (&all["requests"], &all["scored_requests"]),
        (&json!(8), &json!(4))
    );
    for reason in ["method", "status", "bot"] {
        assert_eq!(all["left_out"][reason], 1);
    }
    for (name, value) in [
        ("waits", 2.0),
        ("plain_waits", 2.0),
        ("plain_page_waits", 1.0),
        ("waits_removed", 0.0),
        ("origin_load", 1.0),
        ("hit_rate", 0.5),
        ("byte_hit_rate", 0.5),
        ("traffic_overhead", 0.0),
        ("foresight_waits_removed", 0.5),
    ] {
        assert_eq!(all["results"][0][name].as_f64(), Some(value), "{name}");
    }
    assert_eq!(folder.figure("log --ttl 1h", "plain_waits"), 1.0);
    assert_eq!(folder.figure("log --cache-size 1KiB", "plain_waits"), 4.0);
}

#[test]
fn a_habit_is_learned_and_only_the_entry_page_still_waits() {
    let folder = Folder::with(&[("log", &tour(["/", "/logo.png", "/next"]))]);
    let result = &folder.json("log --predictor dps")["results"][0];
    assert_eq!(
        (&result["plain_waits"], &result["waits"]),
        (&json!(30), &json!(10))
    );
    assert_eq!(result["page_waits_removed"], 0.5);
    assert_eq!(
        (&result["origin_load"], &result["precision"]),
        (&json!(1.0), &json!(1.0))
    );
    assert_eq!(result["appleton_pages"]["success_rate"], 0.5);
    assert_eq!(result["clusters"][0]["requests"], 30);
    let table = folder.text("log --predictor dps");
    assert_eq!(
        cells(&table, "Foresail (dps)")[..4],
        ["10", "50.0%", "0.0%", "66.7%"]
    );
    assert!(table.contains("Verdict: too few page waits to judge by"));
}

#[test]
fn warming_removes_the_waits_of_landings_within_its_budget() {
    let folder = Folder::with(&[("log", &landings())]);
    let run =
        |args: &str| folder.json(&format!("log --predictor none {args}"))["results"][0].take();
    let (ample, scarce) = (run("--warm 0.25"), run("--warm 0.01"));
    assert_eq!(
        (&ample["plain_page_waits"], &ample["page_waits"]),
        (&json!(200), &json!(0))
    );
    // Forty pages and the home page, of 0.3 s each, are renewed a little early every five minutes.
    assert!(
        (0.041..0.045).contains(&ample["warm_workers"].as_f64().unwrap()),
        "{ample}"
    );
    assert!(
        (0.009..0.0102).contains(&scarce["warm_workers"].as_f64().unwrap()),
        "{scarce}"
    );
    assert!(scarce["page_waits"].as_u64() > Some(100), "{scarce}");
    assert_eq!(folder.figure("log", "warm_workers"), 0.0);
}

#[test]
fn a_stale_answer_is_counted_apart_and_removes_no_wait() {
    let folder = Folder::with(&[("log", &landings())]);
    let result = &folder.json("log --predictor none --stale 1d")["results"][0];
    for (name, value) in [
        ("waits", 0.0),
        ("stale_served", 200.0),
        ("stale_page_share", 1.0),
        ("page_waits_removed", 0.0),
        ("hit_rate", 0.0),
        ("origin_load", 1.0),
    ] {
        assert_eq!(result[name].as_f64(), Some(value), "{name}");
    }
    assert_eq!(
        folder.figure("log --predictor none --stale 1m", "waits"),
        200.0
    );
}

#[test]
fn assets_can_have_a_lifetime_of_their_own() {
    let folder = Folder::with(&[("log", &tour(["/", "/logo.png", "/next"]))]);
    assert_eq!(folder.figure("log --asset-ttl 30d", "plain_waits"), 20.0);
    assert_eq!(
        folder.figure("log --asset-ttl 30d", "plain_page_waits"),
        20.0
    );
}

#[test]
fn a_site_of_landings_is_told_to_warm_with_settings_that_can_be_pasted() {
    let folder = Folder::with(&[("log", &landings())]);
    let text = folder.text("log --predictor dps");
    assert_eq!(cells(&text, "plain cache")[0], "200");
    assert_eq!(
        cells(&text, "cache with grace (1d)")[..3],
        ["0", "0.0%", "100.0%"]
    );
    let verdict =
        "would remove hardly any page waits. With warming, it would help this site a lot.";
    assert!(
        text.contains(verdict) && text.contains("Warming takes 0.04"),
        "{text}"
    );

    let setting = text.lines().last().unwrap().trim();
    let config = format!("sites: [{{ backends: ['http://127.0.0.1:1'], {setting} }}]");
    fs::write(folder.0.path().join("c.yaml"), config).unwrap();
    assert_eq!(
        folder.figure("log --config c.yaml", "page_waits_removed"),
        1.0
    );
    assert!(
        !folder
            .text("log --config c.yaml")
            .contains("Settings to consider")
    );
}

#[test]
fn assets_do_not_flatter_the_verdict() {
    let visit = |n: u32| {
        let assets = (0..9).map(move |a| line(n * 400 + 1, n, &format!("/{a}.png"), 900));
        [line(n * 400, n, "/", 9000)].into_iter().chain(assets)
    };
    let folder = Folder::with(&[("log", &(0..210).flat_map(visit).collect::<String>())]);
    assert!(folder.figure("log --predictor dps", "waits_removed") > 0.8);
    let text = folder.text("log --predictor dps");
    assert!(
        text.contains("Verdict: Foresail would remove hardly any page waits."),
        "{text}"
    );
}

#[test]
fn no_predictor_sees_the_future_or_passes_the_budget() {
    let log: String = (0..200)
        .map(|n| line(n * 10, n / 4, &format!("/{n}"), 100))
        .collect();
    let all = Folder::with(&[("log", &log)]).json("log --predictor all --origin-load 1.5");
    let results = all["results"].as_array().unwrap();
    assert!(results.len() >= 4);
    for result in results {
        assert_eq!(result["waits"], 100, "{result}");
        assert!(result["origin_load"].as_f64().unwrap() <= 1.6, "{result}");
    }
}

#[test]
fn links_foretell_pages_that_nobody_has_asked_for() {
    let log: String = (0..60)
        .map(|n| line(n * 10, n / 30, &format!("/{n}"), 100))
        .collect();
    let links: String = (0..60)
        .map(|n| format!("/{n}\thttps://site.example/{}\r\n", n + 1))
        .collect();
    let folder = Folder::with(&[("log", &log), ("links", &format!("from\tto\n{links}"))]);
    assert_eq!(folder.figure("log", "waits_removed"), 0.0);
    assert!(folder.figure("log --links links", "waits_removed") > 0.9);
}

#[test]
fn rotated_files_in_any_order_and_standard_input_give_the_same_result() {
    let log = tour(["/", "/logo.png", "/next"]);
    let lines: Vec<_> = log.split_inclusive('\n').collect();
    let (old, new) = (
        lines[..31].concat(),
        lines[31..].iter().rev().copied().collect::<String>(),
    );
    let folder = Folder::with(&[("log", &log), ("old", &old), ("new", &new), ("empty", "")]);
    let expected = folder.text("log --json");
    let (mut rotated, mut whole) = (folder.json("new empty old ./new"), folder.json("log"));
    assert_eq!(rotated["caveats"].take()[1], "empty has no requests.");
    whole["caveats"].take();
    assert_eq!(rotated, whole);
    let stdin = File::open(folder.0.path().join("log")).unwrap();
    let piped = folder.command("- --json").stdin(stdin).output().unwrap();
    assert_eq!(String::from_utf8(piped.stdout).unwrap(), expected);
}

#[test]
fn a_site_brings_its_predictor_rules_and_deny_list() {
    let config = "sites:
      - { name: a, hosts: [a.example], backends: ['http://127.0.0.1:1'] }
      - name: b
        backends: ['http://127.0.0.1:1']
        prefetch: { predictor: dps, deny: [/next] }
        rules: [{ path: '/*.png', cache: { enabled: false } }]";
    let folder = Folder::with(&[
        ("log", &tour(["/", "/logo.png", "/next"])),
        ("c.yaml", config),
    ]);
    let all = folder.json("log --config c.yaml --site b");
    assert_eq!(all["left_out"]["uncached"], 20);
    assert_eq!(all["results"][0]["predictor"], "dps");
    assert_eq!(all["results"][0]["prefetches"], 0);
    let unnamed = folder.run("log --config c.yaml");
    assert_eq!(unnamed.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&unnamed.stderr).contains("name one of: a, b"));
}

#[test]
fn the_report_stands_alone_and_keeps_log_text_as_text() {
    let log = tour(["/", "/logo.png", "/next"]);
    let log: String = log
        .lines()
        .map(|l| format!("<script>{}\n", &l[l.find(' ').unwrap()..]))
        .collect();
    let folder = Folder::with(&[("log", &log)]);
    folder.text("log --predictor blend,dps --report out.html");
    let page = fs::read_to_string(folder.0.path().join("out.html")).unwrap();
    assert_eq!(page.matches("<svg").count(), 3);
    assert!(page.matches("<circle").count() >= 22);
    assert!(page.contains("cache with grace"));
    assert!(page.contains("&lt;script&gt;") && page.contains("perfect foresight"));
    for absent in ["<script", "src=", "href=", "url(", "NaN"] {
        assert!(!page.contains(absent), "{absent}");
    }
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    let (log, posts) = (
        line(0, 1, "/", 1),
        line(0, 1, "/", 1).replace("GET", "POST"),
    );
    let files = [
        ("log", &*log),
        ("posts", &posts),
        ("prose", "hello\x1b[2J\n"),
        ("empty", ""),
        ("bz", "BZh91"),
    ];
    let folder = Folder::with(&files);
    for (args, code, cause) in [
        ("absent", 1, "cannot read absent"),
        (".", 1, "cannot read ."),
        (
            "log prose",
            1,
            "prose has no readable line; expected Common",
        ),
        ("empty", 1, "no requests in empty"),
        ("bz", 1, "bzcat"),
        ("posts", 1, "1 not GET"),
        ("log --links prose", 1, "a tab between them"),
        ("log --predictor magic", 2, "blend"),
        ("log --origin-load NaN", 2, "at least 1"),
        ("log --ttl 0s", 2, "above zero"),
        ("log --asset-ttl 0s", 2, "above zero"),
        ("log --warm 0", 2, "a quarter of one worker"),
        ("log --stale 5", 2, "`5s`"),
        ("log --cache-size 5", 2, "no unit"),
        ("log --report log", 2, "must end in .html"),
        ("log --report absent/r.html", 2, "no directory absent"),
    ] {
        let output = folder.run(args);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{args}: {message}");
        assert!(
            message.contains(cause) && !message.contains('\x1b'),
            "{args}: {message}"
        );
    }
}

#[test]
fn a_poller_is_left_out_and_named() {
    let polls: String = (0..130)
        .map(|n| line(n * 60, 9999, &format!("/?t={n}"), 9000))
        .collect();
    let folder = Folder::with(&[
        ("plain.log", &landings()),
        ("polled.log", &(landings() + &polls)),
    ]);
    let (plain, polled) = (folder.json("plain.log"), folder.json("polled.log"));
    assert_eq!(
        (&polled["pollers"], &polled["left_out"]["poller"]),
        (&json!(1), &json!(130))
    );
    assert_eq!(
        (&plain["pollers"], &plain["results"]),
        (&json!(0), &polled["results"])
    );
}

#[test]
fn logged_headers_decide_what_is_cached_and_for_how_long() {
    let request = |n: u32, uri: &str, cookie: &str, response: Value| {
        let request = json!({ "remote_ip": format!("192.0.2.{n}"), "method": "GET", "uri": uri, "headers": { "Cookie": [cookie] } });
        json!({ "ts": 1_740_000_000 + n * 600, "request": request, "status": 200, "resp_headers": response }).to_string() + "\n"
    };
    let mut log = request(
        0,
        "/a",
        "",
        json!({ "Cache-Control": ["private, no-store"] }),
    );
    log += &request(1, "/a", "", json!({ "Set-Cookie": ["sid=1"] }));
    log += &request(2, "/a", "sid=1", json!({}));
    log.extend((3..9).map(|n| {
        request(
            n,
            "/b?page=2",
            "_ga=1",
            json!({ "Cache-Control": ["max-age=86400"] }),
        )
    }));
    let json = Folder::with(&[("a.log", &log)]).json("a.log --ttl 1m");
    assert_eq!(
        [
            &json["left_out"]["unstorable"],
            &json["left_out"]["personal"],
            &json["requests"]
        ],
        [2, 1, 6]
    );
    assert_eq!(json["results"][0]["plain_waits"], 0);
}

#[test]
fn another_caches_hits_do_not_make_the_origin_quick() {
    let timed = |rest: &str| -> String {
        let time = |n: usize| if n < 40 { "0.120" } else { rest };
        let lines = landings();
        let lines = lines.lines().enumerate();
        lines
            .map(|(n, line)| format!("{line} rt={}\n", time(n)))
            .collect()
    };
    let folder = Folder::with(&[("hits", &timed("0.000")), ("misses", &timed("0.120"))]);
    assert_eq!(
        folder.json("hits")["results"],
        folder.json("misses")["results"]
    );
    let text = folder.text("hits");
    assert!(
        text.contains("takes 0.120 s") && text.contains("took no time"),
        "{text}"
    );
}

#[test]
fn the_terminal_the_report_and_the_json_give_the_same_caveats() {
    let folder = Folder::with(&[("a.log", &landings())]);
    let table = folder.text("a.log --report a.html");
    let report = fs::read_to_string(folder.0.path().join("a.html")).unwrap();
    let caveats: Vec<String> =
        serde_json::from_value(folder.json("a.log")["caveats"].take()).unwrap();
    for doubt in [
        "no user agent",
        "too little data",
        "every response counts as cacheable",
    ] {
        let caveat = caveats
            .iter()
            .find(|caveat| caveat.contains(doubt))
            .expect(doubt);
        assert!(
            table.contains(caveat) && report.contains(caveat),
            "{caveat}"
        );
    }
}

mod layouts;
mod odd_fields;
mod pollers;

use std::fs;
use std::path::Path;
use std::time::Duration;

use foldhash::HashSet;

use super::format::Parser;
use super::*;
use crate::coding::Coding;
use crate::target::Target;
use crate::time::Timestamp;

fn fixture(name: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/logs");
    fs::read_to_string(folder.join(name)).unwrap()
}

fn open(content: impl AsRef<[u8]>) -> anyhow::Result<Log> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, content).unwrap();
    Log::open(&[file.path().into()], &ProgressBar::hidden())
}

fn records(log: &Log) -> Vec<Record> {
    log.records().map(Result::unwrap).collect()
}

fn read(content: impl AsRef<[u8]>) -> Vec<Record> {
    records(&open(content).unwrap())
}

fn line(client: &str, target: &str, rest: &str) -> String {
    format!("{client} - - [01/Mar/2024:12:00:00 +0000] \"GET {target} HTTP/1.1\" 200 5 {rest}\n")
}

fn gzip(text: &[u8]) -> Vec<u8> {
    Coding::Gzip.encode(text.into()).unwrap()
}

/// Each with the fields that it has: host, referrer, agent, duration, size.
const FIXTURES: [(&str, &str); 16] = [
    ("apache-common.log", "s"),
    ("apache-vhost.log", "hras"),
    ("nginx.log", "ras"),
    ("nginx-extra.log", "rads"),
    ("nginx.jsonl", "hrads"),
    ("varnishncsa.log", "hras"),
    ("haproxy.log", "hrads"),
    ("caddy.jsonl", "hrads"),
    ("caddy-console.log", "hrads"),
    ("lighttpd.log", "hras"),
    ("traefik.log", "rads"),
    ("traefik.jsonl", "hrads"),
    ("iis.log", "rad"),
    ("cloudfront.log", "hrads"),
    ("aws-application.log", "hads"),
    ("aws-classic.log", "hads"),
];

/// nginx's lines, as system logs keep them.
const WRAPPED_FIXTURES: [(&str, &str); 4] = [
    ("journald.log", "ras"),
    ("journald.jsonl", "ras"),
    ("rsyslog.log", "ras"),
    ("rsyslog-rfc5424.log", "ras"),
];

/// The two moments at which the requests were sent, in seconds.
const RECORDED_AT: [u64; 2] = [1_797_827_860, 1_798_157_559];

#[test]
fn every_format_gives_the_same_requests() {
    for (name, fields) in FIXTURES.into_iter().chain(WRAPPED_FIXTURES) {
        let log = open(fixture(name)).unwrap();
        assert_eq!(log.summary.warnings(), [""; 0], "{name}");
        let records = records(&log);
        let requests = records
            .iter()
            .map(|r| format!("{} {} {}", r.method, r.target, r.status));
        let expected = [
            "GET / 200",
            "GET /s.css 200",
            "GET /docs/a.html 200",
            "GET /docs/a.html?page=2 200",
            "GET /caf%C3%A9.html 200",
            "GET /missing 404",
            "HEAD /docs/a.html 200",
            "GET /s.css 200",
        ];
        assert_eq!(requests.collect::<Vec<_>>(), expected, "{name}");
        let (first, second) = (&records[0], &records[1]);
        let seconds = first.at.since(Timestamp::default()).as_secs();
        assert!(
            RECORDED_AT.iter().any(|at| seconds.abs_diff(*at) <= 1),
            "{name}"
        );
        assert_eq!(first.visitor, records[3].visitor, "{name}");
        assert_ne!(first.visitor, records[5].visitor, "{name}");
        assert_eq!(first.referrer, None, "{name}");
        let found = [
            first.host == "site.example",
            second.referrer == Some("/".into()),
            first.user_agent == "Mozilla/5.0 (X11; Linux x86_64) Firefox/140.0",
            first
                .duration
                .is_some_and(|time| time < Duration::from_millis(30)),
            first.size.is_some_and(|bytes| bytes >= 23),
        ];
        let expected = ['h', 'r', 'a', 'd', 's'].map(|f| fields.contains(f));
        assert_eq!(found, expected, "{name}");
    }
}

#[test]
fn a_referrer_log_gives_steps_without_visitors() {
    let records = read(fixture("apache-referrer.log"));
    assert_eq!(records.len(), 8);
    assert_eq!(records[4].target.as_str(), "/caf%C3%A9.html");
    assert_eq!(records[0].referrer, None);
    assert_eq!(records[2].referrer, Some("/".into()));
    assert!(records.iter().all(|record| record.visitor.is_none()));
}

#[test]
fn the_encoding_and_compression_change_nothing() {
    let text = fixture("iis.log");
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let (head, tail) = text.as_bytes().split_at(400);
    let expected = format!("{:?}", read(&text));
    for bytes in [
        gzip(&utf16),
        utf16,
        windows.into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        [gzip(head), gzip(tail)].concat(),
        [&[0; 100], text.trim_end().as_bytes()].concat(),
    ] {
        assert_eq!(format!("{:?}", read(bytes)), expected);
    }
}

#[test]
fn bytes_that_are_not_utf8_stay_distinct() {
    let text = line("a", "/caf?", "") + &line("b", "/caf!", "");
    let latin1 = text.bytes().map(|byte| match byte {
        b'?' => 0xe9,
        b'!' => 0xe8,
        byte => byte,
    });
    let records = read(latin1.collect::<Vec<_>>());
    assert_eq!(records[0].target.as_str(), "/caf%E9");
    assert_eq!(records[1].target.as_str(), "/caf%E8");
}

#[test]
fn what_stands_before_the_time_is_a_host_a_client_and_a_user() {
    let visitor = read(line("2001:db8::", "/", ""))[0].visitor;
    for (head, host) in [
        ("2001:db8:: - Ann Lee", ""),
        ("2001:db8:: ident ann", ""),
        ("Site.example:443 2001:db8:: - -", "site.example"),
        ("site.example 443 2001:db8:: - -", "site.example"),
        ("site.example 2001:db8::, 10.0.0.1 - -", "site.example"),
        ("Mar  1 12:00:00 web nginx: 2001:db8:: - -", ""),
        ("web-1  | 2001:db8:: - -", ""),
    ] {
        let record = &read(format!(
            "{head} [01/Mar/2024:12:00:00 +0000] \"GET /a b\" 200 -"
        ))[0];
        assert_eq!((record.visitor, &*record.host), (visitor, host), "{head}");
        assert_eq!(record.target.as_str(), "/a%20b");
    }
}

#[test]
fn unreadable_lines_are_counted_and_the_first_few_shown() {
    let good = line("a", "/", "") + &line("b", "/", "");
    let (long, long_url) = ("x".repeat(1 << 20), line("a", &"/a".repeat(5000), ""));
    let bad_time = line("a", "/", "").replace("Mar", "Foo");
    let unknown = "?\n".repeat(7);
    let log = open(format!("{good}{long}\n{long_url}{bad_time}{unknown}{good}")).unwrap();
    assert_eq!((log.summary.records, log.summary.unreadable), (4, 10));
    let warnings = log.summary.warnings();
    assert_eq!(warnings.len(), 6);
    let causes = [
        "3: longer than",
        "4: its URL is longer",
        "5: no valid time",
        "6: not in a known",
    ];
    for (warning, cause) in warnings[1..].iter().zip(causes) {
        assert!(warning.contains(cause) && warning.len() < 300, "{warning}");
    }
}

#[test]
fn a_gzip_file_that_is_cut_short_keeps_its_whole_lines() {
    let text: String = (0..5000)
        .map(|n| line(&format!("c{n}"), &format!("/{n}"), ""))
        .collect();
    let packed = gzip(text.as_bytes());
    let log = open(&packed[..packed.len() / 2]).unwrap();
    assert!((2000..3000).contains(&log.summary.records));
    assert_eq!(log.summary.unreadable, 0);
    assert!(log.summary.warnings()[0].contains("cut short"));
}

#[test]
fn the_forwarded_address_counts_only_behind_a_load_balancer() {
    let visitors = |clients: [&str; 3], forwarded: [&str; 3]| {
        let lines =
            (0..3).map(|n| line(clients[n], "/", &format!(r#""-" "UA" "{}""#, forwarded[n])));
        let log = open(lines.collect::<String>()).unwrap();
        let mut visitors: Vec<_> = records(&log).iter().map(|record| record.visitor).collect();
        visitors.dedup();
        (visitors.len(), log.summary.warnings().concat())
    };
    let (count, warning) = visitors(["10.0.0.1"; 3], ["192.0.2.1, 10.0.0.9", "192.0.2.1", "::2"]);
    assert!(count == 2 && warning.contains("load balancer"), "{warning}");
    let (count, warning) = visitors(["10.0.0.1"; 3], ["-"; 3]);
    assert!(
        count == 1 && warning.contains("add X-Forwarded-For"),
        "{warning}"
    );
    let (count, _) = visitors(["10.0.0.1", "10.0.0.2", "10.0.0.1"], ["192.0.2.1"; 3]);
    assert_eq!(count, 1);
    let direct = visitors(["8.0.0.1", "8.0.0.1", "8.0.0.2"], ["-", "10.1.1.1", "-"]);
    assert_eq!(direct, (2, String::new()));
}

#[test]
fn the_site_is_the_referrer_that_the_log_confirms_however_rare() {
    let from = |client: &str, target, referrer: &str| {
        line(client, target, &format!("\"{referrer}\" \"UA\""))
    };
    let mut text = String::new();
    for client in ["a", "b", "c"] {
        text += &from(client, "/", "https://search.example/");
        text += &from(client, "/page", "https://search.example/");
        text += &from(client, "/logo.png", "https://forum.example/thread");
    }
    text += &from("a", "/next", "https://www.site.example/page");
    text += &from("d", "/next", "http://site.example/other#part");
    let referrers: Vec<_> = read(text).into_iter().filter_map(|r| r.referrer).collect();
    assert_eq!(referrers, ["/page", "/other"].map(Target::from));
}

#[test]
fn damaged_lines_never_panic_or_give_a_target_that_is_not_a_path() {
    let mut random = fastrand::Rng::with_seed(5);
    let noise: Vec<_> = "\"\\[]{}|:, \t/é#x-9\r".chars().collect();
    for (name, _) in FIXTURES {
        let mut parser = Parser::default();
        for text in fixture(name).lines() {
            parser.parse(text);
            for _ in (0..60).filter(|_| !text.starts_with('#')) {
                let mut chars: Vec<_> = text.chars().collect();
                let start = random.usize(..chars.len());
                let end = chars.len().min(start + random.usize(..30));
                chars.splice(start..end, random.choice(&noise).copied());
                let damaged = String::from_iter(chars);
                if let Some(Ok((_, line))) = parser.parse(&damaged)
                    && let Ok(Some(entry)) = record::Entry::new(&line, Timestamp::default())
                {
                    let printable = entry.target.bytes().all(|byte| byte.is_ascii_graphic());
                    assert!(entry.target.starts_with('/') && printable, "{damaged}");
                }
            }
        }
    }
}

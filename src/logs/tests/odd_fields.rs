//! Fields that could be taken for others. The lines are made up.

use std::io::Write;

use serde_json::json;

use super::*;

const BROWSER: &str = "Mozilla/5.0 Firefox/140.0";
const TIME: &str = "[01/Mar/2024:12:00:00 +0000]";

/// The first record, and the notes.
fn first(text: impl AsRef<[u8]>) -> (Record, String) {
    let log = open(text).unwrap();
    (records(&log).remove(0), log.summary.notes().collect())
}

fn with(fields: &str) -> (Record, String) {
    first(line(
        "192.0.2.1",
        "/?user=2",
        &format!("\"-\" \"{BROWSER}\" {fields}"),
    ))
}

#[test]
fn headers_in_a_combined_line_decide_what_is_shared() {
    let site = Site::default();
    for (fields, verdict, doubt) in [
        (r#""wordpress_logged_in_x=1""#, Err(LeftOut::Personal), ""),
        (r#""a=1; b=2""#, Err(LeftOut::Personal), ""),
        (r#""Bearer x""#, Err(LeftOut::Personal), ""),
        (
            r#"http_authorization="Bearer x""#,
            Err(LeftOut::Personal),
            "",
        ),
        (r#""id=1; Path=/; HttpOnly""#, Err(LeftOut::Unstorable), ""),
        (
            r#"sent_http_set_cookie="PHPSESSID=a""#,
            Err(LeftOut::Unstorable),
            "",
        ),
        (r#""user=2" "en;q=0.9" "max-age=60""#, Ok(()), ""),
        (r#""theme=dark""#, Ok(()), "may be a cookie"),
        (r#""no-cache""#, Ok(()), "request's or the response's"),
        (
            r#"cache_control="max-age=0""#,
            Ok(()),
            "request's or the response's",
        ),
    ] {
        let (mut record, notes) = with(fields);
        assert_eq!(Sieve::new(&site).sift(&mut record), verdict, "{fields}");
        assert!(
            notes.contains(doubt) && notes.is_empty() == doubt.is_empty(),
            "{fields}: {notes}"
        );
    }
}

#[test]
fn a_proxys_address_is_not_the_visitors() {
    let open_with = |head: &str| {
        let request = |n: u32| {
            let head = head
                .replace('V', &format!("192.0.2.{n}"))
                .replace('P', &format!("10.0.0.{}", n % 3));
            format!("{head} {TIME} \"GET /{n} HTTP/1.1\" 200 5\n")
        };
        open((0..60).map(request).collect::<String>()).unwrap()
    };
    let visitors = |head| {
        records(&open_with(head))
            .iter()
            .map(|r| r.visitor)
            .collect::<Vec<_>>()
    };
    for head in [
        "V P - -",
        "V (P) - -",
        "P (V) - -",
        "P - V",
        "V, 8.8.8.8 P - -",
        "V | - | - |",
    ] {
        assert_eq!(visitors(head), visitors("V - -"), "{head}");
    }
    for (head, doubt) in [
        ("P - -", "few private addresses"),
        ("8.8.8.8 V - -", "several addresses"),
    ] {
        assert!(
            open_with(head)
                .summary
                .notes()
                .any(|note| note.contains(doubt)),
            "{head}"
        );
    }
}

#[test]
fn an_agent_is_neither_invented_nor_lost() {
    for other in [
        "MISS",
        "hit",
        "0.120",
        "sid=1",
        "text/html",
        "TLSv1.3",
        "0123456789abcdef",
    ] {
        let (record, _) = first(line("192.0.2.1", "/", &format!("\"-\" \"{other}\"")));
        assert_eq!(record.user_agent, "");
    }
    for agent in ["node", "Pingdom.com_bot_version_1.4", BROWSER] {
        let (record, _) = first(format!(
            "192.0.2.1:5 [01/Mar/2024:12:00:00.398] a a/s 0/0/0/0/0 200 137 - - ---- 1/1/0/0/0 0/0 {{site.example|text/html,*/*|{agent}}} \"GET /a HTTP/1.1\""
        ));
        assert_eq!(
            (&*record.user_agent, &*record.host),
            (agent, "site.example")
        );
    }
}

#[test]
fn a_duration_is_told_from_other_numbers() {
    for (fields, millis, doubt) in [
        ("0.120 NG 6.4550 3.3941", Some(120), ""),
        ("0.1200", Some(120), ""),
        ("rt=0.120, cache=MISS", Some(120), ""),
        (r#"rt="0.120", cache="MISS""#, Some(120), ""),
        (r#"urt="0.060, - : 0.060""#, Some(120), ""),
        ("response_time=6", Some(6), "taken as milliseconds"),
        ("response_time=6.5", Some(6500), "taken as seconds"),
        ("NG 6.4550 -3.3941", None, "several numbers"),
        ("0.120 6.500", Some(6500), "several numbers"),
        ("rt=0,120", None, "could not be read"),
    ] {
        let (record, notes) = with(fields);
        assert_eq!(
            record.duration,
            millis.map(Duration::from_millis),
            "{fields}"
        );
        assert!(
            notes.contains(doubt) && notes.is_empty() == doubt.is_empty(),
            "{fields}: {notes}"
        );
    }
}

#[test]
fn the_status_is_told_from_the_numbers_around_it() {
    let found = |lines: &[&str]| {
        let whole = |fields: &&str| {
            format!(
                "192.0.2.1 - - {TIME} {} \"-\" \"UA\"\n",
                fields.replace('R', "\"GET / HTTP/1.1\"")
            )
        };
        let last = read(lines.iter().map(whole).collect::<String>())
            .pop()
            .unwrap();
        (last.status, last.size.unwrap())
    };
    for (lines, expected) in [
        (&["200 R 5120"][..], (200, 5120)),
        (&["200 R 512"], (200, 512)),
        (&["200 R 512", "200 R 404"], (200, 404)),
        (&["R 412 200 5120"], (200, 5120)),
        (&["R 612 200 5120", "R 404 200 5120"], (200, 5120)),
        (&["R - 200 5120"], (200, 5120)),
        (&["R - 200"], (0, 200)),
        (&["R 404 200 5120"], (404, 200)),
        (&["R 200 9000 5120", "R 410 200 5120"], (410, 200)),
        (&["200 R 502 5"], (502, 5)),
    ] {
        assert_eq!(found(lines), expected, "{lines:?}");
    }
}

#[test]
fn shippers_and_other_layouts_give_the_same_request() {
    let time = "2024-03-01T12:00:00Z";
    let plain = line("192.0.2.1", "/b", &format!("\"-\" \"{BROWSER}\""));
    let essentials =
        |(r, notes): (Record, String)| (r.at, r.visitor, r.target, r.status, r.user_agent, notes);
    for text in [
        plain.replace(TIME, time),
        plain.replace(TIME, "\"2024-03-01 13:00:00 +0100\""),
        plain.replace(TIME, "01/Mar/2024:12:00:00 +0000"),
        format!("{time} {}", plain.replace(TIME, "")),
        format!("192.0.2.1 | {TIME} | \"GET /b HTTP/1.1\" | 200 | 5 | \"-\" | \"{BROWSER}\""),
        json!({ "date": time, "status": "info", "host": "web1", "message": plain }).to_string(),
        json!({ "labels": { "app": "nginx" }, "line": plain, "timestamp": time }).to_string(),
        json!({ "@timestamp": "2025-01-01T00:00:00Z", "timestamp": time, "clientip": "192.0.2.1", "verb": "GET", "request": "/b", "response": "200", "agent": format!("\"{BROWSER}\"") }).to_string(),
        json!({ "time": 1_709_294_400_000_u64, "req": { "method": "GET", "url": "/b", "headers": { "user-agent": BROWSER }, "remoteAddress": "192.0.2.1" }, "res": { "statusCode": 200 }, "responseTime": 3, "msg": "request completed" }).to_string(),
    ] {
        assert_eq!(essentials(first(&text)), essentials(first(&plain)), "{text}");
    }
}

#[test]
fn an_archive_may_hold_other_files_beside_a_log() {
    let zipped = |texts: &[&str]| {
        let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
        for (name, text) in ["README", "log"].into_iter().zip(texts) {
            archive
                .start_file(name, zip::write::SimpleFileOptions::default())
                .unwrap();
            archive.write_all(text.as_bytes()).unwrap();
        }
        open(archive.finish().unwrap().into_inner())
    };
    let summary = zipped(&["hello", &line("a", "/", "")]).unwrap().summary;
    assert_eq!((summary.records, summary.unreadable), (1, 0));
    assert!(summary.warnings()[0].starts_with("README in "));
    assert!(zipped(&["hello"]).is_err());
}

#[test]
fn zstd_may_have_a_long_window() {
    let text = line("a", "/", "");
    // A frame with a window of 2 GiB, and one block that is stored as it is.
    let block = ((text.len() as u32) << 3 | 1).to_le_bytes();
    let frame = [b"\x28\xb5\x2f\xfd\x00\xa8", &block[..3], text.as_bytes()].concat();
    assert_eq!(read(frame).len(), 1);
}

//! Wrappers, extra fields and the formats of hosted services. The lines are made up, in those products' layouts.

use std::io::Write;

use serde_json::json;

use super::*;

const BROWSER: &str = "Mozilla/5.0 (X11; Linux x86_64) Firefox/140.0";

/// What a log says, without the tables that `Debug` would show.
fn essentials(text: impl AsRef<[u8]>) -> Vec<String> {
    let each = |r: Record| {
        format!(
            "{:?} {:?} {} {} {} {:?} {}",
            r.at, r.visitor, r.host, r.target, r.status, r.referrer, r.user_agent
        )
    };
    read(text).into_iter().map(each).collect()
}

#[test]
fn a_wrapper_changes_nothing() {
    let time = "2026-03-01T11:00:05.123456789Z";
    let wrappers: [&dyn Fn(&str) -> String; 15] = [
        &|line| format!("{time} {line}"),
        &|line| format!("{time} stdout F {line}"),
        &|line| format!("web-1  | {line}"),
        &|line| format!("\x1b[36mweb_1  |\x1b[0m {time} {line}"),
        &|line| format!("access.log.1:{line}"),
        &|line| format!("[  101.123456] web1.example.org nginx[812]: {line}"),
        &|line| format!("Mar  1 11:00:05 web1.example.org nginx {line}"),
        &|line| format!("{time} {{job=\"nginx\", host=\"web1\"}} {line}"),
        &|line| format!("[pod/web-5d9/nginx] {line}"),
        &|line| format!("Mar  1 11:00:05 web1 nginx[812]: {line}"),
        &|line| format!("{time} web1.example.org nginx: {line}"),
        &|line| format!("<190>1 {time} web1 nginx 812 - [meta a=\"b\"] {line}"),
        &|line| json!({ "log": format!("{line}\n"), "stream": "stdout", "time": time }).to_string(),
        &|line| json!({ "MESSAGE": line, "_PID": "812", "_HOSTNAME": "web1" }).to_string(),
        &|line| json!({ "MESSAGE": line.as_bytes() }).to_string(),
    ];
    for (name, _) in FIXTURES
        .iter()
        .filter(|(name, _)| !["iis.log", "cloudfront.log"].contains(name))
    {
        let text = fixture(name);
        for wrap in wrappers {
            let wrapped: String = text.lines().map(|line| wrap(line) + "\n").collect();
            assert_eq!(essentials(&wrapped), essentials(&text), "{wrapped}");
        }
    }
}

#[test]
fn an_extra_field_anywhere_keeps_the_others() {
    let fields = [
        "192.0.2.1",
        "-",
        "-",
        "[01/Mar/2024:12:00:00 +0000]",
        "\"GET /b HTTP/1.1\"",
        "200",
        "5",
        "\"https://site.example/a\"",
        &format!("\"{BROWSER}\""),
    ];
    let plain = &read(fields.join(" "))[0];
    for extra in [
        "0.120",
        "443",
        "TLSv1.3",
        "\"-\"",
        "HIT",
        "id=5f3a",
        "\"gzip, br\"",
        "site.example",
    ] {
        for place in 0..=fields.len() {
            let line = [&fields[..place], &[extra], &fields[place..]]
                .concat()
                .join(" ");
            let log = open(&line).unwrap_or_else(|error| panic!("{line}: {error}"));
            let record = &records(&log)[0];
            assert_eq!(
                (
                    record.visitor,
                    &record.target,
                    record.status,
                    &*record.user_agent
                ),
                (plain.visitor, &plain.target, 200, BROWSER),
                "{line}"
            );
        }
    }
}

#[test]
fn hosted_services_give_the_same_request() {
    let time = "2024-03-01T12:00:00.000Z";
    let lines = [
        format!(r#"[{time}] "GET /b HTTP/1.1" 200 - 0 512 120 118 "192.0.2.1" "{BROWSER}" "5f3a" "site.example" "10.0.0.5:80""#),
        format!(r#"[{time}] "GET /b HTTP/2" 200 - via_upstream - "-" 0 512 120 118 "-" "{BROWSER}" "5f3a" "site.example" "10.0.0.5:80" inbound|80|| 10.0.0.2:4000 10.0.0.2:80 192.0.2.1:5000 - default"#),
        format!(r#"[01/Mar/2024:12:00:00 +0000] MISS 200 200 - GET https site.example "/b" [Client 192.0.2.1] [Length 512] [Gzip 2.50] [Sent-to app] "{BROWSER}" "-""#),
        format!(r#"79a5 media [01/Mar/2024:12:00:00 +0000] 192.0.2.1 - 3E57 REST.GET.OBJECT b "GET /b HTTP/1.1" 200 - 512 512 7 6 "-" "{BROWSER}" - s9lz"#),
        format!(r#"site.example 192.0.2.1 [01/Mar/2024:12:00:00 +0000] GET "/b" HTTP/2.0 200 512 "-" "{BROWSER}""#),
        format!("192.0.2.1\t-\t-\t[01/Mar/2024:12:00:00 +0000]\t\"GET /b HTTP/1.1\"\t200\t512\t\"-\"\t\"{BROWSER}\""),
        format!("time:[01/Mar/2024:12:00:00 +0000]\thost:192.0.2.1\treq:GET /b HTTP/1.1\tstatus:200\tsize:512\tua:{BROWSER}"),
        json!({ "time": time, "host": "192.0.2.1", "method": "GET", "path": "/b", "code": 200.0, "size": 512, "agent": BROWSER }).to_string(),
        format!(r#"time={time} remote_addr=192.0.2.1 method=GET uri="/b" status=200 bytes=512 user_agent="{BROWSER}""#),
        format!("2024/03/01 12:00:00.000\tINFO\thttp.log.access\thandled request\t{}", json!({ "request": { "client_ip": "192.0.2.1", "method": "GET", "uri": "/b", "headers": { "User-Agent": [BROWSER] } }, "status": 200, "size": 512 })),
        json!({ "EdgeStartTimestamp": 1_709_294_400_000_000_000_u64, "ClientIP": "192.0.2.1", "ClientRequestMethod": "GET", "ClientRequestURI": "/b", "ClientRequestUserAgent": BROWSER, "EdgeResponseStatus": 200, "EdgeResponseBytes": 512 }).to_string(),
        json!({ "timestamp": time, "httpRequest": { "remoteIp": "192.0.2.1", "requestMethod": "GET", "requestUrl": "https://site.example/b", "userAgent": BROWSER, "status": 200, "responseSize": "512" } }).to_string(),
        json!({ "start_time": time, "x_forwarded_for": "192.0.2.1", "method": "GET", "path": "/b", "user_agent": BROWSER, "response_code": 200, "bytes_sent": 512 }).to_string(),
    ];
    let plain = &read(line("192.0.2.1", "/b", &format!("\"-\" \"{BROWSER}\"")))[0];
    for line in lines {
        let record = &read(&line)[0];
        assert_eq!(
            (
                record.at,
                record.target.as_str(),
                record.size,
                &*record.user_agent
            ),
            (plain.at, "/b", Some(512), BROWSER),
            "{line}"
        );
        assert!(record.visitor.is_some(), "{line}");
    }
    let heroku = &read(format!(
        r#"{time} heroku[router]: at=info method=GET path="/b?c=d e" host=site.example fwd="192.0.2.1" service=120ms status=200 bytes=512"#
    ))[0];
    assert_eq!(
        (heroku.at, &*heroku.host, heroku.duration),
        (plain.at, "site.example", Some(Duration::from_millis(120)))
    );
}

#[test]
fn a_line_that_a_container_runtime_split_is_joined() {
    let whole = line("192.0.2.1", "/b", &format!("\"-\" \"{BROWSER}\""));
    let (time, (start, end)) = ("2026-03-01T11:00:05Z", whole.split_at(whole.len() - 9));
    let split = format!("{time} stdout P {start}\n{time} stdout F {end}");
    assert_eq!(essentials(split.repeat(2)), essentials(whole.repeat(2)));
}

#[test]
fn a_duration_is_read_in_its_unit() {
    for (fields, is_guessed) in [
        ("0.800", false),
        ("0.800000", false),
        ("0.001 0.799 0.800", false),
        ("- 800.000 ms", false),
        ("800000us", false),
        ("rt=0.900 urt=\"0.800\" 7.000", false),
        ("response_time:0.8", false),
        ("duration=800.0", true),
        ("request_time=800000", true),
    ] {
        let log = open(line(
            "192.0.2.1",
            "/",
            &format!("\"-\" \"{BROWSER}\" {fields}"),
        ))
        .unwrap();
        let is_said = log.summary.notes().any(|note| note.contains("no unit"));
        assert_eq!(
            (records(&log)[0].duration, is_said),
            (Some(Duration::from_millis(800)), is_guessed),
            "{fields}"
        );
    }
}

#[test]
fn a_backends_address_is_not_the_visitors() {
    let request = |n| {
        line(
            &format!("192.0.2.{n}"),
            "/",
            &format!("\"-\" \"{BROWSER}\" 10.0.0.5"),
        )
    };
    let log = open((1..=3).map(request).collect::<String>()).unwrap();
    let visitors: HashSet<_> = records(&log).iter().map(|record| record.visitor).collect();
    assert_eq!((visitors.len(), log.summary.warnings()), (3, vec![]));
}

#[test]
fn a_json_list_is_refused_with_a_cure() {
    let error = open("[\n  {\n    \"status\": 200\n  }\n]\n").err().unwrap();
    assert!(error.to_string().contains("jq -c"), "{error}");
}

#[test]
fn zstd_and_zip_are_read() {
    let text = fixture("nginx.log");
    let (first, rest) = text.split_once('\n').unwrap();
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, bytes) in [
        ("logs/a.log", first.into()),
        ("__MACOSX/._a.log", vec![1, 2]),
        ("logs/b.log.gz", gzip(rest.as_bytes())),
    ] {
        archive
            .start_file(name, zip::write::SimpleFileOptions::default())
            .unwrap();
        archive.write_all(&bytes).unwrap();
    }
    for bytes in [
        zstd::encode_all(text.as_bytes(), 1).unwrap(),
        archive.finish().unwrap().into_inner(),
    ] {
        assert_eq!(essentials(bytes), essentials(&text));
    }
}

#[test]
fn the_sites_host_is_found_behind_a_cdn_and_the_doubt_is_said() {
    let request = |n: u8, target: &str, referrer: &str| {
        line(
            &format!("172.64.0.{n}"),
            target,
            &format!("\"{referrer}\" \"{BROWSER}\""),
        )
    };
    let log = open(
        [
            request(1, "/a", "-"),
            request(2, "/a.css", "https://site.example/a"),
            request(3, "/b", "https://site.example/a"),
        ]
        .concat(),
    )
    .unwrap();
    assert_eq!(log.summary.own_hosts, ["site.example"]);
    assert!(log.summary.notes().any(|note| note.contains("CDN")));
}

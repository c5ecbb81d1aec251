//! `foresail check`, through the real binary.
#![cfg(test)]

mod environment;
mod warnings;

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

/// Two lines, after which a case may add keys to the site or to the top level.
const SITE: &str = "sites:\n  - backends: [\"http://127.0.0.1:3000\"]\n";

fn command(file: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_foresail"));
    command.args(["check", "--config"]).arg(file);
    command
}

/// Checks `content`, with a few token files beside it.
fn check(content: impl AsRef<[u8]>) -> Output {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("token", "hunter2\r\n"),
        ("blank", " \n"),
        ("lines", "hunter2\nmore\n"),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let file = folder.path().join("foresail.yaml");
    fs::write(&file, content).unwrap();
    command(&file).output().unwrap()
}

/// The summary, less its first line, which names the file.
fn accepted(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    text.split_once(" is valid\n").unwrap().1.into()
}

fn refused(output: Output) -> String {
    assert_eq!(output.status.code(), Some(2), "{output:?}");
    assert!(output.stdout.is_empty());
    let text = String::from_utf8(output.stderr).unwrap();
    let message = text.strip_prefix("error: ").unwrap().trim_end();
    assert!(!message.contains(char::is_control), "{message:?}");
    assert!(!message.contains("hunter2"), "a secret is shown: {message}");
    assert!(message.len() < 600, "{message}");
    message.into()
}

/// Each row is `YAML | line: key | part of the cure`. The YAML follows `start`; `¶` breaks a line.
fn assert_refusals(start: &str, rows: &str) {
    for row in rows.trim().lines() {
        let [yaml, place, cure] = row.trim().split(" | ").collect::<Vec<_>>()[..] else {
            panic!("bad row: {row}");
        };
        let message = refused(check(format!("{start}{}\n", yaml.replace('¶', "\n"))));
        let (_, rest) = message
            .split_once(&format!("foresail.yaml:{place}: "))
            .unwrap_or_else(|| panic!("{row}\n{message}"));
        assert!(rest.contains(cure), "{row}\n{message}");
    }
}

#[test]
fn backends_alone_get_the_defaults() {
    assert_eq!(
        accepted(check(SITE)),
        "\
listen  127.0.0.1:8080
admin   127.0.0.1:9780
cache   256.0 MiB, objects up to 16.0 MiB
site    default
  hosts     any
  backends  http://127.0.0.1:3000
  cache     as the origin says
  prefetch  predictor blend, origin load up to 2× a plain cache's
  warm      off
"
    );
}

#[test]
fn every_form_of_a_value_is_read() {
    let summary = accepted(check(
        r#"
listen: [0, 0, localhost:81, { address: "[::1]:82" }]
admin: { listen: 0.0.0.0:83, token_file: token }
trusted_proxies: [10.0.0.0/8, 192.0.2.7, "::1"]
cache: { size: 1 MiB }
sites:
  - &first
    hosts: [Bücher.Example., "*.example.com", "[::1]"]
    backends: [http://a:1/, { url: "https://b", workers: 8 }]
    timeouts:
    cache: { default_ttl: 90s, ignore_params: n }
    prefetch: { predictor: dps, max_origin_load: 1.5, deny: "*.pdf" }
  - <<: *first
    hosts: other.example
    cache: { enabled: false }
    rules: [{ path: [/a/*, /b/**] }]
"#,
    ));
    for expected in [
        "listen  127.0.0.1:0, 127.0.0.1:0, 127.0.0.1:81, [::1]:82\n",
        "admin   0.0.0.0:83, with the token in /",
        "cache   1.0 MiB, objects up to 1.0 MiB\n",
        "site    xn--bcher-kva.example\n  hosts     xn--bcher-kva.example, *.example.com, [::1]\n",
        "else for 1m 30s\n  prefetch  predictor dps, origin load up to 1.5×",
        "site    other.example\n",
        "http://a:1, https://b (workers: 8)\n  cache     off\n  prefetch  off\n  warm      off\n  rules     1\n",
    ] {
        assert!(summary.contains(expected), "{expected}\n{summary}");
    }
    assert!(!summary.contains("hunter2"));
}

#[test]
fn the_sample_is_valid_with_and_without_its_commented_keys() {
    let sample = include_str!("../../conf/foresail.yaml");
    accepted(check(sample));
    let is_yaml = |text: &str| {
        let key = text.split_once(':').map_or("", |(key, _)| key);
        text.trim_start().starts_with("- ")
            || (!key.is_empty() && key.chars().all(|c| c.is_ascii_lowercase() || c == '_'))
    };
    let lines = sample.lines().map(|line| match line.split_once("# ") {
        Some((indent, text)) if is_yaml(text) => format!("{indent}{text}\n"),
        _ => format!("{line}\n"),
    });
    let summary = accepted(check(
        lines.collect::<String>().replace("admin.token", "token"),
    ));
    assert!(summary.contains("(workers: 8)") && summary.contains("rules     2"));
}

#[test]
fn every_shipped_configuration_is_valid() {
    let files = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("conf")).unwrap();
    let summaries = files
        .map(|file| file.unwrap().path())
        .filter(|path| path.extension().is_some_and(|kind| kind == "yaml"))
        .map(|path| command(&path).output().unwrap())
        .inspect(|output| assert!(output.stderr.is_empty(), "{output:?}"))
        .map(accepted);
    assert!(summaries.count() >= 5);
}

/// Learns each section's keys from the answer to an unknown one.
#[test]
fn every_key_is_documented() {
    let docs = include_str!("../../docs/configuration.md");
    let mut sections = vec![(String::new(), String::from("@"))];
    let mut found = 0;
    while let Some((prefix, yaml)) = sections.pop() {
        let message = refused(check(yaml.replace('@', "{ zzzz: 1 }")));
        let Some((_, keys)) = message.split_once("unknown key; the keys here are ") else {
            assert!(docs.contains(&format!("| `{prefix}` |")), "{prefix}");
            found += 1;
            continue;
        };
        for key in keys.split(", ") {
            let path = match prefix.as_str() {
                "" | "sites" => key.into(),
                "listen" | "listen[].tls" | "backends" | "rules" => format!("{prefix}[].{key}"),
                _ => format!("{prefix}.{key}"),
            };
            sections.push((path, yaml.replace('@', &format!("{{ {key}: @ }}"))));
        }
    }
    assert!(found > 30, "{found}");
}

#[test]
fn a_bad_top_level_key_gets_its_place_and_cure() {
    assert_refusals(
        SITE,
        r#"
        lisen: 80 | 3: lisen | did you mean `listen`?
        zzzz: 1 | 3: zzzz | the keys here are listen, admin
        listen: [] | 3: listen | needs from 1
        listen: ":80" | 3: listen | or 0.0.0.0:80 for every interface
        listen: 127.0.0.1 | 3: listen | needs a port
        listen: 70000 | 3: listen | from 0 to 65535
        listen: http://localhost:80 | 3: listen | is a URL
        listen:¶  - 80¶  - adress: 81 | 5: listen[1].adress | did you mean `address`?
        listen:¶  - 0.0.0.0:80¶  - 80 | 5: listen[1] | already covered by 0.0.0.0:80
        listen: 9780 | 3: listen[0] | share a port
        admin:¶  listen: 8080 | 4: admin.listen | share a port
        listen:¶  - 0.0.0.0:80¶  - "[::ffff:127.0.0.1]:80" | 5: listen[1] | already covered by 0.0.0.0:80
        admin:¶  listen: 0.0.0.0:9780 | 4: admin.listen | token_file
        admin:¶  token_file: absent | 4: admin.token_file | no such file
        admin: { token_file: blank } | 3: admin.token_file | is empty
        admin: { token_file: lines } | 3: admin.token_file | one line
        admin: { token_file: "" } | 3: admin.token_file | the path is empty
        admin: 9780 | 3: admin | expected keys
        threads: 0 | 3: threads | at least 1
        threads: two | 3: threads | a whole number
        threads: "2" | 3: threads | without quotes
        threads: 9999 | 3: threads | from 1 to 1024
        threads: 1¶threads: 2 | 4: threads | given twice
        trusted_proxies: [10.0.0.0/33] | 3: trusted_proxies[0] | such as 10.0.0.1
        shutdown_timeout: 0s | 3: shutdown_timeout | above zero
        cache: { size: 256 } | 3: cache.size | write `256MiB`
        cache: { size: 536870912 } | 3: cache.size | write `536870912B`
        cache: { size: -1MiB } | 3: cache.size | not a size
        cache: { size: 0B } | 3: cache.size | above zero
        cache: { size: 99999999999999PiB } | 3: cache.size | too large
        cache:¶  size: 1MiB¶  max_object_size: 16MiB | 5: cache.max_object_size | larger than `cache.size`
        cache: { waiting_room: 1 } | 3: cache.waiting_room | below 1
        cache: { max_waiting_room: 0.1 } | 3: cache.max_waiting_room | at least `cache.waiting_room`
        "#,
    );
}

#[test]
fn a_bad_site_key_gets_its_place_and_cure() {
    assert_refusals(
        &format!("{SITE}    "),
        r#"
        cache:¶      default_ttl: 300 | 4: sites[0].cache.default_ttl | write `300s`
        cache: { default_ttl: 5M } | 3: sites[0].cache.default_ttl | `m` for minutes
        cache: { default_ttl: 500y } | 3: sites[0].cache.default_ttl | 10 years
        cache: { default_ttl: soon } | 3: sites[0].cache.default_ttl | not a duration
        cache: { enabled: maybe } | 3: sites[0].cache.enabled | true or false
        cache: { ignore_cookies: "a, b" } | 3: sites[0].cache.ignore_cookies | write a list
        cache: { credential_headers: [X-*] } | 3: sites[0].cache.credential_headers[0] | in full
        timeouts: { read: 0s } | 3: sites[0].timeouts.read | above zero
        health_check: { path: healthz } | 3: sites[0].health_check.path | such as /healthz
        health_check: { path: "/a b" } | 3: sites[0].health_check.path | without spaces
        health_check: { interval: 0s } | 3: sites[0].health_check.interval | above zero
        health_check: { timeout: 0s } | 3: sites[0].health_check.timeout | above zero
        health_check: { failures: 0 } | 3: sites[0].health_check.failures | at least 1
        slow_start: 10 | 3: sites[0].slow_start | write `10s`
        queue: { size: 65537 } | 3: sites[0].queue.size | at most 65536
        queue: { timeout: 0s } | 3: sites[0].queue.timeout | above zero
        sticky_cookie: "a=b" | 3: sites[0].sticky_cookie | a cookie's name
        prefetch: { threshold: 1.5 } | 3: sites[0].prefetch.threshold | from 0 to 1
        prefetch: { threshold: .nan } | 3: sites[0].prefetch.threshold | from 0 to 1
        warm: { workers: 0 } | 3: sites[0].warm.workers | a quarter of one worker
        warm: { workers: .nan } | 3: sites[0].warm.workers | from 0.001 to 1024
        warm: { max_rate: -1 } | 3: sites[0].warm.max_rate | requests a second
        warm: { sitemap_interval: 0s } | 3: sites[0].warm.sitemap_interval | `sitemaps: []`
        warm: { sitemaps: [sitemap.xml] } | 3: sites[0].warm.sitemaps[0] | /sitemap.xml
        warm: { sitemap: /a.xml } | 3: sites[0].warm.sitemap | did you mean `sitemaps`?
        cache: { force_ttl: 5m } | 3: sites[0].cache.force_ttl | needs `session_cookies`
        rules: [{ path: /a, cache: { force_ttl: 5m } }] | 3: sites[0].rules[0].cache.force_ttl | needs `session_cookies`
        cache: { max_ttl: 0s } | 3: sites[0].cache.max_ttl | above zero
        cache: { session_cookies: "s*", key_cookies: sid } | 3: sites[0].cache.key_cookies | a session cookie
        cache: { session_cookies: "a*b" } | 3: sites[0].cache.session_cookies | not a name
        cache: { key_headers: Cookie } | 3: sites[0].cache.key_headers | use `key_cookies`
        cache: { ignore_vary: Cookie } | 3: sites[0].cache.ignore_vary | cannot be ignored
        cache: { ignore_vary: Authorization } | 3: sites[0].cache.ignore_vary | cannot be ignored
        cache: { ignore_vary: RSC } | 3: sites[0].cache.ignore_vary | cannot be ignored
        cache: { ignore_vary: ["*"] } | 3: sites[0].cache.ignore_vary[0] | not a header name
        paths: [api] | 3: sites[0].paths[0] | start it with /
        cache: { stale_while_revalidate: 60 } | 3: sites[0].cache.stale_while_revalidate | write `60s`
        cache: { stale_if_error: never } | 3: sites[0].cache.stale_if_error | not a duration
        hosts:¶      - a.test¶      - b.test:80 | 5: sites[0].hosts[1] | write `b.test`
        hosts: ["https://a.test"] | 3: sites[0].hosts[0] | the host alone
        hosts: ["*"] | 3: sites[0].hosts[0] | leave `hosts` out
        hosts: [a.*.test] | 3: sites[0].hosts[0] | not a host
        name: [a] | 3: sites[0].name | a single value
        prefetch: { predictor: pagernk } | 3: sites[0].prefetch.predictor | did you mean `pagerank`?
        prefetch: { max_origin_load: 0.9 } | 3: sites[0].prefetch.max_origin_load | at least 1
        prefetch: { max_origin_load: .inf } | 3: sites[0].prefetch.max_origin_load | finite
        prefetch: { max_origin_load: .nan } | 3: sites[0].prefetch.max_origin_load | finite
        prefetch: { max_origin_load: 2x } | 3: sites[0].prefetch.max_origin_load | a number
        prefetch: { dps: { order: 9 } } | 3: sites[0].prefetch.dps.order | from 1 to 8
        prefetch: { pagerank: { damping: 1 } } | 3: sites[0].prefetch.pagerank.damping | below 1
        prefetch: { pagerank: { cluster_size: 0 } } | 3: sites[0].prefetch.pagerank.cluster_size | at least 1
        prefetch: { deny: [/a, export/*] } | 3: sites[0].prefetch.deny[1] | start it with / or *
        rules: [{ path: "/?p=*" }] | 3: sites[0].rules[0].path | only the path
        rules: [{ path: [] }] | 3: sites[0].rules[0].path | needs a pattern
        rules: [{ cache: { enabled: false } }] | 3: sites[0].rules[0].path | required
        "#,
    );
}

#[test]
fn a_bad_backend_gets_its_place_and_cure() {
    assert_refusals(
        "sites:\n  - backends:\n    - http://a\n    - ",
        r#"
        localhost:3000 | 4: sites[0].backends[1] | `http://localhost:3000`
        3000 | 4: sites[0].backends[1] | no scheme
        ftp://b | 4: sites[0].backends[1] | http:// or https://
        http://b:81/blog | 4: sites[0].backends[1] | write `http://b:81`
        http://me:hunter2@b/x | 4: sites[0].backends[1] | credentials
        http://b:0 | 4: sites[0].backends[1] | port 0
        http://A:80/ | 4: sites[0].backends[1] | given twice
        http://localhost:8080 | 4: sites[0].backends[1] | Foresail itself
        url: b | 4: sites[0].backends[1].url | no scheme
        workers: 2 | 4: sites[0].backends[1].url | required
        url: http://b¶      workers: 0 | 5: sites[0].backends[1].workers | at least 1
        url: http://b¶      worker: 2 | 5: sites[0].backends[1].worker | did you mean `workers`?
        [http://b] | 4: sites[0].backends[1] | expected a URL
        unix:app.sock | 4: sites[0].backends[1] | unix:/
        { url: "http://b", weight: 0 } | 4: sites[0].backends[1].weight | at least 1
        { url: "http://b", http2: yes } | 4: sites[0].backends[1].http2 | true or false
        { url: "http://b", status_url: status } | 4: sites[0].backends[1].status_url | /server-status?auto
        { url: "http://b", status_url: "http://:hunter2@b/s" } | 4: sites[0].backends[1].status_url | without credentials
        { url: "http://b", ca_file: token } | 4: sites[0].backends[1].ca_file | only to an https://
        { url: "https://b", ca_file: token } | 4: sites[0].backends[1].ca_file | PEM form
        { url: "https://b", ca_file: absent } | 4: sites[0].backends[1].ca_file | absent
        { url: "http://b", server_name: b } | 4: sites[0].backends[1].server_name | only to an https://
        { url: "https://b", server_name: "b:443" } | 4: sites[0].backends[1].server_name | without scheme or port
        "#,
    );
}

#[test]
fn sites_must_exist_and_differ() {
    assert_refusals(
        "",
        "
        # nothing | 1: sites | there is no site
        threads: 1¶sites: [] | 2: sites | there is no site
        sites:¶- name: a | 2: sites[0].backends | needs a backend
        sites:¶- backends: http://a¶- backends: http://b | 3: sites[1].hosts | already serves any host
        ",
    );
    assert_refusals(
        "sites:\n- { name: a, hosts: a.test, backends: http://a }\n- backends: http://a\n  ",
        "
        name: a | 4: sites[1].name | already the name of sites[0]
        hosts: [b.test, A.test] | 4: sites[1].hosts[1] | already a host of sites[0]
        ",
    );
}

#[test]
fn bad_yaml_gets_its_line_and_cure() {
    assert_refusals(
        SITE,
        "
        cache:¶\tsize: 1MiB | 4 | a tab
        cache:¶  size:\u{a0}1MiB | 4 | type a plain space
        listen: [::1]:80 | 3 | in quotes
        trusted_proxies: [*.test] | 3 | in quotes
        ---¶threads: 1 | 4 | several YAML documents
        # \0¶threads: 1 | 3 | not UTF-8
        ",
    );
}

#[test]
fn echoed_text_is_short_and_cannot_drive_the_terminal() {
    assert_refusals(
        SITE,
        r#"
        listen: "\e[2J\n\u202e" | 3: listen | \u{1b}[2J\n\u{202e}
        "\e[2J": 1 | 3: \u{1b}[2J | unknown key
        admin: { token_file: "\e[2J" } | 3: admin.token_file | \u{1b}[2J
        "#,
    );
    let long = "é".repeat(5000);
    assert!(refused(check(format!("listen: {long}"))).contains("é…`"));
}

#[test]
fn files_from_other_editors_load_alike() {
    let text = format!("{SITE}    name: café\n");
    let expected = accepted(check(&text));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    for bytes in [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        marked.into_bytes(),
    ] {
        assert_eq!(accepted(check(bytes)), expected);
    }
    let latin1 = [SITE.as_bytes(), b"    name: caf\xe9\n"].concat();
    assert!(refused(check(latin1)).ends_with(":3: this is not UTF-8 text; save the file as UTF-8"));
}

#[test]
fn what_is_no_configuration_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let message = |path: &Path| refused(command(path).output().unwrap());
    assert!(message(folder.path()).contains("is a directory"));
    assert!(message(&folder.path().join("absent")).contains("absent: no such file"));
    assert!(refused(check("")).contains("there is no site"));
    assert!(refused(check("#".repeat(2 << 20))).contains("larger than 1.0 MiB"));
}

#[test]
fn files_that_expand_without_bound_are_refused() {
    let mut laughs = String::from("a0: &a0 [x]\n");
    for level in 1..12 {
        let items = format!("*a{}, ", level - 1).repeat(10);
        laughs += &format!("a{level}: &a{level} [{items}]\n");
    }
    let wide = format!(
        "a: &a {}\nb: [{}]",
        "x".repeat(500_000),
        "*a, ".repeat(40_000)
    );
    for text in [laughs, wide, "- ".repeat(10_000)] {
        let message = refused(check(text));
        assert!(message.contains("write the values out"), "{message}");
    }
}

#[test]
fn a_closed_standard_output_is_no_fault() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("conf/foresail.yaml");
    let output = command(&sample).stdout(writer).output().unwrap();
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
}

//! The fast path for plain requests gives the same answers as Pingora's path.

use crate::harness::*;

/// Without a range it changes no answer, but keeps a request off the fast path.
const DETOUR: &str = "If-Range: \"1\"\r\n";

#[rustfmt::skip]
const TARGETS: [&str; 12] = [
    "/page", "/page?utm_source=x", "/page?a", "/page#x", "/varied", "/style.css", "/empty", "/missing", "/private",
    "/ruled", "/off", "/p%61ge",
];
#[rustfmt::skip]
const FIELDS: [&str; 26] = [
    "Accept-Encoding: gzip", "accept-encoding: br;q=0.5, zstd", "Accept-Language: de", "Cookie: _ga=1", "Cookie: sid=A",
    "Authorization: Basic eA==", "X-Api-Key: k", "User-Agent: Googlebot", "Save-Data: on", "Sec-Fetch-Dest: iframe",
    "HX-Request: true", "X-Forwarded-Host: evil.test", "X-HTTP-Method-Override: HEAD", "Connection: keep-alive",
    "Connection: Accept-Language", "Cache-Control: max-stale", "Range: bytes=1-3", "X-Empty:", "Content-Length: 0",
    "Sec-Speculation-Tags: null", "If-None-Match: \"1\"", "If-None-Match: \"0\", W/\"1\"", "If-None-Match: \"0\"",
    "If-None-Match: *", "If-Modified-Since: Sat, 01 Jan 2000 00:00:00 GMT", "If-Modified-Since: Fri, 01 Jan 1999 00:00:00 GMT",
];

fn site() -> (Origin, Proxy) {
    let (origin, proxy) = start_with(
        "prefetch: { max_origin_load: 1 }, headers: { response: { set: { x-site: a }, remove: x-secret } }, rules: [\
         { path: /ruled, headers: { response: { remove: age, set: { cache-status: hidden } } } }, \
         { path: /off, cache: { enabled: false } }]",
    );
    origin.route("/*", |request| {
        let echoed = ["host", "x-forwarded-host", "hx-request"].map(|name| request.header(name));
        Reply::page(format!("{} {echoed:?} ", request.target).repeat(40))
            .header("etag", "\"1\"")
            .header("last-modified", "Sat, 01 Jan 2000 00:00:00 GMT")
            .header("x-secret", "s")
    });
    origin.route("/varied", |request| {
        Reply::page(request.header("accept-language")).header("vary", "Accept-Language")
    });
    origin.serve(
        "/style.css",
        Reply::file("text/css", "a {}")
            .cache_control("public, max-age=600")
            .chunked(),
    );
    origin.serve("/empty", Reply::page(""));
    origin.serve("/missing", Reply::status(404).cache_control("max-age=600"));
    origin.serve("/private", Reply::page("private").cache_control("private"));
    (origin, proxy)
}

fn generate(random: &mut fastrand::Rng) -> String {
    let method = if random.u8(..12) == 0 {
        "OPTIONS"
    } else {
        "GET"
    };
    let host = random
        .choice(["site.test", "site.test", "SITE.test", "other.test:80"])
        .unwrap();
    let fields: String = (0..random.usize(..3))
        .map(|_| format!("{}\r\n", random.choice(FIELDS).unwrap()))
        .collect();
    format!(
        "{method} {} HTTP/1.1\r\nHost: {host}\r\n{fields}",
        random.choice(TARGETS).unwrap()
    )
}

/// All of a response but the values that follow the clock.
fn essence(response: Response) -> (u16, Vec<(String, String)>, Vec<u8>) {
    let timeless = |(name, value): &(String, String)| {
        let name = name.to_lowercase();
        let value = if name == "date" || name == "age" {
            String::new()
        } else {
            value.clone()
        };
        (name, value)
    };
    let mut fields: Vec<_> = response.headers.0.iter().map(timeless).collect();
    fields.sort();
    (response.status, fields, response.body)
}

#[test]
fn generated_requests_get_the_same_answers_down_both_paths_however_they_are_split() {
    let ((_origin, proxy), mut random) = (site(), fastrand::Rng::with_seed(8));
    let (mut main, mut fast) = (
        Exchange::raw(proxy.address, ""),
        Exchange::raw(proxy.address, ""),
    );
    for round in 0..40 {
        let heads = [0; 4].map(|_| generate(&mut random));
        let taken = proxy.metric("quick_hits_total");
        // The first time round stores the copies, and the second makes their codings.
        let [_, _, expected] = [0; 3].map(|_| {
            heads.each_ref().map(|head| {
                let detour = if head.contains("\nRange") { "" } else { DETOUR };
                main.write(format!("{head}{detour}\r\n"));
                essence(main.finish())
            })
        });
        assert_eq!(proxy.metric("quick_hits_total"), taken);
        let pipelined = heads.each_ref().map(|head| format!("{head}\r\n")).concat();
        let splits = if round == 0 { 0..pipelined.len() } else { 0..2 };
        for split in splits {
            // Whole, then a byte at a time, and in the first round in two at every byte.
            match split {
                0 => fast.write(&pipelined),
                1 => pipelined
                    .as_bytes()
                    .chunks(1)
                    .for_each(|byte| fast.write(byte)),
                _ => [&pipelined[..split], &pipelined[split..]]
                    .into_iter()
                    .for_each(|part| fast.write(part)),
            }
            assert_eq!(
                [0; 4].map(|_| essence(fast.finish())),
                expected,
                "{pipelined}"
            );
        }
    }
    assert!(proxy.metric("quick_hits_total") > 100.0);
    assert!(
        proxy
            .metrics()
            .0
            .contains("\nforesail_quick_passes_total 0\n")
    );
}

#[test]
pub fn revalidations_and_link_hints_stay_on_the_fast_path() {
    let (origin, proxy) = start_with("hints: { link_preload: true }");
    origin.serve(
        "/",
        Reply::page("<link rel=stylesheet href=/a.css>")
            .header("etag", "\"1\"")
            .header("link", "</own>; rel=author"),
    );
    origin.serve("/a.css", Reply::file("text/css", ""));
    let links = "</own>; rel=author, </a.css>; rel=preload; as=style";
    eventually("it has its hints", || {
        proxy.get("/").header("link") == links
    });
    let before = proxy.metric("quick_hits_total");
    let [same, other] = ["\"1\"", "\"0\""].map(|tag| proxy.get_with("/", "if-none-match", tag));
    assert_eq!(
        [
            (same.status, same.body.len()),
            (other.status, other.body.len())
        ],
        [(304, 0), (200, 33)]
    );
    assert_eq!([same.header("link"), other.header("link")], [links; 2]);
    assert_eq!(proxy.metric("quick_hits_total"), before + 2.0);
}

#[test]
fn a_hit_that_is_never_read_is_given_up() {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "limits: {{ idle_timeout: 2s }}\nsites: [{{ backends: '{origin}' }}]"
    ));
    origin.serve(
        "/",
        Reply::file("video/mp4", "").then_repeat(noise(1 << 20), 15),
    );
    proxy.get("/");
    let _stalled = proxy.request("/").open();
    eventually("it is closed", || {
        proxy.metric("quick_hits_total") == 1.0 && proxy.metric("connections") == 0.0
    });
}

#[test]
fn a_large_body_is_the_same_from_its_file() {
    let ((origin, proxy), body) = (start(), noise(3 << 20));
    origin.serve("/", Reply::file("video/mp4", &body));
    proxy.get("/");
    let held = proxy.metric("cache_bytes");
    eventually("it has a file too", || {
        assert!(proxy.get("/").body == body);
        proxy.metric("cache_bytes") == held + body.len() as f64
    });
    let mut exchange = Exchange::raw(
        proxy.address,
        "GET / HTTP/1.1\r\nHost: site.test\r\n\r\n".repeat(2),
    );
    assert!(exchange.finish().body == body && exchange.finish().body == body);
}

#[test]
fn a_star_needs_no_tag_and_several_dates_are_no_condition() {
    let (origin, proxy) = start_with("");
    let date = "Sat, 01 Jan 2000 00:00:00 GMT";
    origin.serve("/", Reply::page("page").header("last-modified", date));
    proxy.get("/");
    let twice = format!(
        "GET / HTTP/1.1\r\nHost: {HOST}\r\n{0}{0}\r\n",
        format_args!("If-Modified-Since: {date}\r\n")
    );
    let answers = [
        proxy.get_with("/", "if-none-match", "*"),
        proxy.get_with("/", "if-modified-since", date),
        Exchange::raw(proxy.address, &twice).finish(),
    ];
    assert_eq!(answers.map(|answer| answer.status), [304, 304, 200]);
}

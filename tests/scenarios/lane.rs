//! The lane for plain requests gives the same answers as the main path.

use crate::harness::*;

/// Matches nothing, so it changes no answer, but keeps a request out of the lane.
const DETOUR: &str = "If-None-Match: \"no such copy\"\r\n";

#[rustfmt::skip]
const TARGETS: [&str; 12] = [
    "/page", "/page?utm_source=x", "/page?a", "/page#x", "/varied", "/style.css", "/empty", "/missing", "/private",
    "/ruled", "/off", "/p%61ge",
];
#[rustfmt::skip]
const FIELDS: [&str; 20] = [
    "Accept-Encoding: gzip", "accept-encoding: br;q=0.5, zstd", "Accept-Language: de", "Cookie: _ga=1", "Cookie: sid=A",
    "Authorization: Basic eA==", "X-Api-Key: k", "User-Agent: Googlebot", "Save-Data: on", "Sec-Fetch-Dest: iframe",
    "HX-Request: true", "X-Forwarded-Host: evil.test", "X-HTTP-Method-Override: HEAD", "Connection: keep-alive",
    "Connection: Accept-Language", "Cache-Control: max-stale", "Range: bytes=1-3", "X-Empty:", "Content-Length: 0",
    "Sec-Speculation-Tags: null",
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
    let (mut main, mut lane) = (
        Exchange::raw(proxy.address, ""),
        Exchange::raw(proxy.address, ""),
    );
    for round in 0..40 {
        let heads = [0; 4].map(|_| generate(&mut random));
        let taken = proxy.metric("quick_hits_total");
        // The first time round stores the copies, and the second makes their codings.
        let [_, _, expected] = [0; 3].map(|_| {
            heads.each_ref().map(|head| {
                main.write(format!("{head}{DETOUR}\r\n"));
                essence(main.finish())
            })
        });
        assert_eq!(proxy.metric("quick_hits_total"), taken);
        let pipelined = heads.each_ref().map(|head| format!("{head}\r\n")).concat();
        let splits = if round == 0 { 0..pipelined.len() } else { 0..2 };
        for split in splits {
            // Whole, then a byte at a time, and in the first round in two at every byte.
            match split {
                0 => lane.write(&pipelined),
                1 => pipelined
                    .as_bytes()
                    .chunks(1)
                    .for_each(|byte| lane.write(byte)),
                _ => [&pipelined[..split], &pipelined[split..]]
                    .into_iter()
                    .for_each(|part| lane.write(part)),
            }
            assert_eq!(
                [0; 4].map(|_| essence(lane.finish())),
                expected,
                "{pipelined}"
            );
        }
    }
    assert!(proxy.metric("quick_hits_total") > 100.0);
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

/// Enough requests in flight for passages to be used, until the gate opens.
fn crowd(origin: &Origin, proxy: &Proxy, gate: &Gate) -> Vec<Exchange> {
    origin.serve("/held", Reply::page("").held_by(gate));
    let held = (0..20).map(|_| proxy.request("/held").method("POST").open());
    let held = held.collect();
    eventually("all are held", || origin.count("/held") == 20);
    held
}

/// Does not wait for the crowd to end.
fn get(proxy: &Proxy, target: &str) -> Response {
    proxy.request(target).open().finish()
}

/// Any request that reaches the origin renews the crowd.
fn stir(proxy: &Proxy) {
    proxy.request("/stir").method("POST").open().finish();
}

#[test]
fn whatever_the_origin_answers_a_passage_gives_what_the_main_path_gives() {
    let ((origin, proxy), gate) = (site(), Gate::default());
    let _crowd = crowd(&origin, &proxy, &gate);
    let private = || Reply::page("private").cache_control("private");
    let raw = |rest| {
        Reply::raw(&format!(
            "HTTP/1.1 200 OK\r\nCache-Control: no-store\r\n{rest}"
        ))
    };
    let replies = [
        private(),
        private().chunked(),
        private().then(noise(300_000)),
        private().then(noise(300_000)).chunked(),
        private()
            .header("set-cookie", "a=b")
            .header("x-secret", "s"),
        private().header("connection", "x-hop").header("x-hop", "1"),
        private().header("date", "Tue, 15 Nov 1994 08:12:31 GMT"),
        private().header("content-encoding", "gzip"),
        private().preceded_by("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"),
        private().then_hang_up().then("lost"),
        private().chunked().then_hang_up(),
        Reply::page("").cache_control("no-store"),
        Reply::page("").cache_control("no-store").chunked(),
        Reply::status(204),
        Reply::status(304),
        Reply::status(302).header("location", "/page"),
        Reply::status(500),
        Reply::status(101).header("upgrade", "websocket"),
        Reply::dropped(),
        Reply::raw("nonsense\r\n\r\n"),
        Reply::raw("HTTP/1.0 200 Fine\r\n\r\nuntil the end"),
        raw("Connection: close\r\n\r\nuntil the end"),
        raw("Content-Length: 1\r\nContent-Length: 2\r\n\r\nab"),
        raw("Content-Length: 1\r\n\r\nab"),
        raw("Content-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n"),
        raw("Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nX-Trailer: 1\r\n\r\n"),
        raw("Transfer-Encoding: gzip, chunked\r\n\r\n1\r\na\r\n0\r\n\r\n"),
    ];
    let mut random = fastrand::Rng::with_seed(9);
    for (number, reply) in replies.iter().enumerate() {
        let uncacheable = format!("/uncacheable/{number}");
        origin.serve(&uncacheable, private());
        get(&proxy, &uncacheable);
        let personal = "Cookie: sid=A\r\nSec-Fetch-Dest: document\r\n";
        for (target, field) in [(&*uncacheable, ""), ("/off", ""), ("/mine", personal)] {
            origin.serve(target, reply.clone());
            let extra = random.choice(FIELDS).filter(|_| random.bool());
            let extra = extra
                .map(|field| format!("{field}\r\n"))
                .unwrap_or_default();
            // `TE` goes no further than the proxy, and keeps a request out of the lane.
            let [main, lane] = ["TE: trailers\r\n", ""].map(|detour| {
                stir(&proxy);
                let head =
                    format!("GET {target} HTTP/1.1\r\nHost: {HOST}\r\n{field}{extra}{detour}\r\n");
                let mut exchange = Exchange::raw(proxy.address, head);
                let mut answers = vec![exchange.try_finish().ok().map(essence)];
                if matches!(answers[0], Some((103, ..))) {
                    answers.push(exchange.try_finish().ok().map(essence));
                }
                let asked = origin.last(target).headers.0.into_iter();
                let mut asked: Vec<_> = asked
                    .map(|(name, value)| (name.to_lowercase(), value))
                    .collect();
                asked.sort();
                (answers, asked)
            });
            assert!(
                lane == main,
                "reply {number} to {target} {extra}\n{lane:?}\n{main:?}"
            );
        }
    }
    assert!(proxy.metric("quick_passes_total") >= replies.len() as f64);
}

#[test]
fn a_passage_streams_keeps_pipelined_requests_in_order_and_ends_when_its_visitor_leaves() {
    let ((origin, proxy), gate, rest) = (site(), Gate::default(), Gate::default());
    let _crowd = crowd(&origin, &proxy, &gate);
    origin.serve(
        "/off",
        Reply::page("first").then_wait(&rest).then("last").chunked(),
    );
    get(&proxy, "/page");
    let text = |target| format!("GET {target} HTTP/1.1\r\nHost: {HOST}\r\n\r\n");
    let begun = |requests: String| {
        let (passes, mut exchange) = (proxy.metric("quick_passes_total"), None);
        eventually("it takes a passage", || {
            stir(&proxy);
            exchange
                .insert(Exchange::raw(proxy.address, &requests))
                .read_until("first");
            proxy.metric("quick_passes_total") > passes
        });
        exchange.unwrap()
    };
    drop(begun(text("/off")));
    proxy.settle_at(20, 0);
    let mut exchange = begun([text("/off"), text("/page"), text("/off")].concat());
    rest.open();
    assert_eq!(exchange.finish().text(), "firstlast");
    assert!(exchange.finish().is_hit());
    assert_eq!(exchange.finish().text(), "firstlast");
}

#[test]
fn a_page_that_turns_cacheable_in_a_passage_is_stored_by_the_next_request() {
    let ((origin, proxy), gate) = (site(), Gate::default());
    let _crowd = crowd(&origin, &proxy, &gate);
    get(&proxy, "/private");
    origin.serve("/private", Reply::page("public"));
    stir(&proxy);
    let answers = [0; 3].map(|_| get(&proxy, "/private"));
    assert!(answers[2].is_hit() && answers.iter().all(|answer| answer.text() == "public"));
}

#[test]
fn a_backend_with_stated_workers_gets_no_second_set_of_connections() {
    let (origin, gate) = (Origin::start(), Gate::default());
    let proxy = Proxy::start(&format!(
        "sites: [{{ backends: [{{ url: '{origin}', workers: 30 }}], cache: {{ enabled: false }} }}]"
    ));
    let _crowd = crowd(&origin, &proxy, &gate);
    stir(&proxy);
    assert_eq!(get(&proxy, "/").status, 404);
    assert_eq!(proxy.metric("quick_passes_total"), 0.0);
}

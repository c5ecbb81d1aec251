//! Under any mix of settings, what belongs to one visitor reaches no other.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::*;

const SETTINGS: [&str; 7] = [
    "default_ttl: 5m",
    "max_ttl: 1h",
    "key_cookies: [currency]",
    "key_headers: [X-Country]",
    "ignore_vary: [User-Agent, Accept-Language]",
    "stale_while_revalidate: 1h",
    "session_cookies: [sid]",
];
const CONTROLS: [&str; 6] = [
    "",
    "max-age=600",
    "public, s-maxage=600",
    "private",
    "no-store",
    "max-age=0",
];
const TYPES: [&str; 3] = ["text/html", "application/json", "image/png"];
/// The response sets nothing, a session, a token that it also shows, or a cookie that it does not.
const COOKIES: [&str; 4] = ["", "sid", "token", "seen"];

fn some_settings(random: &mut fastrand::Rng) -> String {
    let mut keys: Vec<_> = SETTINGS
        .into_iter()
        .filter(|_| random.u8(..3) > 0)
        .collect();
    if keys.contains(&"session_cookies: [sid]") && random.u8(..3) > 0 {
        keys.push("force_ttl: 5m");
    }
    keys.join(", ")
}

/// A path is `/RULE/CONTROL/TYPE/COOKIE`. A body names its fetch, and whatever the request carried.
fn serve(origin: &Origin) {
    let fetches = AtomicU32::new(0);
    origin.route("/*", move |request| {
        let parts: Vec<usize> = request
            .target
            .split('/')
            .filter_map(|part| part.parse().ok())
            .collect();
        let [_, control, kind, cookie] = parts[..] else {
            return Reply::status(404);
        };
        let fetch = format!("fetch-{:06}", fetches.fetch_add(1, Relaxed));
        let carried =
            ["cookie", "authorization", "x-api-key", "x-country"].map(|name| request.header(name));
        let shown = if COOKIES[cookie] == "seen" {
            "hidden"
        } else {
            ""
        };
        let body = format!(
            "{fetch} {} <a href='/0/{control}/0/0'>Next</a>",
            carried.join(" ")
        );
        let reply = Reply::file(TYPES[kind], body).cache_control(CONTROLS[control]);
        let reply = reply.header("vary", ["", "Cookie", "User-Agent"][(control + cookie) % 3]);
        match COOKIES[cookie] {
            "" => reply,
            name => reply.setting(&format!("{name}={shown}{fetch}")),
        }
    });
}

#[test]
fn no_response_to_or_with_a_session_reaches_anyone_else() {
    let (mut random, mut hits) = (fastrand::Rng::with_seed(5), 0);
    for _ in 0..12 {
        let (cache, ruled) = (some_settings(&mut random), some_settings(&mut random));
        let (origin, proxy) = start_with(&format!(
            "cache: {{ {cache} }}, rules: [{{ path: '/1/*', cache: {{ {ruled} }} }}]"
        ));
        serve(&origin);
        for _ in 0..12 {
            let parts =
                [2, CONTROLS.len(), TYPES.len(), COOKIES.len()].map(|count| random.usize(..count));
            let [rule, control, kind, cookie] = parts;
            let target = format!("/{rule}/{control}/{kind}/{cookie}");
            // The safety rules share an asset, or data with `Authorization`, that says so itself.
            let is_shared = CONTROLS[control].starts_with("public") && kind > 0;
            let may_outlive_cookie = kind == 2 && CONTROLS[control].contains("age");
            let mut exchanges = Vec::new();
            for visitor in 0..8 {
                let own = format!("secret-{visitor}");
                let (header, value) = match random.u8(..8) {
                    0 => ("cookie", format!("sid={own}")),
                    1 => ("cookie", format!("currency=EUR; sid={own}; _ga=1")),
                    2 => ("authorization", own.clone()),
                    3 => ("x-api-key", own.clone()),
                    4 => ("cookie", format!("token=private-{visitor}")),
                    5 => ("cookie", "currency=EUR".into()),
                    6 => ("x-country", "DE".into()),
                    _ => ("accept-language", "de".into()),
                };
                let mut exchange = proxy
                    .request(&target)
                    .visitor(visitor)
                    .header(header, &value)
                    .open();
                let early = random.bool().then(|| exchange.finish());
                exchanges.push((visitor, exchange, early));
            }
            let mut fetches = Vec::new();
            for (visitor, mut exchange, early) in exchanges {
                let response = early.unwrap_or_else(|| exchange.finish());
                let (body, case) = (
                    response.text(),
                    format!("{target} under {cache} and {ruled}"),
                );
                let is_anothers =
                    |mark: &str| body.contains(mark) && !body.contains(&format!("{mark}{visitor}"));
                assert!(
                    is_shared || !(is_anothers("secret-") || is_anothers("private-")),
                    "{case}: {body}"
                );
                let has_cookie = !response.header("set-cookie").is_empty();
                assert!(!(response.is_hit() && has_cookie), "{case}");
                let is_own = matches!(COOKIES[cookie], "sid" | "token") && !may_outlive_cookie;
                assert!(!is_own || !fetches.contains(&body), "{case}: {body}");
                fetches.push(body);
                hits += u32::from(response.is_hit());
            }
        }
    }
    assert!(hits > 50, "{hits}");
}

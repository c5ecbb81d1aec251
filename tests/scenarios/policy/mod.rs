//! The operator's own cache policy: whose cookies matter, what is forced, and what selects a copy.

mod forced;
mod keyed;
mod sessions;
mod sharing;

use crate::harness::*;

/// A site with these keys under `cache`, whose home page links to `/a`, `/b` and `/form`. Only
/// visitors cause fetches.
fn site(cache: &str) -> (Origin, Proxy) {
    site_with(cache, "")
}

fn site_with(cache: &str, more: &str) -> (Origin, Proxy) {
    let (origin, proxy) = start_with(&format!(
        "prefetch: {{ enabled: false }}, cache: {{ {cache} }}, {more}"
    ));
    origin.serve(
        "/",
        Reply::page("<a href=/a>A</a><a href=/b>B</a><a href=/form>Form</a>"),
    );
    proxy.get("/");
    (origin, proxy)
}

/// Has the origin answer with a page that shows one of the request's headers.
fn echo(origin: &Origin, pattern: &str, header: &'static str) {
    origin.route(pattern, move |request| Reply::page(request.header(header)));
}

//! The status page, served as one response. It holds no data: its script fetches that from the API.

use axum::response::{Html, IntoResponse};
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, X_CONTENT_TYPE_OPTIONS};

use crate::secret::random_key;

const SCRIPT: &str = concat!(
    include_str!("elements.js"),
    include_str!("figures.js"),
    include_str!("chart.js"),
    include_str!("graph.js"),
    include_str!("explain.js"),
    include_str!("main.js"),
);

pub async fn page() -> impl IntoResponse {
    let (high, low) = random_key();
    let nonce = format!("{high:016x}{low:016x}");
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; \
         connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'; require-trusted-types-for 'script'"
    );
    let html = format!(
        include_str!("page.html"),
        nonce = nonce,
        style = include_str!("style.css"),
        script = SCRIPT,
    );
    let fixed = [
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    ([(CONTENT_SECURITY_POLICY, policy)], fixed, Html(html))
}

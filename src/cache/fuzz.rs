//! Fuzzes cache directives, and the other fields that decide whether and how long a response is kept.

use std::time::{Duration, SystemTime};

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderValue, StatusCode};

use super::tags::tags;
use super::{Audience, Exchange, Policy, RequestDirectives, Timing, answers, stable_id};
use crate::config::Site;
use crate::fields::members;
use crate::fuzz::{fields, halves, key};
use crate::time::Timestamp;

/// The input is a response's header fields, an empty line, and a request's.
pub fn directives(data: &[u8]) {
    let (response, request) = halves(data);
    let (response, request) = (fields(response), fields(request));
    let key = key("/", &request);
    let audience = Audience::of(&request, &Default::default());
    answers(&key, Some(&request), &response, &request);
    assert!(tags(&response).count() <= data.len());
    let received = Timestamp::default() + Duration::from_secs(1_800_000_000);
    let timing = Timing {
        received,
        date: SystemTime::from(received),
        origin_time: Duration::ZERO,
        initial_age: Duration::ZERO,
        lifetime: Duration::ZERO,
    };
    let Some(policy) = judge(StatusCode::OK, &response, timing) else {
        return;
    };
    stable_id(&key, &request, audience, policy.vary.names());
    policy.freshness.usability(
        policy.freshness.fresh_until(),
        &RequestDirectives::of(&request),
    );
    if response.contains_key("cdn-cache-control") {
        return;
    }
    let mut lines: Vec<_> = response.get_all(CACHE_CONTROL).iter().cloned().collect();
    if !lines.iter().any(|line| line.as_bytes().contains(&b'"')) {
        assert!(
            !members(&response, CACHE_CONTROL)
                .any(|member| member.eq_ignore_ascii_case(b"private")),
            "a private response is stored"
        );
    }
    let with_lines = |lines: &[HeaderValue]| {
        let mut response = response.clone();
        response.remove(CACHE_CONTROL);
        lines
            .iter()
            .for_each(|line| _ = response.append(CACHE_CONTROL, line.clone()));
        judge(StatusCode::OK, &response, timing).map(|policy| policy.freshness)
    };
    lines.reverse();
    assert_eq!(
        with_lines(&lines),
        Some(policy.freshness),
        "the order of the lines matters"
    );
    lines.push(HeaderValue::from_static("private"));
    assert_eq!(with_lines(&lines), None, "an earlier line hides `private`");
}

/// What a site with default settings makes of an anonymous visitor's response.
pub fn judge(status: StatusCode, response: &HeaderMap, timing: Timing) -> Option<Policy> {
    let site = Site::default();
    let exchange = Exchange {
        received: timing.received,
        date: timing.date,
        origin_time: timing.origin_time,
        surrogate_control: true,
        ..Exchange::now(
            &site,
            &site.settings_for("/"),
            Audience::Anonymous,
            u64::MAX,
            || false,
        )
    };
    Policy::of(status, response, &exchange).ok()
}

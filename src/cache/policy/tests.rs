use super::*;
use crate::fields::headers;

const NOON: &str = "Mon, 01 Jan 2024 12:00:00 GMT";

fn judge(
    status: u16,
    fields: &[(&'static str, &str)],
    audience: Audience,
    default_ttl: Option<u64>,
) -> Result<u64, Unstorable> {
    let exchange = Exchange {
        audience,
        lifetimes: Lifetimes {
            default: default_ttl.map(Duration::from_secs),
            ..Lifetimes::default()
        },
        keying: Keying::default(),
        max_size: 1000,
        max_in_memory: 1000,
        compress: true,
        surrogate_control: default_ttl.is_some(),
        received: Timestamp::default(),
        date: httpdate::parse_http_date(NOON).unwrap(),
        origin_time: Duration::ZERO,
    };
    let policy = Policy::of(
        StatusCode::from_u16(status).unwrap(),
        &headers(fields),
        &exchange,
    )?;
    Ok(policy.freshness.span().as_secs())
}

fn anonymous(fields: &[(&'static str, &str)]) -> Result<u64, Unstorable> {
    judge(200, fields, Audience::Anonymous, None)
}

#[test]
fn lifetimes_come_from_the_most_specific_source_less_the_age() {
    let expires = ("expires", "Mon, 01 Jan 2024 12:05:00 GMT");
    let modified = ("last-modified", "Mon, 01 Jan 2024 11:00:00 GMT");
    let minute = ("cache-control", "max-age=60");
    assert_eq!(
        anonymous(&[("cache-control", "max-age=60, s-maxage=90"), expires]),
        Ok(90)
    );
    assert_eq!(anonymous(&[minute, expires]), Ok(60));
    assert_eq!(anonymous(&[minute, ("age", "25")]), Ok(35));
    assert_eq!(
        anonymous(&[minute, ("date", "Mon, 01 Jan 2024 11:59:50 GMT")]),
        Ok(50)
    );
    assert_eq!(anonymous(&[expires, modified]), Ok(300));
    assert_eq!(anonymous(&[modified]), Ok(360));
    assert_eq!(judge(200, &[modified], Audience::Anonymous, Some(5)), Ok(5));
    assert_eq!(anonymous(&[]), Err(Unstorable::NoFreshness));
}

#[test]
fn default_ttl_never_overrules_the_origin() {
    let with_default = |status, fields: &[_]| judge(status, fields, Audience::Anonymous, Some(300));
    assert_eq!(
        with_default(200, &[("expires", "0")]),
        Err(Unstorable::Expired)
    );
    assert_eq!(
        with_default(200, &[("pragma", "no-cache")]),
        Err(Unstorable::Expired)
    );
    assert_eq!(
        with_default(200, &[("cache-control", "max-age=x")]),
        Err(Unstorable::Expired)
    );
    assert_eq!(
        with_default(200, &[("cache-control", "no-cache"), ("etag", "\"a\"")]),
        Ok(0)
    );
    assert_eq!(
        with_default(200, &[("cache-control", "no-store")]),
        Err(Unstorable::NoStore)
    );
    assert_eq!(
        with_default(200, &[("cache-control", "private")]),
        Err(Unstorable::Private)
    );
    assert_eq!(with_default(302, &[]), Err(Unstorable::Status));
    assert_eq!(with_default(500, &[]), Err(Unstorable::Status));
    assert_eq!(
        with_default(429, &[("cache-control", "max-age=9")]),
        Err(Unstorable::Status)
    );
}

#[test]
fn cookies_and_personal_requests_leave_only_public_assets() {
    let (png, html) = (("content-type", "image/png"), ("content-type", "text/html"));
    let (public, cookie) = (
        ("cache-control", "public, max-age=60"),
        ("set-cookie", "s=A"),
    );
    let personal = |fields: &[_]| {
        judge(
            200,
            fields,
            Audience::Personal { authorized: false },
            Some(9),
        )
    };
    assert_eq!(
        anonymous(&[html, public, cookie]),
        Err(Unstorable::SetsCookie)
    );
    assert_eq!(anonymous(&[png, public, cookie]), Ok(60));
    assert_eq!(
        judge(200, &[png, cookie], Audience::Anonymous, Some(9)),
        Err(Unstorable::SetsCookie)
    );
    assert_eq!(personal(&[html, public]), Err(Unstorable::Personal));
    assert_eq!(
        personal(&[png, ("cache-control", "max-age=60")]),
        Err(Unstorable::Personal)
    );
    assert_eq!(personal(&[png, public]), Ok(60));
    assert_eq!(
        judge(200, &[png, public], Audience::Authorized, None),
        Ok(60)
    );
    assert_eq!(
        judge(200, &[html], Audience::Authorized, Some(9)),
        Err(Unstorable::Personal)
    );
}

#[test]
fn a_valid_cdn_cache_control_overrules_cache_control_and_expires() {
    let cdn = |value| {
        anonymous(&[
            ("cdn-cache-control", value),
            ("cache-control", "max-age=60"),
            ("expires", "0"),
        ])
    };
    assert_eq!(cdn("max-age=600, other=(a b)"), Ok(600));
    assert_eq!(cdn("no-store"), Err(Unstorable::NoStore));
    assert_eq!(cdn("private, max-age=600"), Err(Unstorable::Private));
    assert_eq!(cdn("public"), Err(Unstorable::NoFreshness));
    for invalid in ["", "max-age=\"600\"", "max-age=600, &&", "MAX-AGE=600"] {
        assert_eq!(cdn(invalid), Ok(60), "{invalid}");
    }
}

#[test]
fn a_page_that_was_fetched_with_a_password_is_never_shared() {
    for kind in [
        "text/html",
        "Text/HTML; charset=utf-8",
        "application/xhtml+xml",
        "",
    ] {
        let fields = [
            ("content-type", kind),
            ("cache-control", "public, s-maxage=60"),
        ];
        assert_eq!(
            judge(200, &fields, Audience::Authorized, None),
            Err(Unstorable::Personal),
            "{kind}"
        );
    }
}

#[test]
fn the_strictest_of_repeated_directives_holds() {
    for (lines, expected) in [
        (&["max-age=0", "max-age=600"][..], Ok(0)),
        (&["max-age=600, max-age=5, max-age=60"], Ok(5)),
        (&["s-maxage=5", "s-maxage=600"], Ok(5)),
        (&["max-age=600, max-age=x"], Ok(0)),
        (&["max-age=600, no-cache", "no-cache=\"Set-Cookie\""], Ok(0)),
        (&["max-age=600 private"], Err(Unstorable::Private)),
        (&["max-age=600;No-Store"], Err(Unstorable::NoStore)),
        (
            &["max-age=\"600\", note=\"private, \\\" no-store\""],
            Ok(600),
        ),
        (&["max-age=99999999999999999999999"], Ok(1 << 31)),
    ] {
        let fields = lines.iter().map(|line| ("cache-control", *line));
        assert_eq!(
            anonymous(&Vec::from_iter(fields.chain([("etag", "\"1\"")]))),
            expected,
            "{lines:?}"
        );
    }
    assert_eq!(
        anonymous(&[("cdn-cache-control", "max-age=5, max-age=600")]),
        Ok(5)
    );
}

#[test]
fn headers_for_reverse_proxies_forbid_storing_but_give_a_lifetime_only_by_a_setting() {
    let minute = ("cache-control", "max-age=60");
    for field in [
        ("surrogate-control", "content=\"ESI/1.0\", no-store"),
        ("edge-control", "no-store"),
        ("x-accel-expires", "0"),
    ] {
        assert_eq!(anonymous(&[minute, field]), Err(Unstorable::NoStore));
    }
    assert_eq!(
        anonymous(&[minute, ("surrogate-control", "max-age=300")]),
        Ok(60)
    );
    let obeyed = |control, surrogate| {
        let fields = [("cache-control", control), ("surrogate-control", surrogate)];
        judge(200, &fields, Audience::Anonymous, Some(1))
    };
    assert_eq!(obeyed("max-age=0, no-cache", "max-age=300+60"), Ok(300));
    assert_eq!(obeyed("max-age=60", "max-age=300;cdn"), Ok(60));
    assert_eq!(obeyed("private", "max-age=300"), Err(Unstorable::Private));
}

#[test]
fn an_error_without_a_lifetime_of_its_own_lasts_ten_seconds_at_most() {
    let lifetime = |status, fields: &[_]| judge(status, fields, Audience::Anonymous, Some(300));
    assert_eq!(
        [404, 410, 501, 301].map(|status| lifetime(status, &[])),
        [Ok(10), Ok(10), Ok(10), Ok(300)]
    );
    assert_eq!(lifetime(500, &[("cache-control", "public")]), Ok(10));
    assert_eq!(lifetime(404, &[("cache-control", "max-age=60")]), Ok(60));
}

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
        default_ttl: default_ttl.map(Duration::from_secs),
        max_size: 1000,
        compress: true,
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
        judge(200, &[html, public], Audience::Authorized, None),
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

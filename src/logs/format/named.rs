//! Formats that name their fields: what each server calls each one.

use std::borrow::Cow;
use std::sync::LazyLock;

use foldhash::HashMap;

use super::words::words;
use super::{Doubt, Fault, Format, Line, Parsed, prefix, values};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumCount)]
pub enum Field {
    Date,
    Time,
    Client,
    ForwardedFor,
    Host,
    Request,
    Method,
    Url,
    Query,
    Status,
    Size,
    Referrer,
    Agent,
    Seconds,
    Millis,
    Nanos,
    /// Servers differ in its unit.
    Elapsed,
    /// Seconds with decimals in CloudFront's logs, and whole milliseconds in IIS's.
    TimeTaken,
    ContentType,
    CacheControl,
    /// Its name does not say that it is the response's.
    AnyCacheControl,
    SetCookie,
    Cookie,
    Authorization,
}

/// Each field's names, most preferred first. A dot leads into a JSON object. Case and punctuation are
/// ignored, so `user_agent` is also `userAgent` and `User-Agent`.
#[rustfmt::skip]
const NAMES: &[(Field, &[&str])] = &[
    (Field::Date, &["date"]),
    (Field::Time, &[
        "startutc", "start_time", "EdgeStartTimestamp", "msec", "ts", "timestamp(ms)", "time_iso8601", "time_local",
        "timestamp", "time", "datetime", "time_start",
    ]),
    (Field::Client, &[
        "request.client_ip", "request.remote_ip", "request.remote_addr", "httpRequest.remoteIp", "clienthost", "c-ip",
        "remote_addr", "client_ip", "remote_ip", "source.ip", "client.address", "downstream_remote_address",
        "req.remoteAddress", "network.client.ip", "remote_address", "remote_host", "client", "remote", "ip", "fwd",
    ]),
    (Field::ForwardedFor, &[
        "http_cf_connecting_ip", "request.headers.cf-connecting-ip", "cf-connecting-ip", "request.headers.x-forwarded-for",
        "request_x-forwarded-for", "http_x_forwarded_for", "x-forwarded-for", "cs(x-forwarded-for)", "forwarded_for", "xff",
        "req.headers.x-forwarded-for",
    ]),
    (Field::Host, &[
        "request.host", "ClientRequestHost", "x-host-header", "cs-host", "http_host", "authority", "url.domain", "vhost",
        "req.headers.host", "domain", "host", "server_name",
    ]),
    (Field::Request, &["request", "request_line", "req"]),
    (Field::Method, &["request.method", "httpRequest.requestMethod", "http.request.method", "ClientRequestMethod", "cs-method", "req.method", "http_method", "method", "verb"]),
    (Field::Url, &[
        "request.uri", "requestpath", "httpRequest.requestUrl", "ClientRequestURI", "request_url", "url.original", "cs-uri",
        "cs-uri-stem", "ClientRequestPath", "url.path", "req.url", "http.url", "url", "uri", "path",
    ]),
    (Field::Query, &["cs-uri-query", "url.query", "args", "query_string", "query"]),
    (Field::Status, &[
        "downstreamstatus", "httpRequest.status", "EdgeResponseStatus", "http.response.status_code", "sc-status", "status",
        "status_code", "response_status", "response_code", "http_status", "http.status_code", "res.statusCode", "code", "response",
    ]),
    (Field::Size, &[
        "downstreamcontentsize", "httpRequest.responseSize", "EdgeResponseBodyBytes", "EdgeResponseBytes",
        "http.response.body.bytes", "sc-bytes", "body_bytes_sent", "response_body_size", "size", "bytes_sent", "bytes",
        "res.headers.content-length",
    ]),
    (Field::Referrer, &["request.headers.referer", "request_referer", "cs(referer)", "http_referer", "referer", "ref"]),
    (Field::Agent, &["request.headers.user-agent", "cs(user-agent)", "http_user_agent", "user_agent", "user_agent.original", "agent", "ua"]),
    (Field::Seconds, &["upstream_response_time", "urt", "request_time", "rt", "httpRequest.latency", "service", "reqtime"]),
    (Field::Millis, &["OriginResponseDurationMs", "duration_ms"]),
    (Field::Nanos, &["originduration", "event.duration"]),
    (Field::Elapsed, &["duration", "response_time", "elapsed", "latency"]),
    (Field::TimeTaken, &["time-taken"]),
    (Field::ContentType, &[
        "resp_headers.content-type", "downstream_content-type", "sent_http_content_type", "upstream_http_content_type",
        "EdgeResponseContentType", "sc-content-type", "response_content_type", "http.response.mime_type",
        "res.headers.content-type", "content_type",
    ]),
    (Field::CacheControl, &[
        "upstream_http_cache_control", "origin_cache-control", "resp_headers.cache-control", "downstream_cache-control",
        "sent_http_cache_control", "ResponseHeaders.cache-control", "response_cache_control", "res.headers.cache-control",
    ]),
    (Field::AnyCacheControl, &["cache_control"]),
    (Field::SetCookie, &["resp_headers.set-cookie", "downstream_set-cookie", "sent_http_set_cookie", "upstream_http_set_cookie", "res.headers.set-cookie", "set_cookie"]),
    (Field::Cookie, &["request.headers.cookie", "request_cookie", "cs(cookie)", "http_cookie", "req.headers.cookie", "cookie"]),
    (Field::Authorization, &["request.headers.authorization", "request_authorization", "http_authorization", "req.headers.authorization", "authorization"]),
];

/// Any other name that ends like this means the field too.
const ENDINGS: [(&str, Field); 3] = [
    ("useragent", Field::Agent),
    ("referer", Field::Referrer),
    ("referrer", Field::Referrer),
];

fn plain(name: &str) -> String {
    let letters = name.chars().filter(char::is_ascii_alphanumeric);
    letters.map(|letter| letter.to_ascii_lowercase()).collect()
}

/// A field and the name's position in `NAMES`. Lower is preferred.
#[derive(Clone, Copy, Debug)]
pub struct Name(pub Field, pub usize);

impl Name {
    pub fn find(name: &str) -> Option<Self> {
        // Traefik's is in nanoseconds, and differs from Caddy's by its capital alone.
        if name == "Duration" {
            return Some(Self(Field::Nanos, 1));
        }
        // Logstash may set this to when it read the line, and keep the request's time in `timestamp`.
        if name == "@timestamp" {
            return Some(Self(Field::Time, usize::MAX - 1));
        }
        static BY_NAME: LazyLock<HashMap<String, Name>> = LazyLock::new(|| {
            let each = |(field, names): &(Field, &'static [&str])| {
                let field = *field;
                names
                    .iter()
                    .enumerate()
                    .map(move |(rank, name)| (plain(name), Name(field, rank)))
            };
            NAMES.iter().flat_map(each).collect()
        });
        let name = plain(name);
        let by_ending = || {
            ENDINGS
                .iter()
                .find(|(ending, _)| name.ends_with(ending))
                .map(|(_, field)| Self::last_resort(*field))
        };
        BY_NAME.get(&name).copied().or_else(by_ending)
    }

    /// It is used only if the line has the field under no known name.
    pub fn last_resort(field: Field) -> Self {
        Self(field, usize::MAX)
    }
}

#[derive(Default)]
pub struct Fields<'a>([Option<(usize, Cow<'a, str>)>; <Field as strum::EnumCount>::COUNT]);

impl<'a> Fields<'a> {
    pub fn set(&mut self, Name(field, rank): Name, value: Cow<'a, str>) {
        let slot = &mut self.0[field as usize];
        // In one widespread nginx format, `ua` is the upstream's address.
        // In Datadog's records, `status` is the level of the message.
        let is_misnamed = match field {
            Field::Agent => values::address(&value).is_some(),
            Field::Status => values::status(&value).is_err(),
            _ => false,
        };
        if !matches!(&*value, "" | "-")
            && !is_misnamed
            && slot.as_ref().is_none_or(|(held, _)| rank < *held)
        {
            *slot = Some((rank, value));
        }
    }

    pub fn has(&self, field: Field) -> bool {
        self.0[field as usize].is_some()
    }

    pub fn replace_duration(&mut self, millis: Cow<'a, str>) {
        self.0[Field::Millis as usize] = Some((0, millis));
    }

    fn take(&mut self, field: Field) -> Cow<'a, str> {
        self.0[field as usize].take().unwrap_or_default().1
    }

    /// `day` is the date for a line that has only a time of day.
    pub fn into_line(mut self, day: &str) -> Result<Line<'a>, Fault> {
        let (date, time) = (self.take(Field::Date), self.take(Field::Time));
        let date = if date.is_empty() { day } else { &date };
        let at = values::time(&time).or_else(|_| values::time(format!("{date} {time}").trim()))?;
        let (mut method, mut url) = (self.take(Field::Method), self.take(Field::Url));
        let (request, query) = (self.take(Field::Request), self.take(Field::Query));
        // nginx's `$uri` is rewritten and has no query, so the request line is the better source.
        let (verb, sent) = values::request(&request);
        if !sent.is_empty() {
            (method, url) = (verb.to_owned().into(), sent.to_owned().into());
        } else if url.is_empty() && request.starts_with('/') {
            url = request;
        } else if url.is_empty() && request.is_empty() {
            return Err(Fault::Url);
        } else if !query.is_empty() && !url.contains('?') {
            url = format!("{url}?{}", query.trim_start_matches('?')).into();
        }
        let (mut client, mut host) = (self.take(Field::Client), self.take(Field::Host));
        // In Fluentd's records and in LTSV, `host` is the client.
        if client.is_empty() && values::address(&host).is_some() {
            std::mem::swap(&mut client, &mut host);
        }
        let mut line = Line {
            at: Some(at),
            status: values::status(&self.take(Field::Status))?,
            client,
            forwarded_for: self.take(Field::ForwardedFor),
            host,
            size: self.take(Field::Size).parse().ok(),
            referrer: self.take(Field::Referrer),
            agent: self.take(Field::Agent),
            method: if method.is_empty() {
                "GET".into()
            } else {
                method
            },
            url,
            content_type: self.take(Field::ContentType),
            cache_control: self.take(Field::CacheControl),
            set_cookie: self.take(Field::SetCookie),
            cookie: self.take(Field::Cookie),
            authorization: self.take(Field::Authorization),
            ..Line::default()
        };
        set_any_cache_control(&mut line, self.take(Field::AnyCacheControl));
        for field in DURATIONS.into_iter().rev() {
            set_duration(&mut line, field, &self.take(field));
        }
        Ok(line)
    }
}

/// The most preferred comes first.
const DURATIONS: [Field; 5] = [
    Field::TimeTaken,
    Field::Seconds,
    Field::Millis,
    Field::Nanos,
    Field::Elapsed,
];

fn set_any_cache_control<'a>(line: &mut Line<'a>, value: Cow<'a, str>) {
    if !line.cache_control.is_empty() {
        return;
    }
    if values::is_reload(&value) {
        line.doubts.push(Doubt::CacheControl);
    } else {
        line.cache_control = value;
    }
}

fn set_duration(line: &mut Line, field: Field, text: &str) {
    let is_read = text.parse::<f64>().is_ok() || values::duration(text, 1e9).is_some();
    if text.starts_with(|c: char| c.is_ascii_digit()) && !is_read {
        line.doubts.push(Doubt::UnreadDuration);
    }
    let units_per_second = match field {
        Field::TimeTaken | Field::Seconds if text.contains('.') => 1.0,
        Field::TimeTaken | Field::Millis => 1e3,
        Field::Nanos => 1e9,
        _ if values::with_unit(text).is_some() => 1.0,
        // nginx's seconds always have decimals, so a whole number under its names is another server's.
        _ => return line.bare_duration = text.parse().ok().or(line.bare_duration),
    };
    line.duration = values::duration(text, units_per_second).or(line.duration);
}

/// A line of `name=value` pairs, as Heroku's router and logfmt have, or of LTSV's `name:value`. `before` may hold its time.
pub fn pairs<'a>(before: &'a str, text: &'a str) -> Parsed<'a> {
    let mut fields = Fields::default();
    let is_ltsv = text.contains("\tstatus:");
    let pairs: Vec<_> = if is_ltsv {
        text.split('\t')
            .filter_map(|pair| pair.split_once(':'))
            .collect()
    } else {
        words(text)
            .filter_map(|word| word.text.split_once('='))
            .collect()
    };
    for (name, value) in pairs {
        if let Some(name) = Name::find(name) {
            fields.set(name, value.trim_matches('"').into());
        }
    }
    fields.set(Name::last_resort(Field::Time), prefix::time(before).into());
    fields
        .has(Field::Status)
        .then(|| fields.into_line("").map(|line| (Format::Pairs, line)))
}

/// Takes a `name=value` from among the fields of a combined line.
pub fn trailing<'a>(line: &mut Line<'a>, name: &str, value: &'a str) {
    let field = match Name::find(name).filter(|_| !matches!(value, "" | "-")) {
        Some(Name(field, _)) if DURATIONS.contains(&field) => {
            return set_duration(line, field, value);
        }
        Some(Name(Field::ForwardedFor, _)) => &mut line.forwarded_for,
        Some(Name(Field::Host, _)) => &mut line.host,
        Some(Name(Field::Agent, _))
            if line.agent.is_empty() && values::address(value).is_none() =>
        {
            &mut line.agent
        }
        Some(Name(Field::Referrer, _)) => &mut line.referrer,
        Some(Name(Field::ContentType, _)) => &mut line.content_type,
        Some(Name(Field::CacheControl, _)) => &mut line.cache_control,
        Some(Name(Field::AnyCacheControl, _)) => return set_any_cache_control(line, value.into()),
        Some(Name(Field::SetCookie, _)) => &mut line.set_cookie,
        Some(Name(Field::Cookie, _)) => &mut line.cookie,
        Some(Name(Field::Authorization, _)) => &mut line.authorization,
        _ => return,
    };
    *field = value.into();
}

//! Formats that name their fields: what each server calls each one.

use std::borrow::Cow;

use super::{Fault, Line, values};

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
    /// Seconds with decimals in CloudFront's logs, and whole milliseconds in IIS's.
    TimeTaken,
}

/// Each field's names, most preferred first. A dot leads into a JSON object.
#[rustfmt::skip]
const NAMES: &[(Field, &[&str])] = &[
    (Field::Date, &["date"]),
    (Field::Time, &["startutc", "msec", "ts", "timestamp(ms)", "time_iso8601", "time_local", "timestamp", "@timestamp", "time"]),
    (Field::Client, &["request.client_ip", "request.remote_ip", "request.remote_addr", "clienthost", "c-ip", "remote_addr", "client_ip", "remote_ip", "client", "ip"]),
    (Field::ForwardedFor, &["request.headers.x-forwarded-for", "request_x-forwarded-for", "http_x_forwarded_for", "x-forwarded-for", "cs(x-forwarded-for)", "x_forwarded_for", "forwarded_for", "xff"]),
    (Field::Host, &["request.host", "requesthost", "x-host-header", "cs-host", "cs(host)", "http_host", "host", "vhost", "server_name"]),
    (Field::Request, &["request"]),
    (Field::Method, &["request.method", "requestmethod", "cs-method", "request_method", "method"]),
    (Field::Url, &["request.uri", "requestpath", "request_uri", "cs-uri", "cs-uri-stem", "url", "uri", "path"]),
    (Field::Query, &["cs-uri-query", "args", "query_string", "query"]),
    (Field::Status, &["downstreamstatus", "sc-status", "status", "status_code", "response_status"]),
    (Field::Size, &["downstreamcontentsize", "sc-bytes", "body_bytes_sent", "size", "bytes_sent", "bytes"]),
    (Field::Referrer, &["request.headers.referer", "request_referer", "cs(referer)", "cs(referrer)", "http_referer", "http_referrer", "referer", "referrer"]),
    (Field::Agent, &["request.headers.user-agent", "request_user-agent", "cs(user-agent)", "http_user_agent", "user_agent", "useragent", "agent"]),
    (Field::Seconds, &["upstream_response_time", "urt", "request_time", "rt", "duration"]),
    (Field::Millis, &["duration_ms"]),
    (Field::Nanos, &["originduration"]),
    (Field::TimeTaken, &["time-taken"]),
];

/// A field and the name's position in `NAMES`. Lower is preferred.
#[derive(Clone, Copy, Debug)]
pub struct Name(pub Field, pub usize);

impl Name {
    pub fn find(name: &str) -> Option<Self> {
        // Traefik's is in nanoseconds, and differs from Caddy's by its capital alone.
        if name == "Duration" {
            return Some(Self(Field::Nanos, 1));
        }
        NAMES.iter().find_map(|(field, names)| {
            let rank = names.iter().position(|n| n.eq_ignore_ascii_case(name))?;
            Some(Self(*field, rank))
        })
    }
}

#[derive(Default)]
pub struct Fields<'a>([Option<(usize, Cow<'a, str>)>; <Field as strum::EnumCount>::COUNT]);

impl<'a> Fields<'a> {
    pub fn set(&mut self, Name(field, rank): Name, value: Cow<'a, str>) {
        let slot = &mut self.0[field as usize];
        if !matches!(&*value, "" | "-") && slot.as_ref().is_none_or(|(held, _)| rank < *held) {
            *slot = Some((rank, value));
        }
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
        let taken = self.take(Field::TimeTaken);
        let duration = values::duration(&taken, if taken.contains('.') { 1.0 } else { 1e3 })
            .or(values::duration(&self.take(Field::Seconds), 1.0))
            .or(values::duration(&self.take(Field::Millis), 1e3))
            .or(values::duration(&self.take(Field::Nanos), 1e9));
        Ok(Line {
            at: Some(at),
            status: values::status(&self.take(Field::Status))?,
            client: self.take(Field::Client),
            forwarded_for: self.take(Field::ForwardedFor),
            host: self.take(Field::Host),
            size: self.take(Field::Size).parse().ok(),
            referrer: self.take(Field::Referrer),
            agent: self.take(Field::Agent),
            method: if method.is_empty() {
                "GET".into()
            } else {
                method
            },
            url,
            duration,
        })
    }
}

/// Takes a `name=value` from the end of a combined line.
pub fn trailing<'a>(line: &mut Line<'a>, name: &str, value: &'a str) {
    match Name::find(name) {
        Some(Name(Field::Seconds, _)) => {
            line.duration = values::duration(value, 1.0).or(line.duration);
        }
        Some(Name(Field::ForwardedFor, _)) => line.forwarded_for = value.into(),
        Some(Name(Field::Host, _)) => line.host = value.into(),
        _ => {}
    }
}

//! The logs of AWS's application and classic load balancers, and HAProxy's HTTP log.

use super::values::{self, address, is_domain};
use super::words::words;
use super::{Format, Line, Parsed, unnamed};

/// `[type] time balancer client backend t t t status status received sent "request" "agent" …`
pub fn aws(text: &str) -> Parsed<'_> {
    let typed = !text.starts_with(|c: char| c.is_ascii_digit());
    let fields = words(text).skip(usize::from(typed)).take(13);
    let fields: Vec<_> = fields.collect();
    let request = fields.get(11).filter(|word| word.quoted)?;
    let field = |at: usize| fields.get(at).map_or("", |word| word.text);
    let has_times = (4..7).all(|at| field(at).parse::<f32>().is_ok());
    let at = values::time(field(0))
        .ok()
        .filter(|_| has_times && field(2).contains(':'))?;
    let (method, url) = values::request(request.text);
    Some(values::status(field(7)).map(|status| {
        let line = Line {
            at: Some(at),
            client: without_port(field(2)).into(),
            method: method.into(),
            url: url.into(),
            status,
            size: field(10).parse().ok(),
            agent: field(12).into(),
            duration: values::duration(field(5), 1.0),
            ..Line::default()
        };
        (Format::Aws, line)
    }))
}

/// `… client [time] frontend backend t/t/t/t/t status size … {request headers} {…} "request"`
pub fn haproxy(text: &str) -> Parsed<'_> {
    let (head, rest) = text.split_once(" [")?;
    let (time, rest) = rest.split_once("] ").filter(|(_, r)| !r.starts_with('"'))?;
    let (middle, request) = rest.split_at(rest.find(" \"")?);
    let mut fields = middle.split(' ').skip(2);
    let answer_millis = fields.next()?.split('/').nth(3)?;
    let (status, size) = (fields.next()?, fields.next()?);
    let (method, url) = values::request(words(request).next()?.text);
    let mut line = Line {
        client: without_port(head.rsplit(' ').next()?).into(),
        method: method.into(),
        url: url.into(),
        size: size.parse().ok(),
        duration: values::duration(answer_millis, 1e3),
        ..Line::default()
    };
    let captured = middle.split_once('{').map_or("", |(_, captured)| captured);
    let (of_request, of_response) = captured.split_once('}').unwrap_or_default();
    for header in of_response.trim_matches([' ', '{', '}']).split('|') {
        // Here the directives that a request may have too are the response's.
        if values::is_reload(header) {
            line.cache_control = header.into();
        } else if header.contains(';') || !header.contains('=') || values::is_cache_control(header)
        {
            unnamed::header(&mut line, header);
        }
    }
    let headers: Vec<_> = of_request.split('|').collect();
    let has_slash =
        |text: &&str| text.contains('/') && !text.contains("*/*") && unnamed::may_be_agent(text);
    let agent = unnamed::agent(&headers).or_else(|| headers.iter().position(has_slash));
    for (place, header) in headers.into_iter().enumerate() {
        // The log does not name the headers that it captures.
        let field = if agent == Some(place) {
            &mut line.agent
        } else if address(header).is_some() && !has_port(header) {
            &mut line.forwarded_for
        } else if header.starts_with("http") && header.contains("://") {
            &mut line.referrer
        } else if is_domain(header) || has_port(header) {
            &mut line.host
        } else {
            // A request's `Content-Type` and `Cache-Control` say nothing of the response.
            if !values::is_media_type(header)
                && !values::is_cache_control(header)
                && !values::is_reload(header)
            {
                unnamed::header(&mut line, header);
            }
            continue;
        };
        if field.is_empty() {
            *field = header.into();
        }
    }
    Some(values::time(time).and_then(|at| {
        (line.at, line.status) = (Some(at), values::status(status)?);
        Ok((Format::Haproxy, line))
    }))
}

/// A `Host` that is an address has a port, as a forwarded address seldom does.
fn has_port(header: &str) -> bool {
    header.parse::<std::net::SocketAddr>().is_ok()
}

/// Both logs put a port after an IPv6 address without brackets.
fn without_port(client: &str) -> &str {
    client
        .rsplit_once(':')
        .map_or(client, |(address, _)| address)
}

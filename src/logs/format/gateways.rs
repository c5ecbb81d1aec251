//! Logs that begin like Common Log Format and then go their own way: Envoy's, Nginx Proxy Manager's and Amazon S3's.

use super::common::{around_time, referrer_and_agent};
use super::words::{Word, words};
use super::{Format, Line, Parsed, values};

pub fn parse(text: &str) -> Parsed<'_> {
    let (head, time, tail) = around_time(text)?;
    let tail: Vec<_> = words(tail).collect();
    let (format, status, line) = match head {
        "" => envoy(&tail).or_else(|| proxy_manager(&tail)),
        _ => s3(&tail),
    }?;
    Some(values::time(time).and_then(|at| {
        Ok((
            format,
            Line {
                at: Some(at),
                status: values::status(status)?,
                ..line
            },
        ))
    }))
}

/// `"request" status flags … received sent millis upstream_millis "forwarded for" "agent" "id" "authority" …`.
/// Istio has more fields after the flags and at the end, where the last but two is the client.
fn envoy<'a>(words: &[Word<'a>]) -> Option<(Format, &'a str, Line<'a>)> {
    let [request, status, rest @ ..] = words else {
        return None;
    };
    let is_middle = |nine: &[Word]| {
        nine.iter()
            .enumerate()
            .all(|(index, word)| word.quoted == (index >= 4))
    };
    let place = rest
        .windows(9)
        .position(is_middle)
        .filter(|_| request.quoted)?;
    let [
        _,
        sent,
        millis,
        _,
        forwarded_for,
        agent,
        _,
        authority,
        _,
        more @ ..,
    ] = &rest[place..]
    else {
        return None;
    };
    let (method, url) = values::request(request.text);
    let line = Line {
        client: more
            .get(3)
            .map_or(forwarded_for.text, |client| client.text)
            .into(),
        forwarded_for: more.get(3).map_or("", |_| forwarded_for.text).into(),
        host: authority.text.into(),
        method: method.into(),
        url: url.into(),
        size: sent.text.parse().ok(),
        agent: agent.text.into(),
        referrer: (more
            .iter()
            .map(|word| word.text)
            .find(|text| values::is_url(text)))
        .unwrap_or_default()
        .into(),
        duration: values::duration(millis.text, 1e3),
        ..Line::default()
    };
    Some((Format::Envoy, status.text, line))
}

/// `… status - method scheme host "path" [Client address] [Length bytes] … "agent" "referrer"`
fn proxy_manager<'a>(words: &[Word<'a>]) -> Option<(Format, &'a str, Line<'a>)> {
    let place = words
        .iter()
        .position(|word| word.text == "[Client" && !word.quoted)?;
    let ([.., status, _, method, _, host, url], [_, client, _, size, rest @ ..]) =
        words.split_at(place)
    else {
        return None;
    };
    let mut line = Line {
        client: client.text.trim_end_matches(']').into(),
        host: host.text.into(),
        method: method.text.into(),
        url: url.text.into(),
        size: size.text.trim_end_matches(']').parse().ok(),
        ..Line::default()
    };
    let mut quoted = rest
        .iter()
        .filter(|word| word.quoted)
        .map(|word| word.text.into());
    (line.agent, line.referrer) = (quoted.next()?, quoted.next().unwrap_or_default());
    Some((Format::ProxyManager, status.text, line))
}

/// `client requester id operation key "request" status error sent size millis turnaround "referrer" "agent" …`
fn s3<'a>(words: &[Word<'a>]) -> Option<(Format, &'a str, Line<'a>)> {
    let [
        client,
        _,
        _,
        operation,
        _,
        request,
        status,
        _,
        sent,
        _,
        _,
        millis,
        rest @ ..,
    ] = words
    else {
        return None;
    };
    ["REST.", "WEBSITE.", "BATCH.", "S3."]
        .iter()
        .find(|start| operation.text.starts_with(**start))?;
    let (method, url) = values::request(request.text);
    let mut line = Line {
        client: client.text.into(),
        method: method.into(),
        url: url.into(),
        size: sent.text.parse().ok(),
        duration: values::duration(millis.text, 1e3),
        ..Line::default()
    };
    referrer_and_agent(&mut line, rest);
    Some((Format::S3, status.text, line))
}

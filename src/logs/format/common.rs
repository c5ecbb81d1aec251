//! Common Log Format, and whatever servers add to it before, between and behind its fields.
//!
//! The time, the request and the status are found by their place, and the other fields by their shape.

use std::net::SocketAddr;
use std::sync::LazyLock;

use regex::Regex;

use super::status::{self, Place, Places};
use super::values::{self, address, is_domain};
use super::words::{Word, words};
use super::{Doubt, Fault, Format, Line, Parsed, named, prefix, unnamed};
use crate::logs::clients::may_be_proxy;

pub fn parse<'a>(text: &'a str, statuses: &mut Places) -> Parsed<'a> {
    let (head, time, tail) = around_time(text)?;
    from_parts(head, time, tail, statuses)
}

/// The same where the time has no brackets. If it began the line, it has gone with the prefixes, into `before`.
pub fn without_brackets<'a>(before: &str, text: &'a str, statuses: &mut Places) -> Parsed<'a> {
    static SYNTAX: LazyLock<Option<(Regex, Regex)>> = LazyLock::new(|| {
        let time = r#""?((?:\d{4}-\d\d-\d\d[T ]|\d\d/\w{3}/\d{4}:)\d\d:\d\d:[\d.]+(?:Z| ?[+-]\d\d:?\d\d)?)"?"#;
        Some((
            Regex::new(r#"\s"[A-Z]+ (?:/|https?://)"#).ok()?,
            Regex::new(time).ok()?,
        ))
    });
    let (request, time) = SYNTAX.as_ref()?;
    let (head, tail) = text.split_at(request.find(text)?.start());
    match (time.captures(head), prefix::time(before)) {
        (Some(found), _) => {
            let whole = found.get(0)?;
            from_parts(
                &text[..whole.start()],
                &found[1],
                &text[whole.end()..],
                statuses,
            )
        }
        (None, "") => None,
        (None, time) => from_parts(head, time, tail, statuses),
    }
}

fn from_parts<'a>(head: &'a str, time: &str, tail: &'a str, statuses: &mut Places) -> Parsed<'a> {
    let tail: Vec<_> = words(tail)
        .filter(|word| word.quoted || word.text != "|")
        .collect();
    // A broken request, such as a TLS handshake sent to a plain port, is still the first in quotes.
    let is_request = |word: &Word| word.quoted && values::is_request(word.text);
    let place = tail
        .iter()
        .position(is_request)
        .or_else(|| tail.iter().position(|word| word.quoted))?;
    Some(fields(
        head,
        time,
        &tail[..place],
        tail[place].text,
        &tail[place + 1..],
        statuses,
    ))
}

/// What stands before, inside and behind the first brackets that may hold a time.
pub fn around_time(text: &str) -> Option<(&str, &str, &str)> {
    text.match_indices('[').take(8).find_map(|(start, _)| {
        let (time, tail) = text[start + 1..].split_once(']')?;
        let tail = tail.strip_prefix([' ', '\t'])?;
        let is_like_time = time.starts_with(|c: char| c.is_ascii_digit())
            && time.contains(['/', '-', '.'])
            && time.len() >= 14;
        (is_like_time && !time.contains('[')).then_some((&text[..start], time, tail))
    })
}

fn fields<'a>(
    head: &'a str,
    time: &str,
    before: &[Word<'a>],
    request: &'a str,
    after: &[Word<'a>],
    statuses: &mut Places,
) -> Result<(Format, Line<'a>), Fault> {
    let at = Some(values::time(time)?);
    let place = statuses.find(before, after);
    let (code, between, rest) = match place {
        Place::Before(at) => (before.get(at), &after[..0], after),
        Place::Behind(at) => (
            after.get(at),
            &after[..at],
            after.get(at + 1..).unwrap_or_default(),
        ),
    };
    let (method, url) = match before.last() {
        // Kinsta has only the URL in quotes.
        Some(method) if request.starts_with('/') => (method.text, request),
        _ => values::request(request),
    };
    let mut line = Line {
        at,
        status: values::status(code.map_or("", |word| word.text))?,
        method: method.into(),
        url: url.into(),
        ..Line::default()
    };
    if place != Place::Behind(0) && after.first().is_some_and(status::is_known) {
        line.doubts.push(Doubt::Status);
    }
    host_and_client(&mut line, head);
    let unquoted = rest.iter().take_while(|word| !word.quoted);
    line.size = unquoted
        .clone()
        .take_while(|word| word.text != "-")
        .find_map(|word| word.text.parse().ok());
    // Further behind, a name may as well be a backend's.
    let mut early = before.iter().chain(between).chain(unquoted);
    if let Some(host) = early.find(|word| line.host.is_empty() && is_domain(word.text)) {
        line.host = host.text.into();
    }
    let format = referrer_and_agent(&mut line, rest);
    for word in before.iter().chain(between).chain(rest) {
        extra(&mut line, *word);
    }
    if line.duration.is_none() && line.bare_duration.is_none() {
        let head: Vec<_> = words(head).collect();
        unnamed::duration(&mut line, [&head, before, after]);
    }
    Ok((format, line))
}

/// Picks the two from the words in quotes, among which others may stand.
pub fn referrer_and_agent<'a>(line: &mut Line<'a>, words: &[Word<'a>]) -> Format {
    let quoted: Vec<&str> = words
        .iter()
        .filter(|word| word.quoted)
        .map(|word| word.text)
        .collect();
    let is_referrer = |text: &&&str| values::is_url(text);
    let by_place = || {
        quoted
            .get(1)
            .filter(|text| unnamed::may_be_agent(text))
            .map(|_| 1)
    };
    let agent = unnamed::agent(&quoted).or_else(by_place);
    let (before, after) = quoted.split_at(agent.unwrap_or(quoted.len()));
    // Behind the agent a URL is a backend's, unless the log has the two the other way round.
    let referrer = match before {
        [] => after.iter().skip(1).find(is_referrer),
        _ => before
            .iter()
            .rfind(is_referrer)
            .or(before.last().filter(|text| text.starts_with('/'))),
    };
    line.referrer = referrer.copied().unwrap_or_default().into();
    line.agent = after.first().copied().unwrap_or_default().into();
    if quoted.is_empty() {
        Format::Common
    } else {
        Format::Combined
    }
}

/// From `[host ]client[, proxy…] ident user`, with any further fields. A user's name may have blanks.
fn host_and_client<'a>(line: &mut Line<'a>, head: &'a str) {
    let words: Vec<_> = head
        .split_ascii_whitespace()
        .filter(|word| *word != "|")
        .map(|word| word.trim_matches(['"', '(', ')']))
        .collect();
    let ident = (1..words.len()).find(|&at| words[at] == "-");
    let ident = ident
        .unwrap_or(usize::MAX)
        .min(words.len().saturating_sub(2));
    let is_address = |at: &usize| address(words[*at]).is_some();
    let by_shape = (0..ident)
        .rfind(is_address)
        .or_else(|| (ident..words.len()).find(is_address));
    let mut client = by_shape.unwrap_or(ident.saturating_sub(1));
    while client > 0 && words[client - 1].ends_with(',') {
        client -= 1;
    }
    // Where clients are logged by name, the word before a name is the only sign of a host.
    let is_host = |at: &usize| {
        *at != client
            && (*at < client || by_shape.is_some())
            && *at != ident + 1
            && is_domain(words[*at])
    };
    let word = |at: Option<usize>| at.and_then(|at| words.get(at)).copied().unwrap_or("");
    line.host = word((0..words.len()).find(is_host)).into();
    line.client = word(Some(client)).into();
    // A second address is the visitor's if only the client's can be a proxy's. One with a port is a server's.
    let Some(own) = address(&line.client) else {
        return;
    };
    let is_later_hop = |at: usize| at > 0 && words[at - 1].ends_with(',');
    let others = (0..words.len())
        .filter(|at| !is_later_hop(*at) && words[*at].parse::<SocketAddr>().is_err());
    let other = others
        .filter_map(|at| Some((at, address(words[at])?)))
        .find(|(_, other)| *other != own);
    match other.map(|(at, other)| (at, may_be_proxy(own), may_be_proxy(other))) {
        Some((at, true, false)) => line.forwarded_for = words[at].into(),
        Some((at, true, true) | (at, false, false)) if at < client => {
            line.doubts.push(Doubt::Addresses)
        }
        _ => {}
    }
}

/// Reads a further field if it is named or its shape is unambiguous. A bare integer is skipped,
/// since it could be bytes, a port or a time.
fn extra<'a>(line: &mut Line<'a>, Word { text, quoted }: Word<'a>) {
    if address(text).is_some() {
        // An upstream's address has a port, and comes later.
        if line.forwarded_for.is_empty() && text.parse::<SocketAddr>().is_err() {
            line.forwarded_for = text.into();
        }
    } else if let Some((name, value)) = text.split_once(['=', ':']).filter(|_| !quoted) {
        named::trailing(line, name, value.trim_end_matches(',').trim_matches('"'));
    } else if (quoted && line.agent != text) || values::is_media_type(text) {
        unnamed::header(line, text);
    }
}

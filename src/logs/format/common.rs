//! Common Log Format, and whatever servers add to it before, between and behind its fields.
//!
//! The time, the request and the status are found by their place, and the other fields by their shape.

use std::time::Duration;

use super::values::{self, address, is_domain};
use super::words::{Word, words};
use super::{Fault, Format, Line, Parsed, named};
use crate::agent::is_bot;

pub fn parse(text: &str) -> Parsed<'_> {
    let (head, time, tail) = around_time(text)?;
    let tail: Vec<_> = words(tail).collect();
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
) -> Result<(Format, Line<'a>), Fault> {
    let at = Some(values::time(time)?);
    // 443 is a port.
    let is_status = |word: &Word| {
        word.text.len() == 3 && word.text.parse().is_ok_and(|n: u16| n < 600 && n != 443)
    };
    let place = after
        .iter()
        .take(3)
        .position(is_status)
        .filter(|_| {
            after
                .first()
                .is_some_and(|first| first.quoted || first.text != "-")
        })
        .unwrap_or(0);
    let text = |index: usize| after.get(index).map_or("", |word| word.text);
    let (method, url) = match before.last() {
        // Kinsta has only the URL in quotes.
        Some(method) if request.starts_with('/') => (method.text, request),
        _ => values::request(request),
    };
    let (host, client) = host_and_client(head);
    let mut line = Line {
        at,
        status: values::status(text(place))?,
        client: client.into(),
        host: host.into(),
        method: method.into(),
        url: url.into(),
        ..Line::default()
    };
    let rest = &after[place + 1..];
    let unquoted = rest.iter().take_while(|word| !word.quoted);
    line.size = unquoted
        .clone()
        .take_while(|word| word.text != "-")
        .find_map(|word| word.text.parse().ok());
    // Further behind, a name may as well be a backend's.
    let mut early = before.iter().chain(&after[..place]).chain(unquoted);
    if let Some(host) = early.find(|word| line.host.is_empty() && is_domain(word.text)) {
        line.host = host.text.into();
    }
    let format = referrer_and_agent(&mut line, rest);
    for word in before.iter().chain(&after[..place]).chain(rest) {
        extra(&mut line, *word);
    }
    if line.duration.is_none() && line.bare_duration.is_none() {
        let head: Vec<_> = words(head).collect();
        line.duration = [&head, before, after].into_iter().flat_map(durations).max();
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
    let by_shape = [values::is_browser, values::is_product, |text: &str| {
        !values::is_url(text) && !is_domain(text) && is_bot(text.as_bytes())
    }];
    let by_place = || {
        quoted
            .get(1)
            .filter(|text| address(text).is_none() && !values::is_url(text))
            .map(|_| 1)
    };
    let agent = by_shape
        .iter()
        .find_map(|is_agent| quoted.iter().position(|text| is_agent(text)))
        .or_else(by_place);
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
fn host_and_client(head: &str) -> (&str, &str) {
    let words: Vec<_> = head
        .split_ascii_whitespace()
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
    (word((0..words.len()).find(is_host)), word(Some(client)))
}

/// Reads a further field if it is named or its shape is unambiguous. A bare integer is skipped,
/// since it could be bytes, a port or a time.
fn extra<'a>(line: &mut Line<'a>, Word { text, quoted }: Word<'a>) {
    if address(text).is_some() {
        // An upstream's address has a port, and comes later.
        if line.forwarded_for.is_empty() && text.parse::<std::net::SocketAddr>().is_err() {
            line.forwarded_for = text.into();
        }
    } else if let Some((name, value)) = text.split_once(['=', ':']).filter(|_| !quoted) {
        named::trailing(line, name, value.trim_matches('"'));
    } else if values::is_media_type(text) {
        line.content_type = text.into();
    } else if quoted && values::is_cache_control(text) {
        line.cache_control = text.into();
    }
}

/// The numbers that have a unit of time, or else three decimals or more.
fn durations<'a>(words: &'a [Word]) -> impl Iterator<Item = Duration> + 'a {
    words
        .iter()
        .enumerate()
        .filter_map(|(place, Word { text, .. })| {
            let next = words
                .get(place + 1)
                .and_then(|next| values::with_unit(next.text));
            match next {
                Some(("", units_per_second)) => values::duration(text, units_per_second),
                _ if values::with_unit(text).is_some() || text.split_once('.')?.1.len() >= 3 => {
                    values::duration(text, 1.0)
                }
                _ => None,
            }
        })
}

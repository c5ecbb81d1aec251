//! Common Log Format and what servers add to it: a virtual host in front; the referrer, the user
//! agent and further fields behind.

use super::values::{self, address};
use super::words::{Word, words};
use super::{Fault, Format, Line, Parsed, named};

pub fn parse(text: &str) -> Parsed<'_> {
    let (before, rest) = text.split_once("] \"")?;
    let (head, time) = before.rsplit_once('[')?;
    Some(fields(head, time, &text[text.len() - rest.len() - 1..]))
}

fn fields<'a>(head: &'a str, time: &str, tail: &'a str) -> Result<(Format, Line<'a>), Fault> {
    let mut tail = words(tail).peekable();
    let mut next = || tail.next().map_or("", |word| word.text);
    let (method, url) = values::request(next());
    let (host, client) = host_and_client(head);
    let mut line = Line {
        at: Some(values::time(time)?),
        status: values::status(next())?,
        size: next().parse().ok(),
        client: client.into(),
        host: host.into(),
        method: method.into(),
        url: url.into(),
        ..Line::default()
    };
    let mut format = Format::Common;
    if let Some(referrer) = tail.next_if(|word| word.quoted) {
        format = Format::Combined;
        line.referrer = referrer.text.into();
        line.agent = tail.next_if(|w| w.quoted).map_or("", |w| w.text).into();
    }
    tail.for_each(|word| extra(&mut line, word));
    Ok((format, line))
}

/// From `[syslog's prefix: ][host ]client[, proxy…] ident user`. A user's name may have blanks.
fn host_and_client(head: &str) -> (&str, &str) {
    let words: Vec<_> = head.split_ascii_whitespace().collect();
    let ends_prefix = |word: &&str| word.ends_with([':', '|']) && !word.ends_with("::");
    let words = &words[words.iter().position(ends_prefix).map_or(0, |at| at + 1)..];
    let is_ident = |&at: &usize| words[at] == "-";
    let ident = (1..words.len()).find(is_ident);
    let ident = ident
        .unwrap_or(usize::MAX)
        .min(words.len().saturating_sub(2));
    let mut client = ident.saturating_sub(1);
    while client > 0 && words[client - 1].ends_with(',') {
        client -= 1;
    }
    let word = |at: Option<usize>| at.and_then(|at| words.get(at)).copied().unwrap_or("");
    // `host port client`, as some formats have it.
    let host = (0..client).rfind(|&at| words[at].parse::<u16>().is_err());
    (word(host), word(Some(client)))
}

/// Reads a trailing field if it is named or its shape is unambiguous. A bare integer is skipped,
/// since it could be bytes, a port or a time.
fn extra<'a>(line: &mut Line<'a>, Word { text, quoted }: Word<'a>) {
    if let Some((name, value)) = text.split_once('=').filter(|_| !quoted) {
        named::trailing(line, name, value.trim_matches('"'));
    } else if address(text).is_some() {
        // An upstream's address has a port, and comes later.
        if line.forwarded_for.is_empty() && text.parse::<std::net::SocketAddr>().is_err() {
            line.forwarded_for = text.into();
        }
    } else if line.duration.is_none() {
        line.duration = match (text.strip_suffix("ms"), text.split_once('.')) {
            (Some(millis), _) => values::duration(millis, 1e3),
            (None, Some((_, decimals))) if decimals.len() == 3 => values::duration(text, 1.0),
            _ => None,
        };
    }
}

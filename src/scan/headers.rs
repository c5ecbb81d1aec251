//! What a response's headers say about its body and its links.

use encoding_rs::Encoding;
use http::HeaderMap;
use http::header::{AsHeaderName, CONTENT_TYPE, LINK};

use super::charset;
use super::collector::{Collector, Link};
use super::document::Format;
use super::element::{Rel, robots_forbid};

pub fn content_type(headers: &HeaderMap) -> Option<(Format, Option<&'static Encoding>)> {
    let value = values(headers, CONTENT_TYPE).last()?;
    let essence = value.split([';', ',']).next()?.trim().to_ascii_lowercase();
    let format = match essence.as_str() {
        "text/html" | "application/xhtml+xml" => Format::Html,
        "text/css" => Format::Css,
        _ => return None,
    };
    Some((format, charset::labelled(value, "charset")))
}

/// Reads `X-Robots-Tag` and `Link`.
pub fn collect(headers: &HeaderMap, collector: &mut Collector) {
    if values(headers, "x-robots-tag").any(robots_forbid) {
        collector.forbid_all();
    }
    for mut rest in values(headers, LINK) {
        while let Some((reference, rel, after)) = next_link(rest) {
            let rel = Rel::parse(rel);
            if rel.canonical {
                collector.canonical(reference);
            }
            if let Some(link) = Link::invisible(&rel) {
                collector.merge_link(reference, link);
            }
            rest = after;
        }
    }
}

fn values(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    let values = headers.get_all(name).into_iter();
    values.filter_map(|value| str::from_utf8(value.as_bytes()).ok())
}

/// The reference and `rel` of the first link in an RFC 8288 list, and the rest of the list.
fn next_link(list: &str) -> Option<(&str, &str, &str)> {
    let (reference, rest) = list.split_once('<')?.1.split_once('>')?;
    let parameters = split_unquoted(rest, ',').next()?;
    let rel = split_unquoted(parameters, ';')
        .filter_map(|parameter| parameter.split_once('='))
        .find(|(name, _)| name.trim().eq_ignore_ascii_case("rel"))
        .map_or("", |(_, value)| value.trim().trim_matches(['"', '\'']));
    Some((reference, rel, rest.get(parameters.len()..)?))
}

fn split_unquoted(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut quoted, mut escaped) = (false, false);
    text.split(move |c| {
        quoted ^= c == '"' && !escaped;
        escaped = quoted && c == '\\' && !escaped;
        c == separator && !quoted
    })
}

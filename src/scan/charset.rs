//! Finds a document's charset as browsers do: a byte-order mark, then the header, then what the
//! document says of itself. With none of these it is UTF-8.

use encoding_rs::{Encoding, UTF_8};
use lol_html::{HtmlRewriter, Settings, element};

use super::document::Format;

/// How far a `<meta>` is looked for. The standard says 1 KiB, and browsers forgive more.
pub const SNIFF_BYTES: usize = 4 << 10;

pub fn sniff(
    format: Format,
    declared: Option<&'static Encoding>,
    prefix: &[u8],
) -> &'static Encoding {
    let own = || match format {
        Format::Html => meta(prefix).or_else(|| xml_declaration(prefix)),
        Format::Css => at_charset(prefix),
    };
    Encoding::for_bom(prefix)
        .map(|(encoding, _)| encoding)
        .or(declared)
        // A document whose label was readable as ASCII is not UTF-16, whatever the label says.
        .or_else(|| own().map(Encoding::output_encoding))
        .unwrap_or(UTF_8)
}

/// The charset that follows `key=` in `text`, quoted or not.
pub fn labelled(text: &str, key: &str) -> Option<&'static Encoding> {
    let text = text.to_ascii_lowercase();
    let value = text.split_once(key)?.1.trim_start().strip_prefix('=')?;
    let label = value.trim_start().trim_start_matches(['"', '\'']);
    Encoding::for_label(label.split(['"', '\'', ';', ',', ' ']).next()?.as_bytes())
}

fn meta(prefix: &[u8]) -> Option<&'static Encoding> {
    let mut found = None;
    let handler = element!("meta", |meta| {
        let attribute = |name| meta.get_attribute(name);
        found = match (attribute("charset"), attribute("http-equiv")) {
            (Some(label), _) => Encoding::for_label(label.as_bytes()),
            (None, Some(name)) if name.eq_ignore_ascii_case("content-type") => {
                attribute("content").and_then(|content| labelled(&content, "charset"))
            }
            _ => None,
        };
        found.map_or(Ok(()), |_| Err("found".into()))
    });
    let settings = Settings::new().append_element_content_handler(handler);
    // An error is how the handler ends the search.
    HtmlRewriter::new(settings, |_: &[u8]| {})
        .write(prefix)
        .ok();
    found
}

fn xml_declaration(prefix: &[u8]) -> Option<&'static Encoding> {
    let rest = prefix.strip_prefix(b"<?xml")?;
    let declaration = rest.split(|&b| b == b'>').next()?;
    labelled(str::from_utf8(declaration).ok()?, "encoding")
}

fn at_charset(prefix: &[u8]) -> Option<&'static Encoding> {
    let rest = prefix.strip_prefix(b"@charset \"")?;
    Encoding::for_label(rest.split(|&b| b == b'"').next()?)
}

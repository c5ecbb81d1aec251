//! Reads one sitemap (sitemaps.org): a list of pages or an index in XML, or plain text.

use std::borrow::Cow;

use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::Event;

use super::lastmod::Lastmod;
use crate::coding::Coding;

/// The protocol's limits on one file.
pub const MAX_BYTES: usize = 50 << 20;
pub const MAX_ENTRIES: usize = 50_000;
/// Extensions for images and videos nest a few levels deeper than the three that are read.
const MAX_NESTING: usize = 32;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

#[derive(Debug, Default, PartialEq)]
pub struct Sitemap {
    /// Its entries are other sitemaps.
    pub is_index: bool,
    /// What came before any fault.
    pub entries: Vec<Entry>,
    pub fault: Option<Fault>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Entry {
    pub location: String,
    pub lastmod: Option<Lastmod>,
}

#[derive(Debug, PartialEq, strum::Display)]
pub enum Fault {
    #[strum(to_string = "is neither a sitemap in XML nor a list of URLs")]
    NotASitemap,
    #[strum(to_string = "is in a coding that is unknown or damaged")]
    Undecodable,
    #[strum(to_string = "is larger than the limit of 50 MiB")]
    TooLarge,
    #[strum(to_string = "has more than the limit of 50,000 entries")]
    TooManyEntries,
    #[strum(to_string = "is not well-formed XML at byte {0}")]
    Malformed(u64),
    #[strum(to_string = "ends before its last closing tag")]
    CutShort,
}

impl Sitemap {
    /// `body` may be one byte longer than the limit, which shows that it goes on.
    pub fn parse(body: &[u8], coding: Option<Coding>) -> Self {
        let mut sitemap = Self::default();
        let read = decoded(body, coding).and_then(|plain| {
            let (text, ..) = encoding_rs::UTF_8.decode(&plain);
            let read = match text.trim_start() {
                xml if xml.starts_with('<') => sitemap.read_xml(xml),
                lines => sitemap.read_lines(lines),
            };
            if plain.len() > MAX_BYTES {
                // The limit may have cut the last line in half.
                sitemap.entries.pop();
                return Err(Fault::TooLarge);
            }
            read
        });
        sitemap.fault = read.err();
        sitemap
    }

    fn add(&mut self, entry: Entry) -> Result<(), Fault> {
        if self.entries.len() == MAX_ENTRIES {
            return Err(Fault::TooManyEntries);
        }
        self.entries.push(entry);
        Ok(())
    }

    fn read_lines(&mut self, text: &str) -> Result<(), Fault> {
        let is_url = |line: &&str| {
            let start = line.get(..line.len().min(8)).unwrap_or_default();
            let start = start.to_ascii_lowercase();
            ["http://", "https://", "/"]
                .iter()
                .any(|s| start.starts_with(s))
                && !line.contains(char::is_whitespace)
        };
        for line in text.split(['\n', '\r']).map(str::trim).filter(is_url) {
            let location = line.into();
            self.add(Entry {
                location,
                lastmod: None,
            })?;
        }
        (!self.entries.is_empty())
            .then_some(())
            .ok_or(Fault::NotASitemap)
    }

    /// Entities that the file defines are never expanded.
    fn read_xml(&mut self, xml: &str) -> Result<(), Fault> {
        let mut reader = quick_xml::Reader::from_str(xml);
        reader.config_mut().allow_dangling_amp = true;
        reader.config_mut().expand_empty_elements = true;
        // The text is `None` once it holds something that cannot be read.
        let (mut depth, mut entry, mut text) = (0, Entry::default(), Some(String::new()));
        loop {
            let event = reader.read_event();
            match event.map_err(|_| Fault::Malformed(reader.error_position()))? {
                Event::Start(tag) => {
                    (depth, text) = (depth + 1, Some(String::new()));
                    match (depth, tag.local_name().into_inner()) {
                        (1, "urlset") => {}
                        (1, "sitemapindex") => self.is_index = true,
                        (1, _) => return Err(Fault::NotASitemap),
                        (MAX_NESTING, _) => return Err(Fault::Malformed(reader.buffer_position())),
                        _ => {}
                    }
                }
                Event::End(tag) => {
                    let value = text.as_deref().unwrap_or_default().trim();
                    match (depth, tag.local_name().into_inner()) {
                        (1, _) => return Ok(()),
                        (2, _) => match std::mem::take(&mut entry) {
                            empty if empty.location.is_empty() => {}
                            whole => self.add(whole)?,
                        },
                        (3, "loc") => entry.location = value.into(),
                        (3, "lastmod") => entry.lastmod = Lastmod::parse(value),
                        _ => {}
                    }
                    depth -= 1;
                }
                Event::Text(part) => text = text.map(|text| text + &*part),
                Event::CData(part) => text = text.map(|text| text + &*part),
                Event::GeneralRef(name) => {
                    let character = name.resolve_char_ref().ok().flatten().map(String::from);
                    let part = character.as_deref().or(resolve_xml_entity(&name));
                    text = text.zip(part).map(|(text, part)| text + part);
                }
                Event::Eof if depth == 0 => return Err(Fault::NotASitemap),
                Event::Eof => return Err(Fault::CutShort),
                _ => {}
            }
        }
    }
}

/// Undoes the content coding, and then the file's own gzip.
fn decoded(body: &[u8], coding: Option<Coding>) -> Result<Cow<'_, [u8]>, Fault> {
    let decode = |coding: Coding, bytes: &[u8]| {
        let plain = coding.decode_start(bytes, MAX_BYTES as u64 + 1);
        plain.map(Cow::Owned).map_err(|_| Fault::Undecodable)
    };
    let file = match coding {
        // Some servers put a charset in `Content-Encoding`.
        None | Some(Coding::Identity) => Cow::Borrowed(body),
        Some(coding) => decode(coding, body)?,
    };
    if file.starts_with(GZIP_MAGIC) {
        return decode(Coding::Gzip, &file);
    }
    Ok(file)
}

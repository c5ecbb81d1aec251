//! What single lines leave open, counted over the whole log.

use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
pub enum Doubt {
    #[strum(
        to_string = "a Cache-Control of `no-cache` or `max-age=0` may be the request's or the response's, and is ignored; name the response's `sent_http_cache_control`"
    )]
    CacheControl,
    #[strum(
        to_string = "a field of the form `name=value` may be a cookie, and is ignored; if it is one, log it as `cookie=\"…\"`"
    )]
    Cookie,
    #[strum(
        to_string = "the lines begin with several addresses, and the last is taken for the visitor's; if it is a proxy's, log the visitor's as `xff=\"…\"`"
    )]
    Addresses,
    #[strum(
        to_string = "the lines have several numbers that could be the duration; name the right one, as in `rt=0.123`"
    )]
    SeveralDurations,
    #[strum(
        to_string = "a named duration could not be read, and is ignored; log it as in `rt=0.123`"
    )]
    UnreadDuration,
    #[strum(
        to_string = "the number behind the request could be the status, but another is more like one and is used"
    )]
    Status,
}

#[derive(Default)]
pub struct Doubts {
    lines: u64,
    counts: BTreeMap<Doubt, u64>,
}

impl Doubts {
    pub fn note(&mut self, of_line: &[Doubt]) {
        self.lines += 1;
        for doubt in of_line {
            *self.counts.entry(*doubt).or_default() += 1;
        }
    }

    /// A slow client sets a line's times apart, and a stream outlasts any duration, so a few such lines mean nothing.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        let matters = |(doubt, count): &(&Doubt, &u64)| match doubt {
            Doubt::SeveralDurations | Doubt::UnreadDuration => **count * 4 > self.lines,
            _ => true,
        };
        self.counts
            .iter()
            .filter(matters)
            .map(|(doubt, _)| doubt.to_string())
    }
}

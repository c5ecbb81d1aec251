//! Which number of a combined line is its status.
//!
//! A size or a request's length may look like one on a single line, so the lines before it have a say too.

use http::StatusCode;

use super::words::Word;

/// The status is one of this many words behind the request, or else stands before it.
const BEHIND: usize = 3;
#[rustfmt::skip]
const COMMON: [u16; 18] = [200, 204, 206, 301, 302, 303, 304, 307, 308, 400, 401, 403, 404, 499, 500, 502, 503, 504];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Before(usize),
    Behind(usize),
}

/// How much like a status each place has lately been. The last is the place before the request.
#[derive(Default)]
pub struct Places([f32; BEHIND + 1]);

impl Places {
    /// Where no word looks like a status, it is the first behind the request.
    pub fn find(&mut self, before: &[Word], after: &[Word]) -> Place {
        let is_number = |at: usize| {
            after
                .get(at)
                .is_some_and(|word| word.text.parse::<u64>().is_ok())
        };
        let is_dash = |at: usize| {
            after
                .get(at)
                .is_some_and(|word| !word.quoted && word.text == "-")
        };
        let behind = (0..BEHIND).map(|at| {
            // In `- 200 "referrer"`, the request got no status and 200 is the size.
            let weight = after
                .get(at)
                .and_then(weight)
                .filter(|_| !is_dash(0) || is_number(at + 1))?;
            let has_size = is_number(at + 1) || is_dash(at + 1);
            Some((Place::Behind(at), weight + if has_size { 3.0 } else { 0.0 }))
        });
        let earlier = (before.iter().enumerate().rev())
            .filter(|(_, word)| is_known(word))
            .find_map(|(at, word)| Some((Place::Before(at), weight(word)?)));
        let mut best = (Place::Behind(0), 0.0);
        for (score, found) in self.0.iter_mut().zip(behind.chain([earlier])) {
            // Older lines fade, since a file may change format.
            *score = *score * 0.875 + found.map_or(0.0, |(_, weight)| weight);
            if let Some((place, _)) = found.filter(|_| *score > best.1) {
                best = (place, *score);
            }
        }
        best.0
    }
}

/// 443 is a port.
fn code(word: &Word) -> Option<u16> {
    let number = word.text.parse().ok();
    number.filter(|number| word.text.len() == 3 && *number < 600 && *number != 443)
}

/// Whether it is a status that servers are known to log.
pub fn is_known(word: &Word) -> bool {
    code(word).is_some_and(|code| {
        matches!(code, 0 | 444 | 499 | 520..=526)
            || StatusCode::from_u16(code).is_ok_and(|code| code.canonical_reason().is_some())
    })
}

fn weight(word: &Word) -> Option<f32> {
    Some(match code(word)? {
        code if COMMON.contains(&code) => 6.0,
        _ if is_known(word) => 4.0,
        _ => 1.0,
    })
}

//! Telling people from programs by their user agent.

use std::sync::LazyLock;

use aho_corasick::{AhoCorasick, MatchKind};

const BOT_WORDS: &[&str] = &[
    "bot", "spider", "crawl", "slurp", "serf", "curl", "wget", "python", "feed", "monitor",
    "internal",
];

/// A missing or empty user agent counts as a person's.
pub fn is_bot(user_agent: &[u8]) -> bool {
    // The input is lower-cased, because a case-insensitive search cannot use SIMD.
    static WORDS: LazyLock<Option<AhoCorasick>> = LazyLock::new(|| {
        let mut builder = AhoCorasick::builder();
        builder
            .match_kind(MatchKind::LeftmostFirst)
            .build(BOT_WORDS)
            .ok()
    });
    WORDS
        .as_ref()
        .is_some_and(|words| words.is_match(&user_agent.to_ascii_lowercase()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn programs_are_bots_in_any_case_and_browsers_are_not() {
        assert!(is_bot(b"Mozilla/5.0 (compatible; GoogleBot/2.1)"));
        assert!(is_bot(b"curl/8.5.0"));
        assert!(!is_bot(b"Mozilla/5.0 (X11; Linux x86_64) Firefox/140.0"));
        assert!(!is_bot(b""));
    }
}

//! The hash of a link's text or style.

use siphasher::sip::SipHasher13;

/// The same in every run and on every machine, since models are saved and shared. Case and the
/// spacing of the words do not count. It is 0 only without words.
pub fn stable_hash(texts: &[&str]) -> u32 {
    let mut words = Vec::new();
    for text in texts.iter().filter(|text| !text.is_empty()) {
        words.reserve(text.len() + 1);
        let mut add = |word: &[u8]| {
            words.extend(word.iter().map(u8::to_ascii_lowercase));
            words.push(b' ');
        };
        if text.is_ascii() {
            let split = text
                .as_bytes()
                .split(|&byte| char::from(byte).is_whitespace());
            split.filter(|word| !word.is_empty()).for_each(add);
        } else {
            text.split_whitespace()
                .for_each(|word| add(word.to_lowercase().as_bytes()));
        }
    }
    if words.is_empty() {
        return 0;
    }
    (SipHasher13::new().hash(&words) as u32).max(1)
}

//! Splits a line at blanks, keeping what is in double quotes together.

#[derive(Clone, Copy)]
pub struct Word<'a> {
    /// Without its quotes, and with its escapes still in.
    pub text: &'a str,
    pub quoted: bool,
}

pub fn words(mut rest: &str) -> impl Iterator<Item = Word<'_>> {
    std::iter::from_fn(move || {
        rest = rest.trim_ascii_start();
        if rest.is_empty() {
            return None;
        }
        let inside = rest.strip_prefix('"');
        let (text, after) = match inside {
            Some(inside) => until_closing_quote(inside, &[" ", "\t"]),
            None => unquoted(rest),
        };
        rest = after;
        let quoted = inside.is_some();
        Some(Word { text, quoted })
    })
}

/// A `name="value"` or `name:"value"` is one word, whatever blanks the value has.
fn unquoted(text: &str) -> (&str, &str) {
    let (word, after) = text.split_once([' ', '\t']).unwrap_or((text, ""));
    match word
        .split_once(['=', ':'])
        .filter(|(_, value)| value.starts_with('"'))
    {
        Some((name, _)) => {
            let (_, after) = until_closing_quote(&text[name.len() + 2..], &[" ", "\t", ", "]);
            (
                &text[..text.len() - after.len()],
                after.trim_start_matches(','),
            )
        }
        None => (word, after),
    }
}

/// Old servers did not escape quotes, so one closes a word only before one of the `separators` or the end.
fn until_closing_quote<'a>(text: &'a str, separators: &[&str]) -> (&'a str, &'a str) {
    for (at, _) in text.match_indices('"') {
        let (before, after) = (&text[..at], &text[at + 1..]);
        let backslashes = before.bytes().rev().take_while(|&b| b == b'\\').count();
        if backslashes % 2 == 0
            && (after.is_empty() || separators.iter().any(|next| after.starts_with(next)))
        {
            return (before, after);
        }
    }
    (text, "")
}

//! `${NAME}` and `${NAME:-default}`, which come from the environment.
//!
//! Each is swapped for one private-use character before the YAML is parsed, and for its value afterwards.
//! So it may stand wherever a letter may, and no value can add keys or end a quotation.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::error::printable;

/// Unicode's last two planes are for private use.
const FIRST_TOKEN: u32 = 0xF_0000;

/// A private-use character of the file's own is swapped too, so that it comes back as itself.
static WRITTEN: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new(r#"\$\$\{|\$\{([A-Za-z_][A-Za-z0-9_]*)(?::-([^{}"'\n]*))?\}|[\u{F0000}-\u{10FFFF}]"#)
        .ok()
});

struct Variable {
    written: String,
    value: Value,
}

enum Value {
    /// It comes from the environment, and may be a secret.
    Set(String),
    /// It stands in the file.
    Literal(String),
    Unset,
}

#[derive(Default)]
pub struct Variables(Vec<Variable>);

impl Variables {
    /// Gives the text that is to be parsed, and what its tokens stand for.
    pub fn swap(text: &str, lookup: impl Fn(&str) -> Option<String>) -> (Cow<'_, str>, Self) {
        let (mut all, mut tokens) = (Self::default(), HashMap::new());
        let swap = |found: &Captures| {
            let token = tokens.entry(found[0].to_owned());
            token.or_insert_with(|| all.add(found, &lookup)).clone()
        };
        let swapped = WRITTEN
            .as_ref()
            .map_or(text.into(), |written| written.replace_all(text, swap));
        (swapped, all)
    }

    fn add(&mut self, found: &Captures, lookup: impl Fn(&str) -> Option<String>) -> String {
        let written = found[0].to_owned();
        let value = match (found.get(1).map(|name| lookup(name.as_str())), found.get(2)) {
            (None, _) => Value::Literal(written.replace("$$", "$")),
            (Some(Some(value)), default) if !value.is_empty() || default.is_none() => {
                Value::Set(value)
            }
            (Some(_), Some(default)) => Value::Literal(default.as_str().into()),
            (Some(_), None) => Value::Unset,
        };
        // The parser has to see a number or a boolean itself, and neither can change the file's structure.
        if let Value::Set(text) | Value::Literal(text) = &value
            && (text.parse::<bool>().is_ok()
                || text
                    .parse::<f64>()
                    .is_ok_and(|number| number.is_finite() && number.to_string() == *text))
        {
            return text.clone();
        }
        let token = u32::try_from(self.0.len())
            .ok()
            .and_then(|index| char::from_u32(FIRST_TOKEN + index));
        let swapped = token.map_or_else(|| written.clone(), String::from);
        self.0.push(Variable { written, value });
        swapped
    }

    fn of(&self, token: char) -> Option<&Variable> {
        self.0
            .get(u32::from(token).checked_sub(FIRST_TOKEN)? as usize)
    }

    fn replace<'a>(&'a self, text: &str, by: impl Fn(&'a Variable) -> &'a str) -> String {
        let mut replaced = String::with_capacity(text.len());
        for c in text.chars() {
            match self.of(c) {
                Some(variable) => replaced.push_str(by(variable)),
                None => replaced.push(c),
            }
        }
        replaced
    }

    /// Puts the values into a parsed scalar. A name that is not set stays as it was written.
    pub fn expand(&self, text: &str) -> String {
        self.replace(text, |variable| match &variable.value {
            Value::Set(text) | Value::Literal(text) => text,
            Value::Unset => &variable.written,
        })
    }

    pub fn as_written(&self, text: &str) -> String {
        self.replace(text, |variable| &variable.written)
    }

    /// What a parsed scalar names and the environment lacks, as it was written.
    pub fn unset<'a>(&'a self, text: &'a str) -> impl Iterator<Item = &'a str> {
        let unset = text
            .chars()
            .filter_map(|c| self.of(c))
            .filter(|variable| matches!(variable.value, Value::Unset));
        unset.map(|variable| variable.written.as_str())
    }

    /// Takes the environment's values out of a message about a parsed scalar.
    pub fn hide(&self, text: &str, mut message: String) -> String {
        /// A message may repeat only a part of a value, and in another case.
        const PIECE: usize = 6;
        for Variable { written, value } in text.chars().filter_map(|c| self.of(c)) {
            let Value::Set(value) = value else { continue };
            let value = value.trim();
            if value.len() >= PIECE {
                message = message
                    .replace(value, written)
                    .replace(&printable(value), written);
            }
            let letters: Vec<char> = printable(value).to_lowercase().chars().take(200).collect();
            let pieces: Vec<String> = letters
                .windows(PIECE.min(letters.len()).max(1))
                .map(String::from_iter)
                .collect();
            // Of a URL, the scheme tells nothing, and the examples in a cure have it too.
            let is_telling =
                |piece: &&String| !"https://".contains(&***piece) && !piece.contains(":/");
            let shows_value = |quoted: &str| {
                pieces
                    .iter()
                    .filter(is_telling)
                    .any(|piece| quoted.to_lowercase().contains(piece))
            };
            for quote in ["`", "\""] {
                let parts = message.split(quote).enumerate().map(|(index, part)| {
                    if index % 2 == 1 && shows_value(part) {
                        written
                    } else {
                        part
                    }
                });
                message = parts.collect::<Vec<_>>().join(quote);
            }
        }
        message
    }
}

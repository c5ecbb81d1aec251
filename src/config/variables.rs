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

    /// Puts in the booleans, and the numbers that `is_wanted`. The parser has to see those itself, and
    /// neither can change the file's structure.
    pub fn with_numbers(&self, text: &str, is_wanted: impl Fn(&str, f64) -> bool) -> String {
        let is_number = |text: &str| {
            text.parse()
                .is_ok_and(|number: f64| number.is_finite() && is_wanted(text, number))
        };
        let mut replaced = String::with_capacity(text.len());
        for c in text.chars() {
            match self.of(c).map(|variable| &variable.value) {
                Some(Value::Set(text) | Value::Literal(text))
                    if text.parse::<bool>().is_ok() || is_number(text) =>
                {
                    replaced.push_str(text)
                }
                _ => replaced.push(c),
            }
        }
        replaced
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
    /// A cure that is made of such a value cannot be shown, so it gives way to one that names the variable.
    pub fn hide(&self, text: &str, message: String) -> String {
        let is_set = |variable: &&Variable| matches!(variable.value, Value::Set(_));
        let mut set = text
            .chars()
            .filter_map(|c| self.of(c))
            .filter(is_set)
            .peekable();
        if set.peek().is_none() {
            return message;
        }
        let hidden = self.without_values(text, message.clone());
        let Some((cause, cure)) = hidden.split_once("; write ") else {
            return hidden;
        };
        let is_in_cure = |variable: &&Variable| cure.contains(&variable.written);
        match set.find(is_in_cure).filter(|_| !message.ends_with(cure)) {
            Some(Variable { written, .. }) if cure.starts_with('[') => format!(
                "{cause}; correct the value of {written}, and since a variable holds one item, give each further item its own"
            ),
            Some(Variable { written, .. }) => format!("{cause}; correct the value of {written}"),
            None => hidden,
        }
    }

    fn without_values(&self, text: &str, mut message: String) -> String {
        /// A shorter number is a count, and no secret.
        const DIGITS: usize = 4;
        /// A message may repeat only a part of a value, and in another case.
        const PIECE: usize = 6;
        for Variable { written, value } in text.chars().filter_map(|c| self.of(c)) {
            let Value::Set(value) = value else { continue };
            let value = value.trim();
            let is_number = value.parse::<f64>().is_ok_and(f64::is_finite);
            if value.parse::<bool>().is_ok() || (is_number && value.len() < DIGITS) {
                continue;
            }
            if value.len() >= PIECE || is_number {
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

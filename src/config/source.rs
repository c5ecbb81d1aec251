//! Where each key stands in the file and what was written for it, so that a message can say so.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::de::{MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_saphyr::Spanned;

use super::error::{Error, shortened};
use super::rewriting::is_extension;
use super::variables::Variables;

pub struct Source {
    /// The line and the text of every key and list item, by its path. The text still has its variables' tokens.
    keys: BTreeMap<String, (u64, String)>,
    /// The keys whose own names have variables: the path of each, and its last step with the tokens.
    variable_keys: Vec<(String, String)>,
    /// The lines on which `null` or `~` is spelled out.
    nulls: BTreeSet<u64>,
    /// The warning for the first YAML tag that has no meaning here.
    pub ignored_tag: Option<Error>,
    pub variables: Variables,
}

impl Source {
    pub fn new(text: &str, mut outline: Outline, variables: Variables) -> Self {
        outline
            .children
            .retain(|(step, ..)| !is_extension(&step[1..]));
        let mut source = Self {
            keys: BTreeMap::new(),
            variable_keys: Vec::new(),
            nulls: (1..)
                .zip(text.lines())
                .filter(|(_, line)| line.contains("null") || line.contains('~'))
                .map(|(number, _)| number)
                .collect(),
            ignored_tag: None,
            variables,
        };
        source.add("", outline.children);
        source
    }

    fn add(&mut self, parent: &str, children: Vec<(String, u64, Outline)>) {
        /// Longer than any valid path; without it, a long key would be copied for each of its children.
        const LONGEST_PATH: usize = 256;
        for (step, line, Outline { text, children }) in children {
            let path = format!("{parent}{}", self.variables.as_written(&step));
            if !path.ends_with(&step) {
                self.variable_keys
                    .push((path.trim_start_matches('.').into(), step));
            }
            if path.len() <= LONGEST_PATH {
                self.add(&path, children);
            }
            self.keys
                .insert(path.trim_start_matches('.').into(), (line, text));
        }
    }

    pub fn has(&self, key: &str) -> bool {
        self.keys.contains_key(key)
    }

    /// Whether nothing follows a key that takes text.
    pub fn is_blank(&self, key: &str) -> bool {
        let found = self.keys.get(key);
        found.is_some_and(|(line, text)| text.is_empty() && !self.nulls.contains(line))
    }

    /// The key itself or, where the file leaves it out, the nearest key above it.
    fn nearest(&self, key: &str) -> Option<String> {
        // A list of one item may be written without brackets, so that the file has no `[0]`.
        let steps = key.split_inclusive(']');
        let as_written = steps.fold(String::new(), |path, step| match path + step {
            path if path.ends_with("[0]") && !self.has(&path) => path[..path.len() - 3].into(),
            path => path,
        });
        let mut key = as_written.as_str();
        while !self.has(key) {
            key = &key[..key.rfind(['.', '['])?];
        }
        Some(key.into())
    }

    pub fn line(&self, key: &str) -> Option<u64> {
        Some(self.keys.get(&self.nearest(key)?)?.0)
    }

    /// Each key's path and text.
    pub fn texts(&self) -> impl Iterator<Item = (&str, &str)> {
        self.keys
            .iter()
            .map(|(key, (_, text))| (key.as_str(), text.as_str()))
    }

    /// Gives a message its line, and takes the environment's values out of it.
    pub fn place(&self, mut error: Error) -> Error {
        for (path, step) in &self.variable_keys {
            let parent = path
                .strip_suffix(&self.variables.as_written(step))
                .unwrap_or_default();
            if let Some(rest) = error.key.strip_prefix(parent) {
                if let Some(rest) = rest.strip_prefix(&self.variables.expand(step))
                    && (rest.is_empty() || rest.starts_with(['.', '[']))
                {
                    error.key = format!("{path}{rest}");
                }
                error.message = self.variables.hide(step, error.message);
            }
        }
        let Some(key) = self.nearest(&error.key) else {
            return error;
        };
        error.line = error.line.or(self.line(&key));
        let below = self
            .keys
            .range(key.clone()..)
            .take_while(|(path, _)| path.starts_with(&*key));
        for (_, (_, text)) in below {
            error.message = self.variables.hide(text, error.message);
        }
        error
    }

    /// The same for an error, whose cause may be a variable that is not set.
    pub fn place_error(&self, mut error: Error) -> Error {
        let text = self.nearest(&error.key).and_then(|key| self.keys.get(&key));
        if let Some(name) = text.and_then(|(_, text)| self.variables.unset(text).next()) {
            error.message = not_set(name);
        }
        self.place(error)
    }
}

pub fn not_set(written: &str) -> String {
    let name = shortened(written.trim_matches(['$', '{', '}']));
    format!(
        "the environment has no {name}; set it, or write `${{{name}:-default}}`, or `$${{{name}}}` for the text itself"
    )
}

/// A value's text, or its children: the step to each (`.key` or `[0]`), its line, and its own outline.
#[derive(Default)]
pub struct Outline {
    text: String,
    children: Vec<(String, u64, Outline)>,
}

impl<'de> Deserialize<'de> for Outline {
    fn deserialize<D: Deserializer<'de>>(value: D) -> Result<Self, D::Error> {
        value.deserialize_any(Self::default())
    }
}

macro_rules! childless {
    ($($method:ident($($type:ty)?)),+) => {
        $(fn $method<E>(self $(, _: $type)?) -> Result<Self, E> {
            Ok(self)
        })+
    };
}

impl<'de> Visitor<'de> for Outline {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("plain YAML")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut keys: A) -> Result<Self, A::Error> {
        while let Some((key, children)) = keys.next_entry::<Spanned<String>, Self>()? {
            self.children
                .push((format!(".{}", key.value), key.referenced.line(), children));
        }
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(item) = items.next_element::<Spanned<Self>>()? {
            let step = format!("[{}]", self.children.len());
            self.children
                .push((step, item.referenced.line(), item.value));
        }
        Ok(self)
    }

    fn visit_str<E>(self, text: &str) -> Result<Self, E> {
        Ok(Self {
            text: text.into(),
            ..self
        })
    }

    childless!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64)
    );
}

//! Patterns for paths and URLs.

use globset::{GlobBuilder, GlobSet};

/// URL patterns in which `*` matches anything, `/` included, and all else is literal.
#[derive(Clone, Debug, Default)]
pub struct Patterns {
    set: GlobSet,
    texts: Vec<String>,
    /// What stands before each pattern's first star.
    starts: Vec<Box<str>>,
}

impl PartialEq for Patterns {
    fn eq(&self, other: &Self) -> bool {
        self.texts == other.texts
    }
}

impl Patterns {
    pub fn new<S: AsRef<str>>(patterns: &[S]) -> Result<Self, globset::Error> {
        let texts: Vec<String> = patterns.iter().map(|text| text.as_ref().into()).collect();
        let mut set = GlobSet::builder();
        for text in &texts {
            let literals: Vec<_> = text.split('*').map(globset::escape).collect();
            let mut glob = literals.join("*");
            // A run of stars is one star: globset gives `**` a meaning of its own.
            while glob.contains("**") {
                glob = glob.replace("**", "*");
            }
            set.add(GlobBuilder::new(&glob).backslash_escape(false).build()?);
        }
        let set = set.build()?;
        let starts = texts
            .iter()
            .filter_map(|text| Some(text.split('*').next()?.into()))
            .collect();
        Ok(Self { set, texts, starts })
    }

    /// The patterns, as they were written.
    pub fn texts(&self) -> &[String] {
        &self.texts
    }

    pub fn matches(&self, text: &str) -> bool {
        // Most requests match no rule, which their first bytes usually show.
        self.starts.iter().any(|start| text.starts_with(&**start)) && self.set.is_match(text)
    }

    /// The patterns that match `text`, as they were written.
    pub fn matching(&self, text: &str) -> Vec<&str> {
        let indexes = self.set.matches(text).into_iter();
        indexes.map(|index| self.texts[index].as_str()).collect()
    }
}

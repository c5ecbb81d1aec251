//! YAML text to types, and the parser's errors to messages with a line, a key and a cure.

use serde::Deserialize;
use serde_saphyr::{DuplicateKeyPolicy, Error as YamlError, NonFiniteFloatPolicy, Options};

use super::error::quoted;
use super::rewriting::Rewriting;
use super::source::{Outline, Source};
use super::variables::Variables;
use super::{Config, Error, Written};

/// How many values and keys aliases may repeat in all.
const MAX_REPEATED: usize = 100_000;

fn options() -> Options {
    let mut options = Options::default();
    options.with_snippet = false;
    // `.inf` gets a better message from the key that it is given to.
    options.non_finite_float_policy = NonFiniteFloatPolicy::AsString;
    // Otherwise a parameter named `n` or `on` would be read as a boolean.
    options.strict_booleans = true;
    options.alias_limits.max_total_replayed_events = MAX_REPEATED;
    if let Some(budget) = &mut options.budget {
        // Many sites may share one anchor.
        budget.enforce_alias_anchor_ratio = false;
    }
    options
}

pub fn parse(text: &str) -> Result<(Config, Source), Error> {
    parse_twice(text).map_err(|error| odd_space(text).unwrap_or(error))
}

/// Text pasted from a web page has blanks that look like spaces. They break the structure, often
/// lines away from where the parser gives up.
fn odd_space(text: &str) -> Option<Error> {
    (1..).zip(text.lines()).find_map(|(line, source)| {
        let unquoted = source.split(['#', '"', '\'']).next()?;
        let is_odd = |c: &char| c.is_whitespace() && !c.is_ascii();
        let blank = unquoted.chars().find(is_odd)?;
        let message = format!(
            "this line has a special blank (U+{:04X}); type a plain space in its place",
            u32::from(blank)
        );
        Some(Error::new("", message).on_line(Some(line)))
    })
}

/// Parses once for the syntax and each key's line, and again into the types.
fn parse_twice(text: &str) -> Result<(Config, Source), Error> {
    let (text, variables) = Variables::swap(text, |name| std::env::var(name).ok());
    let mut lenient = options();
    lenient.duplicate_keys = DuplicateKeyPolicy::FirstWins;
    let outline = serde_saphyr::from_str_with_options(&text, lenient);
    let outline = outline.map_err(|error| syntax_error(&error, &text))?;
    let mut source = Source::new(&text, outline, variables);
    source.ignored_tag = ignored_tag(&text);
    // The parser would turn the text `1.10` into `1.1`, so it sees such a number only if the file needs that.
    let exact = (source.variables).with_numbers(&text, |text, number| number.to_string() == text);
    let text = source.variables.with_numbers(&text, |_, _| true);
    let (mut config, text) = match typed(&exact, &source) {
        Err(_) if text != exact => (typed(&text, &source)?, text),
        config => (config?, exact),
    };
    // Only advice reads this, and it does without if the values have no form in JSON.
    let written = serde_saphyr::with_deserializer_from_str_with_options(&text, options(), |yaml| {
        Deserialize::deserialize(Rewriting::new(yaml, &|text| {
            source.variables.as_written(text)
        }))
    });
    config.written = Written(written.unwrap_or_default());
    Ok((config, source))
}

fn typed(text: &str, source: &Source) -> Result<Config, Error> {
    let mut track = serde_path_to_error::Track::new();
    let config = serde_saphyr::with_deserializer_from_str_with_options(text, options(), |yaml| {
        let expand = |text: &str| source.variables.expand(text);
        Config::deserialize(serde_path_to_error::Deserializer::new(
            Rewriting::new(yaml, &expand),
            &mut track,
        ))
    });
    config.map_err(|error| value_error(&error, &track.path().to_string(), source))
}

/// Other programs read `!env NAME` or `!secret name`, whereas this parser drops the tag.
fn ignored_tag(text: &str) -> Option<Error> {
    let mut strict = options();
    strict.reject_unsupported_tags = true;
    let parse = || serde_saphyr::from_str_with_options::<Outline>(text, strict).err();
    let error = text.contains('!').then(parse)??;
    let YamlError::UnsupportedTag { tag, .. } = cause(&error) else {
        return None;
    };
    let message = format!(
        "the tag {} is ignored, and what follows it is used as it stands; write `${{NAME}}` for the environment's value, or quotes around a text that begins with `!`",
        quoted(tag)
    );
    Some(Error::new("", message).on_line(line_of(&error)))
}

fn cause(error: &YamlError) -> &YamlError {
    match error {
        YamlError::AliasError { error, .. } | YamlError::WithSnippet { error, .. } => cause(error),
        _ => error,
    }
}

fn line_of(error: &YamlError) -> Option<u64> {
    Some(error.location()?.line()).filter(|&line| line > 0)
}

/// The parser's own words, less the place that they end with.
fn parser_message(error: &YamlError) -> String {
    use serde_saphyr::{MessageFormatter, UserMessageFormatter};
    UserMessageFormatter.format_message(error).into_owned()
}

fn syntax_error(error: &YamlError, text: &str) -> Error {
    let line = line_of(error);
    let source = line
        .and_then(|line| text.lines().nth(line as usize - 1))
        .unwrap_or_default();
    let message = match cause(error) {
        YamlError::Budget { .. }
        | YamlError::AliasReplayLimitExceeded { .. }
        | YamlError::AliasReplayStackDepthExceeded { .. } => {
            "the file nests too deeply or its aliases expand too far; write the values out".into()
        }
        YamlError::MultipleDocuments { .. } => {
            "the file holds several YAML documents; remove the `---` between them".into()
        }
        YamlError::UnknownAnchor { .. } => {
            "a value that starts with `*` is an alias, and this one has no anchor; put a host or pattern in quotes".into()
        }
        _ if source.chars().take_while(|c| c.is_whitespace()).any(|c| c == '\t') => {
            "this line is indented with a tab; YAML needs spaces".into()
        }
        _ if source.split(" #").next().is_some_and(|code| code.trim_end().ends_with(": -") || code.contains(": -,") || code.contains(": - }")) => {
            "a `-` alone begins a list; for standard output, write it in quotes, as `\"-\"`".into()
        }
        other => format!(
            "not valid YAML ({}); check the indentation, and put values with any of `*[]{{}}:#` in quotes",
            parser_message(other)
        ),
    };
    Error::new("", message).on_line(line)
}

fn value_error(error: &YamlError, path: &str, source: &Source) -> Error {
    let path = path.trim_end_matches(['?', '.']);
    let child = |key: &str| match path {
        "" => key.into(),
        _ => format!("{path}.{key}"),
    };
    let message = match cause(error) {
        YamlError::DuplicateMappingKey { key, .. } => {
            let key = key.as_deref().map_or_else(|| path.into(), child);
            let key = source.variables.as_written(&key);
            return source.place(
                Error::new(key, "this key is given twice; keep one").on_line(line_of(error)),
            );
        }
        YamlError::SerdeMissingField { field, .. } => {
            let cure = format!("this key is required; add `{field}:`");
            return Error::new(child(field), cure).on_line(source.line(path));
        }
        YamlError::SerdeUnknownField {
            field, expected, ..
        } => format!("unknown key; {}", choices(field, expected, "keys")),
        YamlError::SerdeUnknownVariant {
            variant, expected, ..
        } => {
            let cure = choices(variant, expected, "values");
            format!("{} is unknown; {cure}", quoted(variant))
        }
        YamlError::SerdeInvalidType { expected, .. }
        | YamlError::SerdeInvalidValue { expected, .. } => {
            format!("expected {}", in_plain_words(expected))
        }
        YamlError::InvalidScalar { ty: expected, .. } | YamlError::Unexpected { expected, .. } => {
            format!("expected {}", in_plain_words(expected))
        }
        YamlError::InvalidBooleanStrict { .. } => "expected true or false".into(),
        YamlError::ExternallyTaggedEnumExpectedScalarOrMapping { .. } => {
            "expected a single value, not a list".into()
        }
        YamlError::NullIntoString { .. } => {
            "the value is missing; give one or remove the key".into()
        }
        YamlError::Message { msg, .. } => msg.clone(),
        other => parser_message(other),
    };
    source.place_error(
        Error::new(path, message).on_line(source.line(path).or_else(|| line_of(error))),
    )
}

/// Rewords the names that serde and the parser have for types.
fn in_plain_words(expected: &str) -> &str {
    match expected {
        "bool" | "boolean" => "true or false",
        "f64" | "floating point" => "a number such as 0.5 or 2, without quotes",
        "u32" | "u64" | "usize" => "a whole number such as 8, without quotes",
        "string scalar" | "scalar" => "a single value, not a list or keys",
        _ if expected.starts_with("a nonzero") => "a whole number of at least 1",
        _ if expected.starts_with("mapping") || expected.starts_with("struct") => {
            "keys with values, each as `key: value`"
        }
        _ => expected,
    }
}

fn choices(given: &str, valid: &[&str], what: &str) -> String {
    /// The similarity that allows a typo or two in a short word, but matches no unrelated key.
    const ALIKE: f64 = 0.8;
    let given: String = given.to_lowercase().chars().take(64).collect();
    let nearest = valid
        .iter()
        .map(|name| (strsim::jaro(&given, name), name))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        Some((likeness, name)) if likeness >= ALIKE => format!("did you mean `{name}`?"),
        _ => format!("the {what} here are {}", valid.join(", ")),
    }
}

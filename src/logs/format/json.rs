//! One JSON object a line, whether it has a request's fields or wraps a line of another format.

use std::borrow::Cow;

use serde_json::{Map, Value};

use super::named::{Field, Fields, Name};
use super::{Fault, Line, prefix};

/// The keys under which Docker, journald, Loki and log shippers put the line.
const WRAPPERS: [&str; 6] = ["log", "MESSAGE", "textPayload", "message", "msg", "line"];
const MAX_DEPTH: usize = 4;

#[expect(clippy::large_enum_variant, reason = "each is taken apart at once")]
pub enum Object {
    Request(Line<'static>),
    Wrapped(String),
}

/// `before` is what has been taken off the line's front.
pub fn parse(before: &str, text: &str) -> Option<Result<Object, Fault>> {
    // Caddy's console format has a time, a level and a message before the object.
    let start = text
        .find('{')
        .filter(|&at| text.ends_with('}') && !text[..at].contains('"'));
    let (front, object) = text.split_at(start.or(text.starts_with('{').then_some(0))?);
    // Without `escape=json`, nginx writes `\x22`, which JSON does not have.
    let parsed = serde_json::from_str::<Map<_, _>>(object)
        .or_else(|_| serde_json::from_str(&object.replace("\\x", "\\\\x")));
    let Ok(object) = parsed else {
        return Some(Err(Fault::Json));
    };
    let mut fields = Fields::default();
    gather(&mut fields, "", &object, MAX_DEPTH);
    // Envoy's `duration` is in milliseconds, and Caddy's in seconds.
    if let Some(millis) = object
        .get("duration")
        .filter(|_| object.contains_key("response_code"))
    {
        fields.replace_duration(text_of(millis));
    }
    // So is pino's `responseTime`.
    if let Some(millis) = object
        .get("responseTime")
        .filter(|_| object.contains_key("res"))
    {
        fields.replace_duration(text_of(millis));
    }
    let has_url = fields.has(Field::Url) || fields.has(Field::Request);
    if !(fields.has(Field::Status) && has_url)
        && let Some(line) = WRAPPERS.iter().find_map(|key| wrapped(object.get(*key)?))
    {
        return Some(Ok(Object::Wrapped(line)));
    }
    let time = [front, before]
        .into_iter()
        .map(prefix::time)
        .find(|time| !time.is_empty());
    fields.set(
        Name::last_resort(Field::Time),
        time.unwrap_or_default().to_owned().into(),
    );
    Some(fields.into_line("").map(Object::Request))
}

/// journald writes a message that is not UTF-8 as a list of bytes.
fn wrapped(value: &Value) -> Option<String> {
    let Value::Array(items) = value else {
        return value.as_str().map(String::from);
    };
    let bytes: Option<Vec<u8>> = items
        .iter()
        .map(|item| item.as_u64()?.try_into().ok())
        .collect();
    Some(crate::logs::input::decoded(&bytes?).into())
}

fn gather(fields: &mut Fields<'static>, parent: &str, object: &Map<String, Value>, depth: usize) {
    for (key, value) in object {
        let path: Cow<str> = if parent.is_empty() {
            key.into()
        } else {
            format!("{parent}.{key}").into()
        };
        match value {
            // These hold a request's fields under the names that they would have at the top.
            Value::Object(inner)
                if depth > 0 && matches!(&**key, "jsonPayload" | "log" | "message" | "fields") =>
            {
                gather(fields, parent, inner, depth - 1)
            }
            Value::Object(inner) if depth > 0 => gather(fields, &path, inner, depth - 1),
            _ => {
                if let Some(name) = Name::find(&path) {
                    let is_list = name.0 == Field::CacheControl && value.is_array();
                    fields.set(
                        name,
                        if is_list {
                            joined(value)
                        } else {
                            text_of(value)
                        },
                    );
                }
            }
        }
    }
}

fn text_of(value: &Value) -> Cow<'static, str> {
    match value {
        // Logstash keeps the quotes that the referrer and the agent had in the line.
        Value::String(text) => {
            let inside = text
                .strip_prefix('"')
                .and_then(|text| text.strip_suffix('"'));
            inside.unwrap_or(text).to_owned().into()
        }
        Value::Number(number) => number.to_string().into(),
        Value::Array(values) => values.first().map(text_of).unwrap_or_default(),
        _ => Cow::default(),
    }
}

fn joined(lines: &Value) -> Cow<'static, str> {
    let lines = lines.as_array().into_iter().flatten().map(text_of);
    lines.collect::<Vec<_>>().join(", ").into()
}

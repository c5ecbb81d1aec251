//! The configuration as the operator wrote it, and YAML that can take its place.

use serde_json::Value;

use super::values::is_word;

/// The keys and values of the file, or of one part of it, without the defaults.
#[derive(Clone, Debug, Default)]
pub struct Written(pub(super) Value);

impl Written {
    pub fn site(&self, index: usize) -> Self {
        let sites = &self.0["sites"];
        Self(sites.get(index).unwrap_or(sites).clone())
    }

    pub fn has(&self, key: &str) -> bool {
        self.0.get(key).is_some()
    }

    /// One line that replaces `key`. It keeps what is there, and adds the `changes`.
    pub fn amended<'a>(&self, key: &str, changes: impl Iterator<Item = &'a Value>) -> String {
        let mut value = self.0[key].clone();
        changes.for_each(|change| amend(&mut value, change));
        format!("{key}: {}", flow(&value))
    }
}

fn amend(value: &mut Value, change: &Value) {
    match (&mut *value, change) {
        (Value::Object(keys), Value::Object(changes)) => {
            for (key, change) in changes {
                amend(keys.entry(key).or_insert(Value::Null), change);
            }
        }
        (Value::Array(items), Value::Array(more)) => {
            let new: Vec<_> = more.iter().filter(|item| !items.contains(item)).collect();
            items.extend(new.into_iter().cloned());
        }
        // A list of one item may be written without brackets.
        (only, Value::Array(_)) if !only.is_null() => {
            *value = Value::Array(vec![only.take()]);
            amend(value, change);
        }
        _ => *value = change.clone(),
    }
}

/// JSON is YAML too, so only what is surely plain goes without quotes.
fn flow(value: &Value) -> String {
    let join = |parts: Vec<String>| parts.join(", ");
    match value {
        Value::Object(keys) if !keys.is_empty() => {
            let pairs = keys
                .iter()
                .map(|(key, value)| format!("{key}: {}", flow(value)));
            format!("{{ {} }}", join(pairs.collect()))
        }
        Value::Array(items) => {
            let item = |item: &Value| match item {
                Value::Object(_) => flow(item),
                _ => item.to_string(),
            };
            format!("[{}]", join(items.iter().map(item).collect()))
        }
        Value::String(text) if is_word(text, ".") && text.starts_with(char::is_numeric) => {
            text.clone()
        }
        _ => value.to_string(),
    }
}

/// A whole file, with a line for each key of the top level and of each site.
pub fn block_yaml(config: &Value) -> String {
    let lines = |keys: &Value| -> Vec<String> {
        let keys = keys.as_object().into_iter().flatten();
        let keys = keys.filter(|(key, _)| *key != "sites");
        keys.map(|(key, value)| format!("{key}: {}", flow(value)))
            .collect()
    };
    let sites = config["sites"].as_array().into_iter().flatten();
    let sites = sites.map(|site| format!("  - {}", lines(site).join("\n    ")));
    let all = lines(config)
        .into_iter()
        .chain(["sites:".into()])
        .chain(sites);
    all.collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_amended_key_keeps_what_was_written() {
        let site = Written(json!({ "cache": { "ignore_cookies": "a", "max_ttl": "1h 30m" } }));
        let changes = [
            json!({ "ignore_cookies": ["a", "b"] }),
            json!({ "default_ttl": "5m" }),
        ];
        assert_eq!(
            site.amended("cache", changes.iter()),
            r#"cache: { default_ttl: 5m, ignore_cookies: ["a", "b"], max_ttl: "1h 30m" }"#
        );
        assert_eq!(
            site.amended("warm", [json!({ "enabled": true })].iter()),
            "warm: { enabled: true }"
        );
    }
}

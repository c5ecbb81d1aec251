//! Headers to set and remove, on the way to the origin and on the way back.

use std::collections::BTreeMap;

use http::{HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::de;
use super::schema::{List, Scalar};

/// Changing one of these would break a message or its connection.
const PROTECTED: [&str; 8] = [
    "connection",
    "content-encoding",
    "content-length",
    "content-range",
    "host",
    "te",
    "transfer-encoding",
    "upgrade",
];

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Headers {
    #[serde(deserialize_with = "de::section")]
    pub request: Edits,
    #[serde(deserialize_with = "de::section")]
    pub response: Edits,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Edits {
    #[serde(deserialize_with = "fields")]
    #[schemars(with = "BTreeMap<String, Scalar>")]
    pub set: Vec<(HeaderName, HeaderValue)>,
    #[serde(deserialize_with = "names")]
    #[schemars(with = "List<String>")]
    pub remove: Vec<HeaderName>,
}

fn editable<E: Error>(name: HeaderName) -> Result<HeaderName, E> {
    let cure = match name.as_str() {
        "host" => "; use `origin_host`",
        other if PROTECTED.contains(&other) => "",
        _ => return Ok(name),
    };
    let message = format!("`{name}` cannot be changed by a rule{cure}");
    Err(E::custom(message))
}

fn names<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<HeaderName>, D::Error> {
    de::header_names(value)?.into_iter().map(editable).collect()
}

fn fields<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<(HeaderName, HeaderValue)>, D::Error> {
    let field = |(name, value): (String, String)| {
        let name = editable(super::values::parse_header_name(&name).map_err(Error::custom)?)?;
        let cure = format!("the value of `{name}` must be one line, without control characters");
        let value = HeaderValue::try_from(value).map_err(|_| Error::custom(cure))?;
        Ok((name, value))
    };
    let fields: BTreeMap<String, String> = de::section(value)?;
    fields.into_iter().map(field).collect()
}

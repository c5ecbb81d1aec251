//! The JSON Schema of the configuration, for editors. It knows keys and shapes; ranges and the
//! syntax of values are for `foresail check`.

use std::borrow::Cow;
use std::marker::PhantomData;

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Value, json};

pub fn schema() -> Schema {
    let mut settings = SchemaSettings::draft07().with_transform(RecursiveTransform(tidy));
    settings.inline_subschemas = true;
    let mut schema = settings
        .into_generator()
        .into_root_schema_for::<super::Config>();
    schema.insert("title".into(), "Foresail's configuration".into());
    schema.insert("patternProperties".into(), json!({ "^x-": true }));
    schema
}

fn tidy(schema: &mut Schema) {
    // A section's keys may all be commented out.
    if schema.get("type").is_some_and(|kind| kind == "object") {
        schema.insert("type".into(), json!(["object", "null"]));
    }
    // Other types' defaults are in Rust's form, not as the file would write them.
    let kind = schema.get("type").and_then(Value::as_str);
    if !matches!(kind, Some("boolean" | "integer" | "number")) {
        schema.remove("default");
    }
    // Editors do not know formats such as `uint32`.
    schema.remove("format");
}

/// For a struct that may be written as the value of its main key alone.
pub(super) fn or_shorthand(schema: &mut Schema) {
    schema.insert("type".into(), json!(["object", "string", "integer"]));
}

/// Text that YAML may take for a number, such as a bare port.
pub(super) struct Scalar;

impl JsonSchema for Scalar {
    fn schema_name() -> Cow<'static, str> {
        "Scalar".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": ["string", "number", "boolean"] })
    }
}

/// A list, or its only item without brackets.
pub(super) struct List<T>(PhantomData<T>);

impl<T: JsonSchema> JsonSchema for List<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("List of {}", T::schema_id()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let item = generator.subschema_for::<T>();
        json_schema!({ "anyOf": [{ "type": ["array", "null"], "items": item }, item] })
    }
}

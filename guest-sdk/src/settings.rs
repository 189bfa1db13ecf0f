//! A step's settings, read from the JSON object that the host passes.

use serde::de::{self, DeserializeOwned, Deserializer, Visitor};

use crate::Result;

/// Reads settings from a JSON object. An error names the setting at fault.
pub fn parse_settings<S: DeserializeOwned>(json: &str) -> Result<S> {
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(json)).map_err(|error| {
        // The user wrote YAML, so a position in the JSON would mislead.
        let cause = error.inner();
        let position = format!(" at line {} column {}", cause.line(), cause.column());
        let text = cause.to_string();
        let text = text.strip_suffix(&position).unwrap_or(&text);
        let message = if error.path().iter().next().is_some() {
            format!("setting `{}`: {text}", error.path())
        } else if let Some(name) = text.strip_prefix("missing field ") {
            format!("missing setting {name}")
        } else {
            format!("settings: {text}")
        };
        message.into()
    })
}

/// The names of a settings struct's fields, as serde spells them. Serde gives none for a struct that uses `flatten`.
pub fn setting_names<S: DeserializeOwned>() -> Vec<String> {
    let mut names = Vec::new();
    // The probe always fails: it only wants to be told the names.
    let _ = S::deserialize(Probe(&mut names));
    names
}

struct Probe<'a>(&'a mut Vec<String>);

impl<'de> Deserializer<'de> for Probe<'_> {
    type Error = de::value::Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
        Err(de::Error::custom("the probe has no values"))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Self::Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &[&str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        self.0.extend(fields.iter().map(|&name| name.to_owned()));
        self.deserialize_any(visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option unit unit_struct
        seq tuple tuple_struct map enum identifier ignored_any
    }
}

//! The names and types of a batch's columns.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::ColumnBuilder;

/// The type of a column. Any column can hold nulls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Type {
    /// UTF-8 text.
    Text,
    /// A signed 64-bit integer.
    Integer,
    /// A 64-bit floating-point number.
    Float,
    /// True or false.
    Boolean,
    /// An instant, to the microsecond.
    Time,
    /// Any bytes; written to JSON as base64.
    Bytes,
    /// Any JSON value, kept as it is. Plugins see it as text.
    Json,
    /// An exact number of up to 38 digits, of which `scale` are after the point.
    Decimal { scale: u8 },
}

impl Type {
    pub fn is_number(self) -> bool {
        matches!(self, Self::Integer | Self::Float | Self::Decimal { .. })
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Text => "text",
            Self::Integer => "integer",
            Self::Float => "float",
            Self::Boolean => "boolean",
            Self::Time => "time",
            Self::Bytes => "bytes",
            Self::Json => "json",
            Self::Decimal { scale } => return write!(f, "decimal({scale})"),
        })
    }
}

/// The name and type of one column.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    #[serde(rename = "type")]
    pub ty: Type,
}

impl Field {
    pub fn new(name: impl Into<String>, ty: Type) -> Self {
        Self { name: name.into(), ty }
    }
}

/// A batch's fields, in the order of its columns.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schema(pub Vec<Field>);

impl Schema {
    pub fn position(&self, name: &str) -> Option<usize> {
        self.0.iter().position(|field| field.name == name)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.0.iter().map(|field| field.name.as_str())
    }

    pub fn column_builders(&self) -> Vec<ColumnBuilder> {
        self.0.iter().map(|field| ColumnBuilder::new(field.ty)).collect()
    }

    pub fn select(&self, columns: &[usize]) -> Self {
        Self(columns.iter().map(|&column| self.0[column].clone()).collect())
    }
}

impl fmt::Display for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fields: Vec<_> = self.0.iter().map(|field| format!("{}: {}", field.name, field.ty)).collect();
        f.write_str(&fields.join(", "))
    }
}

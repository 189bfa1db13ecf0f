//! The types of expressions, and which of them convert to which without a `cast`.

use std::fmt;

use streamhost_data::Type;

/// A column's type, or one of the two that exist only inside an expression.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SqlType {
    Of(Type),
    /// The literal `null`, which takes the type that its place calls for.
    Null,
    Interval,
}

pub const TEXT: SqlType = SqlType::Of(Type::Text);
pub const INTEGER: SqlType = SqlType::Of(Type::Integer);
pub const FLOAT: SqlType = SqlType::Of(Type::Float);
pub const BOOLEAN: SqlType = SqlType::Of(Type::Boolean);
pub const TIME: SqlType = SqlType::Of(Type::Time);
pub const BYTES: SqlType = SqlType::Of(Type::Bytes);
pub const JSON: SqlType = SqlType::Of(Type::Json);
pub const INTERVAL: SqlType = SqlType::Interval;

impl SqlType {
    pub fn decimal(scale: u8) -> Self {
        Self::Of(Type::Decimal { scale })
    }

    /// The type of the column that holds the values.
    pub fn physical(self) -> Type {
        match self {
            Self::Of(ty) => ty,
            Self::Null => Type::Integer,
            Self::Interval => Type::Decimal { scale: 0 },
        }
    }

    pub fn is_number(self) -> bool {
        matches!(self, Self::Of(ty) if ty.is_number())
    }

    /// The scale of an exact number, which is 0 for an integer.
    pub fn scale(self) -> Option<u8> {
        match self {
            INTEGER => Some(0),
            Self::Of(Type::Decimal { scale }) => Some(scale),
            _ => None,
        }
    }

    /// The type that both convert to, if there is one.
    pub fn common(self, other: Self) -> Option<Self> {
        match (self, other) {
            _ if self == other => Some(self),
            (Self::Null, ty) | (ty, Self::Null) => Some(ty),
            (FLOAT, ty) | (ty, FLOAT) if ty.is_number() => Some(FLOAT),
            (TEXT, JSON) | (JSON, TEXT) => Some(TEXT),
            _ => Some(Self::decimal(self.scale()?.max(other.scale()?))),
        }
    }

    pub fn converts_to(self, wanted: Self) -> bool {
        self.common(wanted) == Some(wanted) || (self, wanted) == (TEXT, JSON)
    }
}

impl fmt::Display for SqlType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Of(ty) => ty.fmt(f),
            Self::Null => f.write_str("null"),
            Self::Interval => f.write_str("interval"),
        }
    }
}

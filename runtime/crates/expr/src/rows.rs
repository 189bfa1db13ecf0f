//! The loop for a kernel that is written for one row.

use std::borrow::Cow;
use std::cmp::Ordering;

use arrow_buffer::NullBuffer;
use streamhost_data::decimal::fitting;
use streamhost_data::time::Timestamp;
use streamhost_data::{ColumnBuilder, Type, Value};

use crate::expression::{Arguments, Strictness};
use crate::interval::Interval;
use crate::{OverBudget, RowFailure, Vector};

/// The longest text that an expression may make.
const MAX_TEXT_BYTES: usize = 16 << 20;

/// One row of a call's arguments. The typed accessors take an argument's position, and give zero for a null.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    vectors: &'a [Vector],
    row: usize,
}

/// One row of a call's result.
pub enum Outcome<'a> {
    Value(Value<'a>),
    Owned(Vec<u8>),
    /// With the reason.
    Failed(String),
}

impl<'a> Row<'a> {
    pub fn arity(self) -> usize {
        self.vectors.len()
    }

    #[inline(always)]
    pub fn value(self, argument: usize) -> Value<'a> {
        self.vectors[argument].value(self.row)
    }

    /// For a lazy kernel: the argument's value, or its failure.
    #[inline(always)]
    pub fn checked(self, argument: usize) -> Result<Value<'a>, &'a str> {
        match self.value(argument) {
            Value::Null if let Some(failure) = self.vectors[argument].failure(self.row) => Err(&failure.reason),
            value => Ok(value),
        }
    }

    #[inline]
    pub fn integer(self, argument: usize) -> i64 {
        if let Value::Integer(integer) = self.value(argument) { integer } else { 0 }
    }

    #[inline]
    pub fn float(self, argument: usize) -> f64 {
        if let Value::Float(float) = self.value(argument) { float } else { 0.0 }
    }

    /// The unscaled value of a decimal, or an integer.
    #[inline]
    pub fn exact(self, argument: usize) -> i128 {
        match self.value(argument) {
            Value::Decimal(unscaled) => unscaled,
            Value::Integer(integer) => integer.into(),
            _ => 0,
        }
    }

    #[inline]
    pub fn bytes(self, argument: usize) -> &'a [u8] {
        if let Value::Blob(bytes) = self.value(argument) { bytes } else { &[] }
    }

    #[inline]
    pub fn text(self, argument: usize) -> &'a str {
        str::from_utf8(self.bytes(argument)).unwrap_or_default()
    }

    pub fn time(self, argument: usize) -> Timestamp {
        Timestamp::from_micros(self.integer(argument))
    }

    pub fn interval(self, argument: usize) -> Interval {
        Interval::unpack(self.exact(argument))
    }
}

/// Orders two values of one type, of which neither is null.
#[inline]
pub fn compare(left: Value<'_>, right: Value<'_>) -> Ordering {
    match (left, right) {
        (Value::Integer(left), Value::Integer(right)) => left.cmp(&right),
        (Value::Decimal(left), Value::Decimal(right)) => left.cmp(&right),
        (Value::Float(left), Value::Float(right)) => left.partial_cmp(&right).unwrap_or(Ordering::Equal),
        (Value::Boolean(left), Value::Boolean(right)) => left.cmp(&right),
        (Value::Blob(left), Value::Blob(right)) => left.cmp(right),
        _ => Ordering::Equal,
    }
}

impl Outcome<'_> {
    pub const NULL: Self = Self::Value(Value::Null);

    #[cold]
    pub fn overflow(what: &str) -> Self {
        Self::Failed(format!("the result is too large for {what}"))
    }

    /// `None` stands for an overflow.
    #[inline]
    pub fn integer(integer: Option<i64>) -> Self {
        integer.map_or_else(|| Self::overflow("an integer"), Self::from)
    }

    /// `None` stands for an overflow.
    #[inline]
    pub fn decimal(unscaled: Option<i128>) -> Self {
        unscaled
            .and_then(fitting)
            .map_or_else(|| Self::overflow("a decimal"), |unscaled| Value::Decimal(unscaled).into())
    }

    /// `None` stands for an overflow.
    pub fn time(time: Option<Timestamp>) -> Self {
        match time.filter(|time| time.is_writable()) {
            Some(time) => time.as_micros().into(),
            None => Self::Failed("the time is outside the years 1 to 9999".into()),
        }
    }

    /// `None` stands for an overflow.
    pub fn interval(interval: Option<Interval>) -> Self {
        interval.map_or_else(|| Self::overflow("an interval"), |interval| Value::Decimal(interval.pack()).into())
    }

    /// Makes text only if its length, which is worked out beforehand, is within the limit.
    pub fn bounded_text(length: usize, make: impl FnOnce() -> String) -> Self {
        if length > MAX_TEXT_BYTES { Self::too_long() } else { make().into() }
    }

    pub fn is_too_long(text: &[u8]) -> bool {
        text.len() > MAX_TEXT_BYTES
    }

    pub fn too_long() -> Self {
        Self::overflow("text, whose limit is 16 MiB")
    }
}

impl<'a> From<Value<'a>> for Outcome<'a> {
    #[inline]
    fn from(value: Value<'a>) -> Self {
        Self::Value(value)
    }
}

impl From<i64> for Outcome<'_> {
    #[inline]
    fn from(integer: i64) -> Self {
        Value::Integer(integer).into()
    }
}

impl From<bool> for Outcome<'_> {
    #[inline]
    fn from(boolean: bool) -> Self {
        Value::Boolean(boolean).into()
    }
}

/// A result that is undefined is null, and an infinite one is an overflow.
impl From<f64> for Outcome<'_> {
    #[inline]
    fn from(float: f64) -> Self {
        match float {
            _ if float.is_finite() => Value::Float(float).into(),
            _ if float.is_nan() => Self::NULL,
            _ => Self::overflow("a float"),
        }
    }
}

impl<'a> From<&'a str> for Outcome<'a> {
    fn from(text: &'a str) -> Self {
        Value::Blob(text.as_bytes()).into()
    }
}

impl From<String> for Outcome<'_> {
    fn from(text: String) -> Self {
        Self::Owned(text.into())
    }
}

impl<'a> From<Cow<'a, str>> for Outcome<'a> {
    fn from(text: Cow<'a, str>) -> Self {
        match text {
            Cow::Borrowed(text) => text.into(),
            Cow::Owned(text) => text.into(),
        }
    }
}

/// `None` is null.
impl<T: Into<Self>> From<Option<T>> for Outcome<'_> {
    #[inline]
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::NULL, T::into)
    }
}

impl<T: Into<Self>, E: Into<String>> From<Result<T, E>> for Outcome<'_> {
    #[inline]
    fn from(result: Result<T, E>) -> Self {
        result.map_or_else(|reason| Self::Failed(reason.into()), T::into)
    }
}

/// Calls `compute` for each row, except those that a null argument makes null.
pub fn map_rows(
    arguments: &Arguments<'_>,
    strictness: Strictness,
    ty: Type,
    mut compute: impl for<'a> FnMut(Row<'a>) -> Outcome<'a>,
) -> Result<Vector, OverBudget> {
    let Arguments { vectors, rows, budget } = *arguments;
    let nulls = if strictness == Strictness::Strict { any_null(vectors, rows) } else { None };
    let mut column = ColumnBuilder::with_capacity(ty, rows);
    let mut failures = Vec::new();
    for row in 0..rows {
        let is_null = nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
        match if is_null { Outcome::NULL } else { compute(Row { vectors, row }) } {
            Outcome::Value(value) => {
                if let Value::Blob(bytes) = value {
                    budget.spend(bytes.len())?;
                }
                column.push(value);
            }
            Outcome::Owned(bytes) => {
                budget.spend(bytes.len())?;
                column.push(Value::Blob(&bytes));
            }
            Outcome::Failed(reason) => {
                failures.push(RowFailure { row, reason });
                column.push_null();
            }
        }
    }
    Ok(Vector { failures, ..column.finish().into() })
}

fn any_null(vectors: &[Vector], rows: usize) -> Option<NullBuffer> {
    let mut nulls = None;
    for vector in vectors {
        if !vector.is_constant {
            nulls = NullBuffer::union(nulls.as_ref(), vector.column.nulls());
        } else if vector.value(0) == Value::Null {
            return Some(NullBuffer::new_null(rows));
        }
    }
    nulls
}

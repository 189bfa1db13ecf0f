//! Reading a batch. A column is checked once, so that reading a value allocates nothing and cannot fail.

use super::batch::span;
use super::scan::{is_ascii, is_sorted};
use super::{Batch, Column, ColumnType, Field, Packed, Value, Values};
use crate::{Result, Time};

impl Batch {
    /// A reader for each column, after checking the batch against `fields`.
    pub fn readers(&self, fields: &[Field]) -> Result<Vec<Reader<'_>>> {
        if self.columns.len() != fields.len() {
            return Err(format!("expected {} columns, found {}", fields.len(), self.columns.len()).into());
        }
        let readers = self.columns.iter().zip(fields).map(|(column, field)| {
            Reader::new(column, field.column_type, self.rows as usize)
                .map_err(|error| format!("column `{}`: {error}", field.name).into())
        });
        readers.collect()
    }
}

/// A checked column.
#[derive(Clone, Copy, Debug)]
pub struct Reader<'a> {
    nulls: &'a [u8],
    pub(crate) view: View<'a>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum View<'a> {
    Text(Texts<'a>),
    Integer(&'a [i64]),
    Float(&'a [f64]),
    Boolean(&'a [u8]),
    Time(&'a [i64]),
    Bytes(&'a Packed),
}

impl<'a> Reader<'a> {
    fn new(column: &'a Column, column_type: ColumnType, rows: usize) -> Result<Self> {
        let (len, found) = match &column.values {
            Values::Integers(values) => (values.len(), "integers"),
            Values::Floats(values) => (values.len(), "floats"),
            Values::Booleans(values) => (values.len(), "booleans"),
            Values::Blobs(values) => (check_ends(values)?, "blobs"),
        };
        if len != rows {
            return Err(format!("expected {rows} values, found {len}").into());
        }
        let view = match (column_type, &column.values) {
            (ColumnType::Text, Values::Blobs(values)) => {
                View::Text(Texts { ends: &values.ends, text: check_text(values)? })
            }
            (ColumnType::Integer, Values::Integers(values)) => View::Integer(values),
            (ColumnType::Float, Values::Floats(values)) => View::Float(values),
            (ColumnType::Boolean, Values::Booleans(values)) => View::Boolean(values),
            (ColumnType::Time, Values::Integers(values)) => View::Time(values),
            (ColumnType::Bytes, Values::Blobs(values)) => View::Bytes(values),
            _ => return Err(format!("expected {column_type} values, found {found}").into()),
        };
        Ok(Self { nulls: &column.nulls, view })
    }

    /// The value in `row`. Panics if the batch has no such row.
    // Inlined into a caller that wants one variant, the match folds to a single comparison.
    #[inline(always)]
    pub fn get(&self, row: usize) -> Value<'a> {
        if self.is_null(row) {
            return Value::Null;
        }
        match self.view {
            View::Text(texts) => Value::Text(texts.get(row)),
            View::Integer(values) => Value::Integer(values[row]),
            View::Float(values) => Value::Float(values[row]),
            View::Boolean(values) => Value::Boolean(values[row] != 0),
            View::Time(values) => Value::Time(Time(values[row])),
            View::Bytes(values) => Value::Bytes(values.get(row)),
        }
    }

    #[inline(always)]
    pub(crate) fn is_null(&self, row: usize) -> bool {
        self.nulls.get(row / 8).is_some_and(|byte| byte & (1 << (row % 8)) != 0)
    }
}

/// The rows of a checked column of text.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Texts<'a> {
    ends: &'a [u32],
    text: &'a str,
}

impl<'a> Texts<'a> {
    #[inline(always)]
    pub(crate) fn get(self, row: usize) -> &'a str {
        // SAFETY: `Reader::new` has checked that the ends rise, and that each lies between two characters of the text.
        unsafe { self.text.get_unchecked(span(self.ends, row)) }
    }
}

/// Returns the number of items.
fn check_ends(values: &Packed) -> Result<usize> {
    let size = values.data.len();
    if !is_sorted(&values.ends) || values.ends.last().is_some_and(|&end| end as usize > size) {
        return Err(format!("expected offsets that rise to at most {size}, found one out of place").into());
    }
    Ok(values.len())
}

fn check_text(values: &Packed) -> Result<&str> {
    if is_ascii(&values.data) {
        // SAFETY: ASCII is UTF-8.
        return Ok(unsafe { str::from_utf8_unchecked(&values.data) });
    }
    let text = str::from_utf8(&values.data).map_err(|error| format!("expected UTF-8, found an {error}"))?;
    match values.ends.iter().position(|&end| !text.is_char_boundary(end as usize)) {
        Some(row) => Err(format!("expected UTF-8, found that row {row} ends inside a character").into()),
        None => Ok(text),
    }
}

//! Making a batch, a row at a time.

use super::{Batch, Column, ColumnType, Field, Packed, Value, Values};
use crate::Time;

/// Collects rows into a [`Batch`].
#[derive(Debug)]
pub struct Builder {
    rows: u32,
    columns: Vec<(ColumnType, Column)>,
}

impl Builder {
    /// An empty batch of these columns, with room for `capacity` rows. It grows as needed.
    pub fn new(fields: &[Field], capacity: usize) -> Self {
        let columns = fields.iter().map(|&Field { column_type, .. }| {
            let values = match column_type {
                ColumnType::Integer | ColumnType::Time => Values::Integers(Vec::with_capacity(capacity)),
                ColumnType::Float => Values::Floats(Vec::with_capacity(capacity)),
                ColumnType::Boolean => Values::Booleans(Vec::with_capacity(capacity)),
                ColumnType::Text | ColumnType::Bytes => Values::Blobs(Packed {
                    ends: Vec::with_capacity(capacity),
                    data: Vec::with_capacity(16 * capacity),
                }),
            };
            (column_type, Column { nulls: Vec::new(), values })
        });
        Self { rows: 0, columns: columns.collect() }
    }

    /// Appends a row. Panics unless it has one value for each column, null or of that column's type.
    #[inline]
    pub fn push<'a>(&mut self, row: impl IntoIterator<Item = Value<'a>>) {
        let (expected, mut found) = (self.columns.len(), 0);
        for value in row {
            if found < expected {
                self.push_value(found, value);
            }
            found += 1;
        }
        assert!(found == expected, "expected a row of {expected} values, found {found}");
        self.end_row();
    }

    /// The rows so far.
    pub fn finish(self) -> Batch {
        Batch { rows: self.rows, columns: self.columns.into_iter().map(|(_, column)| column).collect() }
    }

    // Inlined into a caller that has one variant, the match folds to that arm.
    #[inline(always)]
    pub(crate) fn push_value(&mut self, index: usize, value: Value) {
        let (column_type, column) = &mut self.columns[index];
        match (value, *column_type, &mut column.values) {
            (Value::Null, ..) => push_null(column, self.rows as usize),
            (Value::Text(text), ColumnType::Text, Values::Blobs(values)) => values.push(text.as_bytes()),
            (Value::Integer(n), ColumnType::Integer, Values::Integers(values)) => values.push(n),
            (Value::Float(x), _, Values::Floats(values)) => values.push(x),
            (Value::Boolean(flag), _, Values::Booleans(values)) => values.push(flag.into()),
            (Value::Time(Time(micros)), ColumnType::Time, Values::Integers(values)) => values.push(micros),
            (Value::Bytes(bytes), ColumnType::Bytes, Values::Blobs(values)) => values.push(bytes),
            (value, expected, _) => wrong_type(index, expected, value),
        }
    }

    #[inline]
    pub(crate) fn end_row(&mut self) {
        self.rows += 1;
    }
}

fn push_null(column: &mut Column, row: usize) {
    column.nulls.resize(row / 8 + 1, 0);
    column.nulls[row / 8] |= 1 << (row % 8);
    match &mut column.values {
        Values::Integers(values) => values.push(0),
        Values::Floats(values) => values.push(0.0),
        Values::Booleans(values) => values.push(0),
        Values::Blobs(values) => values.push(&[]),
    }
}

#[cold]
fn wrong_type(index: usize, expected: ColumnType, found: Value) -> ! {
    // Naming the type, not the value, keeps float formatting out of every plugin.
    let found = match found {
        Value::Null => "null",
        Value::Text(_) => "text",
        Value::Integer(_) => "integer",
        Value::Float(_) => "float",
        Value::Boolean(_) => "boolean",
        Value::Time(_) => "time",
        Value::Bytes(_) => "bytes",
    };
    panic!("expected {expected} in column {index}, found {found}")
}

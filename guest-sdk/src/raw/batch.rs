//! Rows as they cross the boundary: columns of packed buffers.

use std::fmt;

use crate::{Result, Time};

/// The type of a column's values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnType {
    /// UTF-8.
    Text,
    /// Signed, of 64 bits.
    Integer,
    /// IEEE 754, of 64 bits.
    Float,
    /// True or false.
    Boolean,
    /// A [`Time`].
    Time,
    /// Any bytes.
    Bytes,
}

impl fmt::Display for ColumnType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Text => "text",
            Self::Integer => "integer",
            Self::Float => "float",
            Self::Boolean => "boolean",
            Self::Time => "time",
            Self::Bytes => "bytes",
        })
    }
}

/// A column's name and type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    /// The name that the manifest uses.
    pub name: String,
    /// The type of its values.
    pub column_type: ColumnType,
}

impl Field {
    /// A field of that name and type.
    pub fn new(name: impl Into<String>, column_type: ColumnType) -> Self {
        Self { name: name.into(), column_type }
    }
}

/// One row's value in one column.
#[derive(Clone, Copy, Debug, PartialEq)]
#[expect(missing_docs, reason = "the variants are those of `ColumnType`, and null")]
pub enum Value<'a> {
    Null,
    Text(&'a str),
    Integer(i64),
    Float(f64),
    Boolean(bool),
    Time(Time),
    Bytes(&'a [u8]),
}

/// Some rows. Read them with [`Batch::readers`], and make them with a [`Builder`](super::Builder).
#[derive(Clone, Debug, PartialEq)]
pub struct Batch {
    /// How many; a batch with no columns has rows too.
    pub rows: u32,
    /// In the order of the plugin's shape.
    #[doc(hidden)]
    pub columns: Vec<Column>,
}

/// One column of a batch.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    /// Row `i` is null when bit `i % 8` of byte `i / 8` is set. Bytes left off count as zero.
    pub nulls: Vec<u8>,
    /// One for every row, null rows included.
    pub values: Values,
}

/// A column's buffer.
#[derive(Clone, Debug, PartialEq)]
pub enum Values {
    /// Integers and times.
    Integers(Vec<i64>),
    /// Floats.
    Floats(Vec<f64>),
    /// 0 or 1.
    Booleans(Vec<u8>),
    /// Text and bytes.
    Blobs(Packed),
}

/// Byte strings laid end to end.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Packed {
    /// Where each item ends in `data`. It starts where the one before ends, and the first at 0.
    #[doc(hidden)]
    pub ends: Vec<u32>,
    /// The bytes of all items.
    #[doc(hidden)]
    pub data: Vec<u8>,
}

impl Packed {
    /// The number of items.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether there are no items.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// Item `index`. Panics if there is none.
    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        &self.data[span(&self.ends, index)]
    }

    /// The items in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Appends an item.
    #[inline(always)]
    pub fn push(&mut self, item: &[u8]) {
        crate::short::extend(&mut self.data, item);
        self.end_item();
    }

    /// Appends a state, for [`decode_state`](super::decode_state) to read.
    #[inline]
    pub fn push_state<S: serde::Serialize>(&mut self, state: &S) -> Result<()> {
        let start = self.data.len();
        crate::state::encode_state(state, &mut self.data).inspect_err(|_| self.data.truncate(start))?;
        self.end_item();
        Ok(())
    }

    #[inline]
    fn end_item(&mut self) {
        self.ends.push(u32::try_from(self.data.len()).expect("a plugin's memory is under 4 GiB"));
    }
}

#[inline]
pub(super) fn span(ends: &[u32], index: usize) -> std::ops::Range<usize> {
    let end = ends[index] as usize;
    if index == 0 { 0..end } else { ends[index - 1] as usize..end }
}

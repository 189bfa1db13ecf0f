//! A column in plain vectors, to which rows can be added.
//!
//! This is also the layout of a column in checkpoints, in a cluster's messages and in the plugin ABI. It differs from
//! Arrow's in that offsets lack the leading zero, a set bit marks a null, and a boolean takes a byte.

use arrow_array::{BooleanArray, Decimal128Array, Float64Array, Int64Array, LargeBinaryArray};
use arrow_buffer::{BooleanBuffer, NullBuffer};
use serde::{Deserialize, Serialize};

use crate::column::{all_bytes, blob_array};
use crate::{Bits, Column, Packed, Type, Value};

/// One value for each row. A null row holds zero, or the empty string.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Values {
    Integers(Vec<i64>),
    Floats(Vec<f64>),
    Booleans(Vec<bool>),
    Blobs(Packed),
    Decimals(Vec<i128>),
}

/// The values of one field, and a bitmap in which a set bit marks a null.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ColumnBuilder {
    pub values: Values,
    pub nulls: Bits,
}

impl From<Values> for ColumnBuilder {
    fn from(values: Values) -> Self {
        Self { values, nulls: Bits::default() }
    }
}

impl ColumnBuilder {
    pub fn new(ty: Type) -> Self {
        Self::with_capacity(ty, 0)
    }

    pub fn with_capacity(ty: Type, rows: usize) -> Self {
        Self::with_room(ty, rows, rows * 16)
    }

    /// Like [`Self::with_capacity`], for rows whose blobs have a known size in all.
    pub(crate) fn with_room(ty: Type, rows: usize, blob_bytes: usize) -> Self {
        Self::from(match ty {
            Type::Integer | Type::Time => Values::Integers(Vec::with_capacity(rows)),
            Type::Float => Values::Floats(Vec::with_capacity(rows)),
            Type::Decimal { .. } => Values::Decimals(Vec::with_capacity(rows)),
            Type::Boolean => Values::Booleans(Vec::with_capacity(rows)),
            Type::Text | Type::Bytes | Type::Json => Values::Blobs(Packed::with_capacity(rows, blob_bytes)),
        })
    }

    /// An empty column of the same type, with room for a little more than this one holds.
    pub fn with_same_room(&self) -> Self {
        let rows = self.len();
        Self::from(match &self.values {
            Values::Integers(_) => Values::Integers(Vec::with_capacity(rows)),
            Values::Floats(_) => Values::Floats(Vec::with_capacity(rows)),
            Values::Decimals(_) => Values::Decimals(Vec::with_capacity(rows)),
            Values::Booleans(_) => Values::Booleans(Vec::with_capacity(rows)),
            Values::Blobs(blobs) => Values::Blobs(Packed::with_capacity(rows, blobs.data.len() * 9 / 8)),
        })
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.values {
            Values::Integers(values) => values.len(),
            Values::Floats(values) => values.len(),
            Values::Booleans(values) => values.len(),
            Values::Blobs(values) => values.len(),
            Values::Decimals(values) => values.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Appends a null, or a value of the column's own type.
    #[inline(always)]
    pub fn push(&mut self, value: Value<'_>) {
        match (&mut self.values, value) {
            (Values::Integers(values), Value::Integer(value)) => values.push(value),
            (Values::Floats(values), Value::Float(value)) => values.push(value),
            (Values::Booleans(values), Value::Boolean(value)) => values.push(value),
            (Values::Blobs(values), Value::Blob(value)) => values.push(value),
            (Values::Decimals(values), Value::Decimal(value)) => values.push(value),
            (_, other) => {
                debug_assert_eq!(other, Value::Null, "a value of another type than its column");
                self.push_null();
            }
        }
    }

    #[inline]
    pub fn push_null(&mut self) {
        self.nulls.set(self.len());
        match &mut self.values {
            Values::Integers(values) => values.push(0),
            Values::Floats(values) => values.push(0.0),
            Values::Booleans(values) => values.push(false),
            Values::Blobs(values) => values.end_item(),
            Values::Decimals(values) => values.push(0),
        }
    }

    pub fn push_nulls(&mut self, count: usize) {
        let rows = self.len() + count;
        self.nulls.set_range(self.len()..rows);
        match &mut self.values {
            Values::Integers(values) => values.resize(rows, 0),
            Values::Floats(values) => values.resize(rows, 0.0),
            Values::Booleans(values) => values.resize(rows, false),
            Values::Blobs(values) => values.ends.resize(rows, values.data.len() as u32),
            Values::Decimals(values) => values.resize(rows, 0),
        }
    }

    pub fn truncate(&mut self, rows: usize) {
        for row in rows..self.len() {
            self.nulls.unset(row);
        }
        match &mut self.values {
            Values::Integers(values) => values.truncate(rows),
            Values::Floats(values) => values.truncate(rows),
            Values::Booleans(values) => values.truncate(rows),
            Values::Blobs(values) => values.truncate(rows),
            Values::Decimals(values) => values.truncate(rows),
        }
    }

    /// Turns the rows into an Arrow array. Numbers and the bytes of blobs are not copied.
    pub fn finish(self) -> Column {
        let nulls = null_buffer(self.len(), self.nulls);
        match self.values {
            Values::Integers(values) => Column::Integers(Int64Array::new(values.into(), nulls)),
            Values::Floats(values) => Column::Floats(Float64Array::new(values.into(), nulls)),
            Values::Decimals(values) => Column::Decimals(Decimal128Array::new(values.into(), nulls)),
            Values::Booleans(values) => Column::Booleans(BooleanArray::new(pack_booleans(&values), nulls)),
            Values::Blobs(Packed { ends, data }) => {
                let mut offsets = Vec::with_capacity(ends.len() + 1);
                offsets.push(0);
                offsets.extend(ends.iter().map(|end| i64::from(*end)));
                Column::Blobs(blob_array(offsets, data, nulls))
            }
        }
    }

    /// Like [`Self::finish`], for rows from a plugin or from disk. The error completes a sentence about the column.
    pub fn try_finish(self) -> Result<Column, String> {
        match &self.values {
            Values::Blobs(blobs) if !blobs.is_valid() => Err("has offsets that do not fit its bytes".into()),
            _ => Ok(self.finish()),
        }
    }
}

impl From<ColumnBuilder> for Column {
    fn from(builder: ColumnBuilder) -> Self {
        builder.finish()
    }
}

impl From<Values> for Column {
    fn from(values: Values) -> Self {
        ColumnBuilder::from(values).finish()
    }
}

/// Copies a column, which must be smaller than 4 GiB. The limits on a batch keep it far below that.
impl From<&Column> for ColumnBuilder {
    fn from(column: &Column) -> Self {
        let values = match column {
            Column::Integers(array) => Values::Integers(array.values().to_vec()),
            Column::Floats(array) => Values::Floats(array.values().to_vec()),
            Column::Booleans(array) => Values::Booleans(unpack_booleans(array.values())),
            Column::Blobs(array) => Values::Blobs(pack_blobs(array)),
            Column::Dictionary(dictionary) => Values::Blobs(pack_blobs(dictionary.expanded())),
            Column::Decimals(array) => Values::Decimals(array.values().to_vec()),
        };
        Self { values, nulls: column.nulls().map(null_bits).unwrap_or_default() }
    }
}

fn pack_blobs(array: &LargeBinaryArray) -> Packed {
    let offsets = array.value_offsets();
    let ends = offsets[1..].iter().map(|end| (end - offsets[0]) as u32).collect();
    Packed { ends, data: all_bytes(array).to_vec() }
}

/// Packs booleans into bits, eight at a time.
fn pack_booleans(values: &[bool]) -> BooleanBuffer {
    // The multiplication moves the lowest bit of each byte into the top byte, in order.
    let pack =
        |eight: &[bool; 8]| (u64::from_le_bytes(eight.map(u8::from)).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8;
    let (whole, rest) = values.as_chunks::<8>();
    let mut last = [false; 8];
    last[..rest.len()].copy_from_slice(rest);
    let bytes: Vec<u8> = whole.iter().chain([&last]).map(pack).collect();
    BooleanBuffer::new(bytes.into(), 0, values.len())
}

/// The reverse of [`pack_booleans`].
fn unpack_booleans(bits: &BooleanBuffer) -> Vec<bool> {
    // The multiplication copies the byte eight times, and the mask keeps another bit of each copy.
    let spread = |byte: &u8| (u64::from(*byte) * 0x0101_0101_0101_0101) & 0x8040_2010_0804_0201;
    let unpack = |byte: &u8| spread(byte).to_le_bytes().map(|bit| bit != 0);
    let mut values = bits.sliced().iter().map(unpack).collect::<Vec<_>>().into_flattened();
    values.truncate(bits.len());
    values
}

/// Arrow's validity bitmap for a bitmap of nulls, or `None` if no row is null. Bits past the last row are ignored.
fn null_buffer(rows: usize, Bits(mut bytes): Bits) -> Option<NullBuffer> {
    if bytes.is_empty() {
        return None;
    }
    bytes.resize(rows.div_ceil(8), 0);
    for byte in &mut bytes {
        *byte = !*byte;
    }
    let nulls = NullBuffer::new(BooleanBuffer::new(bytes.into(), 0, rows));
    (nulls.null_count() > 0).then_some(nulls)
}

/// The reverse of [`null_buffer`]. Bits past the last row are unset.
fn null_bits(nulls: &NullBuffer) -> Bits {
    let rows = nulls.len();
    let validity = nulls.inner().sliced();
    let mut bits = Bits(validity.iter().take(rows.div_ceil(8)).map(|byte| !byte).collect());
    for padding_bit in rows..rows.next_multiple_of(8) {
        bits.unset(padding_bit);
    }
    bits
}

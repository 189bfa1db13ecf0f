//! One column of a batch, as an Arrow array.

use arrow_array::{Array, BooleanArray, Decimal128Array, Float64Array, Int64Array, LargeBinaryArray, UInt32Array};
use arrow_buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{ColumnBuilder, DictionaryColumn, Type, short};

/// A value in its physical type. The schema says whether an integer is a timestamp, and whether a blob is text.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    Null,
    Integer(i64),
    Float(f64),
    Boolean(bool),
    Blob(&'a [u8]),
    /// Unscaled.
    Decimal(i128),
}

/// The values of one field. A [`ColumnBuilder`] makes one row by row.
///
/// This is an enum, and not Arrow's `dyn Array`, so that a loop over rows needs no virtual call or downcast.
#[derive(Clone, Debug, PartialEq)]
pub enum Column {
    Integers(Int64Array),
    Floats(Float64Array),
    Booleans(BooleanArray),
    /// The offsets have 64 bits because a lookup table's column may pass the 2 GiB that Arrow's shorter ones reach.
    Blobs(LargeBinaryArray),
    /// Blobs too. They are stored, and given to plugins, like any others.
    Dictionary(Box<DictionaryColumn>),
    /// Unscaled. The scale is in the schema, and the one in Arrow's type means nothing.
    Decimals(Decimal128Array),
}

impl Column {
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Integers(array) => array.len(),
            Self::Floats(array) => array.len(),
            Self::Booleans(array) => array.len(),
            Self::Blobs(array) => array.len(),
            Self::Dictionary(dictionary) => dictionary.codes().len(),
            Self::Decimals(array) => array.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn nulls(&self) -> Option<&NullBuffer> {
        match self {
            Self::Integers(array) => array.nulls(),
            Self::Floats(array) => array.nulls(),
            Self::Booleans(array) => array.nulls(),
            Self::Blobs(array) => array.nulls(),
            Self::Dictionary(dictionary) => dictionary.nulls(),
            Self::Decimals(array) => array.nulls(),
        }
    }

    #[inline(always)]
    pub fn get(&self, row: usize) -> Value<'_> {
        match self {
            Self::Integers(array) if array.is_valid(row) => Value::Integer(array.value(row)),
            Self::Floats(array) if array.is_valid(row) => Value::Float(array.value(row)),
            Self::Booleans(array) if array.is_valid(row) => Value::Boolean(array.value(row)),
            Self::Blobs(array) if array.is_valid(row) => Value::Blob(array.value(row)),
            Self::Dictionary(dictionary) if dictionary.codes().is_valid(row) => Value::Blob(dictionary.value(row)),
            Self::Decimals(array) if array.is_valid(row) => Value::Decimal(array.value(row)),
            _ => Value::Null,
        }
    }

    /// The values of a column of integers or times. The value of a null row means nothing.
    #[inline]
    pub fn integers(&self) -> Option<&[i64]> {
        if let Self::Integers(array) = self { Some(array.values()) } else { None }
    }

    /// The values of a column of blobs. A column with a dictionary is expanded for this, once.
    #[inline]
    pub fn blobs(&self) -> Option<&LargeBinaryArray> {
        match self {
            Self::Blobs(array) => Some(array),
            Self::Dictionary(dictionary) => Some(dictionary.expanded()),
            _ => None,
        }
    }

    /// The column for Arrow's kernels. A column with a dictionary is expanded for this, once.
    pub fn as_array(&self) -> &dyn Array {
        match self {
            Self::Integers(array) => array,
            Self::Floats(array) => array,
            Self::Booleans(array) => array,
            Self::Blobs(array) => array,
            Self::Dictionary(dictionary) => dictionary.expanded(),
            Self::Decimals(array) => array,
        }
    }

    /// A copy in which these rows are null too.
    pub fn with_nulls_at(&self, rows: impl Iterator<Item = usize>) -> Self {
        let mut copy = ColumnBuilder::from(self);
        for row in rows {
            copy.nulls.set(row);
        }
        copy.finish()
    }

    /// The same rows, with a dictionary if they are blobs that have few distinct values.
    pub fn with_dictionary(self) -> Self {
        self.blobs().and_then(DictionaryColumn::encode).map_or(self, Self::from)
    }

    /// The first rows, which are not copied.
    pub fn head(&self, rows: usize) -> Self {
        match self {
            Self::Integers(array) => Self::Integers(array.slice(0, rows)),
            Self::Floats(array) => Self::Floats(array.slice(0, rows)),
            Self::Booleans(array) => Self::Booleans(array.slice(0, rows)),
            Self::Blobs(array) => Self::Blobs(array.slice(0, rows)),
            Self::Dictionary(dictionary) => dictionary.with_codes(dictionary.codes().slice(0, rows)).into(),
            Self::Decimals(array) => Self::Decimals(array.slice(0, rows)),
        }
    }

    /// The given rows, in the given order.
    pub fn gather(&self, rows: &[u32]) -> Self {
        fn pick<T: Copy>(values: &[T], rows: &[u32]) -> Vec<T> {
            rows.iter().map(|&row| values[row as usize]).collect()
        }
        let pick_bits =
            |bits: &BooleanBuffer| BooleanBuffer::collect_bool(rows.len(), |index| bits.value(rows[index] as usize));
        let nulls = self.nulls().filter(|nulls| nulls.null_count() > 0);
        let nulls = nulls.map(|nulls| NullBuffer::new(pick_bits(nulls.inner())));
        let nulls = nulls.filter(|nulls| nulls.null_count() > 0);
        match self {
            Self::Integers(array) => Self::Integers(Int64Array::new(pick(array.values(), rows).into(), nulls)),
            Self::Floats(array) => Self::Floats(Float64Array::new(pick(array.values(), rows).into(), nulls)),
            Self::Booleans(array) => Self::Booleans(BooleanArray::new(pick_bits(array.values()), nulls)),
            Self::Blobs(array) => Self::Blobs(gather_blobs(array, rows, nulls)),
            Self::Dictionary(dictionary) => {
                dictionary.with_codes(UInt32Array::new(pick(dictionary.codes().values(), rows).into(), nulls)).into()
            }
            Self::Decimals(array) => Self::Decimals(Decimal128Array::new(pick(array.values(), rows).into(), nulls)),
        }
    }

    /// One row's share of [`Self::size_bytes`].
    #[inline]
    pub fn row_bytes(&self, row: usize) -> usize {
        let blob_bytes = match self {
            Self::Blobs(array) => array.value(row).len(),
            Self::Dictionary(dictionary) => dictionary.value(row).len(),
            _ => 0,
        };
        self.fixed_row_bytes() + blob_bytes
    }

    /// The size of a number, or of a blob's offset.
    #[inline]
    pub(crate) fn fixed_row_bytes(&self) -> usize {
        if let Self::Decimals(_) = self { size_of::<i128>() } else { size_of::<i64>() }
    }

    /// A column with a dictionary counts as it would once expanded.
    pub fn size_bytes(&self) -> usize {
        self.len() * self.fixed_row_bytes() + self.blob_bytes()
    }

    /// The total length of the column's blobs, if it has any.
    #[inline]
    pub fn blob_bytes(&self) -> usize {
        match self {
            Self::Blobs(array) => all_bytes(array).len(),
            Self::Dictionary(dictionary) => dictionary.blob_bytes(),
            _ => 0,
        }
    }

    /// Validates a column that came from a plugin or from disk. The error completes a sentence about the column.
    pub fn check(&self, ty: Type, rows: usize) -> Result<(), String> {
        match (self, ty) {
            _ if self.len() != rows => Err(format!("has {} values for {rows} rows", self.len())),
            (_, Type::Text | Type::Json) if !self.blobs().is_none_or(is_text) => Err("is not UTF-8".into()),
            (Self::Blobs(_) | Self::Dictionary(_), Type::Text | Type::Json | Type::Bytes)
            | (Self::Integers(_), Type::Integer | Type::Time)
            | (Self::Floats(_), Type::Float)
            | (Self::Decimals(_), Type::Decimal { .. })
            | (Self::Booleans(_), Type::Boolean) => Ok(()),
            _ => Err(format!("does not hold {ty} values")),
        }
    }
}

impl From<DictionaryColumn> for Column {
    fn from(dictionary: DictionaryColumn) -> Self {
        Self::Dictionary(Box::new(dictionary))
    }
}

/// A column is stored in the layout of a [`ColumnBuilder`], so stored rows do not depend on the version of Arrow.
impl Serialize for Column {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        ColumnBuilder::from(self).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Column {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        ColumnBuilder::deserialize(deserializer)?.try_finish().map_err(de::Error::custom)
    }
}

/// The bytes of all rows, one after the other.
#[inline]
pub(crate) fn all_bytes(array: &LargeBinaryArray) -> &[u8] {
    let offsets = array.value_offsets();
    &array.value_data()[offsets[0] as usize..offsets[array.len()] as usize]
}

/// Appends one row's bytes to `out`.
#[inline(always)]
pub(crate) fn append_blob(array: &LargeBinaryArray, row: usize, out: &mut Vec<u8>) {
    let offsets = array.value_offsets();
    let start = offsets[row] as usize;
    let end = offsets[row + 1] as usize;
    short::append(out, &array.value_data()[start..], end - start);
}

pub(crate) fn gather_blobs(array: &LargeBinaryArray, rows: &[u32], nulls: Option<NullBuffer>) -> LargeBinaryArray {
    let from_offsets = array.value_offsets();
    let from_bytes = array.value_data();
    let mut end = 0;
    let mut offsets = Vec::with_capacity(rows.len() + 1);
    offsets.push(0);
    offsets.extend(rows.iter().map(|&row| {
        end += from_offsets[row as usize + 1] - from_offsets[row as usize];
        end
    }));
    let mut bytes = vec![0; end as usize + short::BLOCK_BYTES];
    for (&row, place) in rows.iter().zip(offsets.windows(2)) {
        let from = &from_bytes[from_offsets[row as usize] as usize..];
        short::overwrite(&mut bytes[place[0] as usize..], from, (place[1] - place[0]) as usize);
    }
    bytes.truncate(end as usize);
    blob_array(offsets, bytes, nulls)
}

/// Makes an array from its parts. Panics if the offsets do not rise from zero, or end past the bytes.
pub(crate) fn blob_array(offsets: Vec<i64>, bytes: Vec<u8>, nulls: Option<NullBuffer>) -> LargeBinaryArray {
    // Arrow's own check is not vectorized. A negative offset or length sets the sign bit.
    let signs = offsets.iter().zip(&offsets[1..]).fold(0, |signs, (start, end)| signs | end | end.wrapping_sub(*start));
    assert!(offsets[0] == 0 && signs >= 0, "the offsets do not rise from zero");
    // SAFETY: there is an offset, none is negative, and they never decrease.
    let offsets = unsafe { OffsetBuffer::new_unchecked(offsets.into()) };
    LargeBinaryArray::new(offsets, bytes.into(), nulls)
}

/// Whether every row is valid UTF-8.
fn is_text(array: &LargeBinaryArray) -> bool {
    let offsets = array.value_offsets();
    all_bytes(array).is_ascii()
        || simdutf8::basic::from_utf8(all_bytes(array))
            .is_ok_and(|text| offsets.iter().all(|offset| text.is_char_boundary((offset - offsets[0]) as usize)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TYPES: [Type; 4] = [Type::Integer, Type::Float, Type::Boolean, Type::Text];
    const TEXTS: [&str; 4] = ["", "é", "short", "a text that is longer than the block of the fast path"];

    fn random_values(ty: Type, random: &mut fastrand::Rng) -> Vec<Value<'static>> {
        let null_share = random.choice([0.0, 0.3, 1.0]).unwrap();
        let rows = random.usize(..40);
        let value = |_| match ty {
            _ if random.f64() < null_share => Value::Null,
            Type::Integer => Value::Integer(random.i64(..)),
            Type::Float => Value::Float(random.f64()),
            Type::Boolean => Value::Boolean(random.bool()),
            _ => Value::Blob(random.choice(TEXTS).unwrap().as_bytes()),
        };
        (0..rows).map(value).collect()
    }

    fn column_of(ty: Type, values: &[Value<'_>]) -> Column {
        let mut builder = ColumnBuilder::new(ty);
        for value in values {
            builder.push(*value);
        }
        builder.finish()
    }

    fn values_of(column: &Column) -> Vec<Value<'_>> {
        (0..column.len()).map(|row| column.get(row)).collect()
    }

    #[test]
    fn values_survive_building_gathering_and_storing() {
        for seed in 0..400 {
            let mut random = fastrand::Rng::with_seed(seed);
            let ty = random.choice(TYPES).unwrap();
            let values = random_values(ty, &mut random);
            let plain = column_of(ty, &values);
            let column = if random.bool() { plain.clone().with_dictionary() } else { plain.clone() };
            assert_eq!(column.size_bytes(), plain.size_bytes(), "seed {seed}");
            assert_eq!(column.blobs(), plain.blobs(), "seed {seed}");
            assert_eq!(values_of(&column.head(values.len() / 2)), values[..values.len() / 2], "seed {seed}");
            assert_eq!(values_of(&column), values, "seed {seed}");
            assert_eq!(column.check(ty, values.len()), Ok(()));

            let rows: Vec<_> = (0..2 * values.len()).map(|_| random.u32(..values.len() as u32)).collect();
            let gathered: Vec<_> = rows.iter().map(|row| values[*row as usize]).collect();
            assert_eq!(values_of(&column.gather(&rows)), gathered, "seed {seed}");

            let run_rows: Vec<_> = (0..values.len() as u32).chain(1..values.len() as u32).collect();
            if let Some(runs) = crate::runs::Runs::of(&run_rows) {
                assert_eq!(values_of(&runs.gather_column(&column)), [&values, &values[1..]].concat(), "seed {seed}");
            } else {
                assert!(values.len() < 30, "seed {seed}");
            }

            let stored = serde_json::to_string(&column).unwrap();
            assert_eq!(serde_json::from_str::<Column>(&stored).unwrap(), plain, "seed {seed}");
        }
    }

    #[test]
    fn only_a_few_small_values_get_a_dictionary() {
        let has_dictionary = |texts: &[String]| {
            let values: Vec<_> = texts.iter().map(|text| Value::Blob(text.as_bytes())).collect();
            matches!(column_of(Type::Text, &values).with_dictionary(), Column::Dictionary(_))
        };
        assert!(has_dictionary(&Vec::from_iter((0..10_000).map(|row| (row % 100).to_string()))));
        assert!(!has_dictionary(&Vec::from_iter((0..10_000).map(|row| row.to_string()))));
        assert!(!has_dictionary(&["x".repeat(2 << 20)]));
    }

    #[test]
    fn a_slice_of_an_array_is_stored_as_its_own_rows() {
        let values = [Value::Blob(b"skipped"), Value::Null, Value::Blob("né".as_bytes()), Value::Blob(b"skipped")];
        let slice = Column::Blobs(column_of(Type::Text, &values).blobs().unwrap().slice(1, 2));
        assert_eq!(slice.check(Type::Text, 2), Ok(()));
        assert_eq!(values_of(&ColumnBuilder::from(&slice).finish()), values[1..3]);
    }

    #[test]
    fn stored_offsets_that_do_not_fit_are_refused() {
        let stored = r#"{"values": {"Blobs": {"ends": [3, 2], "data": [1, 2]}}, "nulls": []}"#;
        let error = serde_json::from_str::<Column>(stored).unwrap_err();
        assert!(error.to_string().contains("offsets that do not fit"), "{error}");
    }
}

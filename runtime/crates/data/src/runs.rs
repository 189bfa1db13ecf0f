//! Gathers rows that are mostly consecutive, such as those that a filter has kept, by copying whole runs of them.

use std::ops::Range;

use arrow_array::{BooleanArray, Decimal128Array, Float64Array, Int64Array, LargeBinaryArray, UInt32Array};
use arrow_buffer::{BooleanBuffer, BooleanBufferBuilder, NullBuffer};

use crate::Column;
use crate::column::blob_array;

/// Shorter runs are gathered faster row by row.
const MIN_MEAN_RUN_ROWS: usize = 24;

/// Row numbers, as runs of consecutive ones.
pub struct Runs {
    runs: Vec<Range<usize>>,
    rows: usize,
}

impl Runs {
    /// Returns `None` if the runs are too short to be worth it.
    pub fn of(rows: &[u32]) -> Option<Self> {
        let is_consecutive = |row: &u32, next: &u32| row.wrapping_add(1) == *next;
        let gaps: u32 = rows.iter().zip(rows.get(1..)?).map(|(row, next)| u32::from(!is_consecutive(row, next))).sum();
        if (gaps as usize + 1) * MIN_MEAN_RUN_ROWS > rows.len() {
            return None;
        }
        let runs = rows.chunk_by(is_consecutive).map(|run| run[0] as usize..run[0] as usize + run.len());
        Some(Self { runs: runs.collect(), rows: rows.len() })
    }

    pub fn gather_values<T: Copy>(&self, values: &[T]) -> Vec<T> {
        let mut gathered = Vec::with_capacity(self.rows);
        for run in &self.runs {
            gathered.extend_from_slice(&values[run.clone()]);
        }
        gathered
    }

    pub fn gather_column(&self, column: &Column) -> Column {
        let nulls = column.nulls().map(|nulls| NullBuffer::new(self.gather_bits(nulls.inner())));
        let nulls = nulls.filter(|nulls| nulls.null_count() > 0);
        match column {
            Column::Integers(array) => {
                Column::Integers(Int64Array::new(self.gather_values(array.values()).into(), nulls))
            }
            Column::Floats(array) => {
                Column::Floats(Float64Array::new(self.gather_values(array.values()).into(), nulls))
            }
            Column::Decimals(array) => {
                Column::Decimals(Decimal128Array::new(self.gather_values(array.values()).into(), nulls))
            }
            Column::Booleans(array) => Column::Booleans(BooleanArray::new(self.gather_bits(array.values()), nulls)),
            Column::Blobs(array) => Column::Blobs(self.gather_blobs(array, nulls)),
            Column::Dictionary(dictionary) => {
                let codes = self.gather_values(dictionary.codes().values());
                dictionary.with_codes(UInt32Array::new(codes.into(), nulls)).into()
            }
        }
    }

    fn gather_bits(&self, bits: &BooleanBuffer) -> BooleanBuffer {
        let mut gathered = BooleanBufferBuilder::new(self.rows);
        for run in &self.runs {
            gathered.append_packed_range(bits.offset() + run.start..bits.offset() + run.end, bits.values());
        }
        gathered.finish()
    }

    fn gather_blobs(&self, array: &LargeBinaryArray, nulls: Option<NullBuffer>) -> LargeBinaryArray {
        let from_offsets = array.value_offsets();
        let bytes_of = |run: &Range<usize>| from_offsets[run.start] as usize..from_offsets[run.end] as usize;
        let mut bytes = Vec::with_capacity(self.runs.iter().map(|run| bytes_of(run).len()).sum());
        let mut offsets = Vec::with_capacity(self.rows + 1);
        offsets.push(0);
        for run in &self.runs {
            let shift = bytes.len() as i64 - from_offsets[run.start];
            offsets.extend(from_offsets[run.start + 1..=run.end].iter().map(|end| end + shift));
            bytes.extend_from_slice(&array.value_data()[bytes_of(run)]);
        }
        blob_array(offsets, bytes, nulls)
    }
}

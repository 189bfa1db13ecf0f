//! The form in which a head stores a batch of unsent rows.
//!
//! The results of one window have the same stamp and the same bounds, which would otherwise be half of their bytes. So
//! the integer columns that have long runs of equal values are stored as runs. So are the differences between stamps,
//! which also repeat among the records of one partition.

use std::iter::repeat_n;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, Column, RowKind, Stamp, Values};

/// A column whose runs are shorter than this on average is stored as it is.
const MIN_MEAN_RUN_ROWS: usize = 4;

#[derive(Serialize, Deserialize)]
pub struct StoredBatch {
    columns: Vec<StoredColumn>,
    /// Each stamp less the one before it, field by field.
    stamp_steps: Vec<Run<Stamp>>,
    kind: RowKind,
}

#[derive(Serialize, Deserialize)]
enum StoredColumn {
    Plain(Arc<Column>),
    /// Integers, none of which is null.
    Runs(Vec<Run<i64>>),
    /// Integers, none of which is null, as 8 little-endian bytes each. They are quicker to write than varints.
    Words(#[serde(with = "serde_bytes")] Vec<u8>),
}

#[derive(Serialize, Deserialize)]
struct Run<T> {
    value: T,
    /// One byte, which bounds the memory that a damaged file can ask for.
    rows: u8,
}

fn to_runs<T: Copy + PartialEq>(values: &[T]) -> Vec<Run<T>> {
    let runs = values.chunk_by(T::eq).flat_map(|equal| equal.chunks(u8::MAX.into()));
    runs.map(|run| Run { value: run[0], rows: run.len() as u8 }).collect()
}

fn from_runs<T: Copy>(runs: &[Run<T>]) -> Vec<T> {
    runs.iter().flat_map(|run| repeat_n(run.value, run.rows.into())).collect()
}

const ZERO_STAMP: Stamp = Stamp { time: Timestamp::EPOCH, watermark: Timestamp::EPOCH, partition: 0, offset: 0 };

/// Applies an operation to each field of two stamps.
#[inline]
fn combine(one: Stamp, other: Stamp, operation: fn(i64, i64) -> i64) -> Stamp {
    let times =
        |one: Timestamp, other: Timestamp| Timestamp::from_micros(operation(one.as_micros(), other.as_micros()));
    Stamp {
        time: times(one.time, other.time),
        watermark: times(one.watermark, other.watermark),
        partition: operation(one.partition.into(), other.partition.into()) as i32,
        offset: operation(one.offset, other.offset),
    }
}

fn steps_between(stamps: &[Stamp]) -> Vec<Stamp> {
    let mut last = ZERO_STAMP;
    stamps.iter().map(|stamp| combine(*stamp, std::mem::replace(&mut last, *stamp), i64::wrapping_sub)).collect()
}

fn sum_steps(mut steps: Vec<Stamp>) -> Vec<Stamp> {
    let mut last = ZERO_STAMP;
    for step in &mut steps {
        last = combine(last, *step, i64::wrapping_add);
        *step = last;
    }
    steps
}

fn has_long_runs(integers: &[i64]) -> bool {
    let changes = integers.windows(2).filter(|pair| pair[0] != pair[1]).count();
    changes * MIN_MEAN_RUN_ROWS < integers.len()
}

impl From<&Batch> for StoredBatch {
    fn from(batch: &Batch) -> Self {
        let store = |column: &Arc<Column>| match &**column {
            Column::Integers(array) if column.nulls().is_none() && has_long_runs(array.values()) => {
                StoredColumn::Runs(to_runs(array.values()))
            }
            Column::Integers(array) if column.nulls().is_none() => StoredColumn::Words(
                Vec::from_iter(array.values().iter().map(|integer| integer.to_le_bytes())).into_flattened(),
            ),
            _ => StoredColumn::Plain(column.clone()),
        };
        let stamp_steps = to_runs(&steps_between(&batch.stamps));
        Self { columns: batch.columns.iter().map(store).collect(), stamp_steps, kind: batch.kind }
    }
}

impl From<StoredBatch> for Batch {
    fn from(stored: StoredBatch) -> Self {
        let load = |column: StoredColumn| match column {
            StoredColumn::Plain(column) => column,
            StoredColumn::Runs(runs) => Arc::new(Values::Integers(from_runs(&runs)).into()),
            StoredColumn::Words(bytes) => {
                let integers = bytes.as_chunks().0.iter().map(|word| i64::from_le_bytes(*word));
                Arc::new(Values::Integers(integers.collect()).into())
            }
        };
        let columns = stored.columns.into_iter().map(load).collect();
        Self { columns, stamps: Arc::new(sum_steps(from_runs(&stored.stamp_steps))), kind: stored.kind }
    }
}

#[test]
fn a_batch_comes_back_whole_whatever_its_runs() {
    use streamhost_data::{ColumnBuilder, Type, Value};

    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..100 {
        let rows = random.choice([0, 1, 255, 256, 1000]).unwrap();
        let mut numbers = || {
            let run_rows = random.choice([1, 3, 255, 256, 700]).unwrap();
            (0..rows).map(move |row: i64| row / run_rows)
        };
        let mut with_nulls = ColumnBuilder::new(Type::Integer);
        numbers().for_each(|number| with_nulls.push(if number == 1 { Value::Null } else { Value::Integer(number) }));
        let columns = vec![Values::Integers(numbers().collect()).into(), with_nulls];
        let stamps = numbers().map(|micros| Stamp::derived(Timestamp::from_micros(micros))).collect();
        let batch = Batch::new(columns, stamps, RowKind::Early);
        let bytes = postcard::to_stdvec(&StoredBatch::from(&batch)).unwrap();
        assert_eq!(Batch::from(postcard::from_bytes::<StoredBatch>(&bytes).unwrap()), batch);
    }
}

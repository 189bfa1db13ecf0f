//! Dead letters: late and rejected rows, kept with their origin and the reason.
//!
//! They are turned into batches of a fixed schema, so that an ordinary sink can write them.

use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, BatchLimits, Field, Mode, RowKind, Schema, SinkShape, Stamp, Type, Value};

/// The names of the dead letter outputs. `refused` holds the dead letters that a `rejected` topic itself refuses.
pub const NAMES: [&str; 3] = ["late", "rejected", "refused"];

/// A record or a row that was late or rejected.
#[derive(Clone, Debug, Default)]
pub struct DeadLetter {
    /// The source, step or sink that did not accept it.
    pub step: String,
    pub reason: String,
    /// The topic or file that the record came from.
    pub source: Option<String>,
    /// The record's partition, and its offset or line number.
    pub place: Option<(i32, i64)>,
    pub time: Option<Timestamp>,
    /// Why a late row was late. This is only logged, and is not written with the dead letter.
    pub lateness: Option<Lateness>,
    /// The row as the step received it, in JSON.
    pub row: Option<String>,
    /// The bytes of a record that never became a row.
    pub value: Option<Vec<u8>>,
}

/// Why a row was late.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lateness {
    /// The row is behind `watermark`, the watermark of its own partition.
    OutOfOrder { watermark: Timestamp },
    /// The row is in order within its partition, but the step's watermark had advanced without that partition.
    Overtaken,
    /// A drain had already advanced the watermark to the end of time.
    Drained,
    /// A step's `time` moved the row back from this time, by more than the step's `delay`.
    MovedBack { from: Timestamp },
}

impl Lateness {
    /// Classifies a row that was found to be late against `watermark`.
    pub fn of(stamp: &Stamp, watermark: Timestamp) -> Self {
        if watermark == Timestamp::MAX {
            Self::Drained
        } else if stamp.watermark >= watermark {
            Self::OutOfOrder { watermark }
        } else {
            Self::Overtaken
        }
    }
}

impl DeadLetter {
    pub fn of_row(step: &str, reason: String, stamp: &Stamp, row: String) -> Self {
        let place = (stamp.partition >= 0).then_some((stamp.partition, stamp.offset));
        Self { step: step.into(), reason, place, time: Some(stamp.time), row: Some(row), ..Self::default() }
    }
}

/// The shape of every dead letter output.
pub fn shape() -> SinkShape {
    let columns = [
        ("step", Type::Text),
        ("reason", Type::Text),
        ("source", Type::Text),
        ("partition", Type::Integer),
        ("offset", Type::Integer),
        ("time", Type::Time),
        ("row", Type::Json),
        ("value", Type::Text),
        ("value_base64", Type::Bytes),
    ];
    SinkShape {
        schema: Schema(columns.map(|(name, ty)| Field::new(name, ty)).into()),
        key: Vec::new(),
        mode: Mode::Append,
    }
}

/// Converts dead letters to batches of a bounded size. The bound matters because a step can reject all the rows
/// buffered in its state at once.
pub fn batches(dead_letters: &[DeadLetter]) -> impl Iterator<Item = Batch> {
    let bytes_of = |index: usize| {
        let DeadLetter { reason, row, value, .. } = &dead_letters[index];
        reason.len() + row.as_ref().map_or(0, String::len) + value.as_ref().map_or(0, Vec::len)
    };
    BatchLimits::BY_BYTES.runs(dead_letters.len(), bytes_of).map(|run| to_batch(&dead_letters[run]))
}

fn to_batch(dead_letters: &[DeadLetter]) -> Batch {
    fn blob(bytes: Option<&[u8]>) -> Value<'_> {
        bytes.map_or(Value::Null, Value::Blob)
    }
    let integer = |number: Option<i64>| number.map_or(Value::Null, Value::Integer);
    let mut columns = shape().schema.column_builders();
    for dead_letter in dead_letters {
        // A raw record goes in the column `value` if it is UTF-8, and in `value_base64` otherwise.
        let is_text = dead_letter.value.as_deref().is_some_and(|bytes| str::from_utf8(bytes).is_ok());
        let values = [
            Value::Blob(dead_letter.step.as_bytes()),
            Value::Blob(dead_letter.reason.as_bytes()),
            blob(dead_letter.source.as_deref().map(str::as_bytes)),
            integer(dead_letter.place.map(|(partition, _)| partition.into())),
            integer(dead_letter.place.map(|(_, offset)| offset)),
            integer(dead_letter.time.map(Timestamp::as_micros)),
            blob(dead_letter.row.as_deref().map(str::as_bytes)),
            blob(dead_letter.value.as_deref().filter(|_| is_text)),
            blob(dead_letter.value.as_deref().filter(|_| !is_text)),
        ];
        for (column, value) in columns.iter_mut().zip(values) {
            column.push(value);
        }
    }
    Batch::new(columns, vec![Stamp::derived(Timestamp::EPOCH); dead_letters.len()], RowKind::Final)
}

//! The rows in which late and rejected records are kept.

use super::Shape;
use crate::data::{Batch, Bounds, Field, Schema, Stamp, Status, Type, Value};
use crate::manifest::Mode;

/// The outlets that keep them. The last is for what a topic of rejected records refuses.
pub const NAMES: [&str; 3] = ["late", "rejected", "refused"];

/// A record or a row that was set aside.
#[derive(Clone, Debug, Default)]
pub struct Aside {
    /// The source, step or sink that would not take it.
    pub step: String,
    pub reason: String,
    /// The topic or the file.
    pub source: Option<String>,
    /// The partition, and the offset or line.
    pub place: Option<(i32, i64)>,
    pub time: Option<i64>,
    /// For a late row, what made it late. It goes to the log, and is not kept with the row.
    pub lateness: Option<Lateness>,
    /// The row as it came to the step, as JSON.
    pub row: Option<String>,
    /// The bytes of a record that never became a row.
    pub value: Option<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lateness {
    /// It is behind the watermark of its own partition, which is this.
    OutOfOrder {
        watermark: i64,
    },
    /// It is in order in its partition, but the step's watermark had gone on without that partition.
    Overtaken,
    Drained,
}

impl Lateness {
    /// `watermark` is the one that judged the row.
    pub fn of(stamp: &Stamp, watermark: i64) -> Self {
        match watermark {
            i64::MAX => Self::Drained,
            _ if stamp.watermark >= watermark => Self::OutOfOrder { watermark },
            _ => Self::Overtaken,
        }
    }
}

impl Aside {
    pub fn of_row(step: &str, reason: String, stamp: &Stamp, row: String) -> Self {
        let place = (stamp.partition >= 0).then_some((stamp.partition, stamp.offset));
        Self { step: step.into(), reason, place, time: Some(stamp.time), row: Some(row), ..Self::default() }
    }
}

pub fn shape() -> Shape {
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
    Shape { schema: Schema(columns.map(|(name, ty)| Field::new(name, ty)).into()), key: Vec::new(), mode: Mode::Append }
}

/// The rows in batches of a bounded size. A step can set aside all that waited in its state at once.
pub fn batches(asides: &[Aside]) -> impl Iterator<Item = Batch> {
    let bytes_of = |at: usize| {
        let Aside { reason, row, value, .. } = &asides[at];
        reason.len() + row.as_ref().map_or(0, String::len) + value.as_ref().map_or(0, Vec::len)
    };
    Bounds::BY_BYTES.runs(asides.len(), bytes_of).map(|run| batch(&asides[run]))
}

fn batch(asides: &[Aside]) -> Batch {
    fn blob(bytes: Option<&[u8]>) -> Value<'_> {
        bytes.map_or(Value::Null, Value::Blob)
    }
    let mut columns = shape().schema.empty_columns();
    for aside in asides {
        let integer = |number: Option<i64>| number.map_or(Value::Null, Value::Integer);
        let is_text = aside.value.as_deref().is_some_and(|bytes| str::from_utf8(bytes).is_ok());
        let values = [
            Value::Blob(aside.step.as_bytes()),
            Value::Blob(aside.reason.as_bytes()),
            blob(aside.source.as_deref().map(str::as_bytes)),
            integer(aside.place.map(|(partition, _)| partition.into())),
            integer(aside.place.map(|(_, offset)| offset)),
            integer(aside.time),
            blob(aside.row.as_deref().map(str::as_bytes)),
            blob(aside.value.as_deref().filter(|_| is_text)),
            blob(aside.value.as_deref().filter(|_| !is_text)),
        ];
        columns.iter_mut().zip(values).for_each(|(column, value)| column.push(value));
    }
    Batch::new(columns, vec![Stamp::derived(0); asides.len()], Status::Final)
}

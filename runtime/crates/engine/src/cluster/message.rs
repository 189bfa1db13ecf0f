//! The messages that tasks send each other through the shuffle and sink topics.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use streamhost_connectors::kafka::TailRecord;
use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, Packed, Type};

use super::format;

/// A payload with more data than this is split, unless it is a single row.
const MAX_BYTES: usize = 900 << 10;

/// The value of one record in a shuffle or sink topic. It is encoded with postcard.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct ShuffleMessage {
    /// The sender's partition.
    pub from: i32,
    /// The number of the last swap that the sender had applied.
    pub swap_number: u64,
    /// The number of the last `--reset-step` that the sender had applied.
    pub reset_number: u64,
    pub payload: Payload,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Payload {
    /// Individual rows for one input of a keyed step, of the receiver's stage or a later one.
    Rows { step: String, input: usize, batch: Batch },
    /// A window's pre-aggregated states, one for each pane and key.
    Partials { step: String, state_version: u32, batch: Batch, keys: Packed },
    /// Follows the rows of one commit.
    Watermark {
        message: WatermarkMessage,
        /// If the commit has a set of early results, the number of messages that this receiver was sent of it.
        early_result_messages: Option<u32>,
    },
    /// Rows for a sink.
    Output(Batch),
    /// In `complete` mode, says that the rows before this message make up a whole table.
    EndOfTable,
}

/// The watermark of each source that has one, by [`crate::task::Origins::source_number`].
pub type StoredFrontier = BTreeMap<usize, Timestamp>;

/// A task's progress, as it tells the next stage. Commit records also store it, as JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WatermarkMessage {
    /// A source task gives only its own source's watermark.
    pub watermarks: StoredFrontier,
    /// The newest event time of the same sources, if the pipeline has a rule.
    #[serde(default)]
    pub newest_times: StoredFrontier,
    pub idle: Option<Idle>,
    /// The cluster generation in which the task was drained.
    #[serde(rename = "ended")]
    pub drained_in: Option<u64>,
    /// Whether the task has sent everything that it will send in an `--until-end` run.
    pub done: bool,
    /// While the next stage may be ahead of the task, the task sends individual rows and does not pre-aggregate. This
    /// is the commit at which it began to. The next stage's tasks acknowledge it by repeating it in their statuses.
    #[serde(rename = "plain")]
    pub individual_rows_since: Option<u64>,
}

/// Says that a source partition is idle.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Idle {
    /// The offset up to which the partition had been read.
    pub offset: i64,
    pub quiet_since: Option<Timestamp>,
}

impl Payload {
    /// Halves the payload until each piece is small enough for a broker to accept.
    pub fn split(self) -> Vec<Self> {
        let (rows, bytes) = match &self {
            Self::Rows { batch, .. } | Self::Output(batch) => (batch.len() as u32, batch.size_bytes()),
            Self::Partials { batch, keys, .. } => (batch.len() as u32, batch.size_bytes() + keys.data.len()),
            Self::Watermark { .. } | Self::EndOfTable => (0, 0),
        };
        if rows < 2 || bytes <= MAX_BYTES {
            return vec![self];
        }
        let halves = [0..rows / 2, rows / 2..rows];
        halves.into_iter().filter_map(|half| self.gather(&Vec::from_iter(half))).flat_map(Self::split).collect()
    }

    /// A copy with only these rows, or `None` if this kind of payload has no rows.
    fn gather(&self, rows: &[u32]) -> Option<Self> {
        match self {
            Self::Rows { step, input, batch } => {
                Some(Self::Rows { step: step.clone(), input: *input, batch: batch.gather(rows) })
            }
            Self::Output(batch) => Some(Self::Output(batch.gather(rows))),
            Self::Partials { step, state_version, batch, keys } => Some(Self::Partials {
                step: step.clone(),
                state_version: *state_version,
                batch: batch.gather(rows),
                keys: keys.gather(rows),
            }),
            Self::Watermark { .. } | Self::EndOfTable => None,
        }
    }
}

impl ShuffleMessage {
    pub fn decode(entry: &TailRecord, topic: &str) -> Result<Self> {
        format::from_binary(&entry.value).with_context(|| format!("cannot read offset {} of {topic}", entry.offset))
    }
}

/// Validates a received batch against the expected column types, because anyone with write access to the topic could
/// have produced it.
pub fn check(batch: &Batch, types: impl ExactSizeIterator<Item = Type>) -> Result<()> {
    ensure!(
        batch.columns.len() == types.len(),
        "a shuffle message has {} columns, not {}",
        batch.columns.len(),
        types.len()
    );
    for (column, ty) in batch.columns.iter().zip(types) {
        column.check(ty, batch.len()).map_err(|flaw| anyhow!("a shuffle message's column {flaw}"))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use streamhost_data::{ColumnBuilder, RowKind, Stamp, Value};

    #[test]
    fn pieces_are_small_and_add_up_to_the_whole() {
        for seed in 0..10 {
            let mut random = fastrand::Rng::with_seed(seed);
            let texts: Vec<_> =
                (0..random.usize(1..40)).map(|_| vec![random.u8(b'a'..=b'z'); random.usize(..200_000)]).collect();
            let mut column = ColumnBuilder::new(Type::Text);
            for text in &texts {
                column.push(Value::Blob(text));
            }
            let stamps = (0..texts.len() as i64).map(Timestamp::from_micros).map(Stamp::derived).collect();
            let mut read = Vec::new();
            for payload in Payload::Output(Batch::new(vec![column], stamps, RowKind::Final)).split() {
                let value =
                    format::to_binary(&ShuffleMessage { from: 1, swap_number: 2, reset_number: 0, payload }).unwrap();
                assert!(value.len() < 1_000_000);
                let message =
                    ShuffleMessage::decode(&TailRecord { offset: 0, key: String::new(), value }, "t").unwrap();
                let Payload::Output(batch) = message.payload else { panic!("{message:?}") };
                check(&batch, [Type::Text].into_iter()).unwrap();
                assert!(check(&batch, [Type::Integer].into_iter()).is_err());
                for (row, stamp) in batch.stamps.iter().enumerate() {
                    assert_eq!(batch.columns[0].get(row), Value::Blob(&texts[stamp.time.as_micros() as usize]));
                    read.push(stamp.time.as_micros());
                }
            }
            assert_eq!(read, (0..texts.len() as i64).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_message_of_a_later_format_is_refused() {
        let error =
            ShuffleMessage::decode(&TailRecord { offset: 7, key: String::new(), value: vec![3, 0] }, "t").unwrap_err();
        assert!(format!("{error:#}").starts_with("cannot read offset 7 of t: it has format 3"), "{error:#}");
    }
}

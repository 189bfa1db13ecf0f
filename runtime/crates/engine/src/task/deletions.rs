//! Turns the tombstones of a source that feeds a join with `latest` into rows that are marked as deletions.

use streamhost_connectors::dead_letter::DeadLetter;
use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, RowKind, Stamp};
use streamhost_formats::{Chunk, Decoded, TombstoneDecoder};
use streamhost_plan::{SourcePlan, SourceTime};

use super::Piece;

/// One worker's reader of one source's tombstones.
pub struct TombstoneReader {
    decoder: TombstoneDecoder,
    has_warned: bool,
}

/// The tombstones of one piece.
#[derive(Default)]
pub struct Deletions {
    pub batches: Vec<Batch>,
    pub rejected: Vec<DeadLetter>,
}

impl TombstoneReader {
    /// Returns `None` if the source has no use for its tombstones.
    pub fn of(source: &SourcePlan) -> Option<Self> {
        source.input.topic().filter(|topic| topic.reads_tombstones)?;
        Some(Self { decoder: TombstoneDecoder::new(&source.spec, source.key_field), has_warned: false })
    }

    /// A tombstone has no value to take a time from, so it gets its Kafka timestamp. `rows` are the piece's other records,
    /// and `arrival` is the stamp of a record that has no time.
    pub fn read(&mut self, source: &SourcePlan, piece: &Piece, rows: &Decoded, arrival: Stamp) -> Deletions {
        let chunk = &*piece.chunk;
        self.warn_if_key_differs(source, chunk, rows);
        let stamp_of = |record: &u32| {
            let timestamp = chunk.envelopes.get(*record as usize).and_then(|envelope| envelope.timestamp_millis);
            let event_time = timestamp.map(Timestamp::from_millis).filter(|time| time.is_writable());
            let time = event_time.filter(|_| source.time != SourceTime::Clock).unwrap_or(arrival.time);
            Stamp { time, offset: chunk.records[*record as usize].offset, ..arrival }
        };
        let mut deletions = Deletions::default();
        for Decoded { columns, records, rejected, .. } in self.decoder.decode(chunk, piece.records.clone()) {
            deletions.batches.push(Batch::new(columns, records.iter().map(stamp_of).collect(), RowKind::Deletion));
            deletions.rejected.extend(rejected.into_iter().map(|(record, reason)| DeadLetter {
                step: source.name.clone(),
                reason: format!("cannot read the key of this tombstone: {reason}"),
                place: Some((arrival.partition, chunk.records[record as usize].offset)),
                ..DeadLetter::default()
            }));
        }
        deletions.batches.retain(|batch| !batch.is_empty());
        deletions
    }

    fn warn_if_key_differs(&mut self, source: &SourcePlan, chunk: &Chunk, rows: &Decoded) {
        if !self.has_warned
            && let Some(field) = self.decoder.field_unlike_key(chunk, rows)
        {
            self.has_warned = true;
            let field = &source.spec.fields[field].field.name;
            tracing::warn!(
                "in source `{}`, a record's Kafka key differs from its `{field}`. A tombstone's key is read as `{field}`, so \
                 it would remove the wrong partner; key the topic by `{field}`",
                source.name
            );
        }
    }
}

/// Gives each deletion the watermark that its partition had when it arrived. That is the watermark of the next of `rows`,
/// which are the stamps of the piece's other rows in order, or else `last_watermark`.
pub fn copy_watermarks(deletions: &mut Batch, rows: &[Stamp], last_watermark: Timestamp) {
    for stamp in std::sync::Arc::make_mut(&mut deletions.stamps) {
        let next_row = rows.get(rows.partition_point(|row| row.offset < stamp.offset));
        stamp.watermark = next_row.map_or(last_watermark, |row| row.watermark);
    }
}

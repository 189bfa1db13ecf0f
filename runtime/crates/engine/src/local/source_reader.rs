//! One open source: how far each of its partitions has been processed, and what its watermarks need to know of that.

use std::collections::BTreeMap;

use anyhow::Result;
use streamhost_connectors::source::{Position, Source};
use streamhost_data::time::{Timestamp, Unfinished, Watermarks};
use streamhost_data::{Batch, Offsets, RecordFingerprint};

use crate::task::{CatchUp, Piece, ReadMode};

/// A source that the engine's owner has opened.
pub struct OpenSource {
    pub source: Box<dyn Source>,
    pub mode: ReadMode,
}

pub struct SourceReader {
    pub source: Box<dyn Source>,
    pub mode: ReadMode,
    pub positions: BTreeMap<i32, Position>,
    /// For each partition, the records that were read from the source and did not fit in a round.
    pub unprocessed: BTreeMap<i32, Piece>,
    /// The number of records read since the last report.
    pub unreported_records: u64,
    /// The newest batch, which the next report gives to the monitor.
    pub last_batch: Option<Batch>,
    /// Partitions with the same watermark take turns, in the order of their numbers. This is where the next turn starts.
    pub next_in_turn: i32,
    pub catch_up: CatchUp,
    /// For a backfill, the earliest event time so far.
    earliest: Timestamp,
    earliest_in_last_batch: Timestamp,
}

impl SourceReader {
    pub fn new(OpenSource { source, mode }: OpenSource) -> Self {
        Self {
            positions: source.positions().clone(),
            unprocessed: BTreeMap::new(),
            source,
            mode,
            unreported_records: 0,
            last_batch: None,
            next_in_turn: 0,
            catch_up: CatchUp::default(),
            earliest: Timestamp::MAX,
            earliest_in_last_batch: Timestamp::MAX,
        }
    }

    /// The next offset to read in each partition.
    pub fn offsets(&self) -> Offsets {
        self.positions.iter().map(|(partition, position)| (*partition, position.next)).collect()
    }

    pub fn is_at_end(&self) -> bool {
        self.positions.values().all(|position| position.finished)
    }

    /// The partitions that have more to read, starting with the one whose turn it is.
    pub fn unfinished(&self) -> impl Iterator<Item = Unfinished> + Clone {
        let positions = &self.positions;
        let in_turn = positions.range(self.next_in_turn..).chain(positions.range(..self.next_in_turn));
        in_turn
            .filter(|(_, position)| !position.finished)
            .map(|(&id, position)| Unfinished { id, has_backlog: position.backlog })
    }

    /// Brings the positions up to date. A partition's position stays before the records that wait in `unprocessed`.
    pub fn refresh(&mut self) -> Result<()> {
        self.source.refresh()?;
        self.positions.clone_from(self.source.positions());
        for (partition, piece) in &self.unprocessed {
            if let Some(position) = self.positions.get_mut(partition) {
                *position = position.rewound_to(piece.first_offset());
            }
        }
        self.catch_up.observe(&self.positions);
        Ok(())
    }

    /// The last record that was processed in each partition, where it is known.
    pub fn last_records(&self) -> BTreeMap<i32, RecordFingerprint> {
        self.positions.iter().filter_map(|(id, position)| Some((*id, position.last_record?))).collect()
    }

    /// Takes note of a batch that was decoded from this source.
    pub fn observe(&mut self, batch: &Batch) {
        if self.mode == ReadMode::Backfill
            && let Some(earliest) = batch.stamps.iter().map(|stamp| stamp.time).min()
        {
            self.earliest = self.earliest.min(earliest);
            self.earliest_in_last_batch = earliest;
        }
        self.last_batch = Some(batch.clone());
    }

    /// Whether a backfill's input moves forwards in time.
    pub fn moves_forwards(&self) -> bool {
        self.earliest < self.earliest_in_last_batch
    }

    /// Tells the watermarks what the source knows of each partition.
    pub fn update_partitions(&self, watermarks: &mut Watermarks, drains_at_end: bool) {
        let outage = self.source.last_error().is_some();
        for (&partition, position) in &self.positions {
            // Records that are still being fetched end a partition's idleness only if they prove usable.
            if position.empty_at.is_some() || outage {
                watermarks.seen_empty(partition, position.empty_at);
            }
            watermarks.partition(partition).unread = position.end.is_some_and(|end| position.next < end);
            // Without a drain, a later run resumes from here, and must not find its records late.
            if position.finished && drains_at_end {
                watermarks.end(partition);
            }
        }
    }
}

//! The input side of a single process: chooses the partitions that the workers read, so that the sources stay in step,
//! and works out the frontier that follows their rows.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::Result;
use streamhost_connectors::dead_letter::DeadLetter;
use streamhost_data::time::{Clock, Duration, Timestamp, Watermarks};
use streamhost_data::{Offsets, Origin};
use streamhost_plan::{Plan, SourceTime};
use streamhost_state::checkpoint::SourceSnapshot;

use super::pool::WorkerPool;
use super::round::{ClosedPartition, OpenPartition, PieceOutput, Round, WatchedPiece, read_partitions};
use super::source_reader::{OpenSource, SourceReader};
use super::stages::HEAVY_ROWS;
use super::{EngineOptions, UnsetWatermark};
use crate::task::{
    EventTimes, Frontier, Intake, Origins, PieceSize, ReadMode, SourcePartition, SourceWatermarks, StageOutput,
};

/// Once state is this large, a backfill reads ahead through its input, so that it can close windows as it goes.
const READ_AHEAD_STATE_BYTES: u64 = 256 << 20;

/// All of a plan's sources, in the plan's order.
pub struct Sources {
    pub readers: Vec<SourceReader>,
    pub watermarks: SourceWatermarks,
    pub intake: Intake,
    /// For each source, the tables that must be read to their present end before it is read.
    awaited_tables: Vec<Vec<usize>>,
    options: EngineOptions,
    rounds: usize,
    /// Follows how much the later stages emit for a record, as each worker's piece size does for the first stage.
    pub round_size: PieceSize,
    /// Whether the last round had enough records to be worth waking the workers' threads for the next.
    expects_heavy_round: bool,
    /// The partitions that the last round tried, if it found no records.
    found_empty: Option<BTreeSet<SourcePartition>>,
}

/// What the first stage of a round came to.
#[derive(Default)]
pub struct Ingested {
    /// When the stage began, if it found any records.
    pub began_at: Option<Timestamp>,
    pub records: usize,
    pub tombstones: u64,
    /// The output of each piece. Those of one partition are in order.
    pub outputs: Vec<StageOutput>,
}

impl Sources {
    pub fn new(plan: &Plan, options: EngineOptions, open: Vec<OpenSource>, saved: &[SourceSnapshot]) -> Self {
        let watermarks = SourceWatermarks::new(plan, |source| {
            let mut marks = saved[source].marks.clone();
            if !options.bounded {
                marks.forget_silence();
            }
            Watermarks::new(plan.sources[source].watermark_rules, marks)
        });
        let intake = Intake::new(Origins::of(saved), saved.iter().map(|snapshot| snapshot.records));
        let tables_awaited_by = |source: usize| plan.tables_awaited_by(source).map(|table| table.source).collect();
        let mut sources = Self {
            readers: open.into_iter().map(SourceReader::new).collect(),
            watermarks,
            intake,
            awaited_tables: (0..plan.sources.len()).map(tables_awaited_by).collect(),
            options,
            rounds: 0,
            round_size: PieceSize::after_shuffle(plan),
            expects_heavy_round: false,
            found_empty: None,
        };
        sources.update_partitions();
        sources
    }

    /// The partitions that may be read now. The source that is furthest behind comes first.
    fn readable_partitions(&self) -> Vec<SourcePartition> {
        let backlogs: Vec<_> = (self.readers.iter().enumerate())
            .map(|(source, reader)| self.watermarks.get(source).slowest_backlog(reader.unfinished()))
            .collect();
        let mut sources: Vec<_> = (0..self.readers.len()).collect();
        // Sources with the same watermark take turns.
        sources.rotate_left(self.rounds % self.readers.len());
        sources.sort_by_key(|source| (backlogs[*source].is_none(), self.watermarks.get(*source).current()));
        sources
            .retain(|source| self.awaited_tables[*source].iter().all(|table| self.readers[*table].catch_up.is_done()));
        let mut readable = Vec::new();
        for source in sources {
            let limit = self.watermarks.read_limit(source, &backlogs);
            let partitions = self.watermarks.get(source).partitions_to_read(self.readers[source].unfinished(), limit);
            readable.extend(partitions.into_iter().map(|partition| SourcePartition { source, partition }));
        }
        readable
    }

    /// Waits up to `timeout` for records, if the last round found none in any partition that may be read now. It waits
    /// on the source that is furthest behind.
    pub fn wait_for_records(&mut self, timeout: Duration, clock: &dyn Clock) -> Result<()> {
        let Some(found_empty) = self.found_empty.take() else { return Ok(()) };
        let readable = self.readable_partitions();
        match readable.first() {
            _ if !readable.iter().all(|partition| found_empty.contains(partition)) => {}
            Some(most_urgent) => self.readers[most_urgent.source].source.wait(timeout)?,
            None => clock.sleep(timeout),
        }
        Ok(())
    }

    /// Has the workers read their partitions, and run the first stage on what they find.
    pub fn ingest(&mut self, pool: &WorkerPool, now: Timestamp) -> Result<Ingested> {
        let readable = self.readable_partitions();
        let open = readable.iter().filter_map(|reads| self.open_partition(*reads, now)).collect();
        let round = Arc::new(Round::new(open, self.options, self.round_size));
        let by_worker = pool.run_on_each(self.expects_heavy_round, vec![round.clone(); pool.len()], read_partitions)?;
        for ClosedPartition { reads, rest, progress } in round.close() {
            *self.watermarks.get_mut(reads.source).partition(reads.partition) = progress;
            self.readers[reads.source].unprocessed.extend(rest.map(|rest| (reads.partition, rest)));
        }
        drop(round);

        let mut pieces: Vec<_> = by_worker.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
        pieces.sort_unstable_by_key(|piece| piece.order);
        let mut ingested = Ingested::default();
        for piece in pieces {
            self.account_for(piece, &mut ingested);
        }
        ingested.began_at = (ingested.records > 0).then_some(now);
        self.rounds += 1;
        self.expects_heavy_round = ingested.records >= HEAVY_ROWS;
        self.found_empty = (ingested.records == 0).then(|| readable.into_iter().collect());
        Ok(ingested)
    }

    fn open_partition(&mut self, reads: SourcePartition, now: Timestamp) -> Option<OpenPartition> {
        let SourcePartition { source, partition } = reads;
        let reader = &mut self.readers[source];
        let partition_reader = reader.source.reader(partition)?;
        let watermarks = self.watermarks.get_mut(source);
        let stamper = self.intake.stamper(reads, reader.mode, watermarks, now);
        let progress = std::mem::take(watermarks.partition(partition));
        let carried = ClosedPartition { reads, rest: reader.unprocessed.remove(&partition), progress };
        let origin = Origin::unpack(partition);
        let ordinal = source + origin.topic + origin.partition as usize;
        Some(OpenPartition::new(carried, partition_reader, stamper, ordinal, self.intake.guards[source].is_watching()))
    }

    fn account_for(&mut self, output: PieceOutput, ingested: &mut Ingested) {
        let PieceOutput { reads, records, tombstones, batch, watched, output, .. } = output;
        let reader = &mut self.readers[reads.source];
        let guard = &mut self.intake.guards[reads.source];
        reader.unreported_records += records as u64;
        reader.next_in_turn = reads.partition + 1;
        guard.records += records as u64;
        if let Some(WatchedPiece { piece, stamped }) = watched {
            guard.record_piece(piece, &stamped, reader.mode);
        }
        if !batch.is_empty() {
            reader.observe(&batch);
        }
        ingested.records += records;
        ingested.tombstones += tombstones;
        ingested.outputs.push(output);
    }

    /// Brings each source's positions up to date, and fails if one cannot be read on.
    pub fn refresh(&mut self) -> Result<()> {
        for reader in &mut self.readers {
            reader.refresh()?;
        }
        self.update_partitions();
        Ok(())
    }

    fn update_partitions(&mut self) {
        for (source, reader) in self.readers.iter().enumerate() {
            reader.update_partitions(self.watermarks.get_mut(source), self.options.drain_at_end);
        }
    }

    /// Returns the frontier to advance to after the rows that were just stamped.
    pub fn next_frontier(&mut self, plan: &Plan, now: Timestamp, state_bytes: u64) -> Result<Frontier> {
        let state_is_large = state_bytes > READ_AHEAD_STATE_BYTES.min(self.options.state_limit_bytes / 4);
        for (source, reader) in self.readers.iter_mut().enumerate() {
            match (plan.sources[source].time, reader.mode) {
                (SourceTime::Column(column), ReadMode::Backfill) => {
                    // Reading ahead would close no window in a file that runs backwards.
                    let read_ahead = state_is_large && reader.moves_forwards();
                    let next = reader.positions.get(&0).map_or(0, |position| position.next);
                    let floor = reader.source.min_unread_time(next, column, read_ahead)?;
                    self.watermarks.get_mut(source).raise(floor.unwrap_or(Timestamp::MIN));
                }
                // The times of unread records are not known without running the steps on them.
                (SourceTime::Step(_), ReadMode::Backfill) => {}
                (SourceTime::Column(_) | SourceTime::Step(_), _) => self.watermarks.advance(source, now),
                (SourceTime::Clock, _) => self.watermarks.get_mut(source).raise(now),
            }
        }
        Ok(self.watermarks.frontier())
    }

    /// Closes each file that has been read to its end, so that the steps that read only closed files are drained while
    /// the other sources go on. Fails if such a file's records do not fit the manifest.
    pub fn close_ended_files(&mut self, plan: &Plan) -> Result<()> {
        for (source, reader) in self.readers.iter().enumerate() {
            if reader.mode != ReadMode::Stream && reader.is_at_end() && !self.watermarks.is_closed(source) {
                self.intake.guards[source].check(&plan.sources[source], true)?;
                self.watermarks.close(source);
            }
        }
        Ok(())
    }

    pub fn is_at_end(&self) -> bool {
        self.readers.iter().all(SourceReader::is_at_end)
    }

    /// Whether a run at the end of its input still has a watermark to move. It waits for that unless it drains.
    /// Otherwise a pipeline that is run periodically with `--until-end` would never close the windows that an idle
    /// partition holds open.
    pub fn is_settling(&self, plan: &Plan) -> bool {
        let is_settling = |(source, reader): (usize, &SourceReader)| {
            let will_be_confirmed =
                plan.sources[source].time != SourceTime::Clock && reader.source.last_error().is_none();
            match reader.mode {
                ReadMode::Stream => will_be_confirmed && self.watermarks.is_settling(source),
                ReadMode::Replay | ReadMode::Backfill => !self.watermarks.is_closed(source),
            }
        };
        !self.options.drain_at_end && self.readers.iter().enumerate().any(is_settling)
    }

    /// Gives each dead letter the topic and offset, or the file and line, of its record.
    pub fn resolve_dead_letters<'a>(&mut self, plan: &Plan, dead_letters: impl Iterator<Item = &'a mut DeadLetter>) {
        self.intake
            .resolve_dead_letters(plan, dead_letters, |source, offset| self.readers[source].source.locate(offset));
    }

    /// For each source, the next offset to read in each partition.
    pub fn offsets(&self) -> Vec<Offsets> {
        self.readers.iter().map(SourceReader::offsets).collect()
    }

    /// Tells the sources that a checkpoint with these offsets is durable. `last` is set when the run is ending.
    pub fn committed(&mut self, offsets: &[Offsets], last: bool) {
        for (reader, offsets) in self.readers.iter_mut().zip(offsets) {
            reader.source.committed(offsets, last);
        }
    }

    /// How far each source has been read, by its name.
    pub fn snapshots(&self, plan: &Plan) -> BTreeMap<String, SourceSnapshot> {
        let mut snapshots = BTreeMap::new();
        for (source, (reader, planned)) in self.readers.iter().zip(&plan.sources).enumerate() {
            let snapshot = SourceSnapshot {
                topic: planned.input.topic().map(|topic| topic.name.clone()),
                topic_numbers: self.intake.origins.topic_numbers(source).into(),
                identity: reader.source.identity(),
                offsets: reader.offsets(),
                last_records: reader.last_records(),
                marks: self.watermarks.get(source).saved.clone(),
                records: self.intake.guards[source].records,
            };
            snapshots.insert(planned.name.clone(), snapshot);
        }
        snapshots
    }

    pub fn event_times(&self) -> EventTimes {
        EventTimes::of((0..self.readers.len()).map(|source| &self.watermarks.get(source).saved))
    }

    /// A partition that holds its source's watermark back because it has never set one, if there is any.
    pub fn unset_watermark(&self) -> Option<UnsetWatermark> {
        let streams = self.readers.iter().enumerate().filter(|(_, reader)| reader.mode != ReadMode::Backfill);
        streams.map(|(source, _)| source).find_map(|source| {
            let watermarks = self.watermarks.get(source);
            let slowest = watermarks.slowest().filter(|id| watermarks.partition_watermark(*id) == Timestamp::MIN)?;
            Some(UnsetWatermark { source, partition: Origin::unpack(slowest).partition })
        })
    }
}

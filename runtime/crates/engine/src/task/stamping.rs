//! Where records become rows: stamps each with its event time, its origin and its partition's watermark.
//!
//! A partition's pieces must be stamped in order, because each moves its progress. All else can be done for several
//! pieces at once, so [`Stamper::prepare`] decodes a piece and, if a step gives the source its time, runs the steps up to
//! that one. [`Stamper::stamp`] then only has to look at the times.

use std::sync::Arc;

use streamhost_connectors::dead_letter::DeadLetter;
use streamhost_data::json::JsonRows;
use streamhost_data::time::{Duration, PartitionProgress, Timestamp, WatermarkRules};
use streamhost_data::{Batch, RowKind, Stamp};
use streamhost_formats::{Chunk, Decoded};
use streamhost_plan::{NodeId, Plan, SourceTime};
use streamhost_plugin::Pause;

use super::deletions::{Deletions, copy_watermarks};
use super::{Piece, ReadMode, StageEvent, StageInput, StageOutput, StampedBatch, Worker};

/// Stamps the rows of one partition. It can be used on any thread.
#[derive(Clone, Copy)]
pub struct Stamper {
    pub(super) source: usize,
    pub(super) mode: ReadMode,
    /// The partition's pipeline-wide number.
    pub(super) partition: i32,
    pub(super) now: Timestamp,
    /// The time of the rows of a source that has no `time`.
    pub(super) arrival_time: Timestamp,
}

/// A piece whose rows have yet to move their partition's watermark.
pub enum Prepared {
    Decoded(Decoded, Deletions),
    /// The rows that wait are in the output's `unstamped`.
    PassedThrough {
        node: usize,
        stamped: Box<Stamped>,
    },
}

/// What has come of a piece so far.
pub struct Stamped {
    /// The rows that the source has decoded.
    pub records: Batch,
    pub tombstones: u64,
    /// The rows for the first stage to go on with.
    pub batches: Vec<StampedBatch>,
    /// Dead letters, and what has reached a sink already.
    pub output: StageOutput,
}

/// A record with such a time is rejected, and does not move the watermark.
#[inline]
fn is_too_far_ahead(time: Timestamp, now: Timestamp) -> bool {
    time > now + Duration::from_days(1)
}

impl Stamper {
    pub fn prepare(self, worker: &mut Worker, piece: &Piece) -> Result<Prepared, Pause> {
        let decoded = worker.decode(self.source, piece);
        let plan = &worker.plan;
        let arrival = Stamp { partition: self.partition, ..Stamp::derived(self.arrival_time) };
        let tombstone_reader = worker.tombstone_readers[self.source].as_mut();
        let deletions =
            tombstone_reader.map(|reader| reader.read(&plan.sources[self.source], piece, &decoded, arrival));
        let deletions = deletions.unwrap_or_default();
        let SourceTime::Step(node) = plan.sources[self.source].time else {
            return Ok(Prepared::Decoded(decoded, deletions));
        };
        let mut stamped = self.stamp_records(plan, &piece.chunk, decoded, &mut PartitionProgress::default());
        self.add_deletions(deletions, &mut stamped);
        let input = StageInput { stamped: std::mem::take(&mut stamped.batches), ..StageInput::default() };
        stamped.output.append(worker.run_stage(0, input, &StageEvent::RowsOnly)?);
        Ok(Prepared::PassedThrough { node, stamped: stamped.into() })
    }

    /// Completes the rows' stamps, and updates the partition's progress. Pieces must come in their order.
    pub fn stamp(
        self,
        worker: &mut Worker,
        piece: &Piece,
        prepared: Prepared,
        progress: &mut PartitionProgress,
    ) -> Stamped {
        match prepared {
            Prepared::Decoded(decoded, mut deletions) => {
                let mut stamped = self.stamp_records(&worker.plan, &piece.chunk, decoded, progress);
                let last_watermark = progress.watermark(&worker.plan.sources[self.source].watermark_rules);
                for batch in &mut deletions.batches {
                    copy_watermarks(batch, &stamped.records.stamps, last_watermark);
                }
                self.add_deletions(deletions, &mut stamped);
                stamped
            }
            Prepared::PassedThrough { node, mut stamped } => {
                let rejected_before = stamped.output.rejected.len();
                self.stamp_step_output(&worker.plan, node, &mut stamped, progress);
                let rejected = (stamped.output.rejected.len() - rejected_before) as u64;
                worker.steps[node].counts.rejected += rejected;
                *stamped
            }
        }
    }

    fn add_deletions(self, Deletions { batches, rejected }: Deletions, stamped: &mut Stamped) {
        stamped
            .batches
            .extend(batches.into_iter().map(|batch| StampedBatch { from: NodeId::Source(self.source), batch }));
        stamped.output.rejected.extend(rejected);
    }

    fn stamp_records(self, plan: &Plan, chunk: &Chunk, decoded: Decoded, progress: &mut PartitionProgress) -> Stamped {
        let Self { source, partition, now, arrival_time, .. } = self;
        let Decoded { columns, records, mut rejected, tombstones, nulled_values } = decoded;
        let time_column = plan.sources[source].time.column();
        let stamp = |record: u32, time: Timestamp, watermark: Timestamp| Stamp {
            time,
            watermark,
            partition,
            offset: chunk.records[record as usize].offset,
        };
        let stamps: Vec<_> = match time_column.and_then(|column| columns[column].integers()) {
            Some(times) => {
                let rules = &plan.sources[source].watermark_rules;
                let watermarks =
                    self.observe(times, rules, progress, |row, reason| rejected.push((records[row], reason)));
                let times = times.iter().map(|time| Timestamp::from_micros(*time));
                let rows = records.iter().zip(times).zip(watermarks);
                rows.map(|((&record, time), watermark)| stamp(record, time, watermark)).collect()
            }
            None => records.iter().map(|&record| stamp(record, arrival_time, Timestamp::MIN)).collect(),
        };
        let mut batch = Batch::new(columns, stamps, RowKind::Final);
        if !rejected.is_empty() && time_column.is_some() {
            batch = batch.filter(|row| !is_too_far_ahead(batch.stamps[row].time, now));
        }
        let dead_letter = |(record, reason): (u32, String)| DeadLetter {
            step: plan.sources[source].name.clone(),
            reason,
            place: Some((partition, chunk.records[record as usize].offset)),
            value: chunk.value(record as usize).map(<[u8]>::to_vec),
            ..DeadLetter::default()
        };
        let rejected = rejected.into_iter().map(dead_letter).collect();
        let batches = (!batch.is_empty()).then(|| StampedBatch { from: NodeId::Source(source), batch: batch.clone() });
        let output = StageOutput { rejected, nulled_values, ..StageOutput::default() };
        Stamped { records: batch, tombstones, batches: Vec::from_iter(batches), output }
    }

    fn stamp_step_output(self, plan: &Plan, node: usize, stamped: &mut Stamped, progress: &mut PartitionProgress) {
        let rules = &plan.sources[self.source].watermark_rules;
        let unstamped = std::mem::take(&mut stamped.output.unstamped).into_iter();
        let (mut deletions, mut batches): (Vec<_>, Vec<_>) =
            unstamped.partition(|batch| batch.kind == RowKind::Deletion);
        // Rows that took different branches come branch by branch, and must move the watermark in their records' order.
        let mut rows: Vec<_> = batches.iter_mut().flat_map(|batch| Arc::make_mut(&mut batch.stamps)).collect();
        rows.sort_by_key(|stamp| stamp.offset);
        let times: Vec<_> = rows.iter().map(|stamp| stamp.time.as_micros()).collect();
        let watermarks = self.observe(&times, rules, progress, |_, _| {});
        for (stamp, watermark) in rows.iter_mut().zip(watermarks) {
            stamp.watermark = watermark;
        }
        if !deletions.is_empty() {
            let is_accepted = |stamp: &Stamp| !is_too_far_ahead(stamp.time, self.now);
            let accepted: Vec<_> = rows.iter().map(|stamp| **stamp).filter(is_accepted).collect();
            for batch in &mut deletions {
                copy_watermarks(batch, &accepted, progress.watermark(rules));
            }
        }

        let step = &plan.nodes[node];
        let mut json = JsonRows::new(&step.output);
        for batch in batches.into_iter().chain(deletions) {
            let batch = batch.filter(|row| {
                let stamp = &batch.stamps[row];
                let is_rejected = is_too_far_ahead(stamp.time, self.now);
                if is_rejected {
                    let letter =
                        DeadLetter::of_row(&step.name, too_far_ahead(stamp.time), stamp, json.text(&batch, row));
                    stamped.output.rejected.push(letter);
                }
                !is_rejected
            });
            if !batch.is_empty() {
                stamped.batches.push(StampedBatch { from: NodeId::Step(node), batch });
            }
        }
    }

    /// Updates the partition's progress with its rows' times, and returns the watermark at which each row arrived.
    /// `reject` gets each row that is too far ahead, and the reason.
    fn observe(
        self,
        times: &[i64],
        rules: &WatermarkRules,
        progress: &mut PartitionProgress,
        mut reject: impl FnMut(usize, String),
    ) -> Vec<Timestamp> {
        let mut watermarks = vec![Timestamp::MIN; times.len()];
        let mut row = 0;
        // Each run of times but the last is followed by one that is too far ahead.
        for run in times.split(|time| is_too_far_ahead(Timestamp::from_micros(*time), self.now)) {
            if self.mode == ReadMode::Backfill {
                progress.backfilled_to =
                    progress.backfilled_to.max(run.iter().copied().max().map(Timestamp::from_micros));
            } else {
                progress.observe_all(run, rules, self.now, &mut watermarks[row..]);
            }
            row += run.len();
            if let Some(time) = times.get(row).copied().map(Timestamp::from_micros) {
                reject(row, too_far_ahead(time));
                row += 1;
            }
        }
        watermarks
    }
}

fn too_far_ahead(time: Timestamp) -> String {
    format!("its time, {time}, is more than a day ahead of the clock")
}

//! Where records become rows: stamps each with its event time, its origin and its partition's watermark. The way
//! back is here too, from a dead letter's origin to the topic and offset that a user knows.

use anyhow::Result;
use streamhost_connectors::dead_letter::DeadLetter;
use streamhost_data::time::{Duration, PartitionProgress, Timestamp, WatermarkRules, Watermarks};
use streamhost_data::{Batch, Origin, RowKind, Stamp};
use streamhost_formats::{Chunk, Decoded};
use streamhost_plan::Plan;

use super::guard::InputGuard;
use super::{Origins, SourcePartition};

/// How a source's records relate to its watermark.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReadMode {
    /// A topic, which a later run may read on.
    Stream,
    /// A file whose records move the watermark as a live partition's would.
    Replay,
    /// A file in which nothing is late.
    Backfill,
}

pub struct Intake {
    pub origins: Origins,
    /// One for each source.
    pub guards: Vec<InputGuard>,
}

/// A chunk's rows, and a dead letter for each of its records that was rejected.
pub struct Stamped {
    pub batch: Batch,
    pub rejected: Vec<DeadLetter>,
}

/// Stamps the rows of one partition. It can be used on any thread.
#[derive(Clone, Copy)]
pub struct Stamper {
    pub source: usize,
    mode: ReadMode,
    /// The partition's pipeline-wide number.
    partition: i32,
    now: Timestamp,
    /// The time of the rows of a source that has no `time`.
    arrival_time: Timestamp,
}

/// A record with such a time is rejected, and does not move the watermark.
#[inline]
fn is_too_far_ahead(time: Timestamp, now: Timestamp) -> bool {
    time > now + Duration::from_days(1)
}

impl Stamper {
    /// Stamps what was decoded from a chunk, and updates the partition's progress. Rows must come in their order.
    pub fn stamp(self, plan: &Plan, chunk: &Chunk, decoded: Decoded, progress: &mut PartitionProgress) -> Stamped {
        let Self { source, partition, now, arrival_time, .. } = self;
        let Decoded { columns, records, mut rejected, .. } = decoded;
        let time_column = plan.sources[source].time_column;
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
        Stamped { batch, rejected }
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
            if self.mode != ReadMode::Backfill {
                progress.observe_all(run, rules, self.now, &mut watermarks[row..]);
            }
            row += run.len();
            if let Some(time) = times.get(row).copied().map(Timestamp::from_micros) {
                reject(row, format!("its time, {time}, is more than a day ahead of the clock"));
                row += 1;
            }
        }
        watermarks
    }
}

impl Intake {
    /// `records` has the number of records that each source has read in earlier runs.
    pub fn new(origins: Origins, records: impl Iterator<Item = u64>) -> Self {
        Self { origins, guards: records.map(InputGuard::new).collect() }
    }

    /// A stamper for the records of a partition that are read at about `now`.
    pub fn stamper(&self, reads: SourcePartition, mode: ReadMode, watermarks: &Watermarks, now: Timestamp) -> Stamper {
        let partition = self.origins.number(reads.source, reads.partition);
        Stamper { source: reads.source, mode, partition, now, arrival_time: now.max(watermarks.current()) }
    }

    /// Gives each dead letter the topic and offset, or the file and line, of its record, and tells that record's guard.
    ///
    /// `locate` maps a source and an offset in its file to a file's name and a line.
    pub fn resolve_dead_letters<'a>(
        &mut self,
        plan: &Plan,
        dead_letters: impl IntoIterator<Item = &'a mut DeadLetter>,
        locate: impl Fn(usize, i64) -> (String, i64),
    ) {
        for dead_letter in dead_letters {
            let source = self.resolve_origin(plan, dead_letter, &locate).unwrap_or_else(|| {
                let step = plan.nodes.iter().find(|node| node.name == dead_letter.step);
                step.and_then(|step| step.sources.first().copied()).unwrap_or(0)
            });
            match dead_letter.lateness {
                Some(_) => self.guards[source].record_late(dead_letter, &plan.sources[source].watermark_rules),
                None => self.guards[source].record_rejected(dead_letter),
            }
        }
    }

    /// Returns the source of the dead letter's record, if it comes from a single record of a source of the plan.
    fn resolve_origin(
        &self,
        plan: &Plan,
        dead_letter: &mut DeadLetter,
        locate: impl Fn(usize, i64) -> (String, i64),
    ) -> Option<usize> {
        let (number, offset) = dead_letter.place?;
        dead_letter.place = Some((Origin::unpack(number).partition, offset));
        let SourcePartition { source, partition } = self.origins.locate(number)?;
        let origin = Origin::unpack(partition);
        let (file, offset) = locate(source, offset);
        let topic = plan.sources[source].input.topic_name(origin.topic);
        dead_letter.source = Some(topic.map_or(file, String::from));
        dead_letter.place = Some((origin.partition, offset));
        Some(source)
    }

    /// Fails if a source's first records do not fit the manifest. `has_ended` says whether a source will have no more.
    pub fn check(&mut self, plan: &Plan, has_ended: impl Fn(usize) -> bool) -> Result<()> {
        for (index, (guard, source)) in self.guards.iter_mut().zip(&plan.sources).enumerate() {
            guard.check(source, has_ended(index))?;
        }
        Ok(())
    }
}

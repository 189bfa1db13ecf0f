//! Checks a source's first records, so that a wrong schema, or a topic that runs backwards in time, cannot pass for a
//! quiet run. It also logs the first rejected row of each step, and the first late row of each cause.

use std::collections::{BTreeMap, HashSet};
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;

use anyhow::{Result, bail};
use streamhost_common::text::count;
use streamhost_connectors::dead_letter::{DeadLetter, Lateness};
use streamhost_data::time::{Timestamp, WatermarkRules};
use streamhost_data::{Batch, RowKind};
use streamhost_formats::{Chunk, absent_field};
use streamhost_plan::{SourceInput, SourcePlan};

use super::{Piece, ReadMode, StampedBatch};

/// How many of a source's records are checked.
const FIRST_RECORDS: u64 = 1_000;
/// Fewer records than this are too few to judge by, unless the input has ended.
const MIN_RECORDS: u64 = 20;

/// Gathers statistics on the first records, and stops a run whose manifest does not fit them.
#[derive(Default)]
pub struct InputGuard {
    /// The number of records read, over all runs.
    pub records: u64,
    /// Whether the first records have passed the check.
    passed: bool,
    /// The number of records that this run has read, counted until the check has passed.
    records_seen: u64,
    records_at_last_check: u64,
    /// The chunks that this run has read, kept until the check has passed.
    first_chunks: Vec<Arc<Chunk>>,
    /// By the name of the source or step.
    rejections: BTreeMap<String, Rejections>,
    /// The causes of lateness that have had their warning.
    warned_late_causes: HashSet<Discriminant<Lateness>>,
    /// The event time of the last record of each partition.
    last_times: BTreeMap<i32, Timestamp>,
    /// How many records had a later time than the one before them.
    forwards: u64,
    /// How many records had an earlier time than the one before them.
    backwards: u64,
    behind_watermark: u64,
}

/// The rows that one source or step has rejected.
struct Rejections {
    count: u64,
    first: DeadLetter,
}

impl InputGuard {
    pub fn new(records: u64) -> Self {
        Self { records, passed: records >= FIRST_RECORDS, ..Self::default() }
    }

    /// Whether the guard still needs to see the pieces, and not only their sizes.
    pub fn is_watching(&self) -> bool {
        !self.passed
    }

    /// Records a piece, and the rows that were stamped for it.
    pub fn record_piece(&mut self, piece: Piece, stamped: &[StampedBatch], mode: ReadMode) {
        if self.passed {
            return;
        }
        self.records_seen += piece.records.len() as u64;
        if mode != ReadMode::Backfill {
            let rows = stamped.iter().map(|stamped| &stamped.batch).filter(|batch| batch.kind == RowKind::Final);
            rows.for_each(|batch| self.count_time_order(batch));
        }
        if piece.records.start == 0 {
            self.first_chunks.push(piece.chunk);
        }
    }

    fn count_time_order(&mut self, batch: &Batch) {
        for stamp in batch.stamps.iter() {
            let last = self.last_times.insert(stamp.partition, stamp.time).unwrap_or(stamp.time);
            self.forwards += u64::from(stamp.time > last);
            self.backwards += u64::from(stamp.time < last);
            self.behind_watermark += u64::from(stamp.time < stamp.watermark);
        }
    }

    /// Counts a rejected row, and logs a warning if it is the first of its source or step.
    pub fn record_rejected(&mut self, dead_letter: &DeadLetter) {
        let rejections = self.rejections.entry(dead_letter.step.clone()).or_insert_with(|| {
            tracing::warn!("`{}` rejected {}: {}", dead_letter.step, describe_origin(dead_letter), dead_letter.reason);
            Rejections { count: 0, first: dead_letter.clone() }
        });
        rejections.count += 1;
    }

    /// Logs a warning if a late row is the first of its cause.
    pub fn record_late(&mut self, dead_letter: &DeadLetter, rules: &WatermarkRules) {
        let (Some(lateness), Some(time)) = (dead_letter.lateness, dead_letter.time) else { return };
        let is_new_cause = self.warned_late_causes.insert(discriminant(&lateness));
        if is_new_cause {
            let cause = explain_lateness(lateness, time, rules);
            let origin = describe_origin(dead_letter);
            tracing::warn!("`{}` found {origin} late: {cause}. Late rows are counted and kept", dead_letter.step);
        }
    }

    /// Whether the first records came mostly in descending order of time, and far enough apart to be late.
    pub fn runs_backwards(&self) -> bool {
        self.backwards >= MIN_RECORDS
            && self.backwards > 4 * self.forwards
            && self.behind_watermark > self.backwards / 2
    }

    /// Fails if the first records lack a declared field, or if too many of them were rejected.
    pub fn check(&mut self, source: &SourcePlan, at_end: bool) -> Result<()> {
        let seen = self.records_seen;
        if self.passed || (!at_end && (seen < MIN_RECORDS || seen == self.records_at_last_check)) {
            return Ok(());
        }
        self.records_at_last_check = seen;
        // A run that resumes from a checkpoint may see only a stray record or two, which prove nothing.
        if seen < MIN_RECORDS && seen < self.records {
            return Ok(());
        }
        if let Some(message) =
            absent_field(&source.spec, &self.first_chunks.iter().map(Arc::as_ref).collect::<Vec<_>>())
        {
            bail!("in source `{}`, {message}", source.name);
        }
        self.check_rejections(source, seen)?;
        if self.runs_backwards() {
            let cure = match source.input {
                SourceInput::Topic(_) => "fill the topic oldest first, with `streamhost produce --sort`",
                SourceInput::File(_) => "leave out --replay, or send it to a topic with `streamhost produce --sort`",
            };
            tracing::warn!("{} runs backwards in time, so most of its records will be late; {cure}", source.input);
        }
        if self.records >= FIRST_RECORDS {
            self.passed = true;
            self.first_chunks = Vec::new();
        }
        Ok(())
    }

    fn check_rejections(&self, source: &SourcePlan, seen: u64) -> Result<()> {
        let Some(worst) = self.rejections.values().max_by_key(|rejections| rejections.count) else { return Ok(()) };
        if worst.count.min(seen) as f64 > seen as f64 * source.max_rejected {
            bail!(
                "`{}` rejected {} of the first {} records, so the manifest may not fit the data. Of {} it said: {}. \
                 Any key of the source can be given with --set sources.{}.KEY=VALUE. If so many are expected, raise \
                 the source's `max_rejected`",
                worst.first.step,
                count(worst.count),
                count(seen),
                describe_origin(&worst.first),
                worst.first.reason,
                source.name
            );
        }
        Ok(())
    }
}

fn describe_origin(dead_letter: &DeadLetter) -> String {
    match (&dead_letter.source, dead_letter.place) {
        (Some(source), Some((0, offset))) => format!("the record at {source}:{offset}"),
        (Some(source), Some((partition, offset))) => format!("the record at {source}:{offset} (partition {partition})"),
        _ => "a row".into(),
    }
}

fn explain_lateness(lateness: Lateness, time: Timestamp, rules: &WatermarkRules) -> String {
    match lateness {
        Lateness::OutOfOrder { watermark } => {
            let cure = if watermark - time > rules.max_jump {
                "if a wrong clock moved the watermark, run with --rewind-watermark; otherwise raise `delay`"
            } else {
                "raise `delay` to wait longer"
            };
            format!(
                "it is out of order by more than the `delay` of {}: its time is {time}, and its partition's \
                 watermark was already {watermark}; {cure}",
                rules.delay
            )
        }
        Lateness::Overtaken if rules.follow_clock => {
            format!("the watermark had passed its time, {time}, by `follow_clock` or while its partition was idle")
        }
        Lateness::Overtaken => format!(
            "the watermark had passed its time, {time}, while its partition was idle or not yet in the topic, or \
             in a drain; `idle_after: never` makes the watermark wait for every partition"
        ),
        Lateness::Drained => "a drain had closed its window".into(),
        Lateness::MovedBack { from } => {
            format!("its time moved back from {from} to {time}; raise the `delay` in the step's `time` to allow that")
        }
    }
}

//! Keeps what is known of the sources' records: where each came from, and whether the first ones fit the manifest.

use anyhow::Result;
use streamhost_connectors::dead_letter::DeadLetter;
use streamhost_data::Origin;
use streamhost_data::time::{Timestamp, Watermarks};
use streamhost_plan::Plan;

use super::guard::InputGuard;
use super::{Origins, SourcePartition, Stamper};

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

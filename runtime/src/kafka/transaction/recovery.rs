//! Finds out what became of the last writer's last transaction, and makes it all visible or all aborted.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use anyhow::{Result, bail};

use super::contents::{Contents, Part};
use super::{Blocked, TransactionalWriter, USUAL_MARKER_WAIT};
use crate::kafka::Isolation::{ReadCommitted, ReadUncommitted};
use crate::kafka::{Isolation, Message, Outgoing, ReadDenied, TopicPartition, Unreachable};
use crate::text::counted;

/// The key of the aborted record that carries a marker to the commit partition.
const FILLER_KEY: &[u8] = b"abort";

/// Says of a commit record whether something outside its transaction shows that it was committed.
pub type KnownCommitted<'a> = &'a dyn Fn(&Message) -> bool;

/// Kafka no longer has records that it had committed, so they cannot be sent again.
#[derive(Debug, thiserror::Error)]
#[error(
    "{partition} has lost rows that it had committed, at offsets {first} to {last} (did a broker lose the end of its \
     log?)"
)]
pub struct LostRecords {
    partition: TopicPartition,
    first: i64,
    last: i64,
}

impl LostRecords {
    fn of(part: &Part) -> Self {
        Self { partition: part.partition.clone(), first: part.span().start, last: part.span().end - 1 }
    }
}

impl TransactionalWriter {
    /// Aborts what an earlier writer has left hanging, with a transaction that touches each such partition.
    ///
    /// A client cannot see whose an open transaction is. One of another producer's is not affected, and stays open.
    pub fn abort_hanging(&mut self) -> Result<()> {
        let ends = self.ends_of_scope()?;
        let commit_log_end = ends[&self.scope.commit_partition];
        let blocked = self.blocked_after(USUAL_MARKER_WAIT, ends)?;
        if blocked.is_empty() {
            return Ok(());
        }
        let fillers = match self.fillers_for(&blocked, commit_log_end) {
            Err(error) if error.is::<ReadDenied>() => {
                tracing::warn!("{error}, which is needed to end a transaction that hangs");
                return Ok(());
            }
            fillers => fillers?,
        };
        if fillers.is_empty() {
            return Ok(());
        }
        self.session.begin()?;
        for (partition, filler) in &fillers {
            self.session.send(Outgoing::copy_of(filler, partition));
        }
        self.session.flush()?;
        self.session.abort()
    }

    /// A record to abort in each blocked partition, or none at all if an abort could not be made good afterwards.
    fn fillers_for(&mut self, blocked: &[Blocked], commit_log_end: i64) -> Result<BTreeMap<TopicPartition, Message>> {
        let mut fillers = BTreeMap::new();
        let mut last = None;
        self.scan_commit_records(0, commit_log_end, ReadUncommitted, |record| last = Some(record))?;
        match last.as_ref().map(Contents::of).transpose()? {
            Some(None) => {
                tracing::warn!("an open transaction is left alone, since release 0.1.0 kept no list of its rows");
                return Ok(fillers);
            }
            // This fails unless the outputs may be read.
            Some(Some(contents)) => self.trusted(contents.parts).iter().try_for_each(|part| self.probe(part))?,
            None => {}
        }
        for Blocked { partition, open_from } in blocked {
            let mut filler = None;
            if *partition == self.scope.commit_partition {
                filler = Some(Message { key: Some(FILLER_KEY.into()), ..Message::default() });
            } else {
                // A consumer that reads aborted records sees this one, so it is a copy of one that it has seen before.
                self.session.scan(partition, *open_from..open_from + 1, ReadUncommitted, &mut |record| {
                    filler = Some(record);
                    ControlFlow::Break(())
                })?;
            }
            fillers.extend(filler.map(|filler| (partition.clone(), filler)));
        }
        Ok(fillers)
    }

    /// Completes the last committed transaction, if lost markers left only part of it visible.
    ///
    /// `visit` gets each committed record of the commit partition, from offset `from` to the offset that is returned.
    /// After [`LostRecords`], and no other error, the writer can still be used.
    pub fn recover(
        &mut self,
        from: i64,
        known_committed: KnownCommitted<'_>,
        mut visit: impl FnMut(&Message),
    ) -> Result<i64> {
        let ends = self.ends_of_scope()?;
        let commit_partition = self.scope.commit_partition.clone();
        let mut end = ends[&commit_partition];
        self.await_markers(ends.clone())?;

        let mut last_visible = None;
        let key = self.scope.commit_key.clone();
        self.session.scan(&commit_partition, from..end, ReadCommitted, &mut |record| {
            visit(&record);
            if record.key.as_deref() == Some(key.as_bytes()) {
                last_visible = Some(record);
            }
            ControlFlow::Continue(())
        })?;
        let mut aborted = Vec::new();
        let after_visible = last_visible.as_ref().map_or(from, |record| record.offset + 1);
        // A record needs a marker after it, and the last visible one has its own.
        if end - after_visible >= 2 {
            self.scan_commit_records(after_visible, end, ReadUncommitted, |record| aborted.push(record))?;
        }

        let repaired = match self.repair_last_commit(aborted, last_visible, known_committed, &ends) {
            Err(error) if error.is::<ReadDenied>() => {
                tracing::warn!("{error}, so it cannot be checked that the last commit is whole");
                Ok(false)
            }
            repaired => repaired,
        };
        self.is_recovered = repaired.as_ref().err().is_none_or(|error| error.is::<LostRecords>());
        if repaired? {
            let repaired_from = end;
            end = self.session.ends(std::slice::from_ref(&commit_partition), ReadUncommitted)?[0];
            self.await_markers([(commit_partition.clone(), end)].into())?;
            self.session.scan(&commit_partition, repaired_from..end, ReadCommitted, &mut |record| {
                visit(&record);
                ControlFlow::Continue(())
            })?;
        }
        self.session.end_scans();
        Ok(end)
    }

    /// `aborted` are the commit records after the last visible one. Returns whether anything was sent again.
    fn repair_last_commit(
        &mut self,
        aborted: Vec<Message>,
        last_visible: Option<Message>,
        known_committed: KnownCommitted<'_>,
        ends: &BTreeMap<TopicPartition, i64>,
    ) -> Result<bool> {
        for record in aborted.into_iter().rev() {
            let Some(contents) = Contents::of(&record)? else { continue };
            if known_committed(&record) {
                return self.repair(&record, contents, false, ends);
            }
            // Only a commit makes any part visible.
            for part in self.trusted(contents.parts.clone()) {
                if is_within(&part, ends) && self.is_visible(&part)? {
                    return self.repair(&record, contents, false, ends);
                }
            }
        }
        let Some(record) = last_visible else { return Ok(false) };
        Contents::of(&record)?.map_or(Ok(false), |contents| self.repair(&record, contents, true, ends))
    }

    /// Sends again what is aborted of a transaction that was committed. Returns whether there was any such part.
    fn repair(
        &mut self,
        record: &Message,
        contents: Contents,
        is_record_visible: bool,
        ends: &BTreeMap<TopicPartition, i64>,
    ) -> Result<bool> {
        let mut whole = Vec::new();
        let mut copies = BTreeMap::new();
        for part in self.trusted([contents.earlier, contents.parts].concat()) {
            if !is_within(&part, ends) {
                bail!(LostRecords::of(&part));
            }
            // One marker decides the commit record and the rest of its partition.
            let is_beside_record = part.partition == self.scope.commit_partition;
            let is_visible = if is_beside_record { is_record_visible } else { self.is_visible(&part)? };
            let aborted = if is_visible { Vec::new() } else { self.records_of(&part)? };
            if is_visible {
                whole.push(part);
            } else if aborted.len() as u64 == part.records() {
                copies.insert(part.partition, aborted);
            } else if is_beside_record || !aborted.is_empty() {
                bail!(LostRecords::of(&part));
            }
            // Otherwise retention or compaction has removed all of the part, as it does in time with every part.
        }
        self.remember(whole);
        if is_record_visible && copies.is_empty() {
            return Ok(false);
        }
        self.session.begin()?;
        for (partition, records) in &copies {
            records.iter().for_each(|record| self.session.send(Outgoing::copy_of(record, partition)));
        }
        self.commit(record.value.as_deref())?;
        let records = copies.values().map(Vec::len).sum::<usize>() + usize::from(!is_record_visible);
        tracing::warn!(
            "Kafka lost the commit marker of {} for `{}`; the transaction is now whole again",
            counted(records as u64, "record"),
            self.scope.commit_key
        );
        Ok(true)
    }

    /// Fails if any of these parts, which were just committed, is aborted.
    pub(super) fn check_visible(&mut self, parts: &[Part]) -> Result<()> {
        for part in parts {
            match self.is_visible(part) {
                Err(error) if error.is::<ReadDenied>() => break,
                Ok(false) if !self.records_of(part)?.is_empty() => {
                    bail!(Unreachable(format!("a transaction that was committed is aborted in {}", part.partition)))
                }
                other => other.map(drop)?,
            }
        }
        self.session.end_scans();
        Ok(())
    }

    /// Leaves out the parts in topics that have since been deleted and made again.
    fn trusted(&self, mut parts: Vec<Part>) -> Vec<Part> {
        parts.retain(|part| {
            let ids = part.topic_id.as_ref().zip(self.session.topic_id(&part.partition.topic));
            let is_in_scope =
                part.partition == self.scope.commit_partition || self.scope.outputs.contains(&part.partition);
            is_in_scope && ids.is_none_or(|(then, now)| *then == now)
        });
        parts
    }

    fn is_visible(&mut self, part: &Part) -> Result<bool> {
        let mut is_visible = false;
        self.session.scan(&part.partition, part.span(), ReadCommitted, &mut |record| {
            is_visible = part.contains(record.offset);
            if is_visible { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        Ok(is_visible)
    }

    /// The part's records that are still in the log, aborted or not.
    fn records_of(&mut self, part: &Part) -> Result<Vec<Message>> {
        let mut records = Vec::new();
        self.session.scan(&part.partition, part.span(), ReadUncommitted, &mut |record| {
            records.extend(part.contains(record.offset).then_some(record));
            ControlFlow::Continue(())
        })?;
        Ok(records)
    }

    fn probe(&mut self, part: &Part) -> Result<()> {
        let end = self.session.ends(std::slice::from_ref(&part.partition), ReadUncommitted)?[0];
        let offsets = part.span().start..part.span().end.min(end);
        self.session.scan(&part.partition, offsets, ReadUncommitted, &mut |_| ControlFlow::Break(()))
    }

    fn scan_commit_records(
        &mut self,
        from: i64,
        end: i64,
        isolation: Isolation,
        mut visit: impl FnMut(Message),
    ) -> Result<()> {
        self.session.scan(&self.scope.commit_partition, from..end, isolation, &mut |record| {
            if record.key.as_deref() == Some(self.scope.commit_key.as_bytes()) {
                visit(record);
            }
            ControlFlow::Continue(())
        })
    }

    /// The end of each partition in the scope, open transactions included. It fails while any has no leader.
    fn ends_of_scope(&mut self) -> Result<BTreeMap<TopicPartition, i64>> {
        let mut partitions = self.scope.outputs.clone();
        partitions.push(self.scope.commit_partition.clone());
        let ends = self.session.ends(&partitions, ReadUncommitted)?;
        Ok(partitions.into_iter().zip(ends).collect())
    }
}

/// Whether its partition's log still reaches to the part's end.
fn is_within(part: &Part, ends: &BTreeMap<TopicPartition, i64>) -> bool {
    ends.get(&part.partition).is_some_and(|end| part.span().end <= *end)
}

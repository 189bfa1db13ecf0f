//! Aborts the hanging transaction that an earlier writer has left behind.
//!
//! A transaction hangs in a partition that never got its marker, and the producer's next marker there decides it. So a
//! new writer sends a filler record to each blocked partition, and then aborts. If that aborts records which had been
//! committed, [`super::recovery`] copies them.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use anyhow::Result;

use super::contents::{Contents, Part};
use super::{OpenTransaction, TransactionalWriter, USUAL_MARKER_WAIT, wait_until_stable};
use crate::kafka::Isolation::ReadUncommitted;
use crate::kafka::{Message, Outgoing, ReadDenied, TopicPartition};

/// The key of the filler record in the commit partition.
const FILLER_KEY: &[u8] = b"abort";

impl TransactionalWriter {
    /// Sends an abort marker to each partition of the scope in which a transaction stays open.
    ///
    /// A client cannot see which producer an open transaction belongs to. Another producer's transaction is not
    /// affected, and stays open.
    pub(super) fn abort_hanging(&mut self) -> Result<()> {
        let ends = self.ends_of_scope()?;
        let commit_log_end = ends[&self.scope.commit_partition];
        let blocked = wait_until_stable(&mut *self.session, &*self.clock, USUAL_MARKER_WAIT, ends)?;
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

    /// A filler record for each blocked partition, or none at all if recovery could not repair a wrong abort.
    fn fillers_for(
        &mut self,
        blocked: &[OpenTransaction],
        commit_log_end: i64,
    ) -> Result<BTreeMap<TopicPartition, Message>> {
        let mut fillers = BTreeMap::new();
        let mut last_commit_record = None;
        self.scan_commit_records(0..commit_log_end, |record| last_commit_record = Some(record))?;
        if let Some(record) = &last_commit_record {
            let Some(contents) = Contents::of(record)? else {
                tracing::warn!(
                    "an open transaction is left alone: it may be of release 0.1.0, which kept no list of its rows"
                );
                return Ok(fillers);
            };
            for part in self.current_parts(contents.parts) {
                self.check_readable(&part)?;
            }
        }
        for open in blocked {
            if let Some(filler) = self.filler_for(open)? {
                fillers.insert(open.partition.clone(), filler);
            }
        }
        Ok(fillers)
    }

    fn filler_for(&mut self, OpenTransaction { partition, open_from }: &OpenTransaction) -> Result<Option<Message>> {
        if *partition == self.scope.commit_partition {
            return Ok(Some(Message { key: Some(FILLER_KEY.into()), ..Message::default() }));
        }
        // A `read_uncommitted` consumer of the output sees the filler, so it is a copy of a record that is already
        // there.
        let mut filler = None;
        self.session.scan(partition, *open_from..open_from + 1, ReadUncommitted, &mut |record| {
            filler = Some(record);
            ControlFlow::Break(())
        })?;
        Ok(filler)
    }

    /// Fails with [`ReadDenied`] if this user may not read the part, as recovery must in order to copy it.
    fn check_readable(&mut self, part: &Part) -> Result<()> {
        let end = self.end_of(&part.partition)?;
        let offsets = part.span().start..part.span().end.min(end);
        self.session.scan(&part.partition, offsets, ReadUncommitted, &mut |_| ControlFlow::Break(()))
    }
}

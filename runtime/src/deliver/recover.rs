//! Starts the sinks: shuts out older writers, compares what each has with the checkpoint, and
//! sends what it lacks.

use anyhow::{Result, anyhow, bail};

use super::committer::FIRST_BACKOFF;
use super::{Committer, Outlet};
use crate::checkpoint::{Meta, SinkMark, Unsent};
use crate::kafka::transaction::OpenTransaction;
use crate::sink::{Progress, SinkError};
use crate::time::SECOND;

/// A sink that is out of reach, and that the checkpoint does not know, is more likely misnamed than down.
const PATIENCE: i64 = 8 * SECOND;

/// A sink that holds a record of this pipeline's progress.
pub struct WrittenSink<'a> {
    pub outlet: &'a Outlet,
    pub progress: Progress,
}

fn mark_of<'a>(outlet: &Outlet, meta: Option<&'a Meta>) -> Option<&'a SinkMark> {
    meta?.sinks.get(&outlet.name).filter(|mark| mark.destination == outlet.destination)
}

fn conflict(outlet: &Outlet, found: Option<&Progress>, saved: Option<&Meta>) -> anyhow::Error {
    let (name, destination) = (&outlet.name, &outlet.destination);
    let (what, choices) = match (found, saved) {
        (Some(found), None) => (
            format!("already has this pipeline's rows up to epoch {}, and there is no checkpoint here", found.epoch),
            "run with the --state folder that wrote them",
        ),
        (Some(found), Some(saved)) if found.epoch >= saved.epoch => (
            format!(
                "has rows up to epoch {} that the checkpoint, of epoch {}, knows nothing of",
                found.epoch, saved.epoch
            ),
            "run with the newest --state folder",
        ),
        _ => ("no longer has rows that it had committed".into(), "put them back from a backup"),
    };
    anyhow!(
        "sink `{name}` ({destination}) {what}. Either {choices}; or go on from here with --resync-sinks, after which \
         the sink may hold some rows twice or lack some; or start over with `streamhost reset`"
    )
}

impl Committer {
    /// With `resync`, a sink's progress is taken as it is found.
    pub fn start(&mut self, saved: Option<(Meta, Vec<Unsent>)>, resync: bool) -> Result<()> {
        let (mut meta, outbox) = saved.map_or((None, Vec::new()), |(meta, outbox)| (Some(meta), outbox));
        for unsent in outbox {
            match self.outlets.all.iter().position(|outlet| outlet.name == unsent.sink) {
                Some(outlet) => self.unsent[outlet] = unsent,
                None => {
                    tracing::warn!("sink `{}` has left the manifest, and may lack its last epoch's rows", unsent.sink)
                }
            }
        }
        // A process started in the wrong folder should fail without shutting out the one that is running.
        if meta.is_none()
            && !resync
            && let Some(written) = self.find_written_sink()?
        {
            return Err(conflict(written.outlet, Some(&written.progress), None));
        }
        // All are opened before any is asked: an old writer's open transaction would hold up the answer.
        for at in 0..self.unsent.len() {
            self.patiently(at, meta.as_ref(), |outlet, unsent| outlet.open(&unsent.shape))?;
        }
        for at in self.tracked_outlets() {
            let found = self.patiently(at, meta.as_ref(), |outlet, unsent| {
                outlet.open(&unsent.shape).and_then(|_| outlet.recover(resync))
            })?;
            let outlet = &mut self.outlets.all[at];
            let mark = mark_of(outlet, meta.as_ref());
            let (is_current, is_expected) = match (&found, &meta) {
                (Some(found), Some(meta)) if (found.epoch, &found.run) == (meta.epoch, &meta.run) => (true, true),
                _ if mark.is_some() => (false, mark.is_some_and(|mark| mark.committed == found)),
                // A sink that the checkpoint does not know may have been in the manifest before.
                (Some(found), Some(meta)) => (false, found.epoch < meta.epoch),
                (found, _) => (false, found.is_none()),
            };
            if !is_expected && !resync {
                bail!(conflict(outlet, found.as_ref(), meta.as_ref()));
            }
            if is_current {
                self.unsent[at] =
                    Unsent { sink: outlet.name.clone(), shape: outlet.shape.clone(), batches: Vec::new() };
            }
            outlet.committed = found;
        }
        self.deliver(None)?;
        meta.as_mut().map_or(Ok(()), |meta| self.deliver(Some(meta)))
    }

    /// The first sink that already has rows of this pipeline.
    pub fn find_written_sink(&mut self) -> Result<Option<WrittenSink<'_>>> {
        for at in self.tracked_outlets() {
            if let Some(progress) = self.patiently(at, None, |outlet, _| outlet.peek())? {
                return Ok(Some(WrittenSink { outlet: &self.outlets.all[at], progress }));
            }
        }
        Ok(None)
    }

    fn tracked_outlets(&self) -> Vec<usize> {
        (0..self.outlets.all.len()).filter(|&at| self.outlets.all[at].tracked).collect()
    }

    /// Kafka sinks share a progress topic, so a transaction that hangs for a later one keeps this one from its progress.
    /// Opening the later one again aborts that transaction. If that fails, it is tried again after the next wait.
    fn reopen_after(&mut self, at: usize) {
        let later = self.outlets.all.iter_mut().zip(&self.unsent).skip(at + 1);
        for (outlet, unsent) in later.filter(|(outlet, _)| outlet.tracked) {
            outlet.close();
            let _ = outlet.open(&unsent.shape);
        }
    }

    fn patiently<T>(
        &mut self,
        at: usize,
        meta: Option<&Meta>,
        attempt: impl Fn(&mut Outlet, &Unsent) -> Result<T, SinkError>,
    ) -> Result<T> {
        let (began, mut backoff) = (self.clock.now(), FIRST_BACKOFF);
        let is_known = mark_of(&self.outlets.all[at], meta).is_some();
        loop {
            let outlet = &mut self.outlets.all[at];
            let outcome = self.monitor.call_sink(at, self.clock.now(), || attempt(outlet, &self.unsent[at]));
            let error = match outcome {
                Ok(answer) => return Ok(answer),
                Err(SinkError::Outage(error)) if !self.monitor.is_stopping() => {
                    // A sink that has got as far as waiting for a transaction is not misnamed.
                    let is_blocked = error.is::<OpenTransaction>();
                    if is_known || is_blocked {
                        tracing::warn!("sink `{}` is out of reach, and will be tried again: {error:#}", outlet.name);
                    } else if self.clock.now() - began >= PATIENCE {
                        return Err(error.context(format!("sink `{}`", outlet.name)));
                    }
                    outlet.close();
                    if is_blocked {
                        self.reopen_after(at);
                    }
                    self.clock.sleep(backoff);
                    backoff = SECOND.min(2 * backoff);
                    continue;
                }
                Err(error) => error.cause(),
            };
            return Err(error.context(format!("sink `{}`", outlet.name)));
        }
    }
}

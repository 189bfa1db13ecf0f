//! Runs a stage's steps, and buffers what they produce as messages for the next stage and the sinks.

use std::collections::BTreeMap;

use anyhow::Result;
use streamhost_connectors::dead_letter::{self, DeadLetter, Lateness};
use streamhost_connectors::writer::StagedBatch;
use streamhost_data::{Batch, Mode};
use streamhost_steps::ShuffleBatch;

use super::Runner;
use crate::cluster::message::{Payload, ShuffleMessage};
use crate::cluster::task_head::TaskHead;
use crate::cluster::topology::{Stage, Task};
use crate::task::{Addressed, PreShuffle, Shuffled, ShuffledRows, SinkBatch, StageEvent, StageInput, StageOutput};

impl Runner {
    /// Runs the stage's steps, and buffers their output for the next commit. Returns the bytes that they emitted.
    pub fn run_stage(&mut self, input: StageInput, event: StageEvent) -> Result<usize> {
        let sends_individual_rows = self.current.watermark_message.individual_rows_since.is_some();
        self.worker.pre_shuffle = if sends_individual_rows { PreShuffle::None } else { PreShuffle::Windows };
        let produced = self.worker.run_stage(self.stage, input, &event)?;
        let emitted_bytes = produced.emitted_bytes;
        if let StageEvent::EarlyResults(_) | StageEvent::EarlyResultsForNextStage = event {
            self.early_result_messages = Some(BTreeMap::new());
        }
        self.send_output(produced)?;
        Ok(emitted_bytes)
    }

    /// Buffers what the steps have produced for the next commit.
    pub fn send_output(&mut self, produced: StageOutput) -> Result<()> {
        let plan = self.active.plan.clone();
        self.counts.nulled += produced.nulled_values;
        let next_stage = Stage::Keyed(self.stage + 1);
        for Addressed { worker, shuffled: Shuffled { node, rows } } in produced.shuffled {
            let step = plan.nodes[node].name.clone();
            let payload = match rows {
                ShuffledRows::Prepared(ShuffleBatch { batch, keys, .. }) => {
                    let state_version = plan.nodes[node].op.plugin().map_or(0, |plugin| plugin.state.version);
                    Payload::Partials { step, state_version, batch, keys }
                }
                ShuffledRows::Raw { input, batch } => Payload::Rows { step, input, batch },
            };
            self.send(Task { stage: next_stage, partition: worker as i32 }, payload)?;
        }

        let mut tables = BTreeMap::<usize, Vec<Batch>>::new();
        for SinkBatch { sink, batch: StagedBatch { rows: batch, .. } } in produced.sink_batches {
            if plan.sinks[sink].shape.mode == Mode::Complete {
                tables.entry(sink).or_default().push(batch);
            } else {
                self.send_to_sink(sink, Payload::Output(batch))?;
            }
        }
        for (sink, table) in tables {
            self.send_table(sink, table)?;
        }
        self.send_dead_letters(produced.late, produced.rejected)
    }

    /// Sends a whole table to a sink in `complete` mode. An `--until-end` run skips a table that it has just sent.
    fn send_table(&mut self, sink: usize, table: Vec<Batch>) -> Result<()> {
        let name = &self.active.plan.sinks[sink].name;
        if self.process.options.bounded {
            let has_changed = self.current.sent_tables.replace(name, &table);
            if !has_changed {
                return Ok(());
            }
        } else {
            self.current.sent_tables.forget(name);
        }
        for batch in table {
            self.send_to_sink(sink, Payload::Output(batch))?;
        }
        self.send_to_sink(sink, Payload::EndOfTable)
    }

    fn send_dead_letters(&mut self, mut late: Vec<DeadLetter>, mut rejected: Vec<DeadLetter>) -> Result<()> {
        let plan = self.active.plan.clone();
        for dead_letter in &mut late {
            if self.was_overtaken(dead_letter) {
                dead_letter.lateness = Some(Lateness::Overtaken);
            }
        }
        self.intake
            .resolve_dead_letters(&plan, late.iter_mut().chain(&mut rejected), |_, offset| (String::new(), offset));
        self.counts.late += late.len() as u64;
        self.counts.rejected += rejected.len() as u64;
        // The outputs `late` and `rejected` follow the plan's sinks.
        for (sink, dead_letters) in (plan.sinks.len()..).zip([late, rejected]) {
            if dead_letters.is_empty() {
                continue;
            }
            for batch in dead_letter::batches(&dead_letters) {
                self.send_to_sink(sink, Payload::Output(batch))?;
            }
        }
        Ok(())
    }

    /// Whether a row is late because this stage moved on while the row's partition was idle or unknown. Such a
    /// partition starts from this stage's watermark, so the row's stamp alone makes it look out of order.
    fn was_overtaken(&self, dead_letter: &DeadLetter) -> bool {
        let Some((partition, _)) = dead_letter.place.filter(|_| self.stage == 1) else { return false };
        let Some(origin) = self.intake.origins.locate(partition) else { return false };
        let last_message = self.current.upstream.get(&partition);
        let has_just_woken =
            last_message.is_none_or(|message| message.idle.is_some() || message.individual_rows_since.is_some());
        let watermark = self.frontier().0[origin.source];
        has_just_woken && dead_letter.lateness == Some(Lateness::OutOfOrder { watermark })
    }

    fn send_to_sink(&mut self, sink: usize, payload: Payload) -> Result<()> {
        self.send(self.process.topology.sink_task_for(self.lease.task, sink), payload)
    }

    /// Buffers a payload for the next commit.
    fn send(&mut self, to: Task, payload: Payload) -> Result<()> {
        for payload in payload.split() {
            match (&payload, &mut self.early_result_messages) {
                (Payload::Rows { batch, .. }, Some(counts)) if !batch.kind.is_final() => {
                    *counts.entry(to.partition).or_default() += 1
                }
                (Payload::Watermark { .. }, _) => {}
                _ => self.dirty = true,
            }
            let TaskHead { swap_number, reset_number, .. } = self.current;
            let message = ShuffleMessage { from: self.lease.task.partition, swap_number, reset_number, payload };
            self.buffer.push(&self.process.topology, to, &message)?;
        }
        Ok(())
    }

    /// Whether the buffer of messages needs a commit before it takes more.
    pub fn is_full(&self) -> bool {
        self.buffer.is_full()
    }

    pub(super) fn broadcast_watermark(&mut self, early_result_counts: Option<&BTreeMap<i32, u32>>) -> Result<()> {
        for task in self.next_tasks() {
            let early_result_messages =
                early_result_counts.map(|counts| counts.get(&task.partition).copied().unwrap_or(0));
            self.send(
                task,
                Payload::Watermark { message: self.current.watermark_message.clone(), early_result_messages },
            )?;
        }
        Ok(())
    }
}

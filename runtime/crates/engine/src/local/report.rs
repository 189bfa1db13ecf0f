//! Publishes the engine's status to the monitor.

use anyhow::Result;
use streamhost_data::Origin;
use streamhost_data::time::{Duration, Rfc3339};
use streamhost_plan::SourceTime;

use super::Engine;
use crate::monitor::{PartitionStatus, SourceStatus, StepStatus, WatermarkDriver};
use crate::task::{ReadMode, check_state, step_status};

const MIN_REPORT_INTERVAL: Duration = Duration::from_millis(100);
const MAX_REPORT_INTERVAL: Duration = Duration::from_secs(1);

impl Engine {
    /// Reports become rarer while the engine is quiet.
    pub(super) fn is_report_due(&self) -> bool {
        let now = self.clock.now();
        now >= self.next_report_at && now >= self.reported_at + Duration::ZERO.backed_off(now - self.active_at)
    }

    /// Updates the monitor's status. Fails if state has passed its limit.
    pub(super) fn report(&mut self) -> Result<()> {
        let began = self.clock.now();
        let mut workers: Vec<_> = self.pool.workers().collect();
        for (reader, source) in self.sources.readers.iter_mut().zip(&self.plan.sources) {
            self.monitor.step_sent(&source.name, &source.spec.schema(), reader.last_batch.take().as_slice());
        }
        for (index, node) in self.plan.nodes.iter().enumerate() {
            let sent: Vec<_> = workers.iter_mut().filter_map(|worker| worker.steps[index].last_sent.take()).collect();
            self.monitor.step_sent(&node.name, &node.output, &sent);
        }
        let step = |(index, node)| StepStatus {
            watermark: Rfc3339::known(self.advanced_to.of(node)),
            ..step_status(&self.plan, node, workers.iter().map(move |worker| &worker.steps[index]))
        };
        let steps: Vec<_> = self.plan.nodes.iter().enumerate().map(step).collect();
        let source = |index: usize| SourceStatus {
            busy_seconds: workers.iter().map(|worker| worker.decoding[index].as_secs_f64()).sum(),
            ..self.source_status(index)
        };
        let mut sources: Vec<_> = (0..self.plan.sources.len()).map(source).collect();
        let shadow = self.shadow.as_ref().map(|shadow| shadow.status(workers.iter().map(|worker| &**worker)));
        drop(workers);
        self.state_bytes = steps.iter().map(|step| step.state_bytes).sum();
        let within_limit = check_state(&steps, self.options.state_limit_bytes);
        let mut status = self.monitor.status();
        status.steps = steps;
        // Counts belong to the run, which outlives an engine that is rebuilt after a pause.
        for (index, (source, reader)) in sources.iter_mut().zip(&mut self.sources.readers).enumerate() {
            let reported = status.sources.get(index).map_or(0, |earlier| earlier.read);
            source.read = reported + std::mem::take(&mut reader.unreported_records);
        }
        status.sources = sources;
        status.shadow = shadow;
        status.paused = self.paused.as_ref().map(ToString::to_string);
        drop(status);
        self.monitor.tick(self.clock.now(), false);
        // Adding up a state of many tables takes a while, which must stay a small share of the time.
        let took = self.clock.now() - began;
        self.reported_at = began;
        self.next_report_at = began + (100 * took).clamp(MIN_REPORT_INTERVAL, MAX_REPORT_INTERVAL);
        within_limit
    }

    fn source_status(&self, index: usize) -> SourceStatus {
        let planned = &self.plan.sources[index];
        let reader = &self.sources.readers[index];
        let watermarks = self.sources.watermarks.get(index);
        let partitions = reader.positions.iter().map(|(&partition, position)| PartitionStatus {
            topic: planned.input.topic_name(Origin::unpack(partition).topic).map(String::from),
            partition: Origin::unpack(partition).partition,
            offset: position.next,
            lag: position.end.map(|end| (end - position.next).max(0)),
            watermark: Rfc3339::known(watermarks.partition_watermark(partition)),
            idle: watermarks.saved.partitions.get(&partition).is_some_and(|partition| partition.idle),
        });
        let index_of = |slowest| reader.positions.keys().position(|partition| *partition == slowest);
        let watermark_driver = match (planned.time, reader.mode) {
            (SourceTime::Clock, _) => WatermarkDriver::Clock,
            (_, ReadMode::Backfill) => WatermarkDriver::EndOfInput,
            _ => WatermarkDriver::Records { rules: watermarks.rules, slowest: watermarks.slowest().and_then(index_of) },
        };
        SourceStatus {
            watermark: Rfc3339::known(watermarks.current()),
            partitions: partitions.collect(),
            file_progress: reader.source.progress(),
            last_error: reader.source.last_error(),
            runs_backwards: self.sources.intake.guards[index].runs_backwards(),
            ended: self.sources.watermarks.is_closed(index),
            watermark_driver,
            ..SourceStatus::of(planned)
        }
    }
}

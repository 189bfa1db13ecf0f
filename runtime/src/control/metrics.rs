//! Renders a pipeline's status as Prometheus metrics.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::metrics::{counter::ConstCounter, gauge::ConstGauge};
use prometheus_client::registry::Registry;
use streamhost_data::time::{Rfc3339, Timestamp};
use streamhost_engine::monitor::{PartitionStatus, PipelineStatus, SinkStatus, SourceStatus, StepStatus};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// One metric family, whose samples are read from a part `T` of the status.
struct Metric<T> {
    name: &'static str,
    kind: MetricType,
    help: &'static str,
    /// Returns `None` if the value is not known, and the sample is then left out.
    read: fn(&T) -> Option<f64>,
}

const fn counter<T>(name: &'static str, help: &'static str, read: fn(&T) -> Option<f64>) -> Metric<T> {
    Metric { name, kind: Counter, help, read }
}

const fn gauge<T>(name: &'static str, help: &'static str, read: fn(&T) -> Option<f64>) -> Metric<T> {
    Metric { name, kind: Gauge, help, read }
}

fn unix_seconds(time: Option<Rfc3339>) -> Option<f64> {
    Some((time?.0 - Timestamp::EPOCH).as_secs_f64())
}

const RUN_METRICS: [Metric<PipelineStatus>; 13] = [
    counter("records_read", "Records read from all sources", |run| Some(run.read as f64)),
    counter("rows_late", "Rows that were late", |run| Some(run.late as f64)),
    counter("rows_rejected", "Records and rows that a source or a step rejected", |run| Some(run.rejected as f64)),
    counter("values_nulled", "Values that a lenient field could not read", |run| Some(run.nulled as f64)),
    counter("decode_busy_seconds", "Time that workers spent decoding", |run| Some(run.decoding_seconds())),
    counter("swaps", "Swaps, over all runs", |run| Some(run.swaps.last().map_or(0.0, |swap| swap.number as f64))),
    gauge("source_up", "Whether every source can be read", |run| Some(run.source_error().is_none().into())),
    gauge("paused", "Whether the pipeline waits for a swap", |run| Some(run.paused.is_some().into())),
    gauge("watermark_seconds", "The lowest watermark, in Unix time", |run| unix_seconds(run.watermark())),
    gauge("start_time_seconds", "When the run began, in Unix time", |run| unix_seconds(run.started_at)),
    gauge("checkpoint_epoch", "The last checkpoint's number", |run| Some(run.checkpoint.as_ref()?.epoch as f64)),
    gauge("checkpoint_time_seconds", "When it was made, in Unix time", |run| {
        unix_seconds(Some(run.checkpoint.as_ref()?.at))
    }),
    gauge("checkpoint_duration_seconds", "How long it took to write", |run| {
        Some(run.checkpoint.as_ref()?.took_seconds)
    }),
];

const SOURCE_METRICS: [Metric<SourceStatus>; 3] = [
    counter("source_records_read", "Records read from the source", |source| Some(source.read as f64)),
    gauge("source_watermark_seconds", "Its watermark, in Unix time", |source| unix_seconds(source.watermark)),
    gauge("source_readable", "Whether it can be read", |source| Some(source.last_error.is_none().into())),
];

const PARTITION_METRICS: [Metric<PartitionStatus>; 4] = [
    gauge("partition_offset", "The next offset to be read", |partition| Some(partition.offset as f64)),
    gauge("partition_lag", "Offsets not yet read", |partition| Some(partition.lag? as f64)),
    gauge("partition_watermark_seconds", "Its watermark, in Unix time", |partition| unix_seconds(partition.watermark)),
    gauge("partition_idle", "Whether it is idle", |partition| Some(partition.idle.into())),
];

const STEP_METRICS: [Metric<StepStatus>; 8] = [
    counter("step_rows_in", "Final rows that came to the step", |step| Some(step.rows_in as f64)),
    counter("step_rows_out", "Final rows that left it", |step| Some(step.rows_out as f64)),
    counter("step_rows_late", "Rows that were late for it", |step| Some(step.late as f64)),
    counter("step_rows_rejected", "Rows that it rejected", |step| Some(step.rejected as f64)),
    counter("step_busy_seconds", "Time that workers spent in it", |step| Some(step.busy_seconds)),
    gauge("step_watermark_seconds", "Its watermark, in Unix time", |step| unix_seconds(step.watermark)),
    gauge("step_state_entries", "Entries in its state", |step| Some(step.state_entries as f64)),
    gauge("step_state_bytes", "Memory that its state takes", |step| Some(step.state_bytes as f64)),
];

const SINK_METRICS: [Metric<SinkStatus>; 3] = [
    counter("sink_rows_written", "Rows committed to the sink", |sink| Some(sink.written as f64)),
    counter("sink_rows_refused", "Rows that it could never take", |sink| Some(sink.refused as f64)),
    gauge("sink_up", "Whether its last write got through", |sink| Some(sink.last_error.is_none().into())),
];

const PLUGIN_INFO: Metric<StepStatus> =
    gauge("step_plugin", "1, with the active plugin as labels", |step| step.plugin.as_ref().map(|_| 1.0));

type Labels = Vec<(&'static str, String)>;

/// Encodes each of `metrics`, with a sample for each of the labelled `items`.
fn encode_metrics<'a, T: 'a>(
    encoder: &mut DescriptorEncoder<'_>,
    metrics: &[Metric<T>],
    items: impl Iterator<Item = (&'a T, Labels)> + Clone,
) -> fmt::Result {
    for metric in metrics {
        let mut family = encoder.encode_descriptor(metric.name, metric.help, None, metric.kind)?;
        for (item, labels) in items.clone() {
            let Some(value) = (metric.read)(item) else { continue };
            let sample = family.encode_family(&labels)?;
            match metric.kind {
                Counter => ConstCounter::new(value).encode(sample)?,
                _ => ConstGauge::new(value).encode(sample)?,
            }
        }
    }
    Ok(())
}

/// Presents one status as metrics.
#[derive(Debug)]
struct StatusCollector(PipelineStatus);

impl StatusCollector {
    fn pipeline_labels(&self) -> Labels {
        vec![("pipeline", self.0.pipeline.clone())]
    }

    /// The labels of a source, a step or a sink.
    fn labels(&self, kind: &'static str, name: &str) -> Labels {
        [self.pipeline_labels(), vec![(kind, name.into())]].concat()
    }

    fn partition_labels(&self, source: &SourceStatus, partition: &PartitionStatus) -> Labels {
        let mut labels = self.labels("partition", &partition.partition.to_string());
        if let Some(topic) = &partition.topic {
            labels.push(("topic", topic.clone()));
        }
        // Another label would start new series for the pipelines that have always had one source.
        if self.0.sources.len() > 1 {
            labels.push(("source", source.name.clone()));
        }
        labels
    }

    fn plugin_labels(&self, step: &StepStatus) -> Labels {
        let mut labels = self.labels("step", &step.name);
        if let Some(plugin) = &step.plugin {
            labels.push(("plugin", plugin.name.clone()));
            labels.push(("version", plugin.version.clone()));
            labels.push(("hash", plugin.hash.clone()));
        }
        labels
    }
}

impl Collector for StatusCollector {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let status = &self.0;
        let encoder = &mut encoder;
        let sources = status.sources.iter().map(|source| (source, self.labels("source", &source.name)));
        let partitions = status.sources.iter().flat_map(|source| {
            source.partitions.iter().map(|partition| (partition, self.partition_labels(source, partition)))
        });
        let steps = status.steps.iter().map(|step| (step, self.labels("step", &step.name)));
        let sinks = status.sinks.iter().map(|sink| (sink, self.labels("sink", &sink.name)));
        encode_metrics(encoder, &RUN_METRICS, std::iter::once((status, self.pipeline_labels())))?;
        encode_metrics(encoder, &SOURCE_METRICS, sources)?;
        encode_metrics(encoder, &PARTITION_METRICS, partitions)?;
        encode_metrics(encoder, &STEP_METRICS, steps)?;
        encode_metrics(encoder, &SINK_METRICS, sinks)?;
        encode_metrics(encoder, &[PLUGIN_INFO], status.steps.iter().map(|step| (step, self.plugin_labels(step))))
    }
}

pub fn render(status: PipelineStatus) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("streamhost");
    registry.register_collector(Box::new(StatusCollector(status)));
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry)?;
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;
    use streamhost_plugin::PluginVersion;

    #[test]
    fn a_plugins_name_stays_a_label() {
        let plugin = PluginVersion {
            name: "a\"} 1\nb\\".into(),
            version: String::new(),
            hash: String::new(),
            settings: Default::default(),
        };
        let text = render(PipelineStatus {
            steps: vec![StepStatus { plugin: Some(plugin), ..Default::default() }],
            ..Default::default()
        });
        assert!(text.unwrap().contains(r#"plugin="a\"} 1\nb\\""#));
    }
}

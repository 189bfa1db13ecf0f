//! `streamhost produce`: sends the records of files to the source topic, in the format that the manifest declares.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use clap::Args;
use streamhost_common::terminal::PROGRESS;
use streamhost_common::text::{count, counted, list};
use streamhost_connectors::kafka::source::Topic;
use streamhost_connectors::kafka::{Outgoing, Producer, TopicSpec};
use streamhost_data::Value;
use streamhost_data::time::Timestamp;
use streamhost_formats::{DecodeSpec, Decoder, Format, Input, Rewriter};
use streamhost_plan::manifest::UsageError;
use streamhost_plan::{SourceInput, SourcePlan};

use super::pipeline::{PipelineArgs, choose_source};
use super::terminal::Indicator;

/// Send files to a pipeline's source topic, making the topic if it is missing
#[derive(Args)]
#[command(
    after_help = "Example:\n  streamhost produce manifests/sf_crime.yaml examples/sf/calls.jsonl --sort --partitions 4"
)]
pub struct ProduceCommand {
    #[command(flatten)]
    pipeline: PipelineArgs,
    /// Files, folders, or - for standard input
    #[arg(required = true, value_name = "FILE", value_parser = super::parse_input)]
    files: Vec<PathBuf>,
    /// Send the records oldest first. They are all held in memory
    #[arg(long)]
    sort: bool,
    /// Send at most this many records a second
    #[arg(long, value_name = "N", value_parser = super::parse_positive)]
    rate: Option<f64>,
    /// How many partitions a new topic gets [default: the broker's]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(i32).range(1..=10_000))]
    partitions: Option<i32>,
    /// Which source, where the pipeline has several
    #[arg(long, value_name = "NAME")]
    source: Option<String>,
    /// Which topic, where the source has several
    #[arg(long, value_name = "NAME")]
    topic: Option<String>,
}

/// Sends records to the partitions in turn, so that every partition covers the same range of event time.
struct RoundRobinSender<'a> {
    producer: Producer,
    topic: &'a str,
    partitions: i32,
    rate: Option<f64>,
    started_at: Option<Instant>,
    sent: usize,
}

impl RoundRobinSender<'_> {
    fn send(&mut self, value: &[u8]) -> Result<()> {
        if let Some(rate) = self.rate {
            let started_at = *self.started_at.get_or_insert_with(Instant::now);
            let due = started_at + Duration::from_secs_f64(self.sent as f64 / rate);
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
        }
        let partition = (self.sent % self.partitions as usize) as i32;
        self.producer.send(
            self.sent,
            Outgoing { topic: self.topic, partition: Some(partition), value: Some(value), ..Outgoing::default() },
        );
        self.sent += 1;
        if self.sent.is_multiple_of(1024) || self.rate.is_some() { self.check_deliveries() } else { Ok(()) }
    }

    /// Updates the progress line, and fails if any record could not be delivered.
    fn check_deliveries(&self) -> Result<()> {
        PROGRESS.set_message(format!("{} records sent", count(self.sent as u64)));
        match self.producer.failures().first() {
            Some(failure) => bail!(
                "cannot send record {} to {}: {}",
                count(failure.number as u64 + 1),
                self.topic,
                self.producer.failure_in(self.topic, &failure.error)
            ),
            None => Ok(()),
        }
    }
}

impl ProduceCommand {
    pub fn run(self) -> Result<()> {
        let plan = self.pipeline.plan()?;
        let source = choose_source(&plan, self.source.as_deref())?;
        let topic = self.choose_topic(source)?;
        if source.schemas.is_some() {
            bail!(UsageError::new(
                "`produce` does not write Avro or Protobuf; to try the pipeline on a file, use `streamhost run --input`"
            ));
        }
        if self.sort && source.time.column().is_none() {
            bail!(UsageError::new("--sort needs the source to have a `time`"));
        }
        let brokers = self.pipeline.require_brokers(&plan)?.with(&topic.properties);
        let inputs =
            self.files.iter().map(|path| Input::open(path, source.spec.clone())).collect::<Result<Vec<_>>>()?;
        let spec = TopicSpec { partitions: self.partitions, ..TopicSpec::default() };
        let partitions = brokers.admin()?.ensure_topic(&topic.name, &spec)?;
        let partition_count = counted(partitions as u64, "partition");
        if let Some(asked) = self.partitions.filter(|asked| *asked != partitions) {
            tracing::warn!("the topic {} already has {partition_count}, not {asked}", topic.name);
        }
        let producer = Producer::new(&brokers, &[("linger.ms", "10"), ("message.timeout.ms", "30000")], &[])?;
        let mut sender =
            RoundRobinSender { producer, topic: &topic.name, partitions, rate: self.rate, started_at: None, sent: 0 };
        super::terminal::show_progress(Indicator::Spinner);
        if self.sort {
            let mut records = Vec::new();
            for_each_record(inputs, source, Some(time_decoder(source)), |time, value| {
                records.push((time, Box::<[u8]>::from(value)));
                Ok(())
            })?;
            records.sort_by_key(|(time, _)| *time);
            for (_, value) in &records {
                sender.send(value)?;
            }
        } else {
            for_each_record(inputs, source, None, |_, value| sender.send(value))?;
        }
        sender.producer.flush();
        sender.check_deliveries()?;
        tracing::info!("sent {} to {}, in {partition_count}", counted(sender.sent as u64, "record"), topic.name);
        Ok(())
    }

    /// The source's topic, or the one of its topics that `--topic` names.
    fn choose_topic(&self, source: &SourcePlan) -> Result<Topic> {
        let SourceInput::Topic(topic) = &source.input else {
            bail!(UsageError::new(format!("source `{}` reads a file, so it has no topic to fill", source.name)))
        };
        let name = self.topic.as_ref().unwrap_or(&topic.name);
        if topic.names().all(|known| known != name) {
            bail!(UsageError::new(format!("the source reads {}; name one with --topic", source.input)));
        }
        Ok(Topic { name: name.clone(), ..topic.clone() })
    }
}

/// A decoder of only the source's event time field.
fn time_decoder(source: &SourcePlan) -> Decoder {
    let fields = source.time.column().into_iter().map(|column| source.spec.fields[column].clone()).collect();
    Decoder::new(Arc::new(DecodeSpec { fields, ..(*source.spec).clone() }))
}

/// Calls `visit` with each record's event time, and its value in the topic's format.
///
/// Times are read only if there is a `time_decoder`. A record whose time cannot be read gets the time of the record
/// before it, so that it keeps its place in a sort and is left for the pipeline to reject.
fn for_each_record(
    inputs: Vec<Input>,
    source: &SourcePlan,
    mut time_decoder: Option<Decoder>,
    mut visit: impl FnMut(Timestamp, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut rewriter = Rewriter::new(&source.spec);
    let mut time = Timestamp::MIN;
    let mut warned = false;
    for mut input in inputs {
        while let Some(chunk) = input.next_chunk(4096)? {
            if !warned
                && let Format::Csv(file) = &chunk.layout.format
                && let Format::Csv(topic) = &source.spec.format
            {
                let missing: Vec<_> = topic.names.iter().filter(|name| file.position(name).is_none()).collect();
                if !missing.is_empty() {
                    let (file, _) = input.locator().locate(chunk.records[0].offset);
                    tracing::warn!("{file} has no column {}, which is left empty on the topic", list(missing));
                    warned = true;
                }
            }
            let decoded = time_decoder.as_mut().map(|decoder| decoder.decode(&chunk));
            for record in 0..chunk.records.len() {
                if let Some(decoded) = &decoded
                    && let Ok(row) = decoded.records.binary_search(&(record as u32))
                    && let Value::Integer(micros) = decoded.columns[0].get(row)
                {
                    time = Timestamp::from_micros(micros);
                }
                let value = rewriter.value(&chunk, record).map_err(|reason| {
                    let (file, line) = input.locator().locate(chunk.records[record].offset);
                    anyhow!("cannot send the record at {file}:{line}: {reason}")
                })?;
                visit(time, &value)?;
            }
        }
    }
    Ok(())
}

//! `streamhost tail`: prints what is in a sink or in the source topic, and follows it as it grows.

mod printer;

use std::fmt::Display;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

use anyhow::{Result, bail};
use clap::Args;
use streamhost_common::Unreachable;
use streamhost_common::text::suggest;
use streamhost_connectors::console::Console;
use streamhost_connectors::file::{FileSink, is_at_path};
use streamhost_connectors::kafka::Brokers;
use streamhost_connectors::kafka::source::{SourceWithSchemas, Start, Topic, TopicOptions, TopicsSource};
use streamhost_connectors::sink::{Sink, SinkError, SinkId};
use streamhost_connectors::sql::{SqlSink, TableView};
use streamhost_connectors::writer::StagedBatch;
use streamhost_data::time::Duration;
use streamhost_data::{Offsets, Origin};
use streamhost_formats::{DecodeSpec, FieldLocation, FieldSpec, SchemaSource};
use streamhost_plan::SinkTarget;
use streamhost_plan::manifest::UsageError;

use super::pipeline::{PipelineArgs, choose_source};
use super::sinks::SinkFactory;
use printer::{RawRecord, RecordPrinter};

const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Follow a sink, or the source topic
#[derive(Args)]
#[command(after_help = "Example:\n  streamhost tail manifests/chicago_crime.yaml anomalies")]
pub struct TailCommand {
    #[command(flatten)]
    pipeline: PipelineArgs,
    /// A sink, `late` or `rejected` [default: the source topic]
    sink: Option<String>,
    /// Follow this source's topic, where the pipeline has several sources
    #[arg(long, value_name = "NAME", conflicts_with = "sink")]
    source: Option<String>,
    /// Leave out what is there already
    #[arg(long, conflicts_with = "until_end")]
    new: bool,
    /// Show what is there, and stop
    #[arg(long)]
    until_end: bool,
}

impl TailCommand {
    pub fn run(self) -> Result<()> {
        super::terminal::exit_on_signal()?;
        let plan = self.pipeline.plan()?;
        let is_source = |name: &&String| plan.sources.iter().any(|source| source.name == **name);
        let Some(name) = self.sink.as_ref().filter(|name| !is_source(name)) else {
            let source = choose_source(&plan, self.source.as_deref().or(self.sink.as_deref()))?;
            let Some(topic) = source.input.topic() else {
                bail!(UsageError::new(format!("source `{}` reads a file; name one of the sinks", source.name)))
            };
            let brokers = self.pipeline.require_brokers(&plan)?.with(&topic.properties);
            let schemas = source.schemas.as_ref();
            let printer = RecordPrinter::of_source(source.spec.encoding.filter(|_| schemas.is_none()));
            return self.follow_topic(&source.spec, &brokers, &topic.name, schemas, printer);
        };
        let brokers = self.pipeline.brokers(&plan);
        let on_sample = plan.topics().next().is_some() && brokers.is_none();
        let folder = self.pipeline.run_folder(&plan.name, on_sample);
        let factory = SinkFactory {
            plan: &plan,
            brokers: brokers.as_ref(),
            folder: &folder,
            output: None,
            on_sample,
            side_run: on_sample,
            progress_name: None,
        };
        let routes = factory.routes();
        let Some(route) = routes.iter().find(|route| route.name == name) else {
            bail!(UsageError::new(format!(
                "there is no sink `{name}`; {}",
                suggest(name, routes.iter().map(|route| route.name))
            )))
        };
        let printer = RecordPrinter::of_sink(&route.shape);
        match &route.target {
            SinkTarget::Console => {
                let cause = if on_sample { " while no Kafka brokers are named" } else { "" };
                bail!(UsageError::new(format!("sink `{name}` keeps no rows{cause}: `streamhost run` prints them")))
            }
            SinkTarget::File(path) => self.follow_file(path, printer),
            SinkTarget::Kafka { topic, properties, avro } => {
                let schemas = avro.clone().map(SchemaSource::Registry);
                let brokers = self.pipeline.require_brokers(&plan)?.with(properties);
                self.follow_topic(&plan.sources[0].spec, &brokers, topic, schemas.as_ref(), printer)
            }
            SinkTarget::Sql { database, table, upsert } => {
                let sink_id = route.exactly_once.then(|| SinkId { pipeline: plan.name.clone(), sink: name.clone() });
                let sink = SqlSink::new(factory.database(database.as_ref()), table, *upsert, sink_id.as_ref());
                self.follow_table(name, &route.target, TableView::new(sink, &route.shape))
            }
        }
    }

    /// Sleeps for one poll interval because `missing` does not exist yet. With `--until-end`, fails instead.
    fn wait_for(&self, missing: impl Display) -> Result<()> {
        if self.until_end {
            bail!("{missing} does not exist yet");
        }
        tracing::warn!("{missing} does not exist yet; waiting for it");
        std::thread::sleep(POLL_INTERVAL.to_std());
        Ok(())
    }

    fn follow_topic(
        &self,
        spec: &DecodeSpec,
        brokers: &Brokers,
        name: &str,
        schemas: Option<&SchemaSource>,
        mut printer: RecordPrinter,
    ) -> Result<()> {
        let reader = brokers.reader("streamhost", &[])?;
        // `--new` leaves out what the topics hold now. Everything in a topic that does not exist yet is new.
        let mut starts = Offsets::new();
        for (topic, name) in name.split(',').enumerate().filter(|_| self.new) {
            let Some(partitions) = reader.partition_count(name)?.filter(|partitions| *partitions > 0) else { continue };
            for (partition, end) in (0..).zip(reader.end_offsets(name, partitions)?) {
                starts.insert(Origin { topic, partition }.pack(), end);
            }
        }
        for name in name.split(',') {
            while reader.partition_count(name)?.is_none_or(|partitions| partitions == 0) {
                self.wait_for(format_args!("the topic {name}"))?;
            }
        }
        // Asking for a field from the key makes the source keep keys.
        let first_field = spec.fields.iter().take(1);
        let fields = first_field.map(|field| FieldSpec { location: FieldLocation::Key, ..field.clone() });
        let spec = DecodeSpec { fields: fields.collect(), ..spec.clone() };
        let topic = Topic {
            name: name.into(),
            start: Start::Earliest,
            properties: Default::default(),
            reads_tombstones: false,
        };
        let options =
            TopicOptions { resume: Some((&starts, None)), until_end: self.until_end, ..TopicOptions::default() };
        let mut source =
            SourceWithSchemas::wrap(Box::new(TopicsSource::open(brokers, &topic, &spec, &options)?), schemas);
        while source.positions().values().any(|position| !position.finished) {
            for chunk in source.read_each(1024, Duration::from_millis(250))? {
                let translated: Vec<_> = (0..chunk.records.len()).map(|record| chunk.translated(record)).collect();
                for fault in translated.iter().flatten().filter_map(|json| json.as_ref().err()) {
                    tracing::warn!("a value is shown as it is: {fault}");
                }
                let records = chunk.envelopes.iter().zip(&translated).enumerate().map(|(record, (envelope, json))| {
                    let json = json.as_ref().and_then(|json| json.as_deref().ok());
                    RawRecord {
                        key: envelope.key.as_ref().map(|key| chunk.bytes(key)),
                        value: json.or(chunk.value(record)),
                    }
                });
                printer.print(records)?;
            }
            if let Some(last_error) = source.last_error().filter(|_| self.until_end) {
                bail!(Unreachable(last_error));
            }
        }
        Ok(())
    }

    fn follow_file(&self, path: &Path, mut printer: RecordPrinter) -> Result<()> {
        let mut shown = FileSink::committed_length(path)?.filter(|_| self.new).unwrap_or(0);
        let mut open: Option<File> = None;
        loop {
            let committed = FileSink::committed_length(path)?;
            // After a log rotation, the rest of the old file comes before the start of the new one.
            if let Some(rotated) = open.take_if(|file| !is_at_path(file, path)) {
                print_lines(&rotated, shown..u64::MAX, &mut printer)?;
                shown = 0;
                continue;
            }
            let Some(length) = committed else {
                self.wait_for(format_args!("the file {}", path.display()))?;
                continue;
            };
            let file = match &open {
                Some(file) => file,
                None => open.insert(File::open(path)?),
            };
            // A file that has become shorter is shown again from its start.
            let start = if length < shown { 0 } else { shown };
            shown = print_lines(file, start..length, &mut printer)?;
            if self.until_end {
                return Ok(());
            }
            std::thread::sleep(POLL_INTERVAL.to_std());
        }
    }

    fn follow_table(&self, name: &str, target: &SinkTarget, mut view: TableView) -> Result<()> {
        let mut console = Console::new(name, false);
        let mut first = true;
        loop {
            match view.changes() {
                Ok(None) => self.wait_for(target)?,
                Ok(Some(changes)) if changes.is_empty() || (first && self.new) => {}
                Ok(Some(changes)) => {
                    console.write(&view.shape, &StagedBatch::unencoded(changes), None).map_err(SinkError::into_error)?
                }
                Err(SinkError::Outage(error)) if !first => tracing::warn!("{error:#}; waiting for it"),
                Err(error) => return Err(error.into_error()),
            }
            if self.until_end {
                return Ok(());
            }
            first = false;
            std::thread::sleep(POLL_INTERVAL.to_std());
        }
    }
}

/// Prints the whole lines in a range of the file, and returns the offset after the last.
fn print_lines(mut file: &File, range: Range<u64>, printer: &mut RecordPrinter) -> Result<u64> {
    file.seek(SeekFrom::Start(range.start))?;
    let mut rest = BufReader::new(file.take(range.end - range.start));
    let mut shown = range.start;
    loop {
        let mut buffer = Vec::new();
        while buffer.len() < 1 << 16 && rest.read_until(b'\n', &mut buffer)? > 0 {}
        let Some(end) = memchr::memrchr(b'\n', &buffer) else { return Ok(shown) };
        let lines = buffer[..end].split(|byte| *byte == b'\n');
        printer.print(lines.map(|line| RawRecord { key: None, value: Some(line) }))?;
        shown += end as u64 + 1;
    }
}

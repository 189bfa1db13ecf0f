//! Runs a case on the engine, between sources and sinks that are in memory.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use crossbeam_channel::Sender;
use indexmap::IndexMap;
use serde_json::Value;
use streamhost_common::sync::lock;
use streamhost_connectors::dead_letter;
use streamhost_connectors::sink::{Sink, SinkError};
use streamhost_connectors::source::{PartitionReader, Position, Source};
use streamhost_connectors::writer::{JsonLines, StagedBatch};
use streamhost_data::time::{Duration, SystemClock};
use streamhost_data::{SinkProgress, SinkShape};
use streamhost_engine::commit::{Committer, SinkHandle, SinkHandles};
use streamhost_engine::local::{Engine, EngineOptions, EngineParts, OpenSource, Restored, ResumeOptions};
use streamhost_engine::monitor::Monitor;
use streamhost_engine::task::ReadMode;
use streamhost_formats::{Chunk, DecodeSpec, Format, Record, RecordLayout};
use streamhost_plan::table::LiveTable;
use streamhost_plan::{Plan, SourcePlan};

use super::case::Row;
use crate::cli::json_row::parse_row;

/// More than one, so that a case also exercises an aggregate's `merge`.
const WORKERS: usize = 2;

/// The shape of each sink and dead letter output by name, in the order of [`SinkHandles`].
pub fn shapes(plan: &Plan) -> IndexMap<String, SinkShape> {
    let sinks = plan.sinks.iter().map(|sink| (sink.name.clone(), sink.shape.clone()));
    sinks.chain(["late", "rejected"].map(|name| (name.into(), dead_letter::shape()))).collect()
}

/// Runs each source's records to their end, and returns the rows written to each output in [`shapes`].
pub fn run(mut plan: Plan, records: &[&[Value]], mode: ReadMode) -> Result<IndexMap<String, Vec<Row>>> {
    plan.tables.iter().try_for_each(LiveTable::run_query)?;
    // The trigger never fires, because early results would depend on the machine's speed.
    plan.trigger = Duration::from_days(365);
    // A case may consist only of bad records.
    for source in &mut plan.sources {
        source.max_rejected = 1.0;
    }
    let mut all = Vec::new();
    let mut receivers = Vec::new();
    for (name, shape) in shapes(&plan) {
        let (sender, lines) = crossbeam_channel::unbounded();
        let schema = shape.schema.clone();
        all.push(SinkHandle::new(&name, "the test".into(), shape, false, Box::new(ChannelSink(sender))));
        receivers.push((name, schema, lines));
    }
    let options = EngineOptions {
        workers: WORKERS,
        chunk_records: 1,
        threaded: false,
        backfill: mode == ReadMode::Backfill,
        bounded: true,
        drain_at_end: true,
        drain_on_stop: false,
        records_per_second: None,
        state_limit_bytes: plan.state_limit_bytes.unwrap_or(u64::MAX),
    };
    let clock = Arc::new(SystemClock);
    let monitor = Arc::<Monitor>::default();
    let committer = Committer::new(None, SinkHandles { all, late: plan.sinks.len() }, clock.clone(), monitor.clone());
    let has_one_source = plan.sources.len() == 1;
    let open = |(source, records): (&SourcePlan, &&[Value])| {
        let name = if has_one_source { "records" } else { &source.name };
        OpenSource { source: Box::new(MemorySource::new(name, records, &source.spec)), mode }
    };
    let sources = plan.sources.iter().zip(records).map(open).collect();
    let restored = Restored::new(&plan, None, WORKERS, ResumeOptions::default())?;
    let parts = EngineParts { sources, committer, clock, monitor, run: "test".into(), side_run: true };
    let mut engine = Engine::start(Arc::new(plan), options, parts, restored)?;
    while engine.run_round()? {}
    let mut written = IndexMap::new();
    for (name, schema, lines) in receivers {
        let lines: Vec<u8> = lines.try_iter().flatten().collect();
        let rows = str::from_utf8(&lines)?.lines().map(|line| parse_row(line, &schema)).collect::<Result<_, _>>()?;
        written.insert(name, rows);
    }
    Ok(written)
}

/// A source of one partition. Each record is a chunk of its own, since a case's records need not share a format.
struct MemorySource {
    /// What dead letters call the list of records.
    name: String,
    chunks: Arc<Mutex<VecDeque<Chunk>>>,
    record_count: usize,
    positions: BTreeMap<i32, Position>,
}

impl MemorySource {
    fn new(name: &str, records: &[Value], spec: &DecodeSpec) -> Self {
        let chunk = |(offset, record): (i64, &Value)| {
            let (format, text) = match record {
                Value::Null => (spec.format.clone(), None),
                Value::String(text) => (spec.format.clone(), Some(text.clone())),
                Value::Object(_) if spec.parses_value() => (Format::Json, Some(record.to_string())),
                _ => (spec.format.clone(), Some(record.to_string())),
            };
            let mut chunk = Chunk::new(0, RecordLayout::of_file(format));
            let value = text.map(|text| chunk.append(text.as_bytes()));
            chunk.records.push(Record { offset, value });
            chunk
        };
        let positions = BTreeMap::from([(0, Position { backlog: true, ..Position::default() })]);
        let chunks = Arc::new(Mutex::new((0..).zip(records).map(chunk).collect()));
        Self { name: name.into(), chunks, record_count: records.len(), positions }
    }
}

/// Takes the chunks that a [`MemorySource`] has left.
struct MemoryReader(Arc<Mutex<VecDeque<Chunk>>>);

impl PartitionReader for MemoryReader {
    fn read(&mut self, _: usize) -> Result<Option<Chunk>> {
        Ok(lock(&self.0).pop_front())
    }
}

impl Source for MemorySource {
    fn reader(&self, _: i32) -> Option<Box<dyn PartitionReader>> {
        Some(Box::new(MemoryReader(self.chunks.clone())))
    }

    fn wait(&mut self, _: Duration) -> Result<()> {
        Ok(())
    }

    fn refresh(&mut self) -> Result<()> {
        let left = lock(&self.chunks).len();
        let next = (self.record_count - left) as i64;
        self.positions.insert(0, Position { next, backlog: left > 0, finished: left == 0, ..Position::default() });
        Ok(())
    }

    fn positions(&self) -> &BTreeMap<i32, Position> {
        &self.positions
    }

    fn identity(&self) -> Option<String> {
        None
    }

    fn locate(&self, offset: i64) -> (String, i64) {
        (self.name.clone(), offset + 1)
    }
}

/// A sink that sends its rows to a channel, as lines of JSON.
struct ChannelSink(Sender<Vec<u8>>);

impl Sink for ChannelSink {
    fn open(&mut self, _: &SinkShape) -> Result<(), SinkError> {
        Ok(())
    }

    fn write(&mut self, shape: &SinkShape, batches: &[StagedBatch], _: Option<&SinkProgress>) -> Result<(), SinkError> {
        self.0.send(JsonLines::new(shape).lines(batches)).map_err(|error| SinkError::Fatal(error.into()))
    }
}

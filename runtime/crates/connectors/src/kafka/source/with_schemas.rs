//! Gives each chunk of a source's Avro or Protobuf values the schemas that they were written with.
//!
//! A partition's chunk is held until every schema that it names is known. Meanwhile the partition's offset stays before
//! the chunk, so no checkpoint can pass a record that has not been handed over.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

use anyhow::{Result, bail};
use crossbeam_channel::{Receiver, RecvTimeoutError};
use streamhost_common::Unreachable;
use streamhost_common::sync::lock;
use streamhost_data::Offsets;
use streamhost_data::time::Duration;
use streamhost_formats::{Chunk, ChunkSchemas, SchemaLookup, SchemaRegistry, SchemaSource, split_prefix};

use crate::channel::receive_within;
use crate::source::{PartitionReader, Position, Source};

const RETRY_BACKOFF: Duration = Duration::from_millis(500);

/// A source whose chunks carry their schemas.
pub struct SourceWithSchemas {
    inner: Box<dyn Source>,
    schemas: Arc<SchemaSource>,
    shared: Arc<Mutex<SharedLookups>>,
    pending_lookup: Option<PendingLookup>,
    /// The positions that the engine sees, which stay before the held chunks.
    positions: BTreeMap<i32, Position>,
    last_error: Option<String>,
}

/// What the readers share with their source, which does the lookups for them.
#[derive(Default)]
struct SharedLookups {
    /// The schemas that the registry has. An id that it lacks is asked for again, since it may be registered later.
    known: HashMap<u32, SchemaLookup>,
    /// The chunks that wait for schemas, by partition.
    held: BTreeMap<i32, HeldChunk>,
}

struct HeldChunk {
    chunk: Chunk,
    schemas: HashMap<u32, SchemaLookup>,
    missing_ids: BTreeSet<u32>,
}

struct PendingLookup {
    id: u32,
    answer: Receiver<Result<SchemaLookup>>,
}

struct ReaderWithSchemas {
    partition: i32,
    inner: Box<dyn PartitionReader>,
    schemas: Arc<SchemaSource>,
    shared: Arc<Mutex<SharedLookups>>,
}

impl SharedLookups {
    /// Gives the registry's answer to every chunk that waits for it.
    fn resolve(&mut self, id: u32, lookup: SchemaLookup) {
        for held in self.held.values_mut() {
            if held.missing_ids.remove(&id) {
                held.schemas.insert(id, lookup.clone());
            }
        }
        if lookup.is_ok() {
            self.known.insert(id, lookup);
        }
    }

    fn next_missing_id(&self) -> Option<u32> {
        self.held.values().find_map(|held| held.missing_ids.first().copied())
    }
}

impl ReaderWithSchemas {
    /// Finds the schemas that a chunk's values name.
    fn hold(&self, chunk: Chunk) -> HeldChunk {
        let mut missing_ids = BTreeSet::new();
        if let SchemaSource::Registry(_) = *self.schemas {
            let values = (0..chunk.records.len()).filter_map(|record| chunk.value(record));
            let mut last_id = None;
            let ids = values.filter_map(split_prefix).map(|(id, _)| id);
            missing_ids.extend(ids.filter(|id| last_id.replace(*id) != Some(*id)));
        }
        let shared = lock(&self.shared);
        let schemas: HashMap<_, _> =
            missing_ids.iter().filter_map(|id| Some((*id, shared.known.get(id)?.clone()))).collect();
        missing_ids.retain(|id| !schemas.contains_key(id));
        HeldChunk { chunk, schemas, missing_ids }
    }
}

impl PartitionReader for ReaderWithSchemas {
    fn read(&mut self, max_records: usize) -> Result<Option<Chunk>> {
        let earlier = lock(&self.shared).held.remove(&self.partition);
        let held = match earlier {
            Some(held) => held,
            None => match self.inner.read(max_records)? {
                Some(chunk) => self.hold(chunk),
                None => return Ok(None),
            },
        };
        if held.missing_ids.is_empty() {
            let schemas = match &*self.schemas {
                SchemaSource::File(schema) => ChunkSchemas::File(schema.clone()),
                SchemaSource::Registry(_) => ChunkSchemas::Registry(held.schemas),
            };
            return Ok(Some(Chunk { schemas: Some(Arc::new(schemas)), ..held.chunk }));
        }
        lock(&self.shared).held.insert(self.partition, held);
        Ok(None)
    }
}

/// Looks a schema up on a new thread, so that an unresponsive registry holds up neither checkpoints nor a stop.
fn start_lookup(registry: &SchemaRegistry, id: u32, delay: Duration) -> Result<Receiver<Result<SchemaLookup>>> {
    let registry = registry.clone();
    let (sender, answer) = crossbeam_channel::bounded(1);
    std::thread::Builder::new().name("registry".into()).spawn(move || {
        std::thread::sleep(delay.to_std());
        let _ = sender.send(registry.schema(id).map(|lookup| lookup.map(Arc::new)));
    })?;
    Ok(answer)
}

impl SourceWithSchemas {
    /// Wraps `inner`. With no schemas, it returns `inner` as it is.
    pub fn wrap(inner: Box<dyn Source>, schemas: Option<&SchemaSource>) -> Box<dyn Source> {
        let Some(schemas) = schemas.cloned() else { return inner };
        let positions = inner.positions().clone();
        Box::new(Self {
            inner,
            schemas: Arc::new(schemas),
            shared: Arc::default(),
            pending_lookup: None,
            positions,
            last_error: None,
        })
    }

    /// Looks up the missing schemas, until a lookup takes longer than `timeout` or the registry is unreachable.
    fn fetch_missing_schemas(&mut self, timeout: Duration) -> Result<()> {
        let SchemaSource::Registry(registry) = &*self.schemas else { return Ok(()) };
        loop {
            let delay = if self.last_error.is_some() { RETRY_BACKOFF } else { Duration::ZERO };
            let missing_id = lock(&self.shared).next_missing_id();
            let PendingLookup { id, answer } = match (self.pending_lookup.take(), missing_id) {
                (Some(pending), _) => pending,
                (None, Some(id)) => PendingLookup { id, answer: start_lookup(registry, id, delay)? },
                (None, None) => return Ok(()),
            };
            match receive_within(&answer, timeout) {
                Ok(Ok(lookup)) => {
                    if self.last_error.take().is_some() {
                        tracing::info!("{registry} answers again");
                    }
                    lock(&self.shared).resolve(id, lookup);
                }
                Ok(Err(error)) if error.is::<Unreachable>() => {
                    tracing::warn!("{error:#}; waiting for it");
                    self.last_error = Some(format!("{error:#}"));
                    return Ok(());
                }
                Ok(Err(error)) => return Err(error),
                Err(RecvTimeoutError::Timeout) => {
                    self.pending_lookup = Some(PendingLookup { id, answer });
                    return Ok(());
                }
                Err(RecvTimeoutError::Disconnected) => bail!("cannot parse schema {id} of {registry}"),
            }
        }
    }
}

impl Source for SourceWithSchemas {
    fn reader(&self, partition: i32) -> Option<Box<dyn PartitionReader>> {
        let inner = self.inner.reader(partition)?;
        Some(Box::new(ReaderWithSchemas {
            partition,
            inner,
            schemas: self.schemas.clone(),
            shared: self.shared.clone(),
        }))
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        let awaits_registry = lock(&self.shared).next_missing_id().is_some();
        if awaits_registry { self.fetch_missing_schemas(timeout) } else { self.inner.wait(timeout) }
    }

    fn refresh(&mut self) -> Result<()> {
        self.inner.refresh()?;
        self.fetch_missing_schemas(Duration::ZERO)?;
        self.positions.clone_from(self.inner.positions());
        for (partition, held) in &lock(&self.shared).held {
            if let (Some(position), Some(first)) = (self.positions.get_mut(partition), held.chunk.records.first()) {
                *position = position.rewound_to(first.offset);
            }
        }
        Ok(())
    }

    fn positions(&self) -> &BTreeMap<i32, Position> {
        &self.positions
    }

    fn identity(&self) -> Option<String> {
        self.inner.identity()
    }

    fn locate(&self, offset: i64) -> (String, i64) {
        self.inner.locate(offset)
    }

    fn committed(&mut self, offsets: &Offsets, last: bool) {
        self.inner.committed(offsets, last);
    }

    fn last_error(&self) -> Option<String> {
        self.last_error.clone().or_else(|| self.inner.last_error())
    }
}

//! Reads a file, a folder or a pipe as a single partition. A background thread prefetches a bounded number of chunks.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, RecvTimeoutError, Select, Sender};
use streamhost_common::sync::lock;
use streamhost_data::time::{Duration, Timestamp};
use streamhost_formats::{Chunk, DecodeSpec, Input, OffsetLocator};

use super::lookahead::Lookahead;
use crate::channel::receive_within;
use crate::source::{PartitionReader, Position, Source};

/// While chunks keep coming, a reader waits this long for the next one, so that a round is not cut short.
const NEXT_CHUNK_TIMEOUT: Duration = Duration::from_millis(1);

/// A message from the prefetch thread.
struct Prefetched {
    /// `None` at the end of the input.
    chunk: Option<Chunk>,
    /// How many bytes of the input had been read by then.
    read_bytes: u64,
}

/// How far the prefetched chunks have been taken.
struct FileCursor {
    prefetched: Receiver<Result<Prefetched>>,
    position: Position,
    read_bytes: u64,
    /// Whether the last read found a chunk.
    is_flowing: bool,
    /// Whether a read has returned the input's error. Other workers then find nothing, so that it is the one reported.
    has_failed: bool,
}

/// A source whose only partition, number 0, is a file, a folder or a pipe.
pub struct FileSource {
    path: PathBuf,
    spec: Arc<DecodeSpec>,
    cursor: Arc<Mutex<FileCursor>>,
    places: OffsetLocator,
    identity: Option<String>,
    positions: BTreeMap<i32, Position>,
    /// The offset at which an earlier run stopped.
    start_offset: i64,
    total_bytes: Option<u64>,
    lookahead: Option<Lookahead>,
}

impl FileSource {
    /// Starts prefetching up to `chunks_ahead` chunks. Records before `start_offset` are skipped.
    pub fn open(
        path: &Path,
        spec: Arc<DecodeSpec>,
        start_offset: i64,
        chunk_records: usize,
        chunks_ahead: usize,
    ) -> Result<Self> {
        let input = Input::open(path, spec.clone())?;
        let places = input.locator();
        let identity = input.identity();
        let (_, total_bytes) = input.progress();
        let (sender, prefetched) = crossbeam_channel::bounded(chunks_ahead);
        std::thread::Builder::new()
            .name("reader".into())
            .spawn(move || prefetch(input, start_offset, chunk_records, &sender))?;
        let position = Position { next: start_offset, backlog: true, ..Position::default() };
        Ok(Self {
            path: path.into(),
            spec,
            cursor: Arc::new(Mutex::new(FileCursor {
                prefetched,
                position,
                read_bytes: 0,
                is_flowing: false,
                has_failed: false,
            })),
            places,
            identity,
            positions: [(0, position)].into(),
            start_offset,
            total_bytes,
            lookahead: None,
        })
    }
}

/// Sends chunks until the input ends or fails, or the source is dropped.
fn prefetch(mut input: Input, start_offset: i64, chunk_records: usize, sender: &Sender<Result<Prefetched>>) {
    loop {
        let mut next = input.next_chunk(chunk_records);
        if let Ok(Some(chunk)) = &mut next {
            let already_read = chunk.records.partition_point(|record| record.offset < start_offset);
            chunk.records.drain(..already_read);
            if chunk.records.is_empty() {
                continue;
            }
        }
        let is_last = !matches!(next, Ok(Some(_)));
        let message = next.map(|chunk| Prefetched { chunk, read_bytes: input.progress().0 });
        let sent = sender.send(message);
        if sent.is_err() || is_last {
            return;
        }
    }
}

impl PartitionReader for Arc<Mutex<FileCursor>> {
    /// The prefetch thread has decided the size of a chunk.
    fn read(&mut self, _max_records: usize) -> Result<Option<Chunk>> {
        let cursor = &mut *lock(self);
        if cursor.position.finished || cursor.has_failed {
            return Ok(None);
        }
        let patience = if std::mem::take(&mut cursor.is_flowing) { NEXT_CHUNK_TIMEOUT } else { Duration::ZERO };
        let Prefetched { chunk, read_bytes } = match receive_within(&cursor.prefetched, patience) {
            Err(RecvTimeoutError::Timeout) => return Ok(None),
            received => received.context("the file's reader has stopped")?.inspect_err(|_| cursor.has_failed = true)?,
        };
        cursor.read_bytes = read_bytes;
        cursor.is_flowing = chunk.is_some();
        cursor.position.backlog = chunk.is_some();
        cursor.position.finished = chunk.is_none();
        if let Some(last) = chunk.as_ref().and_then(|chunk| chunk.records.last()) {
            cursor.position.next = last.offset + 1;
        }
        Ok(chunk)
    }
}

impl Source for FileSource {
    fn reader(&self, _partition: i32) -> Option<Box<dyn PartitionReader>> {
        Some(Box::new(self.cursor.clone()))
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        let cursor = lock(&self.cursor);
        let mut select = Select::new();
        select.recv(&cursor.prefetched);
        let _ = select.ready_timeout(timeout.to_std());
        Ok(())
    }

    fn refresh(&mut self) -> Result<()> {
        let position = lock(&self.cursor).position;
        let was_finished = self.positions.insert(0, position).is_some_and(|earlier| earlier.finished);
        if position.finished && !was_finished && self.start_offset > 0 && position.next == self.start_offset {
            let path = self.path.display();
            tracing::info!("this pipeline has already read {path} to its end; `streamhost reset` starts over");
        }
        Ok(())
    }

    fn positions(&self) -> &BTreeMap<i32, Position> {
        &self.positions
    }

    fn identity(&self) -> Option<String> {
        self.identity.clone()
    }

    fn locate(&self, offset: i64) -> (String, i64) {
        self.places.locate(offset)
    }

    fn min_unread_time(&mut self, next: i64, time_column: usize, needed: bool) -> Result<Option<Timestamp>> {
        if needed && self.lookahead.is_none() && self.identity.is_some() {
            self.lookahead = Some(Lookahead::scan(&self.path, &self.spec, time_column, next)?);
        }
        Ok(self.lookahead.as_ref().and_then(|lookahead| lookahead.min_unread_time(next)))
    }

    fn progress(&self) -> Option<(u64, u64)> {
        Some((lock(&self.cursor).read_bytes, self.total_bytes?))
    }
}

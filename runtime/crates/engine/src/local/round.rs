//! The first stage of a round, in which each worker reads its own partitions.
//!
//! A worker takes a piece of a partition, decodes it, stamps it and runs it through the steps before the first shuffle,
//! all on one thread. Once its own partitions are empty it helps with the others, so even one partition keeps every
//! worker busy. Only stamping must then be done in order: the partition's progress is handed from each piece to the
//! next.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, Sender};
use streamhost_common::sync::lock;
use streamhost_connectors::source::{CHUNK_BYTES, PartitionReader};
use streamhost_data::Batch;
use streamhost_data::time::PartitionProgress;

use super::EngineOptions;
use crate::task::{
    Piece, PieceSize, SourcePartition, StageEvent, StageInput, StageOutput, Stamped, StampedBatch, Stamper, Worker,
};

/// Reading stops once this much output waits for the next stage or the outbox.
const MAX_ROUND_OUTPUT_BYTES: usize = 16 << 20;

/// What the workers share during a round.
pub struct Round {
    /// The most urgent first.
    partitions: Vec<OpenPartition>,
    options: EngineOptions,
    /// The most records that the stages after the first can take at once.
    size: PieceSize,
    records: AtomicUsize,
    input_bytes: AtomicUsize,
    output_bytes: AtomicUsize,
}

/// A partition that may be read in this round.
pub struct OpenPartition {
    pub reads: SourcePartition,
    stamper: Stamper,
    /// The partition belongs to the worker whose index is this number, modulo the number of workers.
    ordinal: usize,
    /// Whether the source's guard wants to see the pieces.
    is_watched: bool,
    cursor: Mutex<Cursor>,
}

struct Cursor {
    reader: Box<dyn PartitionReader>,
    /// Records that have been read from the source, but not processed.
    rest: Option<Piece>,
    pieces_taken: usize,
    /// Gives the partition's progress once the last piece that was taken has been stamped.
    progress: Receiver<PartitionProgress>,
}

/// A worker's turn at a partition.
struct Turn {
    piece: Piece,
    number: usize,
    progress_before: Receiver<PartitionProgress>,
    progress_after: Sender<PartitionProgress>,
}

/// What came of one piece.
pub struct PieceOutput {
    pub reads: SourcePartition,
    /// The index of the partition in the round, and the number of the piece. Sorting by it restores the order.
    pub order: (usize, usize),
    pub records: usize,
    pub tombstones: u64,
    /// The rows that the source has decoded.
    pub batch: Batch,
    pub watched: Option<WatchedPiece>,
    pub output: StageOutput,
}

/// What a source's guard wants to see of its first pieces.
pub struct WatchedPiece {
    pub piece: Piece,
    pub stamped: Vec<StampedBatch>,
}

/// What a partition carries over to the next round.
pub struct ClosedPartition {
    pub reads: SourcePartition,
    pub rest: Option<Piece>,
    pub progress: PartitionProgress,
}

impl OpenPartition {
    pub fn new(
        carried: ClosedPartition,
        reader: Box<dyn PartitionReader>,
        stamper: Stamper,
        ordinal: usize,
        is_watched: bool,
    ) -> Self {
        let (sender, progress) = crossbeam_channel::bounded(1);
        let _ = sender.send(carried.progress);
        let cursor = Mutex::new(Cursor { reader, rest: carried.rest, pieces_taken: 0, progress });
        Self { reads: carried.reads, stamper, ordinal, is_watched, cursor }
    }

    fn take_turn(&self, size: PieceSize, chunk_records: usize) -> Result<Option<Turn>> {
        let cursor = &mut *lock(&self.cursor);
        let mut piece = match cursor.rest.take() {
            Some(rest) => rest,
            None => match cursor.reader.read(chunk_records)? {
                Some(chunk) => Piece::whole(chunk),
                None => return Ok(None),
            },
        };
        cursor.rest = piece.split_off(size);
        cursor.pieces_taken += 1;
        let (progress_after, next_progress) = crossbeam_channel::bounded(1);
        let progress_before = std::mem::replace(&mut cursor.progress, next_progress);
        Ok(Some(Turn { piece, number: cursor.pieces_taken, progress_before, progress_after }))
    }
}

impl Round {
    pub fn new(partitions: Vec<OpenPartition>, options: EngineOptions, size: PieceSize) -> Self {
        Self { partitions, options, size, records: 0.into(), input_bytes: 0.into(), output_bytes: 0.into() }
    }

    /// Takes back what the partitions carry over. Call it once every worker has returned.
    pub fn close(&self) -> impl Iterator<Item = ClosedPartition> {
        self.partitions.iter().map(|partition| {
            let mut cursor = lock(&partition.cursor);
            let progress = cursor.progress.try_recv().unwrap_or_default();
            ClosedPartition { reads: partition.reads, rest: cursor.rest.take(), progress }
        })
    }

    fn record_budget(&self) -> usize {
        self.size.records().min(self.options.round_chunks() * self.options.chunk_records)
    }

    fn is_full(&self) -> bool {
        self.records.load(Ordering::Relaxed) >= self.record_budget()
            || self.input_bytes.load(Ordering::Relaxed) >= self.options.round_chunks() * CHUNK_BYTES
            || self.output_bytes.load(Ordering::Relaxed) >= MAX_ROUND_OUTPUT_BYTES
    }

    fn process(&self, worker: &mut Worker, index: usize, turn: Turn) -> Result<PieceOutput> {
        let Turn { piece, number, progress_before, progress_after } = turn;
        let partition = &self.partitions[index];
        let source = partition.reads.source;
        let records = piece.records.len();
        self.records.fetch_add(records, Ordering::Relaxed);
        self.input_bytes.fetch_add(piece.size_bytes(), Ordering::Relaxed);

        let prepared = partition.stamper.prepare(worker, &piece);
        let mut progress = progress_before.recv().context("a worker has stopped")?;
        let stamped = prepared.map(|prepared| partition.stamper.stamp(worker, &piece, prepared, &mut progress));
        // This comes even after a failure, or the next piece's error could hide this one's.
        let _ = progress_after.send(progress);

        let Stamped { records: batch, tombstones, batches, mut output } = stamped?;
        let watched = partition.is_watched.then(|| WatchedPiece { piece, stamped: batches.clone() });
        let input = StageInput { stamped: batches, ..StageInput::default() };
        output.append(worker.run_stage(0, input, &StageEvent::RowsOnly)?);
        worker.piece_sizes[source].adapt(records, output.emitted_bytes);
        self.output_bytes.fetch_add(output.size_bytes(), Ordering::Relaxed);
        Ok(PieceOutput { reads: partition.reads, order: (index, number), records, tombstones, batch, watched, output })
    }
}

/// Reads and processes pieces until the round is full, or no partition has more.
pub fn read_partitions(worker: &mut Worker, round: Arc<Round>) -> Result<Vec<PieceOutput>> {
    // Without this limit, a worker that started first could leave nothing for the owners of other partitions.
    let mut records_left = (2 * round.record_budget()).div_ceil(worker.worker_count);
    // In a round of one chunk, the worker that starts first takes all of it, and so must serve every partition.
    let owns_all = round.record_budget() <= round.options.chunk_records;
    let is_own = |index: &usize| owns_all || round.partitions[*index].ordinal % worker.worker_count == worker.index;
    let (own, others): (Vec<_>, Vec<_>) = (0..round.partitions.len()).partition(is_own);
    let mut outputs = Vec::new();
    for mut with_records in [own, others] {
        while !with_records.is_empty() {
            for index in std::mem::take(&mut with_records) {
                if records_left == 0 || round.is_full() {
                    return Ok(outputs);
                }
                let partition = &round.partitions[index];
                let size = worker.piece_sizes[partition.reads.source].min(round.size);
                let Some(turn) = partition.take_turn(size, round.options.chunk_records)? else { continue };
                records_left = records_left.saturating_sub(turn.piece.records.len());
                outputs.push(round.process(worker, index, turn)?);
                with_records.push(index);
            }
        }
    }
    Ok(outputs)
}

//! What a worker is given for one stage, and what it gives back.
//!
//! A worker never talks to another. Its output names the destination of each batch, and the caller does the shuffle:
//! in memory in a single process, or through Kafka in a cluster.

use std::sync::Arc;

use streamhost_connectors::dead_letter::DeadLetter;
use streamhost_connectors::writer::StagedBatch;
use streamhost_data::Batch;
use streamhost_steps::{EarlyScope, ShuffleBatch};

use super::Stride;

/// What a stage's keyed steps do after they have processed their input.
#[derive(Clone)]
pub enum StageEvent {
    /// Nothing: the watermark stays where it is.
    RowsOnly,
    /// Advance their watermarks, and emit what that makes final.
    Advance(Arc<Stride>),
    /// Emit at most this many of the rows that the stride will make final, in each step that has more of them.
    EmitPart { stride: Arc<Stride>, max_rows: usize },
    /// Emit early results.
    EarlyResults(EarlyScope),
    /// Emit all early results for the next stage only, and none for sinks.
    EarlyResultsForNextStage,
}

/// One worker's input for one stage.
#[derive(Default)]
pub struct StageInput {
    pub source_batches: Vec<SourceBatch>,
    pub shuffled: Vec<Shuffled>,
}

/// One worker's output from one stage.
#[derive(Default)]
pub struct StageOutput {
    pub shuffled: Vec<Addressed>,
    pub sink_batches: Vec<SinkBatch>,
    pub late: Vec<DeadLetter>,
    pub rejected: Vec<DeadLetter>,
    /// The size of all that the steps emitted, whether or not it left the stage.
    pub emitted_bytes: usize,
}

pub struct SourceBatch {
    pub source: usize,
    pub batch: Batch,
}

pub struct SinkBatch {
    pub sink: usize,
    pub batch: StagedBatch,
}

/// Rows for a keyed step of a later stage.
#[derive(Clone)]
pub struct Shuffled {
    pub node: usize,
    pub rows: ShuffledRows,
}

#[derive(Clone)]
pub enum ShuffledRows {
    /// The step has checked and prepared the rows before the shuffle.
    Prepared(ShuffleBatch),
    /// The rows are as they reached this input of the step.
    Raw { input: usize, batch: Batch },
}

/// Rows on their way to the worker that owns their keys.
pub struct Addressed {
    pub worker: usize,
    pub shuffled: Shuffled,
}

impl StageInput {
    pub fn row_count(&self) -> usize {
        let from_sources = self.source_batches.iter().map(|input| input.batch.len());
        from_sources.chain(self.shuffled.iter().map(|input| input.rows.batch().len())).sum()
    }
}

impl StageOutput {
    /// The memory that the rows take until the coordinator has passed them on.
    pub fn size_bytes(&self) -> usize {
        let shuffled = self.shuffled.iter().map(|addressed| addressed.shuffled.rows.batch().size_bytes());
        shuffled.chain(self.sink_batches.iter().map(|output| output.batch.size_bytes())).sum()
    }
}

impl ShuffledRows {
    fn batch(&self) -> &Batch {
        match self {
            Self::Prepared(ShuffleBatch { batch, .. }) | Self::Raw { batch, .. } => batch,
        }
    }
}

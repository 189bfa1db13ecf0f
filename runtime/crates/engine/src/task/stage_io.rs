//! What a worker is given for one stage, and what it gives back.
//!
//! A worker never waits for another. Its output names the destination of each batch, and the caller does the shuffle:
//! in memory in a single process, or through Kafka in a cluster.

use std::sync::Arc;

use streamhost_connectors::dead_letter::DeadLetter;
use streamhost_connectors::writer::StagedBatch;
use streamhost_data::Batch;
use streamhost_plan::NodeId;
use streamhost_steps::{EarlyScope, ShuffleBatch};

use super::Stride;
use super::screening::Screening;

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
    pub stamped: Vec<StampedBatch>,
    pub shuffled: Vec<Shuffled>,
    /// Batches that have keys which this worker owns.
    pub to_screen: Vec<Arc<Screening>>,
    /// Batches whose keys have all been screened, for this worker to pass on.
    pub screened: Vec<Arc<Screening>>,
}

/// One worker's output from one stage.
#[derive(Default)]
pub struct StageOutput {
    pub shuffled: Vec<Addressed>,
    /// Only [`super::PreShuffle::All`] gives any.
    pub screenings: Vec<Arc<Screening>>,
    pub sink_batches: Vec<SinkBatch>,
    /// The output of a step that gives a source its time. It goes on once it has been stamped.
    pub unstamped: Vec<Batch>,
    pub late: Vec<DeadLetter>,
    pub rejected: Vec<DeadLetter>,
    /// How many values lenient fields have made null.
    pub nulled_values: u64,
    /// The size of all that the steps emitted, whether or not it left the stage.
    pub emitted_bytes: usize,
}

/// Rows that have just got their partition's watermark.
#[derive(Clone)]
pub struct StampedBatch {
    /// A source, or the step that gives a source its time.
    pub from: NodeId,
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
    /// Moves the screened batches of every worker into inputs of their own. A worker that has more than its share gives
    /// some away, because the steps that follow may be slow.
    pub fn take_screened(inputs: &mut [Self]) -> Vec<Self> {
        let mut by_worker: Vec<_> = inputs.iter_mut().map(|input| std::mem::take(&mut input.screened)).collect();
        let share = by_worker.iter().map(Vec::len).sum::<usize>().div_ceil(by_worker.len());
        let mut surplus = Vec::new();
        for screened in &mut by_worker {
            surplus.extend(screened.drain(share.min(screened.len())..));
        }
        let mut surplus = surplus.into_iter();
        for screened in &mut by_worker {
            screened.extend(surplus.by_ref().take(share - screened.len()));
        }
        by_worker.into_iter().map(|screened| Self { screened, ..Self::default() }).collect()
    }

    pub fn row_count(&self) -> usize {
        let from_sources = self.stamped.iter().map(|input| input.batch.len());
        let shuffled = self.shuffled.iter().map(|input| input.rows.batch().len());
        let screenings = self.to_screen.iter().chain(&self.screened).map(|screening| screening.shuffled.batch.len());
        from_sources.chain(shuffled).chain(screenings).sum()
    }
}

impl StageOutput {
    pub fn append(&mut self, later: Self) {
        let Self { shuffled, screenings, sink_batches, unstamped, late, rejected, nulled_values, emitted_bytes } =
            later;
        self.shuffled.extend(shuffled);
        self.screenings.extend(screenings);
        self.sink_batches.extend(sink_batches);
        self.unstamped.extend(unstamped);
        self.late.extend(late);
        self.rejected.extend(rejected);
        self.nulled_values += nulled_values;
        self.emitted_bytes += emitted_bytes;
    }

    /// The memory that the rows take until the coordinator has passed them on.
    pub fn size_bytes(&self) -> usize {
        let shuffled = self.shuffled.iter().map(|addressed| addressed.shuffled.rows.batch().size_bytes());
        let screenings = self.screenings.iter().map(|screening| screening.shuffled.batch.size_bytes());
        shuffled.chain(screenings).chain(self.sink_batches.iter().map(|output| output.batch.size_bytes())).sum()
    }
}

impl ShuffledRows {
    fn batch(&self) -> &Batch {
        match self {
            Self::Prepared(ShuffleBatch { batch, .. }) | Self::Raw { batch, .. } => batch,
        }
    }
}

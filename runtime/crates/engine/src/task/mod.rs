//! The task core: all that happens to rows between a source and a sink. Both coordinators, [`crate::local`] and
//! [`crate::cluster`], drive it. It does no I/O, and is told the time.
//!
//! A [`Stamper`] stamps decoded records. [`SourceWatermarks`] turns the partitions' progress into a [`Frontier`], which
//! gives each step its watermark. A [`Worker`] runs one stage of the steps at a time, and addresses its output. The
//! coordinator moves that output to the next stage and to the sinks, and makes it durable.

mod catch_up;
mod deletions;
mod frontier;
mod guard;
mod intake;
mod migrate;
mod origins;
mod partial;
mod pass;
mod piece;
mod report;
mod retime;
mod screening;
mod shadow;
mod shuffle;
mod source_watermarks;
mod stage_io;
mod stamping;
mod trial;
mod worker;

pub use catch_up::CatchUp;
pub use frontier::{Frontier, Stride};
pub use intake::{Intake, ReadMode};
pub use migrate::{migrate_state, store_after_swap};
pub use origins::{Origins, SourcePartition, fit_sources, has_unread_topics, saved_offsets};
pub use partial::{EventTimes, partial_results};
pub use piece::{Piece, PieceSize};
pub use report::{check_state, step_status};
pub use shadow::Shadow;
pub use source_watermarks::SourceWatermarks;
pub use stage_io::{Addressed, Shuffled, ShuffledRows, SinkBatch, StageEvent, StageInput, StageOutput, StampedBatch};
pub use stamping::{Stamped, Stamper};
pub use trial::{RECENT_ROWS, TrialSample, run_trial};
pub use worker::{PreShuffle, Worker};

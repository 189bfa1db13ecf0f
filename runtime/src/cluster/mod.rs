//! Runs a plan on several processes, with Kafka as all that they share.
//!
//! The plan is cut at each exchange into stages, and a task is a stage and a partition. Consumer groups hand tasks to
//! processes. A task commits its offset, its state and all that it sends in one transaction, under a transactional id
//! of its own, so safety never rests on the group: whoever takes a task first fences its last owner, and then reads
//! what was committed. docs/cluster.md has the topics and their formats.

mod adopt;
mod bulletin;
mod cache;
mod charter;
mod delivery;
mod edition;
mod finish;
mod format;
mod janitor;
mod join;
mod journal;
mod layout;
mod letter;
mod member;
mod process;
mod remains;
mod report;
mod runner;
mod source;
mod stage;
mod supervisor;
mod table;
mod task;
mod upstream;

pub use join::Applicant;
pub use layout::Destination;
pub use process::Allowed;
pub use remains::{Remains, exists};
pub use supervisor::Supervisor;

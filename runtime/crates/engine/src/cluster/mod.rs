//! Runs a plan on several processes that share nothing but Kafka.
//!
//! The plan is cut into stages at each shuffle, and a task is one partition of one stage. Consumer groups assign tasks
//! to processes. A task commits its input offset, its state and its shuffle messages in one Kafka transaction. Safety
//! never depends on the group: a process that takes over a task first fences the previous owner, and then reads what
//! that owner committed.
//!
//! | thread | module | job |
//! | --- | --- | --- |
//! | main | `supervisor` | joins, follows swaps, reports the status, and leaves |
//! | one for each group | `group_member` | turns rebalances into `assignments` |
//! | claimer | `claimer` | does the `takeover` of source and keyed tasks |
//! | restorer | `restorer` | reads their `changelog`, and starts them |
//! | workers, committer | `executor` | polls each `source_task` and `keyed_task`, and commits through the `shared_writer` |
//! | one for each sink task | `sink_task` | writes to a sink |
//! | trimmer | `trimmer` | deletes the records that no task needs |
//!
//! These threads reach the outside only through a `transport` and a `scheduler`, which the simulation replaces.
//! docs/cluster-internals.md describes the topics and their formats.

mod adopt;
mod assignments;
pub(crate) mod bootstrap;
mod cache;
mod changelog;
mod claimer;
mod completion;
pub(crate) mod control_topic;
mod executor;
mod flow_control;
mod format;
mod format_1;
mod group_member;
mod kafka_transport;
mod keyed_task;
mod lease;
mod message;
pub(crate) mod metadata;
mod outgoing;
pub(crate) mod plugin_versions;
mod process;
mod readiness;
mod report;
mod restorer;
mod runner;
pub(crate) mod scheduler;
mod sent_tables;
mod shadow;
mod shared_writer;
mod sink_task;
mod source_starts;
mod source_task;
mod step_resets;
mod supervisor;
mod table_wait;
mod tables;
mod takeover;
mod task_head;
mod task_status;
mod teardown;
mod topics;
pub(crate) mod topology;
pub(crate) mod transport;
mod trimmer;
mod upstream;

pub use bootstrap::ClusterConfig;
pub use process::RecoveryFlags;
pub use supervisor::Supervisor;
pub use teardown::{Teardown, exists};
pub use topology::Destination;

//! The thread that [takes over](super::takeover) source and keyed tasks, and replaces the shared writer when it fails.
//!
//! A task's last owner may have left a transaction open, which holds up every writer and reader of the cluster until
//! that owner is fenced. This work therefore has a thread of its own, and never waits for a long restore.

use std::sync::Arc;

use anyhow::Result;
use streamhost_connectors::kafka::transaction::MarkerTimeout;
use streamhost_data::time::Duration;

use super::assignments::{due_to_start, handle_failure, restart_check_interval};
use super::lease::Lease;
use super::process::{Phase, Process};
use super::shared_writer::SharedWriter;
use super::takeover::Takeover;

/// How long after a process's session has expired its tasks have been moved, and its writer fenced.
const FAILOVER_MARGIN: Duration = Duration::from_secs(5);

/// The body of the thread. It returns once the process is leaving.
pub fn run(process: &Process) {
    // A commit must outwait the transaction of a process that has died.
    let marker_timeout = MarkerTimeout::at_least(process.session_timeout + FAILOVER_MARGIN);
    while process.phase() == Phase::Working {
        let swap_number = process.active().versions.number;
        let mut unclaimed = due_to_start(process, swap_number);
        unclaimed.retain(|lease| lease.writer().is_none());
        if unclaimed.is_empty() {
            process.scheduler().wait(&process.tasks_assigned, restart_check_interval(process));
        } else if let Err(error) = take_over(process, &unclaimed, &marker_timeout) {
            handle_failure(process, &unclaimed, swap_number, error);
        }
    }
}

fn take_over(process: &Process, leases: &[Arc<Lease>], marker_timeout: &MarkerTimeout) -> Result<()> {
    let Process { control_topic, topology, .. } = process;
    let writer = match process.writer().filter(|writer| writer.check().is_ok()) {
        Some(writer) => writer,
        None => process.replace_writer(SharedWriter::open(control_topic, topology, marker_timeout)?),
    };
    let held = || leases.iter().filter(|lease| !lease.is_over());
    if held().next().is_none() {
        return Ok(());
    }
    let wanted = || held().map(|lease| lease.name.clone()).collect();
    Takeover { writer: &writer, control_topic, topology, marker_timeout }.run(&wanted)?;
    for lease in held() {
        lease.set_writer(&writer);
    }
    process.tasks_claimed.raise();
    Ok(())
}

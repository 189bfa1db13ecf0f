//! The thread that restores the state of the tasks that have been taken over, and gives them to the [`Executor`]. The
//! running tasks go on meanwhile.

use std::cmp::Reverse;
use std::sync::Arc;

use anyhow::{Result, bail};
use streamhost_common::Unreachable;

use super::assignments::{Running, catch_panic, due_to_start, handle_failure, restart_check_interval};
use super::executor::{Executor, StageTask};
use super::keyed_task::KeyedTask;
use super::lease::Lease;
use super::process::{Phase, Process};
use super::runner::Runner;
use super::shared_writer::SharedWriter;
use super::source_task::SourceTask;
use super::topology::Stage;
use super::transport::LogScanner;

struct Restorer<'a> {
    process: &'a Arc<Process>,
    executor: &'a Executor,
    /// Kept only while there are tasks to restore.
    scanner: Option<Box<dyn LogScanner>>,
}

/// The body of the thread. It returns once the process is leaving.
pub fn run(process: &Arc<Process>, executor: &Executor) {
    let mut restorer = Restorer { process, executor, scanner: None };
    while process.phase() == Phase::Working {
        if !restorer.start_next() {
            restorer.scanner = None;
            process.scheduler().wait(&process.tasks_claimed, restart_check_interval(process));
        }
    }
}

impl Restorer<'_> {
    /// Starts one task, and returns false if none is due.
    fn start_next(&mut self) -> bool {
        let process = self.process;
        let swap_number = process.active().versions.number;
        let mut due = due_to_start(process, swap_number);
        // A task that keeps failing goes to the back. Later stages come first, to be ready for what earlier ones send.
        due.sort_by_key(|lease| (lease.restart_at(), Reverse(lease.task)));
        for lease in due {
            let Some(writer) = lease.writer() else { continue };
            if let Err(error) = catch_panic(|| self.start(&lease, &writer)) {
                self.scanner = None;
                let error = self.excuse(error, &writer);
                // The task's next owner may have compacted or trimmed what was being read.
                if !lease.is_over() {
                    handle_failure(process, &[lease], swap_number, error);
                }
            }
            return true;
        }
        false
    }

    fn start(&mut self, lease: &Arc<Lease>, writer: &Arc<SharedWriter>) -> Result<()> {
        let process = self.process;
        let scanner = match &mut self.scanner {
            Some(scanner) => scanner,
            None => self.scanner.insert(process.transport().scanner()?),
        };
        let task: Box<dyn StageTask> = match lease.task.stage {
            Stage::Source => Box::new(SourceTask::new(Runner::restore(process, lease, 0, &mut **scanner)?)?),
            Stage::Keyed(stage) => Box::new(KeyedTask::new(Runner::restore(process, lease, stage, &mut **scanner)?)?),
            Stage::Sink(_) => bail!("a sink's task has no state to restore"),
        };
        if let Some(running) = Running::begin(process, lease) {
            self.executor.add(task, writer.clone(), running);
        }
        Ok(())
    }

    /// Makes an error temporary if the writer has been fenced, since the task then has another owner.
    fn excuse(&self, error: anyhow::Error, writer: &SharedWriter) -> anyhow::Error {
        if error.is::<Unreachable>() {
            return error;
        }
        let _ = self.process.control_topic.catch_up();
        writer.check().err().unwrap_or(error)
    }
}

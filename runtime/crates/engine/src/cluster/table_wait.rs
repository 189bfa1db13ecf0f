//! Holds a source task back until the tables that its rows are joined to have been read to their present end.
//!
//! Such a table is a source with no `time`, and other tasks read it. Once one of them has caught up, it moves its watermark
//! to the clock whenever some task's status asks for that. The watermark travels behind the table's rows. When it has
//! passed the moment at which this task started, in every task of the join's stage, the join has all of those rows.

use streamhost_data::time::Timestamp;

use super::runner::Runner;
use super::topology::Stage;

pub struct TableWait {
    source: usize,
    /// When the task started. `None` once the wait is over.
    pub since: Option<Timestamp>,
}

impl TableWait {
    pub fn new(runner: &Runner, source: usize) -> Self {
        let has_tables = runner.active.plan.tables_awaited_by(source).next().is_some();
        Self { source, since: has_tables.then(|| runner.process.now()) }
    }

    pub fn is_over(&mut self, runner: &Runner) -> bool {
        let Some(since) = self.since else { return true };
        let process = &runner.process;
        let is_over = runner.active.plan.tables_awaited_by(self.source).all(|table| {
            let mut statuses = process.topology.tasks(Stage::Keyed(table.stage)).map(|task| process.task_status(task));
            statuses.all(|status| {
                status.is_some_and(|status| process.topology.watermark_in(&status.watermarks, table.source) >= since)
            })
        });
        self.since = self.since.filter(|_| !is_over);
        is_over
    }
}

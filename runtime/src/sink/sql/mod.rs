//! Writes rows to a table in PostgreSQL or SQLite.
//!
//! With a claim, an epoch's rows commit in one transaction that compares and sets the sink's row
//! of progress. Of two writers, the second finds that row changed, and commits nothing.

mod connection;
mod database;
mod ledger;
mod postgres;
mod rows;
mod sqlite;
mod table;
mod tls;
mod view;

use anyhow::anyhow;

pub use database::Database;
pub use view::TableView;

use super::{Claim, Progress, Shape, Sink, SinkError};
use crate::data::Batch;
use connection::{Connection, Fault, connect, quoted_table};
use ledger::Ledger;
use rows::Writer;

pub struct SqlSink {
    database: Database,
    table: String,
    upsert: bool,
    ledger: Option<Ledger>,
    /// Dropped on any failure, which ends its transaction.
    connection: Option<Box<dyn Connection>>,
    /// The columns of the shape that the table has.
    columns: Vec<usize>,
    /// What the ledger is expected to hold.
    committed: Option<Progress>,
}

impl SqlSink {
    pub fn new(database: Database, table: &str, upsert: bool, claim: Option<&Claim>) -> Self {
        let ledger = claim.map(|claim| Ledger::new(claim, table));
        Self { database, table: table.into(), upsert, ledger, connection: None, columns: Vec::new(), committed: None }
    }

    fn connected<T>(
        &mut self,
        work: impl FnOnce(&mut Self, &mut dyn Connection) -> Result<T, Fault>,
    ) -> Result<T, SinkError> {
        let named = |fault: Fault, database: &Database| match SinkError::from(fault) {
            SinkError::Outage(error) => SinkError::Outage(error.context(database.to_string())),
            SinkError::Fatal(error) => SinkError::Fatal(error.context(database.to_string())),
            refused @ SinkError::Refused(_) => refused,
        };
        let connection = self.connection.take().map_or_else(|| connect(&self.database), Ok);
        let mut connection = connection.map_err(|fault| named(fault, &self.database))?;
        let answer = work(self, connection.as_mut()).map_err(|fault| named(fault, &self.database))?;
        self.connection = Some(connection);
        Ok(answer)
    }

    fn prepare(&mut self, connection: &mut dyn Connection, shape: &Shape) -> Result<(), Fault> {
        connection.begin_alone()?;
        if self.ledger.is_some() {
            Ledger::create(connection)?;
        }
        if connection.columns(&self.table)?.is_empty() {
            table::create(connection, &self.table, shape, self.upsert)?;
            // Progress that was made in an earlier table of this name says nothing of this one.
            self.ledger.iter().try_for_each(|ledger| ledger.remove(connection))?;
        }
        self.columns = table::check(connection, &self.table, shape, self.upsert)?;
        connection.execute("COMMIT")
    }

    /// Returns the rows that were refused. If there are any, nothing was committed.
    fn commit(
        &mut self,
        connection: &mut dyn Connection,
        shape: &Shape,
        batches: &[Batch],
        progress: Option<&Progress>,
    ) -> Result<Vec<(usize, String)>, Fault> {
        connection.execute("BEGIN")?;
        if let Some((ledger, progress)) = self.ledger.as_ref().zip(progress)
            && !ledger.advance(connection, self.committed.as_ref(), progress)?
        {
            // Perhaps only the last commit of a process that was killed. Opening again finds out.
            return Err(Fault::Sink(SinkError::Outage(anyhow!("its row of progress has changed"))));
        }
        let mut writer = Writer { connection, table: &self.table, shape, refused: Vec::new() };
        if self.upsert { writer.upsert(batches, &self.columns) } else { writer.append(batches, &self.columns) }?;
        let refused = writer.refused;
        connection.execute(if refused.is_empty() { "COMMIT" } else { "ROLLBACK" })?;
        if refused.is_empty() {
            self.committed = progress.cloned();
        }
        Ok(refused)
    }

    fn is_absent(&self) -> bool {
        matches!(&self.database, Database::Sqlite(path) if !path.exists())
    }
}

impl Sink for SqlSink {
    fn open(&mut self, shape: &Shape) -> Result<(), SinkError> {
        self.connected(|sink, connection| sink.prepare(connection, shape))
    }

    fn progress(&mut self) -> Result<Option<Progress>, SinkError> {
        self.committed = self.connected(|sink, connection| match &sink.ledger {
            Some(ledger) if Ledger::exists(connection)? && !connection.columns(&sink.table)?.is_empty() => {
                ledger.read(connection)
            }
            _ => Ok(None),
        })?;
        Ok(self.committed.clone())
    }

    fn write(&mut self, shape: &Shape, batches: &[Batch], progress: Option<&Progress>) -> Result<(), SinkError> {
        let refused = self.connected(|sink, connection| sink.commit(connection, shape, batches, progress))?;
        if refused.is_empty() { Ok(()) } else { Err(SinkError::Refused(refused)) }
    }

    fn forget(&mut self, rows_too: bool) -> Result<(), SinkError> {
        if self.is_absent() {
            return Ok(());
        }
        self.connected(|sink, connection| {
            if Ledger::exists(connection)? {
                sink.ledger.iter().try_for_each(|ledger| ledger.remove(connection))?;
            }
            if rows_too {
                connection.execute(&format!("DROP TABLE IF EXISTS {}", quoted_table(&sink.table)))
            } else {
                Ok(())
            }
        })
    }
}

//! Writes rows to a table in PostgreSQL or SQLite.
//!
//! An exactly-once sink commits an epoch's rows in one transaction, which also does a compare-and-set on the sink's
//! progress record. That fences concurrent writers: the second one finds the record changed, and commits nothing.

mod connection;
mod database;
mod postgres;
mod postgres_errors;
mod progress_record;
mod query;
mod rows;
mod sqlite;
mod table;
mod tls;
mod transaction;
mod view;

use anyhow::anyhow;
use streamhost_data::{Batch, SinkProgress, SinkShape};

pub use database::Database;
pub use query::query_rows;
pub use view::TableView;

use crate::sink::{Forget, Sink, SinkError, SinkId};
use crate::writer::StagedBatch;
use connection::{Access, Connection, SqlError, connect, quoted_table};
use progress_record::ProgressRecord;
use rows::{RowRef, RowWriter};
use table::SinkTable;
use transaction::{Refusal, Transaction};

/// A sink that inserts or upserts into one table. It connects on first use, and again after any failure.
pub struct SqlSink {
    database: Database,
    table: String,
    upsert: bool,
    access: Access,
    /// Only an exactly-once sink has one.
    progress_record: Option<ProgressRecord>,
    /// Dropped on any failure, which ends its transaction.
    connection: Option<Box<dyn Connection>>,
    /// The indexes of the shape's columns that the table has.
    columns: Vec<usize>,
    /// What the progress record is expected to hold, for the next compare-and-set.
    committed: Option<SinkProgress>,
}

impl SqlSink {
    pub fn new(database: Database, table: &str, upsert: bool, sink_id: Option<&SinkId>) -> Self {
        let progress_record = sink_id.map(|sink_id| ProgressRecord::new(sink_id, table));
        Self {
            database,
            table: table.into(),
            upsert,
            access: Access::Write,
            progress_record,
            connection: None,
            columns: Vec::new(),
            committed: None,
        }
    }

    /// Runs `work` on the connection, and connects first if necessary. The connection is kept only if `work` succeeds.
    fn with_connection<T>(
        &mut self,
        work: impl FnOnce(&mut Self, &mut dyn Connection) -> Result<T, SqlError>,
    ) -> Result<T, SinkError> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => connect(&self.database, self.access).map_err(|error| self.name_database_in(error))?,
        };
        let result = work(self, connection.as_mut()).map_err(|error| self.name_database_in(error))?;
        self.connection = Some(connection);
        Ok(result)
    }

    fn name_database_in(&self, error: SqlError) -> SinkError {
        match SinkError::from(error) {
            SinkError::Outage(error) => SinkError::Outage(error.context(self.database.to_string())),
            SinkError::Fatal(error) => SinkError::Fatal(error.context(self.database.to_string())),
            refused @ SinkError::Refused(_) => refused,
        }
    }

    fn in_transaction<T>(
        &mut self,
        work: impl FnOnce(&Self, &mut dyn Connection) -> Result<T, SqlError>,
    ) -> Result<T, SinkError> {
        self.with_connection(|sink, connection| {
            connection.begin()?;
            let result = work(sink, connection)?;
            connection.execute("COMMIT")?;
            Ok(result)
        })
    }

    /// Creates the tables that are missing, and checks that the sink's table can take rows of this shape.
    fn prepare(&mut self, connection: &mut dyn Connection, shape: &SinkShape) -> Result<(), SqlError> {
        connection.begin_exclusive()?;
        if self.progress_record.is_some() {
            ProgressRecord::create_table(connection)?;
        }
        let table = SinkTable { name: &self.table, shape, upsert: self.upsert };
        if connection.columns(&self.table)?.is_empty() {
            table.create(connection)?;
            // Any progress was made in an earlier table of this name, and does not apply to the new one.
            if let Some(record) = &self.progress_record {
                record.remove(connection)?;
            }
        }
        let is_ours = match &self.progress_record {
            Some(record) => record.read(connection)?.is_some(),
            None => false,
        };
        self.columns = table.check(connection, is_ours)?;
        connection.execute("COMMIT")
    }

    /// Returns the rows that were refused. If there are any, nothing was committed.
    fn commit(
        &mut self,
        connection: &mut dyn Connection,
        shape: &SinkShape,
        batches: &[Batch],
        progress: Option<&SinkProgress>,
    ) -> Result<Vec<Refusal>, SqlError> {
        let begin = |connection: &mut dyn Connection| {
            connection.begin()?;
            if let Some(record) = &self.progress_record
                && let Some(progress) = progress
            {
                let advanced = record.compare_and_set(connection, self.committed.as_ref(), progress)?;
                if !advanced {
                    // The change may be just the last commit of a killed process. Reopening the sink finds out.
                    return Err(SqlError::outage(anyhow!("its progress record has changed")));
                }
            }
            Ok(())
        };
        let rows = RowRef::all(batches);
        let writer = RowWriter { table: &self.table, shape, columns: &self.columns, upsert: self.upsert };
        let refused = Transaction::begin(connection, writer, &begin)?.commit(&rows)?;
        if refused.is_empty() {
            self.committed = progress.cloned();
        }
        Ok(refused)
    }

    /// A progress record counts only while the sink's table exists.
    fn read_progress(&self, connection: &mut dyn Connection) -> Result<Option<SinkProgress>, SqlError> {
        let Some(record) = &self.progress_record else { return Ok(None) };
        if !ProgressRecord::table_exists(connection)? || connection.columns(&self.table)?.is_empty() {
            return Ok(None);
        }
        record.read(connection)
    }

    /// Whether the database is a SQLite file that does not exist. Connecting would create it.
    fn is_database_missing(&self) -> bool {
        matches!(&self.database, Database::Sqlite(path) if !path.exists())
    }
}

impl Sink for SqlSink {
    fn open(&mut self, shape: &SinkShape) -> Result<(), SinkError> {
        self.with_connection(|sink, connection| sink.prepare(connection, shape))
    }

    fn progress(&mut self) -> Result<Option<SinkProgress>, SinkError> {
        if self.is_database_missing() {
            self.committed = None;
            return Ok(None);
        }
        self.committed = self.in_transaction(Self::read_progress)?;
        Ok(self.committed.clone())
    }

    fn write(
        &mut self,
        shape: &SinkShape,
        batches: &[StagedBatch],
        progress: Option<&SinkProgress>,
    ) -> Result<(), SinkError> {
        let batches = StagedBatch::rows_of(batches);
        let refused = self.with_connection(|sink, connection| sink.commit(connection, shape, &batches, progress))?;
        if refused.is_empty() {
            return Ok(());
        }
        Err(SinkError::Refused(refused.into_iter().map(|refusal| (refusal.row, refusal.reason)).collect()))
    }

    fn forget(&mut self, what: Forget) -> Result<(), SinkError> {
        if self.is_database_missing() {
            return Ok(());
        }
        // This read needs a transaction of its own, because SQLite waits for another writer only in a transaction
        // that has not read anything yet.
        let has_progress_table = self.in_transaction(|_, connection| ProgressRecord::table_exists(connection))?;
        self.in_transaction(|sink, connection| {
            if has_progress_table && let Some(record) = &sink.progress_record {
                record.remove(connection)?;
            }
            if what == Forget::Everything {
                connection.execute(&format!("DROP TABLE IF EXISTS {}", quoted_table(&sink.table)))?;
            }
            Ok(())
        })
    }
}

//! Runs a user's query for a lookup table. Each row becomes a JSON object, so that it is decoded like a file's record.

use anyhow::{Result, anyhow};
use streamhost_common::Unreachable;

use super::Database;
use super::connection::{Access, SqlError};
use super::postgres::Postgres;
use super::sqlite::Sqlite;
use crate::sink::SinkError;

/// Takes one row of a result, and may end the query with an error.
pub(super) type ReceiveRow<'a> = &'a mut dyn FnMut(&str) -> Result<()>;

/// Gives `receive` each row of the result, as it arrives. The query cannot write. An error that a retry may cure is an
/// [`Unreachable`].
pub fn query_rows(database: &Database, query: &str, mut receive: impl FnMut(&str) -> Result<()>) -> Result<()> {
    let query = query.trim().trim_end_matches(';');
    let outcome = match database {
        Database::Postgres { url, .. } => {
            Postgres::connect(url, Access::Read).and_then(|mut postgres| postgres.query_json(query, &mut receive))
        }
        Database::Sqlite(path) => {
            Sqlite::open_read_only(path).and_then(|sqlite| sqlite.query_json(query, &mut receive))
        }
    };
    outcome.map_err(|error| match error {
        SqlError::Sink(SinkError::Outage(cause)) => Unreachable(format!("{cause:#}")).into(),
        SqlError::Sink(SinkError::Fatal(cause)) => cause,
        SqlError::Sink(SinkError::Refused(_)) => anyhow!("the query was refused"),
        SqlError::BadRows(reason) => anyhow!(reason),
    })
}

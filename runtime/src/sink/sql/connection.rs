//! What the SQL sink asks of a database, and the text of statements that all of them understand.

use super::Database;
use crate::data::{Batch, Schema, Type};
use crate::sink::SinkError;

pub enum Fault {
    /// Something in the rows is at fault, and other rows may do.
    Rows(String),
    Sink(SinkError),
}

impl From<Fault> for SinkError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Rows(reason) => Self::Fatal(anyhow::anyhow!(reason)),
            Fault::Sink(error) => error,
        }
    }
}

/// A column of a table that exists.
pub struct Existing {
    pub name: String,
    pub declared: String,
    pub takes: Vec<Type>,
    /// Whether every insert must give it a value.
    pub needed: bool,
}

/// A statement to run for each of some rows.
pub enum Change<'a> {
    /// With a key, a row takes the place of the one that has its key.
    Insert { key: &'a [usize] },
    /// The rows are parts of keys, whose other columns are null.
    Delete { nulls: &'a [&'a str] },
}

pub trait Connection: Send {
    fn type_name(&self, ty: Type) -> &'static str;

    fn execute(&mut self, sql: &str) -> Result<(), Fault>;

    /// Begins a transaction in which no other streamhost creates a table.
    fn begin_alone(&mut self) -> Result<(), Fault>;

    /// Runs a statement whose parameters `$1`, `$2`… are text, and whose columns have these types.
    fn query(&mut self, sql: &str, parameters: &[&str], schema: &Schema) -> Result<Batch, Fault>;

    /// Empty if there is no such table.
    fn columns(&mut self, table: &str) -> Result<Vec<Existing>, Fault>;

    /// The columns of each index that an upsert can rely on.
    fn unique_keys(&mut self, table: &str) -> Result<Vec<Vec<String>>, Fault>;

    fn apply(&mut self, table: &str, change: &Change<'_>, schema: &Schema, rows: &Batch) -> Result<(), Fault>;
}

pub fn connect(database: &Database) -> Result<Box<dyn Connection>, Fault> {
    Ok(match database {
        Database::Postgres { url, .. } => Box::new(super::postgres::Postgres::connect(url)?),
        Database::Sqlite(path) => Box::new(super::sqlite::Sqlite::open(path)?),
    })
}

pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A dot separates a schema from the table's own name.
pub fn quoted_table(name: &str) -> String {
    name.splitn(2, '.').map(quoted).collect::<Vec<_>>().join(".")
}

pub fn quoted_names(schema: &Schema) -> String {
    schema.names().map(quoted).collect::<Vec<_>>().join(", ")
}

/// What follows the values of an insert.
pub fn on_conflict(schema: &Schema, key: &[usize]) -> String {
    let others = schema.names().enumerate().filter(|(column, _)| !key.contains(column));
    let sets: Vec<_> = others.map(|(_, name)| format!("{0} = excluded.{0}", quoted(name))).collect();
    match (key.is_empty(), sets.is_empty()) {
        (true, _) => String::new(),
        (_, true) => format!(" ON CONFLICT ({}) DO NOTHING", quoted_names(&schema.select(key))),
        _ => format!(" ON CONFLICT ({}) DO UPDATE SET {}", quoted_names(&schema.select(key)), sets.join(", ")),
    }
}

/// The condition of a delete from the table `t`. `value` spells each column's value.
pub fn matching(schema: &Schema, nulls: &[&str], value: impl Fn(usize) -> String) -> String {
    let equal = schema.names().enumerate().map(|(column, name)| format!("t.{} = {}", quoted(name), value(column)));
    equal.chain(nulls.iter().map(|name| format!("t.{} IS NULL", quoted(name)))).collect::<Vec<_>>().join(" AND ")
}

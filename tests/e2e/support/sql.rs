//! A table of a test's own, in the PostgreSQL that `DATABASE_URL` names or in a SQLite file.

use std::fmt;
use std::path::PathBuf;

use rusqlite::types::ValueRef;
use serde_json::{Value, json};

use super::{needed_variable, unique_name};

/// Displays as its name, and is dropped when this is.
pub struct Table {
    name: String,
    /// As a manifest names it.
    pub database: String,
}

impl Table {
    pub fn in_postgres() -> Self {
        Self::at(needed_variable("DATABASE_URL"))
    }

    pub fn in_sqlite(file: PathBuf) -> Self {
        Self::at(file.display().to_string())
    }

    pub fn at(database: String) -> Self {
        Self { name: unique_name(), database }
    }

    /// For a table whose name a manifest has chosen.
    pub fn named(mut self, name: &str) -> Self {
        self.name = name.into();
        self
    }

    pub fn is_in_postgres(&self) -> bool {
        self.database.starts_with("postgres")
    }

    pub fn client(&self) -> postgres::Client {
        postgres::Client::connect(&self.database, postgres::NoTls).unwrap()
    }

    pub fn execute(&self, sql: &str) {
        if self.is_in_postgres() {
            self.client().batch_execute(sql).unwrap();
        } else {
            rusqlite::Connection::open(&self.database).unwrap().execute_batch(sql).unwrap();
        }
    }

    /// None while the table does not exist.
    pub fn rows(&self) -> Vec<Value> {
        if self.is_in_postgres() {
            let mut client = self.client();
            client.batch_execute("SET TIME ZONE 'UTC'").unwrap();
            let rows = client.query(&format!("SELECT row_to_json({self})::text FROM {self}"), &[]).unwrap_or_default();
            return rows.iter().map(|row| row.get::<_, &str>(0).replace("+00:00", "Z").parse().unwrap()).collect();
        }
        let connection = rusqlite::Connection::open(&self.database).unwrap();
        let Ok(mut statement) = connection.prepare(&format!("SELECT * FROM {self}")) else { return Vec::new() };
        let names: Vec<_> = statement.column_names().map(str::to_owned).collect();
        let value = |value: ValueRef<'_>| match value {
            ValueRef::Null => Value::Null,
            ValueRef::Integer(number) => json!(number),
            ValueRef::Real(number) => json!(number),
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => json!(String::from_utf8_lossy(bytes)),
        };
        let row =
            |row: &rusqlite::Row<'_>| Ok(names.iter().map(|name| (name, value(row.get_ref_unwrap(&**name)))).collect());
        statement.query_map([], row).unwrap().map(Result::unwrap).collect()
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        if self.is_in_postgres()
            && let Ok(mut client) = postgres::Client::connect(&self.database, postgres::NoTls)
        {
            let _ = client.batch_execute(&format!("DROP TABLE IF EXISTS {self}"));
        }
    }
}

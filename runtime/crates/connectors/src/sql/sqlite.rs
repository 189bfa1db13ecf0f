//! The connection to SQLite. A time is stored as RFC 3339 text, and a boolean as 0 or 1. A decimal is stored as text,
//! because SQLite has no exact type for it.

use std::path::Path;

use anyhow::{Context, anyhow};
use rusqlite::types::{Value as SqliteValue, ValueRef};
use rusqlite::{ErrorCode, OpenFlags, ffi, params_from_iter};
use serde_json::Value as Json;
use streamhost_data::decimal::{Decimal, MAX_DIGITS};
use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, ColumnBuilder, RowKind, Schema, Stamp, Type, Value, json};

use super::connection::{
    Connection, SqlError, Statement, TableColumn, column_list, key_condition, on_conflict, quoted_names, quoted_table,
};
use super::query::ReceiveRow;

pub struct Sqlite(rusqlite::Connection);

fn classify(error: rusqlite::Error) -> SqlError {
    match error.sqlite_error_code() {
        Some(ErrorCode::ConstraintViolation | ErrorCode::TypeMismatch | ErrorCode::TooBig) => {
            SqlError::BadRows(error.to_string())
        }
        Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => SqlError::outage(anyhow!("{error}")),
        _ => SqlError::fatal(anyhow!("{error}")),
    }
}

fn parameter(value: Value<'_>, ty: Type) -> SqliteValue {
    match (value, ty) {
        (Value::Integer(time), Type::Time) => SqliteValue::Text(Timestamp::from_micros(time).to_string()),
        (Value::Integer(number), _) => SqliteValue::Integer(number),
        (Value::Float(number), _) if number.is_finite() => SqliteValue::Real(number),
        (Value::Boolean(flag), _) => SqliteValue::Integer(flag.into()),
        (Value::Blob(bytes), Type::Bytes) => SqliteValue::Blob(bytes.into()),
        (Value::Blob(text), _) => SqliteValue::Text(String::from_utf8_lossy(text).into()),
        (Value::Decimal(unscaled), Type::Decimal { scale }) => {
            SqliteValue::Text(Decimal { unscaled, scale }.to_string())
        }
        (Value::Null | Value::Float(_) | Value::Decimal(_), _) => SqliteValue::Null,
    }
}

/// Appends a stored value to a column. SQLite does not enforce types, so a value of the wrong type is read as null.
fn push_value(column: &mut ColumnBuilder, value: ValueRef<'_>, ty: Type) {
    let time = |text: &[u8]| Some(str::from_utf8(text).ok()?.parse::<jiff::Timestamp>().ok()?.as_microsecond());
    column.push(match (value, ty) {
        (ValueRef::Integer(number), Type::Integer) => Value::Integer(number),
        (ValueRef::Integer(number), Type::Float) => Value::Float(number as f64),
        (ValueRef::Integer(number), Type::Boolean) => Value::Boolean(number != 0),
        (ValueRef::Real(number), Type::Float) => Value::Float(number),
        (ValueRef::Text(text), Type::Time) => time(text).map_or(Value::Null, Value::Integer),
        (ValueRef::Text(text), Type::Text | Type::Json) if str::from_utf8(text).is_ok() => Value::Blob(text),
        (ValueRef::Text(text), Type::Decimal { scale }) => {
            Decimal::parse(text, scale).map_or(Value::Null, |decimal| Value::Decimal(decimal.unscaled))
        }
        (ValueRef::Blob(bytes), Type::Bytes) => Value::Blob(bytes),
        _ => Value::Null,
    });
}

/// Returns `None` for text that is not UTF-8.
fn to_json(value: ValueRef<'_>) -> Option<Json> {
    Some(match value {
        ValueRef::Null => Json::Null,
        ValueRef::Integer(number) => number.into(),
        ValueRef::Real(number) => number.into(),
        ValueRef::Text(text) => str::from_utf8(text).ok()?.into(),
        ValueRef::Blob(bytes) => json::plain(Value::Blob(bytes), Type::Bytes).into(),
    })
}

/// The types whose values a column keeps as they are, by SQLite's rules of affinity.
fn accepted_types(declared_type: &str) -> Vec<Type> {
    let has = |words: &[&str]| words.iter().any(|word| declared_type.to_uppercase().contains(word));
    let numbers = [Type::Integer, Type::Float, Type::Boolean];
    let texts = [Type::Text, Type::Json, Type::Time];
    // A column of numeric affinity would turn a decimal's text into a float.
    let decimals = (0..=MAX_DIGITS).map(|scale| Type::Decimal { scale });
    if has(&["INT", "REAL", "FLOA", "DOUB", "NUM", "DEC", "BOOL"]) {
        numbers.into()
    } else if has(&["CHAR", "CLOB", "TEXT"]) {
        texts.into_iter().chain(decimals).collect()
    } else if has(&["DATE", "TIME", "JSON"]) {
        texts.into()
    } else if declared_type.is_empty() {
        numbers.into_iter().chain(texts).chain([Type::Bytes]).chain(decimals).collect()
    } else {
        [&numbers[..], &texts, &[Type::Bytes]].concat()
    }
}

impl Sqlite {
    pub fn open(path: &Path) -> Result<Self, SqlError> {
        let created = std::fs::create_dir_all(path.parent().unwrap_or(Path::new("")));
        created.with_context(|| format!("cannot make the folder of {}", path.display())).map_err(SqlError::fatal)?;
        let mut sqlite = Self(rusqlite::Connection::open(path).map_err(classify)?);
        sqlite.execute("PRAGMA synchronous = FULL")?;
        Ok(sqlite)
    }

    /// Unlike [`Self::open`], this makes no file.
    pub fn open_read_only(path: &Path) -> Result<Self, SqlError> {
        rusqlite::Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map(Self).map_err(classify)
    }

    /// Runs a query, and gives `receive` each row as a JSON object.
    pub fn query_json(&self, query: &str, receive: ReceiveRow<'_>) -> Result<(), SqlError> {
        let mut statement = self.0.prepare(query).map_err(classify)?;
        let names: Vec<_> = statement.column_names().map(String::from).collect();
        let mut rows = statement.query([]).map_err(classify)?;
        while let Some(row) = rows.next().map_err(classify)? {
            let mut object = serde_json::Map::new();
            for (index, name) in names.iter().enumerate() {
                let value = to_json(row.get_ref(index).map_err(classify)?);
                let value =
                    value.ok_or_else(|| SqlError::fatal(anyhow!("the column `{name}` has text that is not UTF-8")))?;
                object.insert(name.clone(), value);
            }
            receive(&Json::Object(object).to_string()).map_err(SqlError::fatal)?;
        }
        Ok(())
    }

    /// Runs a catalog query whose only parameter is the name of a table or an index.
    fn describe<T>(
        &self,
        sql: &str,
        name: &str,
        read: fn(&rusqlite::Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>, SqlError> {
        let mut statement = self.0.prepare(sql).map_err(classify)?;
        let rows = statement.query_map([name], read).map_err(classify)?;
        rows.collect::<Result<_, _>>().map_err(classify)
    }
}

impl Connection for Sqlite {
    fn type_name(&self, ty: Type) -> &'static str {
        match ty {
            Type::Text | Type::Time | Type::Json | Type::Decimal { .. } => "text",
            Type::Integer => "integer",
            Type::Float => "real",
            Type::Boolean => "boolean",
            Type::Bytes => "blob",
        }
    }

    fn execute(&mut self, sql: &str) -> Result<(), SqlError> {
        self.0.execute_batch(sql).map_err(classify)
    }

    fn begin(&mut self) -> Result<(), SqlError> {
        self.execute("BEGIN")
    }

    fn begin_exclusive(&mut self) -> Result<(), SqlError> {
        // With a write-ahead log, a reader never blocks a commit. The mode is stored in the file, so only a sink
        // that is about to write sets it.
        self.execute("PRAGMA journal_mode = WAL; BEGIN IMMEDIATE")
    }

    fn query(&mut self, sql: &str, parameters: &[&str], schema: &Schema) -> Result<Batch, SqlError> {
        // SQLite numbers `$2` by where it first appears, while `?2` is always the second parameter.
        let sql = if parameters.is_empty() { sql.into() } else { sql.replace('$', "?") };
        let mut statement = self.0.prepare(&sql).map_err(classify)?;
        let mut rows = statement.query(params_from_iter(parameters)).map_err(classify)?;
        let mut columns = schema.column_builders();
        let mut stamps = Vec::new();
        while let Some(row) = rows.next().map_err(classify)? {
            for (index, (column, field)) in columns.iter_mut().zip(&schema.0).enumerate() {
                push_value(column, row.get_ref(index).map_err(classify)?, field.ty);
            }
            stamps.push(Stamp::derived(Timestamp::EPOCH));
        }
        Ok(Batch::new(columns, stamps, RowKind::Final))
    }

    fn columns(&mut self, table: &str) -> Result<Vec<TableColumn>, SqlError> {
        let sql = "SELECT name, type, \"notnull\" AND dflt_value IS NULL AND NOT (pk AND upper(type) = 'INTEGER')
            FROM pragma_table_info(?1)";
        self.describe(sql, table, |row| {
            let declared_type: String = row.get(1)?;
            Ok(TableColumn {
                name: row.get(0)?,
                accepted_types: accepted_types(&declared_type),
                declared_type,
                required: row.get(2)?,
            })
        })
    }

    fn unique_keys(&mut self, table: &str) -> Result<Vec<Vec<String>>, SqlError> {
        let name = |row: &rusqlite::Row<'_>| Ok(row.get::<_, Option<String>>(0)?.unwrap_or_default());
        let primary_key = self.describe("SELECT name FROM pragma_table_info(?1) WHERE pk", table, name)?;
        let unique_indexes =
            self.describe("SELECT name FROM pragma_index_list(?1) WHERE \"unique\" AND NOT partial", table, name)?;
        let mut keys = vec![primary_key];
        for index in unique_indexes {
            keys.push(self.describe("SELECT name FROM pragma_index_info(?1)", &index, name)?);
        }
        Ok(keys)
    }

    fn apply(
        &mut self,
        table: &str,
        statement: &Statement<'_>,
        schema: &Schema,
        rows: &Batch,
    ) -> Result<usize, SqlError> {
        let table = quoted_table(table);
        let value = |index: usize| format!("?{}", index + 1);
        let sql = match statement {
            Statement::Insert { key } => {
                let values = column_list(schema, value);
                format!("INSERT INTO {table} ({}) VALUES ({values}){}", quoted_names(schema), on_conflict(schema, key))
            }
            Statement::Delete { nulls } => {
                format!("DELETE FROM {table} AS t WHERE {}", key_condition(schema, nulls, value))
            }
            Statement::Find { nulls } => {
                format!("SELECT count(*) FROM {table} AS t WHERE {}", key_condition(schema, nulls, value))
            }
        };
        let mut prepared = self.0.prepare_cached(&sql).map_err(classify)?;
        let mut affected = 0;
        for row in 0..rows.len() {
            let values = rows.columns.iter().zip(&schema.0).map(|(column, field)| parameter(column.get(row), field.ty));
            let values = params_from_iter(values);
            let count = match statement {
                Statement::Find { .. } => prepared.query_row(values, |found| Ok(found.get::<_, u32>(0)? as usize)),
                _ => prepared.execute(values),
            };
            affected += count.map_err(classify)?;
        }
        Ok(affected)
    }

    /// Uses the C API, because no statement answers this. `PRAGMA foreign_key_check` scans whole tables, and also
    /// reports violations that predate the transaction.
    fn check_deferred(&mut self) -> Result<(), SqlError> {
        let mut unresolved = 0;
        let mut unused = 0;
        // SAFETY: the handle is that of the open connection, which `&mut self` keeps from other threads, and both
        // pointers are valid for the call.
        let status = unsafe {
            let handle = self.0.handle();
            ffi::sqlite3_db_status(handle, ffi::SQLITE_DBSTATUS_DEFERRED_FKS, &raw mut unresolved, &raw mut unused, 0)
        };
        if status != ffi::SQLITE_OK {
            return Err(SqlError::fatal(anyhow!("cannot check deferred foreign keys: {}", ffi::Error::new(status))));
        }
        if unresolved == 0 { Ok(()) } else { Err(SqlError::BadRows("FOREIGN KEY constraint failed".into())) }
    }

    /// A trigger's `RAISE(ROLLBACK, ...)` or a constraint with `ON CONFLICT ROLLBACK` ends the whole transaction.
    fn has_rolled_back(&self) -> bool {
        self.0.is_autocommit()
    }
}

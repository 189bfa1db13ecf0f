//! The connection to PostgreSQL. A batch is written in one statement, with each column as an array parameter.
//!
//! Nothing is kept in the server's session, because a pooler in transaction mode shares the session with other clients.
//! Statements are therefore unnamed, and settings and locks end with their transaction.

use std::collections::HashMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::anyhow;
use postgres::config::TargetSessionAttrs;
use postgres::fallible_iterator::FallibleIterator;
use postgres::types::{ToSql, Type as WireType};
use postgres::{Client, Config, Row, SimpleQueryMessage};
use streamhost_data::decimal::{Decimal, MAX_DIGITS};
use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, Column, RowKind, Schema, Stamp, Type, Value};

use super::connection::{
    Access, Connection, SqlError, Statement, TableColumn, column_list, key_condition, on_conflict, quoted_names,
    quoted_table,
};
use super::postgres_errors::classify;
use super::query::ReceiveRow;
use super::tls::{Tls, permanent_connect_failure};

/// The timeouts keep a frozen writer, or a lock held by someone else, from blocking the sink for ever. Commits are made
/// synchronous, because one that is not yet on disk could lose rows.
const TRANSACTION_SETTINGS: &str = "SET LOCAL TIME ZONE 'UTC'; SET LOCAL lock_timeout = '10s';
    SET LOCAL idle_in_transaction_session_timeout = '30s';
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";

pub struct Postgres {
    client: Client,
    access: Access,
    /// The SQL type to which values are cast, by table and then by column. [`Connection::columns`] fills it in.
    casts: HashMap<String, HashMap<String, String>>,
}

/// The type of the array parameter that carries a column's values.
fn array_type(ty: Type) -> WireType {
    match ty {
        Type::Integer => WireType::INT8_ARRAY,
        Type::Time => WireType::TIMESTAMPTZ_ARRAY,
        Type::Float => WireType::FLOAT8_ARRAY,
        Type::Boolean => WireType::BOOL_ARRAY,
        Type::Bytes => WireType::BYTEA_ARRAY,
        Type::Text | Type::Json | Type::Decimal { .. } => WireType::TEXT_ARRAY,
    }
}

/// Converts a column to an array parameter. NaN and infinity become null.
fn to_array(column: &Column, ty: Type) -> Box<dyn ToSql + Sync + '_> {
    let values = (0..column.len()).map(|row| column.get(row));
    macro_rules! array {
        ($variant:ident, $convert:expr) => {
            Box::new(
                values
                    .map(|value| if let Value::$variant(value) = value { $convert(value) } else { None })
                    .collect::<Vec<_>>(),
            )
        };
    }
    let system_time = |micros: i64| {
        let since_epoch = Duration::from_micros(micros.unsigned_abs());
        if micros < 0 { UNIX_EPOCH.checked_sub(since_epoch) } else { UNIX_EPOCH.checked_add(since_epoch) }
    };
    match ty {
        Type::Integer => array!(Integer, Some),
        Type::Time => array!(Integer, system_time),
        Type::Float => array!(Float, |number: f64| number.is_finite().then_some(number)),
        Type::Boolean => array!(Boolean, Some),
        Type::Bytes => array!(Blob, Some),
        Type::Text | Type::Json => array!(Blob, |bytes| Some(String::from_utf8_lossy(bytes))),
        Type::Decimal { scale } => array!(Decimal, |unscaled| Some(Decimal { unscaled, scale }.to_string())),
    }
}

fn read_value(row: &Row, index: usize, ty: Type) -> Result<Option<Value<'_>>, postgres::Error> {
    let micros =
        |time: SystemTime| jiff::Timestamp::try_from(time).ok().map(|time| Value::Integer(time.as_microsecond()));
    Ok(match ty {
        Type::Integer => row.try_get::<_, Option<i64>>(index)?.map(Value::Integer),
        Type::Time => row.try_get::<_, Option<SystemTime>>(index)?.and_then(micros),
        Type::Float => row.try_get::<_, Option<f64>>(index)?.map(Value::Float),
        Type::Boolean => row.try_get::<_, Option<bool>>(index)?.map(Value::Boolean),
        Type::Bytes => row.try_get::<_, Option<&[u8]>>(index)?.map(Value::Blob),
        Type::Text | Type::Json => row.try_get::<_, Option<&str>>(index)?.map(|text| Value::Blob(text.as_bytes())),
        Type::Decimal { scale } => {
            let text = row.try_get::<_, Option<&str>>(index)?;
            text.and_then(|text| Decimal::parse(text.as_bytes(), scale)).map(|decimal| Value::Decimal(decimal.unscaled))
        }
    })
}

/// The types whose values a column stores without rounding them. `category` is its `pg_type.typcategory`, where `E` is
/// an enum and `S` a string. `full_name` has the column's precision, as in `numeric(10,2)`.
fn accepted_types(name: &str, category: &str, full_name: &str) -> Vec<Type> {
    match (name, category) {
        ("smallint" | "integer" | "bigint", _) => vec![Type::Integer],
        ("numeric", _) => {
            let declared_scale = full_name.trim_end_matches(')').rsplit_once(',').map(|(_, scale)| scale);
            let max_scale = declared_scale.and_then(|scale| scale.parse().ok()).unwrap_or(i32::MAX);
            let scales = (0..=MAX_DIGITS).filter(|scale| i32::from(*scale) <= max_scale);
            [Type::Integer, Type::Float].into_iter().chain(scales.map(|scale| Type::Decimal { scale })).collect()
        }
        ("double precision" | "real", _) => vec![Type::Integer, Type::Float],
        ("timestamp with time zone" | "timestamp without time zone", _) => vec![Type::Time],
        ("boolean", _) => vec![Type::Boolean],
        ("bytea", _) => vec![Type::Bytes],
        ("date" | "uuid", _) | (_, "E") => vec![Type::Text],
        ("json" | "jsonb", _) | (_, "S") => vec![Type::Text, Type::Json],
        _ => Vec::new(),
    }
}

fn classify_connect_error(error: postgres::Error, config: &Config, access: Access) -> SqlError {
    if let Some(cause) = permanent_connect_failure(&error) {
        return SqlError::fatal(anyhow!(cause));
    }
    // The postgres crate reports only the last host's failure.
    if error.as_db_error().is_none() && access == Access::Write && config.get_hosts().len() > 1 {
        return SqlError::outage(anyhow::Error::from(error).context("none of the URL's hosts takes writes; the last"));
    }
    classify(error)
}

impl Postgres {
    pub fn connect(url: &str, access: Access) -> Result<Self, SqlError> {
        let (tls, url) = Tls::take_from(url).map_err(|message| SqlError::fatal(anyhow!(message)))?;
        let mut config: Config = url.parse().map_err(classify)?;
        let timeout = config.get_connect_timeout().copied().unwrap_or(Duration::from_secs(5));
        config.connect_timeout(timeout);
        config.tcp_user_timeout(6 * timeout);
        config.keepalives_idle(2 * timeout);
        if config.get_application_name().is_none() {
            config.application_name("streamhost");
        }
        if access == Access::Write {
            config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        }
        let connector = tls.connector().map_err(SqlError::fatal)?;
        config.ssl_mode(tls.mode);
        let client = config.connect(connector).map_err(|error| classify_connect_error(error, &config, access))?;
        Ok(Self { client, access, casts: HashMap::new() })
    }

    /// Begins a transaction, and checks that a writer is still on the primary. A pooler can switch to a standby while
    /// the connection to the pooler stays up.
    fn begin_with(&mut self, begin: &str) -> Result<(), SqlError> {
        let sql = format!("{begin}; {TRANSACTION_SETTINGS}; SHOW transaction_read_only");
        let messages = self.client.simple_query(&sql).map_err(classify)?;
        let read_only = messages.iter().rev().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.try_get(0).ok().flatten(),
            _ => None,
        });
        if self.access == Access::Write && read_only == Some("on") {
            return Err(SqlError::outage(anyhow!("database does not allow writes")));
        }
        Ok(())
    }

    /// Builds a statement with one array parameter for each column of `schema`, unnested as the table `u`.
    fn statement_sql(&self, table: &str, statement: &Statement<'_>, schema: &Schema) -> String {
        let casts = self.casts.get(table);
        let value = |index: usize| {
            let cast = casts.and_then(|casts| casts.get(&schema.0[index].name));
            format!("u.c{index}::{}", cast.map_or("text", String::as_str))
        };
        let input = if schema.0.is_empty() {
            "(SELECT) AS u".into()
        } else {
            let parameters = column_list(schema, |index| format!("${}", index + 1));
            let aliases = column_list(schema, |index| format!("c{index}"));
            format!("unnest({parameters}) AS u({aliases})")
        };
        let table = quoted_table(table);
        match statement {
            Statement::Insert { key } => {
                let names = quoted_names(schema);
                let values = column_list(schema, value);
                format!("INSERT INTO {table} ({names}) SELECT {values} FROM {input}{}", on_conflict(schema, key))
            }
            Statement::Delete { nulls } => {
                format!("DELETE FROM {table} AS t USING {input} WHERE {}", key_condition(schema, nulls, value))
            }
            Statement::Find { nulls } => {
                format!("SELECT FROM {table} AS t, {input} WHERE {}", key_condition(schema, nulls, value))
            }
        }
    }

    /// Runs a query in a read-only transaction, and gives `receive` each row as a JSON object.
    pub fn query_json(&mut self, query: &str, receive: ReceiveRow<'_>) -> Result<(), SqlError> {
        self.begin_with("BEGIN READ ONLY")?;
        // The line break ends a comment in the query's last line.
        let sql = format!("SELECT row_to_json(result.*)::text FROM ({query}\n) AS result");
        let mut rows = self.client.query_typed_raw(&sql, std::iter::empty::<(i32, WireType)>()).map_err(classify)?;
        while let Some(row) = rows.next().map_err(classify)? {
            receive(row.try_get(0).map_err(classify)?).map_err(SqlError::fatal)?;
        }
        drop(rows);
        self.execute("ROLLBACK")
    }

    /// Runs a catalog query whose only parameter is the table's name.
    fn describe(&mut self, sql: &str, table: &str) -> Result<Vec<Row>, SqlError> {
        self.client.query_typed(sql, &[(&quoted_table(table), WireType::TEXT)]).map_err(classify)
    }
}

impl Connection for Postgres {
    fn type_name(&self, ty: Type) -> &'static str {
        match ty {
            Type::Text => "text",
            Type::Integer => "bigint",
            Type::Float => "double precision",
            Type::Boolean => "boolean",
            Type::Time => "timestamptz",
            Type::Bytes => "bytea",
            Type::Json => "jsonb",
            Type::Decimal { .. } => "numeric",
        }
    }

    fn execute(&mut self, sql: &str) -> Result<(), SqlError> {
        self.client.batch_execute(sql).map_err(classify)
    }

    fn begin(&mut self) -> Result<(), SqlError> {
        self.begin_with("BEGIN")
    }

    fn begin_exclusive(&mut self) -> Result<(), SqlError> {
        self.begin_with("BEGIN ISOLATION LEVEL READ COMMITTED")?;
        self.execute("SELECT pg_advisory_xact_lock(hashtext('streamhost'))")
    }

    fn query(&mut self, sql: &str, parameters: &[&str], schema: &Schema) -> Result<Batch, SqlError> {
        let parameters: Vec<_> = parameters.iter().map(|text| (text as _, WireType::TEXT)).collect();
        let rows = self.client.query_typed(sql, &parameters).map_err(classify)?;
        let mut columns = schema.column_builders();
        for (index, (column, field)) in columns.iter_mut().zip(&schema.0).enumerate() {
            for row in &rows {
                let value = read_value(row, index, field.ty).map_err(|error| SqlError::fatal(error.into()))?;
                column.push(value.unwrap_or(Value::Null));
            }
        }
        Ok(Batch::new(columns, vec![Stamp::derived(Timestamp::EPOCH); rows.len()], RowKind::Final))
    }

    fn columns(&mut self, table: &str) -> Result<Vec<TableColumn>, SqlError> {
        // A number or a time is cast to the column's precision, so that a key finds the row that it was stored as.
        // Text is cast to a type with no length, since a cast to one would cut it short.
        let sql = "SELECT attname::text, format_type(atttypid, -1), typcategory::text,
                attnotnull AND NOT atthasdef AND attidentity = '',
                format_type(atttypid, CASE WHEN typcategory IN ('N', 'D') THEN atttypmod ELSE -1 END)
            FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid
            WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum";
        let column = |row: &Row| {
            let accepted_types = accepted_types(row.try_get(1)?, row.try_get(2)?, row.try_get(4)?);
            Ok(TableColumn {
                name: row.try_get(0)?,
                declared_type: row.try_get(4)?,
                accepted_types,
                required: row.try_get(3)?,
            })
        };
        let cast = |row: &Row| Ok((row.try_get(0)?, row.try_get(4)?));
        let rows = self.describe(sql, table)?;
        let casts = rows.iter().map(cast).collect::<Result<_, _>>().map_err(classify)?;
        self.casts.insert(table.into(), casts);
        rows.iter().map(column).collect::<Result<_, _>>().map_err(classify)
    }

    fn unique_keys(&mut self, table: &str) -> Result<Vec<Vec<String>>, SqlError> {
        let sql = "SELECT array(SELECT attname::text FROM pg_attribute
                WHERE attrelid = indrelid AND attnum = ANY ((indkey::smallint[])[0:indnkeyatts - 1]))
            FROM pg_index
            WHERE indrelid = to_regclass($1) AND indisunique AND indimmediate AND indpred IS NULL AND indexprs IS NULL";
        let rows = self.describe(sql, table)?;
        rows.iter().map(|row| row.try_get(0).map_err(classify)).collect()
    }

    fn apply(
        &mut self,
        table: &str,
        statement: &Statement<'_>,
        schema: &Schema,
        rows: &Batch,
    ) -> Result<usize, SqlError> {
        let sql = self.statement_sql(table, statement, schema);
        let arrays: Vec<_> =
            rows.columns.iter().zip(&schema.0).map(|(column, field)| to_array(column, field.ty)).collect();
        let parameters: Vec<_> =
            arrays.iter().zip(&schema.0).map(|(array, field)| (&**array, array_type(field.ty))).collect();
        let affected = self.client.execute_typed(&sql, &parameters).map_err(classify)?;
        Ok(affected as usize)
    }

    /// Making constraints immediate runs the pending checks. They are then deferred again for later statements.
    fn check_deferred(&mut self) -> Result<(), SqlError> {
        self.execute("SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED")
    }

    fn has_rolled_back(&self) -> bool {
        false
    }
}

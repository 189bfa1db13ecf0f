//! PostgreSQL. A batch goes in one statement, each column as an array.

use std::collections::HashMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::anyhow;
use postgres::types::ToSql;
use postgres::{Client, Config, Row};

use super::connection::*;
use super::tls::{Tls, refusal};
use crate::data::{Batch, Column, Schema, Stamp, Status, Type, Value};
use crate::sink::SinkError;

/// A writer that froze in a transaction, or a lock that someone holds, must not hold us for ever.
/// A commit that is not yet on disk would be a row lost.
const SESSION: &str = "SET TIME ZONE 'UTC'; SET lock_timeout = '10s'; SET idle_in_transaction_session_timeout = '30s';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

pub struct Postgres {
    client: Client,
    /// The type of each column of the table last asked about, with no length: a cast to one would cut text short.
    casts: HashMap<String, String>,
}

fn fatal(error: anyhow::Error) -> Fault {
    Fault::Sink(SinkError::Fatal(error))
}

fn fault(error: postgres::Error) -> Fault {
    let Some(server) = error.as_db_error() else { return Fault::Sink(SinkError::Outage(error.into())) };
    let (code, message) = (server.code().code(), server.message().to_owned());
    match code.get(..2).unwrap_or_default() {
        // Bad data, a broken constraint, or a key too long for its index.
        "22" | "23" | "54" => Fault::Rows(message),
        // The connection, a read-only standby, a deadlock, resources, a lock, a shutdown, the server's disk.
        "08" | "25" | "40" | "53" | "55" | "57" | "58" => Fault::Sink(SinkError::Outage(anyhow!(message))),
        _ => fatal(anyhow!(message)),
    }
}

fn array(column: &Column, ty: Type) -> Box<dyn ToSql + Sync + '_> {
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
    let instant = |micros: i64| {
        let length = Duration::from_micros(micros.unsigned_abs());
        if micros < 0 { UNIX_EPOCH.checked_sub(length) } else { UNIX_EPOCH.checked_add(length) }
    };
    match ty {
        Type::Integer => array!(Integer, Some),
        Type::Time => array!(Integer, instant),
        Type::Float => array!(Float, |number: f64| number.is_finite().then_some(number)),
        Type::Boolean => array!(Boolean, Some),
        Type::Bytes => array!(Blob, Some),
        Type::Text | Type::Json => array!(Blob, |bytes| Some(String::from_utf8_lossy(bytes))),
    }
}

fn cell(row: &Row, at: usize, ty: Type) -> Result<Option<Value<'_>>, postgres::Error> {
    let micros =
        |time: SystemTime| jiff::Timestamp::try_from(time).ok().map(|time| Value::Integer(time.as_microsecond()));
    Ok(match ty {
        Type::Integer => row.try_get::<_, Option<i64>>(at)?.map(Value::Integer),
        Type::Time => row.try_get::<_, Option<SystemTime>>(at)?.and_then(micros),
        Type::Float => row.try_get::<_, Option<f64>>(at)?.map(Value::Float),
        Type::Boolean => row.try_get::<_, Option<bool>>(at)?.map(Value::Boolean),
        Type::Bytes => row.try_get::<_, Option<&[u8]>>(at)?.map(Value::Blob),
        Type::Text | Type::Json => row.try_get::<_, Option<&str>>(at)?.map(|text| Value::Blob(text.as_bytes())),
    })
}

/// The types whose values a column keeps without rounding them.
fn takes(name: &str, category: &str) -> Vec<Type> {
    match (name, category) {
        ("smallint" | "integer" | "bigint", _) => vec![Type::Integer],
        ("numeric" | "double precision" | "real", _) => vec![Type::Integer, Type::Float],
        ("timestamp with time zone" | "timestamp without time zone", _) => vec![Type::Time],
        ("boolean", _) => vec![Type::Boolean],
        ("bytea", _) => vec![Type::Bytes],
        ("date" | "uuid", _) | (_, "E") => vec![Type::Text],
        ("json" | "jsonb", _) | (_, "S") => vec![Type::Text, Type::Json],
        _ => Vec::new(),
    }
}

impl Postgres {
    pub fn connect(url: &str) -> Result<Self, Fault> {
        let (tls, url) = Tls::take_from(url).map_err(|message| fatal(anyhow!(message)))?;
        let mut config: Config = url.parse().map_err(fault)?;
        let patience = config.get_connect_timeout().copied().unwrap_or(Duration::from_secs(5));
        config.connect_timeout(patience).tcp_user_timeout(6 * patience).keepalives_idle(2 * patience);
        if config.get_application_name().is_none() {
            config.application_name("streamhost");
        }
        let connected = config.ssl_mode(tls.mode).connect(tls.connector().map_err(fatal)?);
        let mut client =
            connected.map_err(|error| refusal(&error).map_or_else(|| fault(error), |cause| fatal(anyhow!(cause))))?;
        client.batch_execute(SESSION).map_err(fault)?;
        Ok(Self { client, casts: HashMap::new() })
    }

    /// The type in which a column's values travel.
    fn carrier(&self, ty: Type) -> &'static str {
        self.type_name(if ty == Type::Json { Type::Text } else { ty })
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
        }
    }

    fn execute(&mut self, sql: &str) -> Result<(), Fault> {
        self.client.batch_execute(sql).map_err(fault)
    }

    fn begin_alone(&mut self) -> Result<(), Fault> {
        self.execute("BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(hashtext('streamhost'))")
    }

    fn query(&mut self, sql: &str, parameters: &[&str], schema: &Schema) -> Result<Batch, Fault> {
        let parameters: Vec<_> = parameters.iter().map(|text| (text as _, postgres::types::Type::TEXT)).collect();
        let (rows, mut columns) = (self.client.query_typed(sql, &parameters).map_err(fault)?, schema.empty_columns());
        for (at, (column, field)) in columns.iter_mut().zip(&schema.0).enumerate() {
            for row in &rows {
                let value = cell(row, at, field.ty).map_err(|error| fatal(error.into()))?;
                column.push(value.unwrap_or(Value::Null));
            }
        }
        Ok(Batch::new(columns, vec![Stamp::derived(0); rows.len()], Status::Final))
    }

    fn columns(&mut self, table: &str) -> Result<Vec<Existing>, Fault> {
        let sql = "SELECT attname::text, format_type(atttypid, -1), typcategory::text,
                attnotnull AND NOT atthasdef AND attidentity = ''
            FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid
            WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum";
        let column = |row: &Row| {
            let takes = takes(row.try_get(1)?, row.try_get(2)?);
            Ok(Existing { name: row.try_get(0)?, declared: row.try_get(1)?, takes, needed: row.try_get(3)? })
        };
        let rows = self.client.query(sql, &[&quoted_table(table)]).map_err(fault)?;
        let columns: Vec<_> = rows.iter().map(column).collect::<Result<_, _>>().map_err(fault)?;
        self.casts = columns.iter().map(|column| (column.name.clone(), column.declared.clone())).collect();
        Ok(columns)
    }

    fn unique_keys(&mut self, table: &str) -> Result<Vec<Vec<String>>, Fault> {
        let sql = "SELECT array(SELECT attname::text FROM pg_attribute
                WHERE attrelid = indrelid AND attnum = ANY ((indkey::smallint[])[0:indnkeyatts - 1]))
            FROM pg_index
            WHERE indrelid = to_regclass($1) AND indisunique AND indimmediate AND indpred IS NULL AND indexprs IS NULL";
        let rows = self.client.query(sql, &[&quoted_table(table)]).map_err(fault)?;
        rows.iter().map(|row| row.try_get(0).map_err(fault)).collect()
    }

    fn apply(&mut self, table: &str, change: &Change<'_>, schema: &Schema, rows: &Batch) -> Result<(), Fault> {
        let each = |spell: &dyn Fn(usize) -> String| (0..schema.0.len()).map(spell).collect::<Vec<_>>().join(", ");
        let value =
            |at: usize| format!("u.c{at}::{}", self.casts.get(&schema.0[at].name).map_or("text", String::as_str));
        let arrays = each(&|at| format!("${}::{}[]", at + 1, self.carrier(schema.0[at].ty)));
        let (table, given) = (quoted_table(table), format!("unnest({arrays}) AS u({})", each(&|at| format!("c{at}"))));
        let sql = match change {
            Change::Insert { key } => {
                let (names, values, conflict) = (quoted_names(schema), each(&value), on_conflict(schema, key));
                format!("INSERT INTO {table} ({names}) SELECT {values} FROM {given}{conflict}")
            }
            Change::Delete { nulls } => {
                let using = if schema.0.is_empty() { String::new() } else { format!("USING {given}") };
                format!("DELETE FROM {table} AS t {using} WHERE {}", matching(schema, nulls, value))
            }
        };
        let arrays: Vec<_> =
            rows.columns.iter().zip(&schema.0).map(|(column, field)| array(column, field.ty)).collect();
        let parameters: Vec<_> = arrays.iter().map(|array| &**array).collect();
        self.client.execute(&sql, &parameters).map(drop).map_err(fault)
    }
}

//! Follows a sink's table from outside the pipeline, for `streamhost tail`.
//!
//! Whenever the table may have changed, it is read in full and compared with the previous snapshot.

use std::collections::{HashMap, HashSet};

use streamhost_data::{Batch, Mode, RowKind, Schema, SinkProgress, SinkShape, Type, row};

use super::SqlSink;
use super::connection::{Access, Connection, SqlError, quoted, quoted_table};
use crate::sink::{Sink, SinkError};

/// A read-only view of a SQL sink's table.
pub struct TableView {
    sink: SqlSink,
    /// The planned shape, narrowed to the columns that the table has.
    pub shape: SinkShape,
    planned_shape: SinkShape,
    /// The table's rows when it was last read.
    last_rows: Option<Batch>,
    /// The sink's progress just before the table was last read.
    last_progress: Option<SinkProgress>,
}

struct TableSnapshot {
    shape: SinkShape,
    rows: Batch,
}

impl TableView {
    pub fn new(mut sink: SqlSink, shape: &SinkShape) -> Self {
        sink.access = Access::Read;
        Self { sink, shape: shape.clone(), planned_shape: shape.clone(), last_rows: None, last_progress: None }
    }

    /// Returns retractions for the rows that were deleted since the last call, and then the new and changed rows.
    /// Returns `None` if there is no such table.
    pub fn changes(&mut self) -> Result<Option<Vec<Batch>>, SinkError> {
        if self.sink.is_database_missing() {
            return Ok(None);
        }
        let progress = self.sink.progress()?;
        if progress.is_some() && progress == self.last_progress {
            return Ok(Some(Vec::new()));
        }
        let snapshot =
            self.sink.in_transaction(|sink, connection| read_table(connection, &sink.table, &self.planned_shape))?;
        let Some(TableSnapshot { shape, rows }) = snapshot else { return Ok(None) };
        let previous_rows = self.last_rows.replace(rows.clone());
        let same_shape = shape == self.shape;
        self.shape = shape;
        self.last_progress = progress;
        match previous_rows {
            Some(previous_rows) if same_shape => Ok(Some(self.diff(&previous_rows, &rows))),
            _ => Ok(Some(vec![rows])),
        }
    }

    fn diff(&self, before: &Batch, after: &Batch) -> Vec<Batch> {
        let all_columns: Vec<_> = (0..after.columns.len()).collect();
        let key = if self.sink.upsert { &self.shape.key } else { &all_columns };
        let deleted = deleted_rows(before, after, key);
        let added = added_rows(before, after, &all_columns);
        [deleted, added].into_iter().filter(|rows| !rows.is_empty()).collect()
    }
}

/// Retractions for the rows of `before` whose key is not in `after`.
fn deleted_rows(before: &Batch, after: &Batch, key: &[usize]) -> Batch {
    let keys_before = row::encode_rows(before, key);
    let keys_after = row::encode_rows(after, key);
    let remaining: HashSet<_> = keys_after.iter().collect();
    let deleted = before.filter(|row| !remaining.contains(keys_before.get(row)));
    Batch { kind: RowKind::Retraction, ..deleted }
}

/// The rows of `after` that are not in `before`. Duplicates are counted, so a further copy of an old row is new.
fn added_rows(before: &Batch, after: &Batch, columns: &[usize]) -> Batch {
    let rows_before = row::encode_rows(before, columns);
    let rows_after = row::encode_rows(after, columns);
    let mut unmatched = HashMap::<_, i64>::new();
    for row in rows_before.iter() {
        *unmatched.entry(row).or_default() += 1;
    }
    after.filter(|row| {
        let copies = unmatched.entry(rows_after.get(row)).or_default();
        *copies -= 1;
        *copies < 0
    })
}

/// Reads the planned columns that the table has, ordered by key. Returns `None` if it has none of them.
fn read_table(
    connection: &mut dyn Connection,
    table: &str,
    planned: &SinkShape,
) -> Result<Option<TableSnapshot>, SqlError> {
    let existing = connection.columns(table)?;
    let fields = planned.schema.0.iter().filter(|field| existing.iter().any(|column| column.name == field.name));
    let schema = Schema(fields.cloned().collect());
    if schema.0.is_empty() {
        return Ok(None);
    }
    let key: Vec<_> = planned.schema.select(&planned.key).names().filter_map(|name| schema.position(name)).collect();
    let mut columns = Vec::new();
    for field in &schema.0 {
        let ty = if matches!(field.ty, Type::Json | Type::Decimal { .. }) { Type::Text } else { field.ty };
        columns.push(format!("CAST({} AS {})", quoted(&field.name), connection.type_name(ty)));
    }
    // A qualified name is the table's column, so a decimal is ordered as a number and not as its text.
    let key_names: Vec<_> = schema.select(&key).names().map(|name| format!("t.{}", quoted(name))).collect();
    let order = if key.is_empty() { String::new() } else { format!(" ORDER BY {}", key_names.join(", ")) };
    let sql = format!("SELECT {} FROM {} AS t{order}", columns.join(", "), quoted_table(table));
    let rows = connection.query(&sql, &[], &schema)?;
    Ok(Some(TableSnapshot { shape: SinkShape { schema, key, mode: Mode::Update }, rows }))
}

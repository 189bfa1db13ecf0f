//! A lookup's table, and how it is built.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use streamhost_common::text::nearest;
use streamhost_data::{BATCH_BYTES, Batch, BatchLimits, Column, ColumnBuilder, Schema, Value, json, row};
use streamhost_state::{KeyHash, StateTable};

use crate::StepContext;

/// A column builder's offsets end at 4 GiB. This leaves room for the row that passes the limit.
const MAX_COLUMN_BYTES: usize = (4 << 30) - (256 << 20);

/// A lookup table, indexed by key.
pub struct LookupTable {
    key: Schema,
    ignore_leading_zeros: bool,
    /// Maps each key to its encoded values. An entry's number is its row in `columns`.
    pub(super) entries: StateTable,
    /// The value columns. Each ends with an extra null, which a left join uses for rows with no match.
    columns: Vec<Column>,
    /// The size of the largest row in `columns`.
    largest_row_bytes: usize,
    /// Whether any worker has warned that most rows have no match in this table.
    pub(super) warned: AtomicBool,
}

/// Whether a duplicate key has the same values as the row that the table already has.
pub enum DuplicateKey {
    Same,
    Different,
}

/// A lookup table whose rows are still being read.
pub struct LookupTableBuilder {
    /// The table, without its `columns`.
    table: LookupTable,
    columns: Vec<ColumnBuilder>,
    /// The size of each of `columns`.
    column_bytes: Vec<usize>,
}

impl LookupTableBuilder {
    pub fn new(key: Schema, values: &Schema, ignore_leading_zeros: bool) -> Self {
        let table = LookupTable {
            key,
            ignore_leading_zeros,
            entries: StateTable::default(),
            columns: Vec::new(),
            largest_row_bytes: 0,
            warned: AtomicBool::new(false),
        };
        Self { table, columns: values.column_builders(), column_bytes: vec![0; values.0.len()] }
    }

    /// Whether a column has no room for another row.
    pub fn is_full(&self) -> bool {
        self.column_bytes.iter().any(|bytes| *bytes > MAX_COLUMN_BYTES)
    }

    /// Adds a row, given the key columns followed by the value columns. A row with a null in its key is skipped.
    ///
    /// If the table already has the key, it is left unchanged, and the result describes the duplicate and its key.
    pub fn add(&mut self, columns: &[Column], row: usize) -> Option<(DuplicateKey, String)> {
        let table = &mut self.table;
        let (key_columns, value_columns) = columns.split_at(table.key.0.len());
        let mut key = Vec::new();
        table.encode_key(key_columns.iter(), row, &mut key)?;
        let mut values = Vec::new();
        for column in value_columns {
            row::encode(column.get(row), &mut values);
        }
        if let Some(existing) = table.entries.get(KeyHash::of(&key), &key) {
            let repeat = if existing == values { DuplicateKey::Same } else { DuplicateKey::Different };
            return Some((repeat, table.display_key(&key)));
        }
        for (index, column) in value_columns.iter().enumerate() {
            let value = column.get(row);
            self.columns[index].push(value);
            if let Value::Blob(bytes) = value {
                self.column_bytes[index] += bytes.len();
            }
        }
        table.largest_row_bytes = table.largest_row_bytes.max(values.len());
        table.entries.insert(KeyHash::of(&key), &key, &values);
        None
    }

    pub fn finish(mut self) -> LookupTable {
        for mut column in self.columns {
            column.push_null();
            self.table.columns.push(column.finish().with_dictionary());
        }
        self.table
    }
}

impl LookupTable {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// A hash of the table's contents that does not depend on the order of its rows.
    pub fn digest(&self) -> u64 {
        let of_entry = |entry: usize| KeyHash::of(&[self.entries.key(entry), self.entries.value(entry)].concat()).0;
        (0..self.len()).map(of_entry).fold(0, u64::wrapping_add)
    }

    /// Appends a row's key to `key`. Returns `None`, possibly after appending part of it, if a column is null.
    #[inline]
    pub(super) fn encode_key<'a>(
        &self,
        columns: impl Iterator<Item = &'a Column>,
        row: usize,
        key: &mut Vec<u8>,
    ) -> Option<()> {
        for column in columns {
            let value = match column.get(row) {
                Value::Null => return None,
                Value::Blob(text) if self.ignore_leading_zeros => Value::Blob(strip_leading_zeros(text)),
                value => value,
            };
            row::encode(value, key);
        }
        Some(())
    }

    fn display_key(&self, mut key: &[u8]) -> String {
        let parts = self.key.0.iter().filter_map(|field| json::plain(row::decode(&mut key)?, field.ty));
        parts.collect::<Vec<_>>().join(", ")
    }

    /// Explains why a key has no match, by comparing it with the keys that the table has.
    pub(super) fn explain_miss(&self, key: &[u8]) -> String {
        let missed = self.display_key(key);
        let known: Vec<_> =
            (0..self.len().min(100_000)).map(|entry| self.display_key(self.entries.key(entry))).collect();
        if let Some(near) = known.iter().find(|known| known.trim_start_matches('0') == missed.trim_start_matches('0')) {
            return format!("it lacks `{missed}` but has `{near}`: set `ignore_leading_zeros: true`");
        }
        match nearest(&missed, known.iter().map(String::as_str)).or(known.first().map(String::as_str)) {
            Some(near) => format!("it lacks `{missed}`, and its nearest key is `{near}`"),
            None => format!("it lacks `{missed}`, and is empty"),
        }
    }

    /// Emits the `input_rows` of a batch, each extended with the corresponding one of `table_rows`.
    pub(super) fn emit_joined(&self, batch: &Batch, input_rows: &[u32], table_rows: &[u32], cx: &mut StepContext<'_>) {
        // Without the extra null, most columns have no nulls to gather. Finding that out takes a pass over their bits.
        let rows = self.len() + usize::from(table_rows.contains(&(self.len() as u32)));
        let is_small = self.len() <= table_rows.len() * 64;
        let columns: Vec<_> =
            self.columns.iter().map(|column| if is_small { column.head(rows) } else { column.clone() }).collect();
        let mut emit = |run: Range<usize>| {
            let mut joined = batch.gather(&input_rows[run.clone()]);
            for column in &columns {
                joined.columns.push(Arc::new(column.gather(&table_rows[run.clone()])));
            }
            cx.send(joined);
        };
        // In the worst case, every row of the batch matches the table's largest row.
        if table_rows.len() * self.largest_row_bytes <= BATCH_BYTES {
            emit(0..table_rows.len());
            return;
        }
        let added_bytes =
            |index: usize| self.columns.iter().map(|column| column.row_bytes(table_rows[index] as usize)).sum();
        for run in BatchLimits::BY_BYTES.runs(table_rows.len(), added_bytes) {
            emit(run);
        }
    }
}

/// Strips leading zeros, but never the last byte, so that `000` becomes `0`.
#[inline]
fn strip_leading_zeros(mut text: &[u8]) -> &[u8] {
    while let [b'0', rest @ ..] = text
        && !rest.is_empty()
    {
        text = rest;
    }
    text
}

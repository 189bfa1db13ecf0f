//! Joins rows to a table that is held in memory.

mod matcher;
mod table;

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, RwLock, Weak};

use streamhost_common::sync;
use streamhost_common::text::count;
use streamhost_data::{Batch, Column, RowKind};
use streamhost_plugin::Pause;

use self::matcher::{Match, Matcher};
pub use self::table::{DuplicateKey, LookupTable, LookupTableBuilder};
use crate::{EarlyScope, Step, StepContext};

/// Fewer rows than this say little about whether a join works.
const MIN_ROWS_FOR_WARNING: u64 = 20;

#[derive(Clone)]
pub struct LookupSpec {
    /// The step's name, for warnings.
    pub step: String,
    /// The input columns that are matched against the table's key.
    pub on: Vec<usize>,
    /// Whether rows with no match are dropped (an inner join), or get nulls (a left join).
    pub inner: bool,
    /// The table, which is replaced when it is loaded again.
    pub table: Arc<RwLock<Arc<LookupTable>>>,
    /// Why the table could not be loaded again, for the status.
    pub last_error: Arc<Mutex<Option<String>>>,
}

/// A lookup step on one worker.
pub struct Lookup {
    spec: LookupSpec,
    matcher: Matcher,
    /// The number of final rows, with no null in their key, that have been looked up.
    lookups: u64,
    /// How many of those lookups found no match.
    misses: u64,
    table_at_last_trigger: Weak<LookupTable>,
}

impl Lookup {
    pub fn new(spec: LookupSpec) -> Self {
        Self { spec, matcher: Matcher::default(), lookups: 0, misses: 0, table_at_last_trigger: Weak::new() }
    }

    /// Warns, once for each table, if most lookups have found no match. The key of `missed_row` is the example.
    fn warn_if_mostly_missing(&self, index: &LookupTable, key_columns: &[&Column], missed_row: usize) {
        let mostly_missed = self.lookups >= MIN_ROWS_FOR_WARNING && self.misses * 2 > self.lookups;
        if !mostly_missed {
            return;
        }
        let already_warned = index.warned.swap(true, Ordering::Relaxed);
        if !already_warned {
            let mut missed_key = Vec::new();
            index.encode_key(key_columns.iter().copied(), missed_row, &mut missed_key);
            let step = &self.spec.step;
            let missed = count(self.misses);
            let looked = count(self.lookups);
            tracing::warn!(
                "step `{step}` found no match for {missed} of {looked} rows in its table: {}",
                index.explain_miss(&missed_key)
            );
        }
    }
}

impl Step for Lookup {
    fn process(&mut self, _input: usize, batch: Batch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let index = sync::read(&self.spec.table).clone();
        let key_columns: Vec<_> = self.spec.on.iter().map(|&column| &*batch.columns[column]).collect();
        let matches = self.matcher.match_rows(&index, &key_columns, batch.len());
        let rows_with = |outcome: Match| matches.iter().map(|found| u32::from(*found == outcome)).sum::<u32>();
        let misses = rows_with(Match::NONE);
        let null_keys = rows_with(Match::NULL_KEY);
        if batch.kind == RowKind::Final {
            self.lookups += matches.len() as u64 - u64::from(null_keys);
            self.misses += u64::from(misses);
            if misses > 0
                && let Some(row) = matches.iter().rposition(|found| *found == Match::NONE)
            {
                self.warn_if_mostly_missing(&index, &key_columns, row);
            }
        }
        let null_row = index.len() as u32;
        let mut input_rows = Vec::from_iter(0..batch.len() as u32);
        let mut table_rows: Vec<_> = matches.iter().map(|found| found.table_row().unwrap_or(null_row)).collect();
        // A deletion may lack the columns of `on`, and must still reach the join that it is for.
        if self.spec.inner && batch.kind != RowKind::Deletion && misses + null_keys > 0 {
            drop_unmatched(&mut input_rows, &mut table_rows, null_row);
        }
        index.emit_joined(&batch, &input_rows, &table_rows, cx);
        Ok(())
    }

    /// A reloaded table may change any early result.
    fn begin_trigger(&mut self) -> EarlyScope {
        let table = Arc::downgrade(&sync::read(&self.spec.table));
        let is_unchanged = table.ptr_eq(&self.table_at_last_trigger);
        self.table_at_last_trigger = table;
        if is_unchanged { EarlyScope::Changed } else { EarlyScope::All }
    }
}

/// Removes the items of both lists at which `table_rows` has `null_row`. No branch depends on whether a row matches.
fn drop_unmatched(input_rows: &mut Vec<u32>, table_rows: &mut Vec<u32>, null_row: u32) {
    let mut kept = 0;
    for row in 0..table_rows.len() {
        let table_row = table_rows[row];
        input_rows[kept] = row as u32;
        table_rows[kept] = table_row;
        kept += usize::from(table_row != null_row);
    }
    input_rows.truncate(kept);
    table_rows.truncate(kept);
}

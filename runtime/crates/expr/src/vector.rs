//! The value of an expression for each row of a batch.

use std::sync::Arc;

use arrow_array::{Array, Datum};
use streamhost_data::{Column, ColumnBuilder, Type, Value};

/// A row for which an expression has no value, because of an overflow or a failed cast.
#[derive(Clone, Debug, PartialEq)]
pub struct RowFailure {
    pub row: usize,
    pub reason: String,
}

#[derive(Clone, Debug)]
pub struct Vector {
    pub column: Arc<Column>,
    /// Whether the column has one row that stands for all.
    pub(crate) is_constant: bool,
    /// In order of row. The column is null in these rows.
    pub failures: Vec<RowFailure>,
}

impl From<Arc<Column>> for Vector {
    fn from(column: Arc<Column>) -> Self {
        Self { column, is_constant: false, failures: Vec::new() }
    }
}

impl From<Column> for Vector {
    fn from(column: Column) -> Self {
        Arc::new(column).into()
    }
}

impl Vector {
    pub(crate) fn constant(value: Value<'_>, ty: Type) -> Self {
        let mut column = ColumnBuilder::new(ty);
        column.push(value);
        Self { is_constant: true, ..column.finish().into() }
    }

    #[inline(always)]
    pub(crate) fn value(&self, row: usize) -> Value<'_> {
        self.column.get(if self.is_constant { 0 } else { row })
    }

    #[inline]
    pub(crate) fn failure(&self, row: usize) -> Option<&RowFailure> {
        self.failures.binary_search_by_key(&row, |failure| failure.row).ok().map(|index| &self.failures[index])
    }

    /// The given rows, which must be in ascending order.
    pub fn gather(&self, rows: &[u32]) -> Self {
        let moved = |failure: &RowFailure| {
            Some(RowFailure { row: rows.binary_search(&(failure.row as u32)).ok()?, reason: failure.reason.clone() })
        };
        Self { failures: self.failures.iter().filter_map(moved).collect(), ..self.column.gather(rows).into() }
    }

    /// Adds the failures of the vectors that this one was computed from. They are the cause, so they win over its own.
    pub(crate) fn inheriting_failures(self, arguments: &[Self]) -> Self {
        if arguments.iter().all(|argument| argument.failures.is_empty()) {
            return self;
        }
        let mut failures: Vec<_> =
            arguments.iter().flat_map(|argument| argument.failures.clone()).chain(self.failures).collect();
        failures.sort_by_key(|failure| failure.row);
        failures.dedup_by_key(|failure| failure.row);
        let column = self.column.with_nulls_at(failures.iter().map(|failure| failure.row));
        Self { failures, ..column.into() }
    }

    pub(crate) fn array(&self) -> &dyn Array {
        self.column.as_array()
    }
}

impl Datum for Vector {
    fn get(&self) -> (&dyn Array, bool) {
        (self.array(), self.is_constant)
    }
}

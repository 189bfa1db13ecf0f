//! An order of rows, written as the list after SQL's `order by`.

use std::fmt;

use jiff::tz::TimeZone;
use streamhost_data::sort_key::{self, Direction};
use streamhost_data::{Batch, Packed, Schema};

use crate::parse::{SortTerm, parse_order};
use crate::{Budget, ColumnValues, Columns, Expr, ExprError, OverBudget, RowFailure, bind};

/// How much text the terms may make for one batch.
const BUDGET_BYTES: usize = 256 << 20;

/// Its `Display` text is the same however the order was written. State is tied to that text, so it must not change.
pub struct SortOrder {
    terms: Vec<BoundTerm>,
}

struct BoundTerm {
    written: SortTerm,
    expression: Expr,
}

/// For each row of a batch, bytes that sort as the row does.
pub struct SortKeys {
    pub keys: Packed,
    /// The rows for which a term could not be computed. A row may be here once for each term.
    pub failures: Vec<RowFailure>,
}

impl SortOrder {
    pub fn new(text: &str, input: &Schema, zone: &TimeZone) -> Result<Self, ExprError> {
        let mut columns = Columns::new(input);
        let mut terms = Vec::new();
        for written in parse_order(text)? {
            let expression = bind(&written.syntax, &mut columns, zone)?;
            expression.column_type()?;
            if expression.as_constant().is_some() {
                let message = "this is the same for every row; name a column, in double quotes if it has spaces";
                return Err(ExprError::new(&written.syntax.span, message));
            }
            terms.push(BoundTerm { written, expression });
        }
        Ok(Self { terms })
    }

    pub fn keys(&self, batch: &Batch) -> Result<SortKeys, OverBudget> {
        let budget = Budget::new(BUDGET_BYTES);
        let values = ColumnValues::new(batch.clone());
        let mut columns = Vec::new();
        let mut failures = Vec::new();
        for BoundTerm { expression, .. } in &self.terms {
            let vector = expression.evaluate(batch.len(), &|index| values.get(index), &budget)?;
            budget.spend(vector.column.blob_bytes())?;
            failures.extend(vector.failures);
            columns.push(vector.column);
        }
        let mut keys = Packed::with_capacity(batch.len(), batch.len() * columns.len() * (1 + size_of::<i64>()));
        for row in 0..batch.len() {
            for (column, term) in columns.iter().zip(&self.terms) {
                sort_key::encode(column.get(row), term.written.direction, &mut keys.data);
            }
            keys.end_item();
        }
        Ok(SortKeys { keys, failures })
    }
}

impl fmt::Display for SortOrder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |term: &BoundTerm| {
            let Direction { descending, nulls_first } = term.written.direction;
            let direction = if descending { " desc" } else { "" };
            let nulls = if nulls_first { " nulls first" } else { "" };
            format!("{}{direction}{nulls}", term.written.syntax)
        };
        f.write_str(&Vec::from_iter(self.terms.iter().map(describe)).join(", "))
    }
}

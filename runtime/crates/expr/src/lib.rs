//! SQL expressions, in DuckDB's spelling, evaluated a column at a time.
//!
//! An expression passes through three forms:
//!
//! 1. Text, which `sqlparser` parses.
//! 2. [`Syntax`]: a small tree, in which every operator and keyword is a call by name.
//! 3. [`Expr`]: the same tree with types, casts and a kernel for each call. [`bind`] makes it from a [`Scope`].
//!
//! Evaluation gives a [`Vector`]. A row that overflows or cannot be cast does not fail its batch. Its failure travels with
//! the vector, and is dropped where the value is not used, as in the branch of a `case` that the row does not take.

mod bind;
mod call;
mod cast;
mod columns;
mod dialect;
mod error;
mod expression;
mod functions;
mod interval;
mod lower;
mod order;
mod parse;
mod rows;
mod syntax;
#[cfg(test)]
mod tests;
mod types;
mod vector;

pub use bind::{Input, Scope, bind};
pub use columns::{ColumnValues, Columns};
pub use error::ExprError;
pub use expression::{Budget, Expr, OverBudget};
pub use functions::{AGGREGATES, function_names};
pub use order::{SortKeys, SortOrder};
pub use parse::parse;
pub use syntax::{FunctionCall, Literal, Syntax, SyntaxKind};
pub use vector::{RowFailure, Vector};

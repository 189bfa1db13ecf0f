//! The functions, operators and keywords, in a file for each family.
//!
//! To add one, list it in its family's table, in `docs/expressions.md`, and in the test that compares with DuckDB.

mod arithmetic;
mod calendar;
mod comparison;
mod json;
mod logic;
mod numbers;
mod patterns;
mod text;
mod time;

use crate::call::{Bound, Call};

pub(crate) use time::start_of_day;

/// The names that [`crate::Scope::aggregate`] is asked for.
pub const AGGREGATES: [&str; 23] = [
    "count",
    "count_if",
    "sum",
    "avg",
    "mean",
    "min",
    "max",
    "bool_and",
    "bool_or",
    "stddev",
    "stddev_samp",
    "stddev_pop",
    "variance",
    "var_samp",
    "var_pop",
    "arg_min",
    "arg_max",
    "min_by",
    "max_by",
    "first",
    "last",
    "approx_count_distinct",
    "approx_quantile",
];

pub(crate) struct Function {
    names: &'static [&'static str],
    /// What its arguments must be, for messages.
    pub usage: &'static str,
    pub bind: fn(Call<'_>) -> Bound,
}

const fn function(names: &'static [&'static str], usage: &'static str, bind: fn(Call<'_>) -> Bound) -> Function {
    Function { names, usage, bind }
}

/// What is written with a symbol or with keywords, and so is not called by name.
const OPERATORS: [&[Function]; 5] =
    [arithmetic::OPERATORS, comparison::OPERATORS, logic::OPERATORS, patterns::OPERATORS, text::OPERATORS];

const FUNCTIONS: [&[Function]; 7] = [
    comparison::FUNCTIONS,
    json::FUNCTIONS,
    logic::FUNCTIONS,
    numbers::FUNCTIONS,
    patterns::FUNCTIONS,
    text::FUNCTIONS,
    time::FUNCTIONS,
];

pub(crate) fn find(name: &str) -> Option<&'static Function> {
    OPERATORS.into_iter().chain(FUNCTIONS).flatten().find(|function| function.names.contains(&name))
}

/// The name of every function that is not an aggregate.
pub fn function_names<'a>() -> impl Iterator<Item = &'a str> {
    FUNCTIONS.into_iter().flatten().flat_map(|function| function.names).copied()
}

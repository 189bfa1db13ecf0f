//! Three-valued logic, tests for null, and the choices between values.

use std::iter::once;

use arrow_arith::boolean::{and_kleene, is_null, not, or_kleene};
use arrow_array::BooleanArray;
use streamhost_data::{Column, Value};

use super::comparison::make_comparable;
use super::{Function, function};
use crate::Vector;
use crate::call::{Bound, Call};
use crate::rows::{Outcome, Row};
use crate::types::BOOLEAN;

pub const OPERATORS: &[Function] = &[
    function(&["and"], "two booleans", |call| connective(call, and_kleene, false)),
    function(&["or"], "two booleans", |call| connective(call, or_kleene, true)),
    function(&["not"], "a boolean", |call| {
        let shortcut = |operands: &[Vector]| not(booleans(&operands[0])?).ok().map(Column::Booleans);
        call.taking(&[BOOLEAN])?.with_shortcut(BOOLEAN, shortcut, |row| (row.value(0) == Value::Boolean(false)).into())
    }),
    function(&["is null"], "a value", |call| {
        let shortcut = |operands: &[Vector]| is_null(operands[0].array()).ok().map(Column::Booleans);
        call.with_arity(1..=1)?
            .taking_nulls()
            .with_shortcut(BOOLEAN, shortcut, |row| (row.value(0) == Value::Null).into())
    }),
    function(&["is true"], "a boolean", |call| is_exactly(call, true)),
    function(&["is false"], "a boolean", |call| is_exactly(call, false)),
    function(&["case"], "conditions and results", case),
    function(&["case of"], "a value, and values and results", case_of),
];

pub const FUNCTIONS: &[Function] = &[
    function(&["if"], "(boolean, value, value)", |call| case(call.with_arity(3..=3)?)),
    function(&["coalesce"], "values of one type", coalesce),
    function(&["ifnull"], "two values of one type", |call| coalesce(call.with_arity(2..=2)?)),
    function(&["nullif"], "two values of one type", nullif),
    function(&["try"], "a value", |call| {
        let call = call.with_arity(1..=1)?.lazily();
        let ty = call.arguments[0].ty;
        call.by_column(ty, |arguments| Ok(arguments.vectors[0].column.clone().into()))
    }),
];

/// The array of a vector of booleans that is not constant.
fn booleans(vector: &Vector) -> Option<&BooleanArray> {
    if let (Column::Booleans(array), false) = (&*vector.column, vector.is_constant) { Some(array) } else { None }
}

/// `and` or `or`. If either operand is `decisive`, that is the result, even if the other is null or has failed.
fn connective<E: 'static>(
    call: Call<'_>,
    kernel: fn(&BooleanArray, &BooleanArray) -> Result<BooleanArray, E>,
    decisive: bool,
) -> Bound {
    let shortcut = move |operands: &[Vector]| {
        let has_failures = operands.iter().any(|operand| !operand.failures.is_empty());
        kernel(booleans(&operands[0]).filter(|_| !has_failures)?, booleans(&operands[1])?).ok().map(Column::Booleans)
    };
    call.taking(&[BOOLEAN, BOOLEAN])?.lazily().with_shortcut(BOOLEAN, shortcut, move |row| {
        match (row.checked(0), row.checked(1)) {
            (Ok(Value::Boolean(operand)), _) | (_, Ok(Value::Boolean(operand))) if operand == decisive => {
                decisive.into()
            }
            (Err(reason), _) | (_, Err(reason)) => Outcome::Failed(reason.into()),
            (Ok(Value::Null), _) | (_, Ok(Value::Null)) => Outcome::NULL,
            _ => (!decisive).into(),
        }
    })
}

fn is_exactly(call: Call<'_>, wanted: bool) -> Bound {
    call.taking(&[BOOLEAN])?.taking_nulls().by_row(BOOLEAN, move |row| (row.value(0) == Value::Boolean(wanted)).into())
}

/// The positions of a `case`'s arguments from `first` on: each test, followed by its result, and then perhaps `else`.
#[derive(Clone, Copy)]
struct Branches {
    first: usize,
    arity: usize,
}

impl Branches {
    fn tests(self) -> impl Iterator<Item = usize> + Clone {
        (self.first..self.arity - 1).step_by(2)
    }

    fn otherwise(self) -> Option<usize> {
        ((self.arity - self.first) % 2 == 1).then_some(self.arity - 1)
    }

    fn results(self) -> impl Iterator<Item = usize> + Clone {
        self.tests().map(|test| test + 1).chain(self.otherwise())
    }

    /// The result of the first branch whose test has the value `wanted`. A null equals nothing.
    #[inline]
    fn choose<'a>(self, row: Row<'a>, wanted: Value<'_>) -> Result<Value<'a>, &'a str> {
        for test in self.tests() {
            if row.checked(test)? == wanted && wanted != Value::Null {
                return row.checked(test + 1);
            }
        }
        self.otherwise().map_or(Ok(Value::Null), |position| row.checked(position))
    }
}

fn case(call: Call<'_>) -> Bound {
    let mut call = call.with_arity(2..)?;
    let branches = Branches { first: 0, arity: call.arguments.len() };
    for test in branches.tests() {
        call.convert(test, BOOLEAN)?;
    }
    let ty = call.unify(branches.results())?;
    call.lazily().by_row(ty, move |row| branches.choose(row, Value::Boolean(true)).into())
}

fn case_of(call: Call<'_>) -> Bound {
    let mut call = call.with_arity(3..)?;
    let branches = Branches { first: 1, arity: call.arguments.len() };
    make_comparable(&mut call, once(0).chain(branches.tests()))?;
    let ty = call.unify(branches.results())?;
    call.lazily().by_row(ty, move |row| row.checked(0).and_then(|operand| branches.choose(row, operand)).into())
}

fn coalesce(call: Call<'_>) -> Bound {
    let mut call = call.with_arity(1..)?;
    let ty = call.unify(0..call.arguments.len())?;
    call.lazily().by_row(ty, |row| {
        (0..row.arity()).map(|position| row.checked(position)).find(|value| *value != Ok(Value::Null)).into()
    })
}

fn nullif(call: Call<'_>) -> Bound {
    let mut call = call.with_arity(2..=2)?;
    let ty = call.unify(0..2)?;
    call.taking_nulls().by_row(ty, |row| (row.value(0) != row.value(1)).then(|| row.value(0)).into())
}

//! Comparisons of values that have a type in common.

use std::cmp::Ordering;
use std::ops::RangeBounds;

use arrow_arith::boolean::and_kleene;
use arrow_array::types::Float64Type;
use arrow_array::{BooleanArray, Datum};
use arrow_ord::cmp;
use streamhost_data::{Column, Value};

use super::{Function, function};
use crate::call::{Bound, Call};
use crate::expression::Strictness;
use crate::rows::{Outcome, compare};
use crate::types::{BOOLEAN, INTERVAL, SqlType};
use crate::{Expr, ExprError, Vector};

const TWO_VALUES: &str = "two values of one type";

pub const OPERATORS: &[Function] = &[
    function(&["="], TWO_VALUES, |call| comparison(call, cmp::eq, Ordering::is_eq)),
    function(&["<>"], TWO_VALUES, |call| comparison(call, cmp::neq, Ordering::is_ne)),
    function(&["<"], TWO_VALUES, |call| comparison(call, cmp::lt, Ordering::is_lt)),
    function(&["<="], TWO_VALUES, |call| comparison(call, cmp::lt_eq, Ordering::is_le)),
    function(&[">"], TWO_VALUES, |call| comparison(call, cmp::gt, Ordering::is_gt)),
    function(&[">="], TWO_VALUES, |call| comparison(call, cmp::gt_eq, Ordering::is_ge)),
    function(&["is distinct from"], TWO_VALUES, is_distinct_from),
    function(&["between"], "three values of one type", between),
    function(&["in"], "a value and a list of its type", is_in),
];

pub const FUNCTIONS: &[Function] = &[
    function(&["greatest"], "values of one type", |call| extreme(call, Ordering::Greater)),
    function(&["least"], "values of one type", |call| extreme(call, Ordering::Less)),
];

type ArrowComparison<E> = fn(&dyn Datum, &dyn Datum) -> Result<BooleanArray, E>;

/// Converts the arguments at these positions so that they can be compared with each other.
pub fn make_comparable(call: &mut Call<'_>, positions: impl Iterator<Item = usize> + Clone) -> Result<(), ExprError> {
    if call.unify(positions.clone())? != INTERVAL {
        return Ok(());
    }
    for position in positions {
        call.replace(position, |interval, zone| {
            let span = interval.span.clone();
            let length =
                Call { name: "", usage: "", arguments: vec![interval], span, zone, strictness: Strictness::Strict };
            length.by_row(SqlType::decimal(0), |row| Value::Decimal(row.interval(0).nominal_micros()).into())
        })?;
    }
    Ok(())
}

fn comparable(call: Call<'_>, arity: impl RangeBounds<usize>) -> Result<Call<'_>, ExprError> {
    let mut call = call.with_arity(arity)?;
    let positions = 0..call.arguments.len();
    make_comparable(&mut call, positions)?;
    Ok(call)
}

/// Arrow orders -0 before 0, so floats lose the sign of their zeros first.
fn compare_with_arrow<E>(kernel: ArrowComparison<E>, left: &Vector, right: &Vector) -> Option<BooleanArray> {
    let unsigned_zeros = |vector: &Vector| match &*vector.column {
        Column::Floats(floats) => {
            let column = Column::Floats(floats.unary::<_, Float64Type>(|float| float + 0.0));
            Vector { is_constant: vector.is_constant, ..column.into() }
        }
        _ => vector.clone(),
    };
    kernel(&unsigned_zeros(left), &unsigned_zeros(right)).ok()
}

fn comparison<E: 'static>(call: Call<'_>, kernel: ArrowComparison<E>, holds: fn(Ordering) -> bool) -> Bound {
    comparable(call, 2..=2)?.with_shortcut(
        BOOLEAN,
        move |operands| compare_with_arrow(kernel, &operands[0], &operands[1]).map(Column::Booleans),
        move |row| holds(compare(row.value(0), row.value(1))).into(),
    )
}

fn is_distinct_from(call: Call<'_>) -> Bound {
    comparable(call, 2..=2)?.taking_nulls().by_row(BOOLEAN, |row| (row.value(0) != row.value(1)).into())
}

fn between(call: Call<'_>) -> Bound {
    let shortcut = |operands: &[Vector]| {
        let above_low = compare_with_arrow(cmp::gt_eq, &operands[0], &operands[1])?;
        let below_high = compare_with_arrow(cmp::lt_eq, &operands[0], &operands[2])?;
        and_kleene(&above_low, &below_high).ok().map(Column::Booleans)
    };
    comparable(call, 3..=3)?.taking_nulls().with_shortcut(BOOLEAN, shortcut, |row| {
        let is_ordered = |low: usize, high: usize| {
            let [low, high] = [low, high].map(|position| row.value(position));
            (low != Value::Null && high != Value::Null).then(|| compare(low, high).is_le())
        };
        match (is_ordered(1, 0), is_ordered(0, 2)) {
            (Some(false), _) | (_, Some(false)) => false.into(),
            (above_low, below_high) => above_low.and(below_high).into(),
        }
    })
}

/// A value that equals no item gives null if any item is null.
fn is_in(call: Call<'_>) -> Bound {
    let mut call = comparable(call, 2..)?;
    let is_plain = |item: &Expr| item.as_constant().is_some_and(|value| value != Value::Null);
    if !call.arguments[1..].iter().all(is_plain) {
        return call.taking_nulls().by_row(BOOLEAN, |row| {
            let mut items = (1..row.arity()).map(|position| row.value(position));
            match row.value(0) {
                Value::Null => Outcome::NULL,
                value if items.clone().any(|item| item == value) => true.into(),
                _ => items.all(|item| item != Value::Null).then_some(false).into(),
            }
        });
    }
    let mut items = call.arguments.split_off(1);
    items.sort_by(|one, other| compare(constant(one), constant(other)));
    call.by_row(BOOLEAN, move |row| items.binary_search_by(|item| compare(constant(item), row.value(0))).is_ok().into())
}

fn constant(item: &Expr) -> Value<'_> {
    item.as_constant().unwrap_or(Value::Null)
}

/// Nulls are ignored.
fn extreme(call: Call<'_>, wanted: Ordering) -> Bound {
    let mut call = call.with_arity(1..)?;
    let ty = call.unify(0..call.arguments.len())?;
    call.taking_nulls().by_row(ty, move |row| {
        let order = |one: usize, other: usize| match ty {
            INTERVAL => row.interval(one).nominal_micros().cmp(&row.interval(other).nominal_micros()),
            _ => compare(row.value(one), row.value(other)),
        };
        let present = (0..row.arity()).filter(|position| row.value(*position) != Value::Null);
        present
            .reduce(|best, next| if order(next, best) == wanted { next } else { best })
            .map(|best| row.value(best))
            .into()
    })
}

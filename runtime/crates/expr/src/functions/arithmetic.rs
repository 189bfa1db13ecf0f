//! The arithmetic operators, on numbers, times and intervals.

use arrow_arith::numeric;
use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_array::{ArrayRef, Datum};
use streamhost_data::decimal::MAX_DIGITS;
use streamhost_data::{Column, Value};

use super::{Function, function};
use crate::call::{Bound, Call};
use crate::interval::Interval;
use crate::rows::Outcome;
use crate::types::{FLOAT, INTEGER, INTERVAL, SqlType, TEXT, TIME};
use crate::{ExprError, Vector};

pub const OPERATORS: &[Function] = &[
    function(&["+"], "two numbers, or a time and an interval", add),
    function(&["-"], "two numbers, two times, or a time and an interval", subtract),
    function(&["*"], "two numbers, or an interval and an integer", multiply),
    function(&["/"], "two numbers", divide),
    function(&["//"], "two numbers", divide_integers),
    function(&["%"], "two numbers", remainder),
    function(&["negate"], "a number or an interval", negate),
];

/// Converts both operands to one type of number, and returns it.
fn unify_numbers(call: &mut Call<'_>) -> Result<SqlType, ExprError> {
    let [left, right] = call.types()[..] else { return Err(call.mismatch()) };
    match left.common(right) {
        Some(SqlType::Null) => {
            call.convert(0, INTEGER)?;
            call.unify(0..2)
        }
        Some(common) if common.is_number() => call.unify(0..2),
        _ => Err(call.mismatch()),
    }
}

/// Adapts one of Arrow's kernels. It gives no column if any row overflows.
fn arrow<E>(kernel: fn(&dyn Datum, &dyn Datum) -> Result<ArrayRef, E>) -> impl Fn(&[Vector]) -> Option<Column> {
    move |operands| {
        let result = kernel(&operands[0], &operands[1]).ok()?;
        if let Some(integers) = result.as_primitive_opt::<Int64Type>() {
            return Some(Column::Integers(integers.clone()));
        }
        let floats = result.as_primitive_opt::<Float64Type>()?;
        floats.values().iter().all(|float| float.is_finite()).then(|| Column::Floats(floats.clone()))
    }
}

fn add(mut call: Call<'_>) -> Bound {
    match call.types()[..] {
        [INTERVAL, TIME] => {
            call.arguments.reverse();
            shift(call, 1)
        }
        [TIME | INTERVAL, INTERVAL | SqlType::Null] => shift(call, 1),
        _ => match unify_numbers(&mut call)? {
            INTEGER => call.with_shortcut(INTEGER, arrow(numeric::add), |row| {
                Outcome::integer(row.integer(0).checked_add(row.integer(1)))
            }),
            FLOAT => call.with_shortcut(FLOAT, arrow(numeric::add), |row| (row.float(0) + row.float(1)).into()),
            decimal => call.by_row(decimal, |row| Outcome::decimal(row.exact(0).checked_add(row.exact(1)))),
        },
    }
}

fn subtract(mut call: Call<'_>) -> Bound {
    match call.types()[..] {
        [TIME, TIME | TEXT] | [TEXT, TIME] => call.taking(&[TIME, TIME])?.by_row(INTERVAL, |row| {
            Outcome::interval(row.integer(0).checked_sub(row.integer(1)).map(Interval::of_micros))
        }),
        [TIME | INTERVAL, INTERVAL | SqlType::Null] => shift(call, -1),
        _ => match unify_numbers(&mut call)? {
            INTEGER => call.with_shortcut(INTEGER, arrow(numeric::sub), |row| {
                Outcome::integer(row.integer(0).checked_sub(row.integer(1)))
            }),
            FLOAT => call.with_shortcut(FLOAT, arrow(numeric::sub), |row| (row.float(0) - row.float(1)).into()),
            decimal => call.by_row(decimal, |row| Outcome::decimal(row.exact(0).checked_sub(row.exact(1)))),
        },
    }
}

/// Adds an interval to a time or to another interval, or subtracts it if `sign` is -1.
fn shift(mut call: Call<'_>, sign: i64) -> Bound {
    call.convert(1, INTERVAL)?;
    let zone = call.zone.clone();
    if call.arguments[0].ty == TIME {
        call.by_row(TIME, move |row| {
            Outcome::time(row.interval(1).checked_mul(sign).and_then(|by| by.add_to(row.time(0), &zone)))
        })
    } else {
        call.by_row(INTERVAL, move |row| {
            Outcome::interval(row.interval(1).checked_mul(sign).and_then(|by| by.checked_add(row.interval(0))))
        })
    }
}

fn multiply(mut call: Call<'_>) -> Bound {
    if call.types() == [INTEGER, INTERVAL] {
        call.arguments.reverse();
    }
    match call.types()[..] {
        [INTERVAL, INTEGER] => {
            call.by_row(INTERVAL, |row| Outcome::interval(row.interval(0).checked_mul(row.integer(1))))
        }
        // The scales of decimals add up, so neither operand is converted.
        [left, right]
            if let (Some(left_scale), Some(right_scale)) = (left.scale(), right.scale())
                && [left, right] != [INTEGER; 2] =>
        {
            let scale = left_scale + right_scale;
            if scale > MAX_DIGITS {
                return Err(call
                    .error(format!("the product would have {scale} decimals, and the limit is 38; round an operand")));
            }
            call.by_row(SqlType::decimal(scale), |row| Outcome::decimal(row.exact(0).checked_mul(row.exact(1))))
        }
        _ => match unify_numbers(&mut call)? {
            INTEGER => call.with_shortcut(INTEGER, arrow(numeric::mul), |row| {
                Outcome::integer(row.integer(0).checked_mul(row.integer(1)))
            }),
            FLOAT => call.with_shortcut(FLOAT, arrow(numeric::mul), |row| (row.float(0) * row.float(1)).into()),
            // One operand is the literal `null`.
            decimal => call.by_row(decimal, |_| Outcome::NULL),
        },
    }
}

fn divide(call: Call<'_>) -> Bound {
    if !call.types().iter().all(|ty| ty.converts_to(FLOAT)) {
        return Err(call.mismatch());
    }
    call.taking(&[FLOAT, FLOAT])?.with_shortcut(FLOAT, arrow(numeric::div), |row| {
        (row.float(1) != 0.0).then(|| row.float(0) / row.float(1)).into()
    })
}

/// Rounds toward zero. As in DuckDB, it is plain division unless both operands are integers.
fn divide_integers(call: Call<'_>) -> Bound {
    if !call.types().iter().all(|ty| ty.converts_to(INTEGER)) {
        return divide(call);
    }
    call.taking(&[INTEGER, INTEGER])?.with_shortcut(INTEGER, arrow(numeric::div), |row| match row.integer(1) {
        0 => Outcome::NULL,
        divisor => Outcome::integer(row.integer(0).checked_div(divisor)),
    })
}

pub fn remainder(mut call: Call<'_>) -> Bound {
    match unify_numbers(&mut call)? {
        INTEGER => call.with_shortcut(INTEGER, arrow(numeric::rem), |row| {
            (row.integer(1) != 0).then(|| row.integer(0).wrapping_rem(row.integer(1))).into()
        }),
        FLOAT => call.by_row(FLOAT, |row| (row.float(0) % row.float(1)).into()),
        decimal => call.by_row(decimal, |row| row.exact(0).checked_rem(row.exact(1)).map(Value::Decimal).into()),
    }
}

fn negate(call: Call<'_>) -> Bound {
    match call.types()[..] {
        [INTEGER | SqlType::Null] => call.by_row(INTEGER, |row| Outcome::integer(row.integer(0).checked_neg())),
        [FLOAT] => call.by_row(FLOAT, |row| (-row.float(0)).into()),
        [INTERVAL] => call.by_row(INTERVAL, |row| Outcome::interval(row.interval(0).checked_mul(-1))),
        [decimal] if decimal.is_number() => call.by_row(decimal, |row| Outcome::decimal(row.exact(0).checked_neg())),
        _ => Err(call.mismatch()),
    }
}

//! Functions of numbers.

use streamhost_data::Value;
use streamhost_data::decimal::{MAX_DIGITS, drop_digits, power_of_ten};

use super::arithmetic::remainder;
use super::{Function, function};
use crate::Expr;
use crate::call::{Bound, Call};
use crate::rows::Outcome;
use crate::types::{FLOAT, INTEGER, SqlType};

const NUMBER: &str = "(number)";
const TWO_NUMBERS: &str = "(number, number)";

pub const FUNCTIONS: &[Function] = &[
    function(&["abs"], NUMBER, abs),
    function(&["sign"], NUMBER, |call| {
        call.taking(&[FLOAT])?
            .by_row(INTEGER, |row| (i64::from(row.float(0) > 0.0) - i64::from(row.float(0) < 0.0)).into())
    }),
    function(&["round"], "(number) or (number, integer)", round),
    function(&["floor"], NUMBER, |call| to_whole(call, f64::floor, i128::div_euclid)),
    function(&["ceil", "ceiling"], NUMBER, |call| {
        to_whole(call, f64::ceil, |unscaled, one| -(-unscaled).div_euclid(one))
    }),
    function(&["trunc"], NUMBER, |call| to_whole(call, f64::trunc, |unscaled, one| unscaled / one)),
    function(&["mod"], TWO_NUMBERS, remainder),
    function(&["pow", "power"], TWO_NUMBERS, |call| {
        // A negative power of zero is a division by zero.
        of_two_floats(call, |base, exponent| if base == 0.0 && exponent < 0.0 { f64::NAN } else { base.powf(exponent) })
    }),
    function(&["sqrt"], NUMBER, |call| of_float(call, f64::sqrt)),
    function(&["exp"], NUMBER, |call| of_float(call, f64::exp)),
    function(&["ln"], NUMBER, |call| logarithm(call, f64::ln)),
    function(&["log", "log10"], NUMBER, |call| logarithm(call, f64::log10)),
    function(&["log2"], NUMBER, |call| logarithm(call, f64::log2)),
    function(&["pi"], "()", |call| {
        Ok(Expr::constant(Value::Float(std::f64::consts::PI), FLOAT, call.taking(&[])?.span))
    }),
    function(&["radians"], NUMBER, |call| of_float(call, f64::to_radians)),
    function(&["degrees"], NUMBER, |call| of_float(call, f64::to_degrees)),
    function(&["sin"], NUMBER, |call| of_float(call, f64::sin)),
    function(&["cos"], NUMBER, |call| of_float(call, f64::cos)),
    function(&["tan"], NUMBER, |call| of_float(call, f64::tan)),
    function(&["asin"], NUMBER, |call| of_float(call, f64::asin)),
    function(&["acos"], NUMBER, |call| of_float(call, f64::acos)),
    function(&["atan"], NUMBER, |call| of_float(call, f64::atan)),
    function(&["atan2"], TWO_NUMBERS, |call| of_two_floats(call, f64::atan2)),
];

fn of_float(call: Call<'_>, compute: fn(f64) -> f64) -> Bound {
    call.taking(&[FLOAT])?.by_row(FLOAT, move |row| compute(row.float(0)).into())
}

fn of_two_floats(call: Call<'_>, compute: fn(f64, f64) -> f64) -> Bound {
    call.taking(&[FLOAT, FLOAT])?.by_row(FLOAT, move |row| compute(row.float(0), row.float(1)).into())
}

fn logarithm(call: Call<'_>, compute: fn(f64) -> f64) -> Bound {
    call.taking(&[FLOAT])?.by_row(FLOAT, move |row| (row.float(0) > 0.0).then(|| compute(row.float(0))).into())
}

fn abs(call: Call<'_>) -> Bound {
    match call.types()[..] {
        [INTEGER | SqlType::Null] => call.by_row(INTEGER, |row| Outcome::integer(row.integer(0).checked_abs())),
        [decimal] if decimal.scale().is_some() => {
            call.by_row(decimal, |row| Outcome::decimal(row.exact(0).checked_abs()))
        }
        _ => of_float(call, f64::abs),
    }
}

/// `of_decimal` is given a decimal's unscaled value, and that of 1 at the same scale.
fn to_whole(mut call: Call<'_>, of_float: fn(f64) -> f64, of_decimal: fn(i128, i128) -> i128) -> Bound {
    match call.types()[..] {
        [INTEGER] => Ok(call.arguments.remove(0)),
        [decimal] if let Some(scale) = decimal.scale() => call.by_row(SqlType::decimal(0), move |row| {
            Outcome::decimal(Some(of_decimal(row.exact(0), power_of_ten(scale))))
        }),
        _ => self::of_float(call, of_float),
    }
}

/// Rounds a half away from zero, to a number of decimals that may be negative.
fn round(call: Call<'_>) -> Bound {
    let mut call = call.with_arity(1..=2)?;
    if call.arguments.len() == 1 {
        call.arguments.push(Expr::constant(Value::Integer(0), INTEGER, call.span.clone()));
    }
    call.convert(1, INTEGER)?;
    let ty = call.arguments[0].ty;
    match (ty.scale(), call.arguments[1].as_constant()) {
        (Some(_), _) if ty == INTEGER => call.by_row(INTEGER, |row| {
            Outcome::integer(round_exact(row.exact(0), 0, row.integer(1)).and_then(|rounded| rounded.try_into().ok()))
        }),
        (Some(scale), Some(Value::Integer(decimals))) => {
            let result = SqlType::decimal(decimals.clamp(0, scale.into()) as u8);
            call.by_row(result, move |row| Outcome::decimal(round_exact(row.exact(0), scale, decimals)))
        }
        (Some(_), _) => {
            Err(call.arguments[1].error("a decimal is rounded to the same number of decimals in every row"))
        }
        (None, _) => {
            call.taking(&[FLOAT, INTEGER])?.by_row(FLOAT, |row| round_float(row.float(0), row.integer(1)).into())
        }
    }
}

/// The result has `decimals` as its scale, but no less than 0 and no more than before.
fn round_exact(unscaled: i128, scale: u8, decimals: i64) -> Option<i128> {
    let digits = |count: i64| count.clamp(0, i64::from(MAX_DIGITS) + 1) as u8;
    let dropped = digits(i64::from(scale).saturating_sub(decimals));
    drop_digits(unscaled, dropped).checked_mul(power_of_ten(digits(decimals.saturating_neg())))
}

fn round_float(float: f64, decimals: i64) -> f64 {
    let factor = 10_f64.powf(decimals.unsigned_abs() as f64);
    let rounded = if decimals < 0 { (float / factor).round() * factor } else { (float * factor).round() / factor };
    match rounded {
        _ if rounded.is_finite() => rounded,
        _ if decimals < 0 => 0.0,
        _ => float,
    }
}

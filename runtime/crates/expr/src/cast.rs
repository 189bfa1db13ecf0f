//! Converts between types: where `cast` says so, and where an argument needs another type than it has.

use std::sync::Arc;

use jiff::tz::TimeZone;
use streamhost_common::text::{excerpt, suggest};
use streamhost_data::Value;
use streamhost_data::decimal::{Decimal, DecimalText, MAX_DIGITS, power_of_ten};
use streamhost_formats::{TimeReader, json, number};

use crate::Expr;
use crate::call::{Bound, Call};
use crate::expression::{Arguments, Node, Strictness};
use crate::functions::start_of_day;
use crate::interval::Interval;
use crate::rows::{Outcome, map_rows};
use crate::types::{BOOLEAN, BYTES, FLOAT, INTEGER, INTERVAL, JSON, SqlType, TEXT, TIME};

const TYPE_NAMES: [&str; 10] =
    ["bigint", "double", "decimal", "varchar", "boolean", "timestamp", "date", "interval", "json", "blob"];

/// The type that a cast names.
#[derive(Clone, Copy)]
struct Target {
    ty: SqlType,
    /// The most digits of a decimal.
    precision: u8,
    /// Whether a value that does not convert becomes null, as with `try_cast`.
    is_try: bool,
}

impl Target {
    fn of(ty: SqlType) -> Self {
        Self { ty, precision: MAX_DIGITS, is_try: false }
    }

    fn named(name: &str) -> Result<Self, String> {
        let (base, parameters) = name.trim_end_matches(')').split_once('(').unwrap_or((name, ""));
        Ok(Self::of(match base {
            "bigint" | "integer" | "int" | "int8" | "int4" | "long" | "smallint" | "tinyint" => INTEGER,
            "double" | "double precision" | "float" | "float8" | "real" => FLOAT,
            "varchar" | "text" | "string" | "char" => TEXT,
            "boolean" | "bool" => BOOLEAN,
            "timestamp" | "timestamptz" | "timestamp with time zone" | "datetime" | "date" => TIME,
            "interval" => INTERVAL,
            "json" => JSON,
            "blob" | "bytea" | "bytes" => BYTES,
            "decimal" | "numeric" => {
                return Self::decimal(parameters)
                    .ok_or("expected `decimal(P, S)`, with a scale S of at most P, and P up to 38".into());
            }
            _ => return Err(format!("there is no type `{}`; {}", excerpt(name.as_bytes()), suggest(base, TYPE_NAMES))),
        }))
    }

    fn decimal(parameters: &str) -> Option<Self> {
        let (precision, scale) = match parameters {
            "" => ("18", "3"),
            _ => parameters.split_once(',').unwrap_or((parameters, "0")),
        };
        let precision = precision.trim().parse().ok().filter(|precision| (1..=MAX_DIGITS).contains(precision))?;
        let scale = scale.trim().parse().ok().filter(|scale| *scale <= precision)?;
        Some(Self { precision, ..Self::of(SqlType::decimal(scale)) })
    }

    /// The value of an exact number, given at this type's scale. `None` if it does not fit.
    fn exact(self, unscaled: i128) -> Option<Value<'static>> {
        match self.ty {
            INTEGER => unscaled.try_into().ok().map(Value::Integer),
            _ => (unscaled.unsigned_abs() < power_of_ten(self.precision).unsigned_abs())
                .then_some(Value::Decimal(unscaled)),
        }
    }
}

impl Expr {
    /// Converts to the type that the expression's place calls for, if no `cast` is needed for that.
    pub(crate) fn convert(self, wanted: SqlType, zone: &TimeZone) -> Bound {
        if self.ty == wanted {
            return Ok(self);
        }
        if !self.ty.converts_to(wanted) && !matches!(self.node, Node::TextLiteral(_)) {
            return Err(self.error(format!("expected {wanted} here, found {}", self.ty)));
        }
        cast(self, Target::of(wanted), zone)
    }

    /// Converts a value of any type to text.
    pub(crate) fn into_text(self, zone: &TimeZone) -> Bound {
        if self.ty == TEXT { Ok(self) } else { cast(self, Target::of(TEXT), zone) }
    }
}

pub fn explicit(operand: Expr, target_name: &str, is_try: bool, zone: &TimeZone) -> Bound {
    let target = Target::named(target_name).map_err(|message| operand.error(message))?;
    let result = cast(operand, Target { is_try, ..target }, zone)?;
    if target_name != "date" {
        return Ok(result);
    }
    let span = result.span.clone();
    start_of_day(Call { name: "cast", usage: "", arguments: vec![result], span, zone, strictness: Strictness::Strict })
}

fn cast(operand: Expr, target: Target, zone: &TimeZone) -> Bound {
    let from = operand.ty;
    let to = target.ty;
    let is_literal = matches!(operand.node, Node::TextLiteral(_));
    let has_same_values =
        (from == to && target.precision == MAX_DIGITS) || matches!((from, to), (JSON, TEXT) | (TEXT, BYTES));
    if has_same_values && !is_literal {
        return Ok(Expr { ty: to, ..operand });
    }
    let is_countable = |ty: SqlType| ty.is_number() || ty == BOOLEAN;
    let is_possible = matches!(from, SqlType::Null | TEXT | JSON)
        || (matches!(to, TEXT | JSON) && from != INTERVAL)
        || (is_countable(from) && is_countable(to));
    if !is_possible {
        return Err(operand.error(format!("{from} cannot be cast to {to}")));
    }
    let zone = zone.clone();
    let kernel = move |arguments: &Arguments<'_>| {
        let mut times = TimeReader::new(zone.clone(), None);
        map_rows(arguments, Strictness::Strict, to.physical(), |row| {
            match cast_value(row.value(0), from, target, &mut times) {
                Some(outcome) => outcome,
                None if target.is_try => Outcome::NULL,
                None => {
                    let shown = streamhost_data::json::plain(row.value(0), from.physical()).unwrap_or_default();
                    Outcome::Failed(format!("`{}` cannot be cast to {to}", excerpt(shown.as_bytes())))
                }
            }
        })
    };
    let span = operand.span.clone();
    let result = Expr::call(Arc::new(kernel), Strictness::Strict, vec![operand], to, span);
    // A literal that cannot be cast is a mistake in the expression, and not a failure of some row.
    match result.try_fold().filter(|_| is_literal).and_then(|mut vector| vector.failures.pop()) {
        Some(failure) => Err(result.error(failure.reason)),
        None => Ok(result),
    }
}

/// Returns `None` if the value has no counterpart in the target type.
#[inline]
fn cast_value<'a>(value: Value<'a>, from: SqlType, target: Target, times: &mut TimeReader) -> Option<Outcome<'a>> {
    match (value, from, target.ty) {
        (_, TEXT, TEXT) => Some(value.into()),
        (Value::Blob(b"null"), JSON, _) => Some(Outcome::NULL),
        (Value::Blob(quoted @ [b'"', ..]), JSON, _) => {
            from_text(json::unescape(quoted, &mut Vec::new()), target, times)
        }
        (Value::Blob(text), TEXT | JSON, _) => from_text(text, target, times),
        (Value::Blob(bytes), _, TEXT) => Some(str::from_utf8(bytes).ok()?.into()),
        (Value::Float(float), _, TEXT) => Some(float_text(float).into()),
        (_, _, TEXT) => streamhost_data::json::plain(value, from.physical()).map(Outcome::from),
        (_, _, JSON) => {
            let mut text = Vec::new();
            streamhost_data::json::write(value, from.physical(), &mut text);
            Some(Outcome::Owned(text))
        }
        (Value::Float(float), _, BOOLEAN) => Some((float != 0.0).into()),
        // DuckDB rounds a half to even for an integer, and away from zero for a decimal.
        (Value::Float(float), _, INTEGER) => target.exact(float.round_ties_even() as i128).map(Outcome::from),
        (Value::Float(float), _, to) => {
            target.exact((float * power_of_ten(to.scale()?) as f64).round() as i128).map(Outcome::from)
        }
        (Value::Boolean(boolean), ..) => from_exact(boolean.into(), 0, target),
        (Value::Integer(integer), ..) => from_exact(integer.into(), 0, target),
        (Value::Decimal(unscaled), ..) => from_exact(unscaled, from.scale()?, target),
        (Value::Null | Value::Blob(_), ..) => None,
    }
}

#[inline]
fn from_exact(unscaled: i128, scale: u8, target: Target) -> Option<Outcome<'static>> {
    let decimal = Decimal { unscaled, scale };
    match target.ty {
        FLOAT => Some(decimal.to_float().into()),
        BOOLEAN => Some((unscaled != 0).into()),
        to => target.exact(decimal.unscaled_at(to.scale()?)?).map(Outcome::from),
    }
}

fn from_text(text: &[u8], target: Target, times: &mut TimeReader) -> Option<Outcome<'static>> {
    let trimmed = text.trim_ascii();
    Some(match target.ty {
        BYTES => Outcome::Owned(text.into()),
        FLOAT => number::float(trimmed).ok()?.into(),
        BOOLEAN => number::boolean(trimmed).ok()?.into(),
        TIME => times.text(trimmed).ok()?.into(),
        INTERVAL => Outcome::interval(Some(Interval::parse(str::from_utf8(trimmed).ok()?)?)),
        JSON => {
            json::validate(text).ok()?;
            let mut compact = Vec::new();
            json::compact(text, &mut compact);
            Outcome::Owned(compact)
        }
        to => target.exact(DecimalText::parse(trimmed)?.scaled(to.scale()?.into())?.rounded)?.into(),
    })
}

/// The shortest text that reads back as the same float, with an exponent where DuckDB has one.
fn float_text(float: f64) -> String {
    let shortest = format!("{float:?}");
    match shortest.split_once('e').map(|(digits, exponent)| (digits, exponent.parse::<i32>())) {
        Some((digits, Ok(exponent))) => format!("{digits}e{exponent:+03}"),
        _ => shortest,
    }
}

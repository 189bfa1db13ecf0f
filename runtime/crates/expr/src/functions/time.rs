//! Functions of times and intervals. The calendar is that of the pipeline's time zone.

use streamhost_common::text::{excerpt, suggest};
use streamhost_data::Value;
use streamhost_data::time::{MICROS_PER_MILLISECOND, MICROS_PER_SECOND, Timestamp, strftime};
use streamhost_formats::TimeReader;

use super::calendar::{PARTS, Part, UNITS, Unit, local};
use super::{Function, function};
use crate::ExprError;
use crate::call::{Bound, Call};
use crate::expression::Strictness;
use crate::interval::Interval;
use crate::rows::{Outcome, map_rows};
use crate::types::{FLOAT, INTEGER, INTERVAL, TEXT, TIME};

const OUT_OF_RANGE: &str = "the time is too near the end of the year 9999";
/// DuckDB counts buckets from Monday, 2000-01-03, in UTC.
const BUCKET_ORIGIN: Timestamp = Timestamp::from_secs(946_857_600);

pub const FUNCTIONS: &[Function] = &[
    function(&["date_part"], "(part, time)", date_part),
    function(
        &["year", "quarter", "month", "week", "day", "dayofweek", "isodow", "dayofyear", "hour", "minute", "second"],
        "(time)",
        |call| {
            let part = named(call.name, &PARTS).map_err(|message| call.error(message))?;
            read_part(call.taking(&[TIME])?, part)
        },
    ),
    function(&["dayname"], "(time)", |call| format(call.taking(&[TIME])?, "%A".into())),
    function(&["monthname"], "(time)", |call| format(call.taking(&[TIME])?, "%B".into())),
    function(&["date_trunc"], "(unit, time)", |call| {
        let mut call = call.taking(&[TEXT, TIME])?;
        let unit = take_named(&mut call, &UNITS)?;
        truncate(call, unit)
    }),
    function(&["date_diff", "datediff"], "(unit, time, time)", |call| {
        let mut call = call.taking(&[TEXT, TIME, TIME])?;
        let unit = take_named(&mut call, &UNITS)?;
        let zone = call.zone.clone();
        call.by_row(INTEGER, move |row| in_range(unit.difference(row.time(0), row.time(1), &zone)).into())
    }),
    function(&["time_bucket"], "(interval, time)", time_bucket),
    function(&["epoch"], "(time) or (interval)", epoch),
    function(&["epoch_ms"], "(time) or (integer)", |call| match call.types()[..] {
        [INTEGER] => call.by_row(TIME, |row| {
            Outcome::time(row.integer(0).checked_mul(MICROS_PER_MILLISECOND).map(Timestamp::from_micros))
        }),
        _ => call.taking(&[TIME])?.by_row(INTEGER, |row| {
            let half_away_from_zero = row.integer(0).signum() * MICROS_PER_MILLISECOND / 2;
            ((row.integer(0) + half_away_from_zero) / MICROS_PER_MILLISECOND).into()
        }),
    }),
    function(&["epoch_us"], "(time)", |call| call.taking(&[TIME])?.by_row(INTEGER, |row| row.integer(0).into())),
    function(&["to_timestamp"], "(number)", |call| {
        call.taking(&[FLOAT])?.by_row(TIME, |row| {
            Outcome::time(Some(Timestamp::from_micros(
                (row.float(0) * MICROS_PER_SECOND as f64).round_ties_even() as i64
            )))
        })
    }),
    function(&["strftime"], "(time, pattern)", |call| {
        let call = call.taking(&[TIME, TEXT])?;
        let pattern = pattern_of(&call)?;
        format(call, pattern)
    }),
    function(&["strptime", "try_strptime"], "(text, pattern)", parse),
    function(
        &[
            "to_years",
            "to_quarters",
            "to_months",
            "to_weeks",
            "to_days",
            "to_hours",
            "to_minutes",
            "to_seconds",
            "to_milliseconds",
            "to_microseconds",
        ],
        "(integer)",
        |call| {
            let unit = Interval::unit(call.name.trim_start_matches("to_")).ok_or_else(|| call.mismatch())?;
            call.taking(&[INTEGER])?.by_row(INTERVAL, move |row| Outcome::interval(unit.checked_mul(row.integer(0))))
        },
    ),
];

fn in_range<T>(result: Option<T>) -> Result<T, String> {
    result.ok_or_else(|| OUT_OF_RANGE.into())
}

/// Looks up a unit or a part, which may be named in the plural.
fn named<T: Copy>(name: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices.iter().find(|(known, _)| known.eq_ignore_ascii_case(name.trim_end_matches(['s', 'S'])));
    found.map(|(_, choice)| *choice).ok_or_else(|| {
        let help = suggest(name, choices.iter().map(|(known, _)| *known));
        format!("there is no part of a time `{}`; {help}", excerpt(name.as_bytes()))
    })
}

/// Removes the first argument, and returns the choice that it names.
fn take_named<T: Copy>(call: &mut Call<'_>, choices: &[(&str, T)]) -> Result<T, ExprError> {
    let name = call.constant_text(0, "a part of a time, such as 'hour',")?;
    let argument = call.arguments.remove(0);
    named(&name, choices).map_err(|message| argument.error(message))
}

fn date_part(call: Call<'_>) -> Bound {
    let mut call = call.with_arity(2..=2)?;
    if call.arguments[0].as_constant() == Some(Value::Blob(b"epoch")) {
        call.arguments.remove(0);
        return epoch(call);
    }
    let mut call = call.taking(&[TEXT, TIME])?;
    let part = take_named(&mut call, &PARTS)?;
    read_part(call, part)
}

fn read_part(call: Call<'_>, part: Part) -> Bound {
    let zone = call.zone.clone();
    call.by_row(INTEGER, move |row| in_range(local(row.time(0), &zone).map(part)).into())
}

fn truncate(call: Call<'_>, unit: Unit) -> Bound {
    let zone = call.zone.clone();
    call.by_row(TIME, move |row| Outcome::time(unit.truncate(row.time(0), &zone)))
}

/// What a cast to `date` does to a time.
pub fn start_of_day(call: Call<'_>) -> Bound {
    truncate(call, Unit::Day)
}

fn time_bucket(call: Call<'_>) -> Bound {
    let call = call.taking(&[INTERVAL, TIME])?;
    let width = match call.arguments[0].as_constant() {
        Some(Value::Decimal(packed))
            if let Interval { months: 0, days: 0, micros: micros @ 1.. } = Interval::unpack(packed) =>
        {
            micros
        }
        _ => {
            return Err(
                call.arguments[0].error("expected a constant interval of hours or less; for days use `date_trunc`")
            );
        }
    };
    call.by_row(TIME, move |row| {
        let into_bucket = (row.time(1) - BUCKET_ORIGIN).as_micros().rem_euclid(width);
        Outcome::time(row.integer(1).checked_sub(into_bucket).map(Timestamp::from_micros))
    })
}

fn epoch(call: Call<'_>) -> Bound {
    let seconds = |micros: i128| micros as f64 / MICROS_PER_SECOND as f64;
    match call.types()[..] {
        [INTERVAL] => call.by_row(FLOAT, move |row| seconds(row.interval(0).nominal_micros()).into()),
        _ => call.taking(&[TIME])?.by_row(FLOAT, move |row| seconds(row.exact(0)).into()),
    }
}

/// The second argument, checked as a `strftime` pattern.
fn pattern_of(call: &Call<'_>) -> Result<String, ExprError> {
    let pattern = call.constant_text(1, "a pattern such as '%Y-%m-%d'")?;
    match strftime(&pattern, Timestamp::EPOCH, call.zone) {
        Ok(_) => Ok(pattern),
        Err(cause) => Err(call.arguments[1].error(format!("this pattern is wrong: {cause}"))),
    }
}

fn format(call: Call<'_>, pattern: String) -> Bound {
    let zone = call.zone.clone();
    let resolution_micros = if shows_only_whole_seconds(&pattern) { MICROS_PER_SECOND } else { 1 };
    call.by_column(TEXT, move |arguments| {
        // Neighbouring rows mostly give the same text.
        let mut last_tick = None;
        let mut last_text = None;
        map_rows(arguments, Strictness::Strict, TEXT.physical(), |row| {
            let tick = Some(row.integer(0).div_euclid(resolution_micros));
            if tick != last_tick {
                last_tick = tick;
                last_text = strftime(&pattern, row.time(0), &zone).ok();
            }
            in_range(last_text.clone()).into()
        })
    })
}

/// It may be false for a rare pattern that shows no fraction either.
fn shows_only_whole_seconds(pattern: &str) -> bool {
    let is_coarse = |specifier: char| "YymdejaAbBHIMSpFTZz".contains(specifier);
    pattern.split('%').skip(1).all(|rest| rest.starts_with(is_coarse))
}

fn parse(call: Call<'_>) -> Bound {
    let call = call.taking(&[TEXT, TEXT])?;
    let pattern = pattern_of(&call)?;
    let zone = call.zone.clone();
    let is_try = call.name == "try_strptime";
    call.by_column(TIME, move |arguments| {
        let mut reader = TimeReader::new(zone.clone(), Some(pattern.clone()));
        map_rows(arguments, Strictness::Strict, TIME.physical(), |row| match reader.text(row.bytes(0).trim_ascii()) {
            Ok(micros) => micros.into(),
            Err(_) if is_try => Outcome::NULL,
            Err(expected) => Outcome::Failed(format!("expected {expected}, found `{}`", excerpt(row.bytes(0)))),
        })
    })
}

//! Gives the rows of test-running from another layout of state, with `seen` negated to show which of the two judged.
#![forbid(unsafe_code)]

use serde::{Deserialize, Serialize};
use streamhost_sdk::{OldState, Result, Row, rule};

#[derive(Row)]
struct Number {
    n: i64,
}

#[derive(Row)]
struct Running {
    n: i64,
    total: i64,
    seen: i64,
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    seen: u32,
    total: f64,
}

#[derive(Deserialize)]
struct Settings {
    at_least: Option<i64>,
    panic_on: Option<i64>,
}

#[rule(state_version = 2, migrate = from_old)]
fn running(Number { n }: Number, state: &mut State, settings: &Settings) -> Option<Running> {
    assert!(settings.panic_on != Some(n), "told to panic on {n}");
    *state = State { seen: state.seen + 1, total: state.total + n as f64 };
    let row = Running { n, total: state.total as i64, seen: -i64::from(state.seen) };
    settings.at_least.is_none_or(|least| row.total >= least).then_some(row)
}

fn from_old(old: OldState) -> Result<State> {
    let (total, seen): (i64, i64) = old.decode()?;
    Ok(State { seen: seen.try_into()?, total: total as f64 })
}

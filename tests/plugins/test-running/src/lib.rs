//! Keeps a running total of `n` for each key, and panics where its settings say.

use serde::{Deserialize, Serialize};
use streamhost_sdk::{Row, rule};

#[derive(Row)]
struct Number {
    n: i64,
}

#[derive(Row, Debug, PartialEq)]
struct Running {
    n: i64,
    total: i64,
    seen: i64,
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    total: i64,
    seen: i64,
}

#[derive(Deserialize)]
struct Settings {
    at_least: Option<i64>,
    panic_on: Option<i64>,
}

#[rule]
fn running(Number { n }: Number, state: &mut State, settings: &Settings) -> Option<Running> {
    state.total = state.total.wrapping_add(n);
    state.seen += 1;
    // After the update, so that a host which kept the state of a failed call would show it.
    assert!(settings.panic_on != Some(n), "told to panic on {n}");
    let due = settings.at_least.is_none_or(|least| state.total >= least);
    due.then_some(Running { n, total: state.total, seen: state.seen })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn emits_once_the_total_is_reached() {
        let (mut state, settings) = (State::default(), Settings { at_least: Some(5), panic_on: None });
        assert_eq!(running(Number { n: 2 }, &mut state, &settings), None);
        assert_eq!(running(Number { n: 3 }, &mut state, &settings), Some(Running { n: 3, total: 5, seen: 2 }));
    }
}

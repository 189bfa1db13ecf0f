//! Keeps a total of `n` for each key, and reports a silent key three times before it forgets the key.
//!
//! The model in the engine's simulation mirrors this behaviour, so change the two together.

use serde::{Deserialize, Serialize};
use streamhost_sdk::{KeyContext, Row, Time, rule};

#[derive(Row)]
struct Number {
    n: i64,
}

#[derive(Row)]
struct Event {
    event: &'static str,
    at: Time,
    total: i64,
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    total: i64,
    /// The firings since the key's last row.
    beats: i64,
}

#[derive(Deserialize)]
struct Settings {
    after_seconds: i64,
    panic_on: Option<i64>,
    panic_on_total: Option<i64>,
}

#[rule(on_timer = fired)]
fn seen(
    Number { n }: Number,
    state: &mut State,
    key: &mut KeyContext,
    settings: &Settings,
) -> Result<Option<Event>, &'static str> {
    state.total = state.total.wrapping_add(n);
    state.beats = 0;
    if n % 5 == 0 {
        key.cancel_timer();
    } else {
        set_timer_after_seconds(key, settings.after_seconds * (1 + n % 2));
    }
    // After the updates, so that a host which kept the state or timer of a failed row would show it.
    assert!(settings.panic_on != Some(n), "told to panic on {n}");
    if n == 13 {
        return Err("unlucky");
    }
    Ok((n % 3 == 0).then_some(Event { event: "row", at: key.time(), total: state.total }))
}

fn fired(state: &mut State, key: &mut KeyContext, settings: &Settings) -> Event {
    assert!(settings.panic_on_total != Some(state.total), "told to panic on the total {}", state.total);
    state.beats += 1;
    if state.beats < 3 {
        set_timer_after_seconds(key, settings.after_seconds);
    } else {
        key.clear_state();
    }
    Event { event: if key.is_drain() { "drain" } else { "timeout" }, at: key.time(), total: state.total }
}

/// Unlike a `Duration`, `seconds` may be negative.
fn set_timer_after_seconds(key: &mut KeyContext, seconds: i64) {
    key.set_timer(Time(key.time().0 + seconds * 1_000_000));
}

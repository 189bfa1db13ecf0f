use std::time::Duration;

use serde::Deserialize;
use streamhost_sdk::raw::{Builder, Keys, Plugin, TimedVerdicts, Value};
use streamhost_sdk::{KeyContext, OldState, Result, Row, Time, rule};

use crate::{batch, error, pack, rows, start, unpack};

#[derive(Row)]
struct Number {
    n: i64,
}

#[derive(Row)]
struct Event<'a> {
    name: &'a str,
    total: i64,
}

#[derive(Deserialize)]
struct Settings {
    repeat_micros: i64,
}

const REJECTED: i64 = 13;
const CANCELS: i64 = 0;
const CLEARS: i64 = 7;

/// Adds `n` to the total, and sets the timer `n` microseconds ahead.
#[rule(on_timer = fired, state_version = 2, migrate = from_old)]
fn seen(Number { n }: Number, total: &mut i64, key: &mut KeyContext, _: &Settings) -> Result<Event<'static>> {
    *total += n;
    key.set_timer(Time(key.time().0 + n));
    match n {
        CANCELS => key.cancel_timer(),
        CLEARS | REJECTED => key.clear_state(),
        _ => {}
    }
    if n == REJECTED { Err("unlucky".into()) } else { Ok(Event { name: "row", total: *total }) }
}

/// Counts the total down, and repeats until it is 0.
fn fired(total: &mut i64, key: &mut KeyContext, settings: &Settings) -> Result<Vec<Event<'static>>> {
    assert_eq!(key.timer(), None);
    if *total == 1000 {
        return Err("too much".into());
    }
    *total -= 1;
    if *total > 0 {
        key.set_timer(Time(key.time().0 + settings.repeat_micros));
    } else {
        key.clear_state();
    }
    Ok(vec![Event { name: if key.is_drain() { "drain" } else { "timeout" }, total: *total }])
}

fn from_old(old: OldState) -> Result<i64> {
    Ok(old.decode::<u8>()?.into())
}

const SETTINGS: &str = r#"{"repeat_micros": 10}"#;
const NO_DRAIN: Time = Time(i64::MAX);

/// An input row's group, time and `n`.
type Input = (u32, i64, Option<i64>);
/// A key's state and timer.
type Key = (Option<i64>, Option<i64>);

fn keys(keys: &[Key]) -> Keys {
    let states: Vec<_> = keys.iter().map(|(state, _)| *state).collect();
    Keys { states: pack(&states), timers: keys.iter().map(|(_, timer)| timer.map(Time)).collect() }
}

fn judge(input: &[Input], keys: &Keys, drain_from: Time) -> Result<TimedVerdicts> {
    let (plugin, shape) = start::<GeneratedPlugin>(SETTINGS);
    let mut numbers = Builder::new(&shape.reads, input.len());
    for (_, _, n) in input {
        numbers.push([n.map_or(Value::Null, Value::Integer)]);
    }
    let groups: Vec<_> = input.iter().map(|(group, ..)| *group).collect();
    let times: Vec<_> = input.iter().map(|(_, time, _)| Time(*time)).collect();
    plugin.judge_timed(&numbers.finish(), &times, &groups, keys, drain_from)
}

/// Each output row as `parent: name total`, then ` at time` if a timer made it. Parents count from `first_row`.
fn events(verdicts: &TimedVerdicts, first_row: usize) -> Vec<String> {
    let writes = start::<GeneratedPlugin>(SETTINGS).1.writes;
    let output = rows(&writes, &verdicts.output.rows);
    assert_eq!(verdicts.fired_at.len(), output.len());
    let events = output.iter().zip(&verdicts.output.parents).zip(&verdicts.fired_at);
    let events = events.map(|((row, parent), fired_at)| {
        let [Value::Text(name), Value::Integer(total)] = row[..] else { panic!("{row:?}") };
        let at = fired_at.map(|Time(time)| format!(" at {time}")).unwrap_or_default();
        format!("{}: {name} {total}{at}", first_row + *parent as usize)
    });
    events.collect()
}

fn rejected(verdicts: &TimedVerdicts, first_row: usize) -> Vec<usize> {
    verdicts.output.rejections.iter().map(|rejection| first_row + rejection.row as usize).collect()
}

#[test]
fn a_timer_fires_after_the_rows_of_its_time_and_before_later_rows_of_its_key() {
    let input = [(0, 5, Some(2)), (0, 30, Some(4))];
    let verdicts = judge(&input, &keys(&[(Some(1), Some(5)), (Some(9), Some(1))]), NO_DRAIN).unwrap();
    assert_eq!(
        events(&verdicts, 0),
        ["0: row 3", "1: timeout 2 at 7", "1: timeout 1 at 17", "1: timeout 0 at 27", "1: row 4"]
    );
    assert_eq!(verdicts.keys, keys(&[(Some(4), Some(34)), (Some(9), Some(1))]));
}

#[test]
fn a_rejected_row_changes_nothing_but_the_firings_before_it_stand() {
    let input = [(0, 6, Some(REJECTED)), (1, 6, None), (2, 6, Some(REJECTED)), (3, 6, Some(REJECTED))];
    let before = keys(&[(Some(3), Some(5)), (Some(1), Some(5)), (Some(4), Some(8)), (None, None)]);
    let verdicts = judge(&input, &before, NO_DRAIN).unwrap();
    assert_eq!(events(&verdicts, 0), ["0: timeout 2 at 5", "1: timeout 0 at 5"]);
    assert_eq!(rejected(&verdicts, 0), [0, 1, 2, 3]);
    assert_eq!(verdicts.keys, keys(&[(Some(2), Some(15)), (None, None), (Some(4), Some(8)), (None, None)]));
}

#[test]
fn a_row_can_cancel_the_timer_or_clear_the_state_and_cannot_set_a_timer_in_the_past() {
    let input = [(0, 1, Some(CANCELS)), (1, 1, Some(CLEARS)), (2, 1, Some(-4))];
    let verdicts = judge(&input, &keys(&[(Some(5), Some(9)); 3]), NO_DRAIN).unwrap();
    assert_eq!(verdicts.keys, keys(&[(Some(5), None), (None, Some(8)), (Some(1), Some(1))]));
}

#[test]
fn fire_fires_each_timer_once_and_a_drain_sets_none() {
    let (plugin, _) = start::<GeneratedPlugin>(SETTINGS);
    let verdicts = plugin.fire(&keys(&[(Some(5), Some(19)), (Some(5), Some(20)), (None, Some(3))]), Time(20)).unwrap();
    assert_eq!(events(&verdicts, 0), ["0: timeout 4 at 19", "1: drain 4 at 20", "2: timeout -1 at 3"]);
    assert_eq!(verdicts.keys, keys(&[(Some(4), Some(29)), (Some(4), None), (None, None)]));
}

#[test]
fn a_firing_before_a_row_can_be_a_drain() {
    let verdicts = judge(&[(0, 100, Some(1))], &keys(&[(Some(9), Some(15))]), Time(20)).unwrap();
    assert_eq!(events(&verdicts, 0), ["0: timeout 8 at 15", "0: drain 7 at 25", "0: row 8"]);
    assert_eq!(verdicts.keys, keys(&[(Some(8), Some(101))]));
}

#[test]
fn a_firing_that_fails_or_does_not_advance_fails_the_call() {
    assert_eq!(error(judge(&[(0, 9, Some(1))], &keys(&[(Some(1000), Some(1))]), NO_DRAIN)), "too much");
    let (plugin, _) = start::<GeneratedPlugin>(r#"{"repeat_micros": 0}"#);
    let due = keys(&[(Some(5), Some(4))]);
    assert!(error(plugin.fire(&due, NO_DRAIN)).contains("fired at Time(4) was set again to Time(4)"));
    assert_eq!(plugin.fire(&due, Time(4)).unwrap().keys, keys(&[(Some(4), None)]));
}

#[test]
fn a_malformed_call_is_an_error() {
    let (plugin, shape) = start::<GeneratedPlugin>(SETTINGS);
    let (input, one) = (batch(&shape.reads, &[&[Value::Integer(1)]]), keys(&[(None, None)]));
    assert!(error(plugin.judge_timed(&input, &[], &[0], &one, NO_DRAIN)).contains("a time for each of 1 rows"));
    assert!(error(judge(&[(1, 0, Some(1))], &one, NO_DRAIN)).contains("a group below 1"));
    assert!(error(plugin.fire(&one, NO_DRAIN)).contains("a timer to fire for group 0"));
    assert!(error(plugin.judge(&input, &[0], &one.states)).contains("upgrade streamhost"));
    assert!(error(plugin.fire(&Keys { timers: vec![], ..one }, NO_DRAIN)).contains("for each of 1 states"));
}

#[test]
fn timers_combine_with_migration() {
    let (plugin, shape) = start::<GeneratedPlugin>(SETTINGS);
    assert!(plugin.has_timers());
    assert_eq!(shape.state_version, 2);
    assert_eq!(unpack(&plugin.migrate(1, &pack(&[Some(9_u8)])).unwrap()), [Some(9_i64)]);
}

#[test]
fn a_long_delay_saturates() {
    let mut key = KeyContext::for_row(Time(-5), None);
    key.set_timer_after(Duration::MAX);
    assert_eq!(key.timer(), Some(Time(i64::MAX)));
}

#[test]
fn any_way_of_cutting_the_rows_into_calls_gives_the_same_output() {
    for seed in 0..200_u64 {
        let mut random = seed;
        let mut below = |bound: u64| {
            random = random.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            ((random >> 33) % bound) as i64
        };
        let mut time = 0;
        let mut input = Vec::new();
        for _ in 0..60 {
            time += below(8);
            input.push((below(4) as u32, time, (below(10) > 0).then(|| below(18) - 3)));
        }
        let drain_from = if seed % 2 == 0 { NO_DRAIN } else { Time(below(200)) };
        let mut kept = keys(&[(None, None); 4]);
        let whole = judge(&input, &kept, drain_from).unwrap();
        assert!(whole.fired_at.iter().any(Option::is_some), "seed {seed}");

        let (mut output, mut rejections, mut first_row) = (Vec::new(), Vec::new(), 0);
        while first_row < input.len() {
            let end = input.len().min(first_row + below(7) as usize);
            let part = judge(&input[first_row..end], &kept, drain_from).unwrap();
            output.extend(events(&part, first_row));
            rejections.extend(rejected(&part, first_row));
            kept = part.keys;
            first_row = end;
        }
        assert_eq!((output, rejections, &kept), (events(&whole, 0), rejected(&whole, 0), &whole.keys), "seed {seed}");
    }
}

mod borrowing {
    use super::*;

    #[derive(Row)]
    struct Name<'a> {
        name: &'a str,
    }

    #[rule(on_timer = fired)]
    fn seen(row: Name, last: &mut String, key: &mut KeyContext) -> Name {
        *last = row.name.into();
        key.set_timer_after(Duration::from_micros(1));
        row
    }

    fn fired<'a>(last: &'a mut String, _: &mut KeyContext) -> Option<Name<'a>> {
        last.push('!');
        Some(Name { name: last })
    }

    #[test]
    fn output_may_borrow_from_the_row_or_the_state() {
        let (plugin, shape) = start::<GeneratedPlugin>("{}");
        let input = batch(&shape.reads, &[&[Value::Text("a")], &[Value::Text("b")]]);
        let verdicts = plugin.judge_timed(&input, &[Time(0), Time(2)], &[0, 0], &keys(&[(None, None)]), NO_DRAIN);
        let expected = ["a", "a!", "b"].map(|name| [Value::Text(name)]);
        assert_eq!(rows(&shape.writes, &verdicts.unwrap().output.rows), expected);
    }
}

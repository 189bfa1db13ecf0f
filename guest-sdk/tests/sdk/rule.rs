use serde::{Deserialize, Serialize};
use streamhost_sdk::raw::Value::{Integer, Null, Text};
use streamhost_sdk::raw::{Kind, Plugin};
use streamhost_sdk::{OldState, Result, Row, rule};

use crate::{batch, pack, rows, start, unpack};

#[derive(Row)]
struct Reading<'a> {
    sensor: &'a str,
    n: i64,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
struct History(Vec<i64>);

#[derive(Deserialize)]
struct Settings {
    at_least: i64,
}

#[rule(state_version = 2, migrate = from_old)]
fn total(row: Reading, history: &mut History, settings: &Settings) -> Result<Option<Reading>> {
    history.0.push(row.n);
    if row.n < 0 {
        return Err("negative".into());
    }
    let n = history.0.iter().sum();
    Ok((n >= settings.at_least).then_some(Reading { n, ..row }))
}

fn from_old(old: OldState) -> Result<History> {
    Ok(History(vec![old.decode()?]))
}

const SETTINGS: &str = r#"{"at_least": 3}"#;

#[test]
fn each_key_has_its_own_state() {
    assert_eq!(GeneratedPlugin::describe().kind, Kind::Rule);
    let (plugin, shape) = start::<GeneratedPlugin>(SETTINGS);
    assert!(!plugin.has_timers());
    let input = batch(&shape.reads, &[&[Text("a"), Integer(1)], &[Text("b"), Integer(1)], &[Text("a"), Integer(2)]]);
    let verdicts = plugin.judge(&input, &[0, 1, 0], &pack(&[None, Some(History(vec![10]))])).unwrap();
    assert_eq!(rows(&shape.writes, &verdicts.output.rows), [[Text("b"), Integer(11)], [Text("a"), Integer(3)]]);
    assert_eq!(verdicts.output.parents, [1, 2]);
    assert_eq!(unpack(&verdicts.states), [Some(History(vec![1, 2])), Some(History(vec![10, 1]))]);
}

#[test]
fn a_rejected_row_leaves_no_trace_in_state() {
    let (plugin, shape) = start::<GeneratedPlugin>(SETTINGS);
    let input =
        [Integer(-1), Integer(1), Integer(-1), Null, Integer(2), Integer(-1), Integer(-1)].map(|n| [Text(""), n]);
    let input = batch(&shape.reads, &input.each_ref().map(|row| &row[..]));
    let stored = pack(&[None, None, Some(History(vec![7]))]);
    let verdicts = plugin.judge(&input, &[0, 0, 0, 0, 0, 1, 2], &stored).unwrap();
    assert_eq!(unpack(&verdicts.states), [Some(History(vec![1, 2])), None, Some(History(vec![7]))]);
    assert_eq!(verdicts.output.parents, [4]);
    assert_eq!(verdicts.output.rejections.iter().map(|rejection| rejection.row).collect::<Vec<_>>(), [0, 2, 3, 5, 6]);
}

#[test]
fn migrates_each_state() {
    let (plugin, shape) = start::<GeneratedPlugin>(SETTINGS);
    assert_eq!((shape.state_version, shape.state_layout.as_str()), (2, "seq(i64)"));
    assert_eq!(unpack(&plugin.migrate(1, &pack(&[Some(9i64)])).unwrap()), [Some(History(vec![9]))]);
}

mod stateless {
    use super::*;

    #[rule]
    fn over(row: Reading, settings: &Settings) -> Option<Reading> {
        (row.n >= settings.at_least).then_some(row)
    }

    #[test]
    fn keeps_nothing() {
        let (plugin, shape) = start::<GeneratedPlugin>(SETTINGS);
        assert_eq!(shape.state_layout, "");
        let input = batch(&shape.reads, &[&[Text("a"), Integer(1)], &[Text("b"), Integer(3)]]);
        let verdicts = plugin.judge(&input, &[0, 1], &pack(&[None, Some(1)])).unwrap();
        assert_eq!(verdicts.output.parents, [1]);
        assert_eq!(unpack::<i32>(&verdicts.states), [None, None]);
    }
}

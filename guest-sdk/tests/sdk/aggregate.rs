use serde::{Deserialize, Serialize};
use streamhost_sdk::raw::Value::{Integer, Null, Text};
use streamhost_sdk::raw::{Kind, Plugin};
use streamhost_sdk::{OldState, Result, Row, aggregate};

use crate::{batch, error, pack, rows, start, unpack};

#[derive(Row)]
struct Number {
    n: i64,
}

#[derive(Row)]
struct Total<'a> {
    unit: &'a str,
    sum: i64,
}

#[derive(Deserialize)]
struct Settings {
    unit: String,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
struct Sum(i64);

#[aggregate(state_version = 2, migrate = from_old)]
impl Sum {
    fn add(&mut self, row: Number) {
        self.0 += row.n;
    }

    fn merge(&mut self, other: Self) {
        self.0 += other.0;
    }

    fn finish(self, settings: &Settings) -> Total<'_> {
        Total { unit: &settings.unit, sum: self.0 }
    }
}

fn from_old(old: OldState) -> Result<Sum> {
    match old.version() {
        1 => Ok(Sum(old.decode::<u8>()?.into())),
        _ => Err("unknown version".into()),
    }
}

const SETTINGS: &str = r#"{"unit": "km"}"#;

#[test]
fn describes_itself() {
    assert_eq!(GeneratedPlugin::describe().kind, Kind::Aggregate);
    assert_eq!(GeneratedPlugin::describe().settings, ["unit"]);
    let (_, shape) = start::<GeneratedPlugin>(SETTINGS);
    assert_eq!((shape.state_version, shape.state_layout.as_str()), (2, "i64"));
}

#[test]
fn a_group_is_empty_only_if_all_its_rows_are_rejected() {
    let (plugin, shape) = start::<GeneratedPlugin>(SETTINGS);
    let input = batch(&shape.reads, &[&[Integer(1)], &[Null], &[Integer(0)], &[Null], &[Integer(4)]]);
    let partials = plugin.add(&input, &[0, 1, 2, 0, 0], 3).unwrap();
    assert_eq!(unpack(&partials.states), [Some(Sum(5)), None, Some(Sum(0))]);
    assert_eq!(partials.rejections.iter().map(|rejection| rejection.row).collect::<Vec<_>>(), [1, 3]);
}

#[test]
fn merges_and_finishes_each_run() {
    let (plugin, shape) = start::<GeneratedPlugin>(SETTINGS);
    let states = pack(&[1, 2, 3, 40].map(|n| Some(Sum(n))));
    assert_eq!(unpack(&plugin.merge(&states, &[3, 4]).unwrap()), [Some(Sum(6)), Some(Sum(40))]);
    let totals = plugin.finish(&states, &[1, 4]).unwrap();
    assert_eq!(rows(&shape.writes, &totals), [[Text("km"), Integer(1)], [Text("km"), Integer(45)]]);
}

#[test]
fn bad_groups_and_runs_are_errors() {
    let (plugin, shape) = start::<GeneratedPlugin>(SETTINGS);
    let input = batch(&shape.reads, &[&[Integer(1)]]);
    assert_eq!(error(plugin.add(&input, &[1], 1)), "expected a group below 1, found 1");
    assert_eq!(error(plugin.add(&input, &[], 1)), "expected a group for each of 1 rows, found 0");
    assert_eq!(error(plugin.merge(&pack(&[Some(Sum(1))]), &[2])), "expected a run that ends after 0 and by 1, found 2");
}

#[test]
fn migrates_each_state() {
    let (plugin, _) = start::<GeneratedPlugin>(SETTINGS);
    let old = pack(&[Some(200u8), None]);
    assert_eq!(unpack(&plugin.migrate(1, &old).unwrap()), [Some(Sum(200)), None]);
    assert_eq!(error(plugin.migrate(3, &old)), "cannot migrate state of version 3: unknown version");
}

#[test]
fn an_old_state_of_another_type_is_an_error() {
    let message = error(from_old(OldState::new(1, &(1u8, 2u8)).unwrap()));
    assert_eq!(message, "expected a state of type `u8`, found 2 bytes that are not one: 1 left over");
}

mod no_fields {
    use super::*;

    #[derive(Default, Serialize, Deserialize, Row)]
    struct Seen;

    #[aggregate]
    impl Seen {
        fn add(&mut self, _: Self) {}

        fn merge(&mut self, _: Self) {}

        fn finish(self) -> Self {
            self
        }
    }

    #[test]
    fn the_state_is_still_not_empty() {
        let (plugin, shape) = start::<GeneratedPlugin>("{}");
        assert_eq!((shape.state_version, shape.state_layout.as_str()), (1, "unit"));
        let states = plugin.add(&batch(&[], &[&[]]), &[0], 1).unwrap().states;
        assert!(!states.get(0).is_empty());
        assert_eq!(plugin.finish(&states, &[1]).unwrap().rows, 1);
    }

    #[test]
    fn migrating_without_a_function_says_what_to_do() {
        let message = error(start::<GeneratedPlugin>("{}").0.migrate(2, &pack(&[Some(Seen)])));
        assert!(message.starts_with("expected state of version 1, found version 2"), "{message}");
        assert!(message.contains("`migrate = ...`"), "{message}");
    }
}

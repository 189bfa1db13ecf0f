//! Gives the rows of test-sum, from a state that is laid out so that misreading the old one would show.
#![forbid(unsafe_code)]

use serde::{Deserialize, Serialize};
use streamhost_sdk::{OldState, Result, Row, aggregate};

#[derive(Row)]
struct Number {
    n: i64,
}

#[derive(Deserialize)]
struct Settings {
    panic_on: Option<i64>,
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    sum: f64,
    count: u32,
}

#[derive(Row)]
struct Sum {
    count: i64,
    sum: i64,
}

#[aggregate(state_version = 2, migrate = from_old)]
impl State {
    fn add(&mut self, Number { n }: Number, settings: &Settings) {
        assert!(settings.panic_on != Some(n), "told to panic on {n}");
        self.merge(Self { sum: n as f64, count: 1 });
    }

    fn merge(&mut self, other: Self) {
        self.sum += other.sum;
        self.count += other.count;
    }

    fn finish(self) -> Sum {
        Sum { count: self.count.into(), sum: self.sum as i64 }
    }
}

fn from_old(old: OldState) -> Result<State> {
    let (count, sum): (i64, i64) = old.decode()?;
    Ok(State { sum: sum as f64, count: count.try_into()? })
}

//! Counts and sums `n`, and panics where its settings say.

use serde::{Deserialize, Serialize};
use streamhost_sdk::{Row, aggregate};

#[derive(Row)]
struct Number {
    n: i64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Settings {
    panic_on: Option<i64>,
    panic_in_merge: bool,
    panic_in_finish: bool,
}

#[derive(Default, Serialize, Deserialize, Row)]
struct Sum {
    count: i64,
    sum: i64,
}

#[aggregate]
impl Sum {
    fn add(&mut self, Number { n }: Number, settings: &Settings) {
        assert!(settings.panic_on != Some(n), "told to panic on {n}");
        self.count = self.count.wrapping_add(1);
        self.sum = self.sum.wrapping_add(n);
    }

    fn merge(&mut self, other: Self, settings: &Settings) {
        assert!(!settings.panic_in_merge, "told to panic in merge");
        self.count = self.count.wrapping_add(other.count);
        self.sum = self.sum.wrapping_add(other.sum);
    }

    fn finish(self, settings: &Settings) -> Self {
        assert!(!settings.panic_in_finish, "told to panic in finish");
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sum_wraps() {
        let (mut sum, settings) = (Sum::default(), Settings::default());
        sum.add(Number { n: i64::MAX }, &settings);
        sum.merge(Sum { count: 1, sum: 1 }, &settings);
        let sum = sum.finish(&settings);
        assert_eq!((sum.count, sum.sum), (2, i64::MIN));
    }

    #[test]
    #[should_panic(expected = "told to panic on 3")]
    fn panics_on_the_chosen_number() {
        Sum::default().add(Number { n: 3 }, &Settings { panic_on: Some(3), ..Settings::default() });
    }
}

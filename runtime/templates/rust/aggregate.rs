//! An aggregate makes one row of all the rows of a window and key. As a step of a manifest:
//!
//! ```yaml
//! per_minute:
//!   from: readings
//!   window:
//!     size: 1m
//!     key: [sensor]
//!     plugin: {{wasm}}
//! ```

use serde::{Deserialize, Serialize};
use streamhost_sdk::{Row, aggregate};

/// The columns that it reads. An `Option` takes null.
#[derive(Row)]
struct Reading {
    celsius: Option<f64>,
}

/// The columns that it writes, after those of the window and key.
#[derive(Row, Debug, PartialEq)]
struct Summary {
    readings: i64,
    mean_celsius: Option<f64>,
}

/// The state of one window and key. If you change its fields, raise `state_version`.
#[derive(Default, Serialize, Deserialize)]
struct Mean {
    count: i64,
    sum: f64,
}

#[aggregate(state_version = 1)]
impl Mean {
    fn add(&mut self, reading: Reading) {
        if let Some(celsius) = reading.celsius {
            self.count += 1;
            self.sum += celsius;
        }
    }

    /// This must give what adding the rows of both states to one would.
    fn merge(&mut self, other: Self) {
        self.count += other.count;
        self.sum += other.sum;
    }

    fn finish(self) -> Summary {
        Summary {
            readings: self.count,
            mean_celsius: (self.count > 0).then(|| self.sum / self.count as f64),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mean_of(values: &[Option<f64>]) -> Mean {
        let mut mean = Mean::default();
        for &celsius in values {
            mean.add(Reading { celsius });
        }
        mean
    }

    #[test]
    fn merging_weighs_each_reading_alike() {
        let mut mean = mean_of(&[Some(30.0), None]);
        mean.merge(mean_of(&[Some(60.0), Some(60.0)]));
        let summary = mean.finish();
        assert_eq!((summary.readings, summary.mean_celsius), (3, Some(50.0)));
    }
}

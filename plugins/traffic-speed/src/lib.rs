//! Counts the vehicles of each window and key, with their mean speed and length.
#![forbid(unsafe_code)]

use serde::{Deserialize, Serialize};
use streamhost_sdk::{Row, aggregate};

// A radar that fails to measure writes 0, or a number such as 999.
const MAX_SPEED_KMH: f64 = 250.0;
const MAX_LENGTH_METRES: f64 = 30.0;

#[derive(Row)]
struct Reading {
    speed: Option<f64>,
    length: Option<f64>,
}

#[derive(Row, Debug, PartialEq)]
struct Flow {
    vehicles: i64,
    avg_speed: Option<f64>,
    avg_length: Option<f64>,
}

#[derive(Default, Serialize, Deserialize)]
struct Traffic {
    vehicles: i64,
    speed: Mean,
    length: Mean,
}

#[aggregate]
impl Traffic {
    fn add(&mut self, reading: Reading) {
        self.vehicles += 1;
        self.speed.add_plausible(reading.speed, MAX_SPEED_KMH);
        self.length.add_plausible(reading.length, MAX_LENGTH_METRES);
    }

    fn merge(&mut self, other: Self) {
        self.vehicles += other.vehicles;
        self.speed.merge(other.speed);
        self.length.merge(other.length);
    }

    fn finish(self) -> Flow {
        Flow { vehicles: self.vehicles, avg_speed: self.speed.value(), avg_length: self.length.value() }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Mean {
    count: u64,
    sum: f64,
}

impl Mean {
    fn add_plausible(&mut self, value: Option<f64>, max: f64) {
        if let Some(value) = value.filter(|&value| value > 0.0 && value <= max) {
            self.merge(Self { count: 1, sum: value });
        }
    }

    fn merge(&mut self, other: Self) {
        self.count += other.count;
        self.sum += other.sum;
    }

    fn value(&self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / self.count as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn traffic(speeds_and_lengths: &[(f64, f64)]) -> Traffic {
        let mut traffic = Traffic::default();
        for &(speed, length) in speeds_and_lengths {
            traffic.add(Reading { speed: Some(speed), length: Some(length) });
        }
        traffic
    }

    #[test]
    fn an_implausible_measure_is_left_out_but_its_vehicle_counts() {
        let flow = traffic(&[(50.0, 999.0), (250.0, 0.0), (0.0, 4.0), (250.5, 30.0), (-3.0, 30.5)]).finish();
        assert_eq!(flow, Flow { vehicles: 5, avg_speed: Some(150.0), avg_length: Some(17.0) });
    }

    #[test]
    fn a_mean_of_nothing_is_null() {
        let mut traffic = traffic(&[(999.0, 0.0)]);
        traffic.add(Reading { speed: None, length: None });
        assert_eq!(traffic.finish(), Flow { vehicles: 2, avg_speed: None, avg_length: None });
    }

    #[test]
    fn merging_weighs_each_vehicle_alike() {
        let mut merged = traffic(&[(30.0, 1.0)]);
        merged.merge(traffic(&[(60.0, 4.0), (60.0, 4.0)]));
        assert_eq!(merged.finish(), Flow { vehicles: 3, avg_speed: Some(50.0), avg_length: Some(3.0) });
    }
}

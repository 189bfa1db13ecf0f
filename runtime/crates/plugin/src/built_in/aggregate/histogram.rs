//! Percentiles from counts in buckets whose width is under 1% of their values.
//!
//! A bucket is the leading bits of a float, so that no logarithm is needed and merging loses nothing.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Leaves 7 of the fraction's 52 bits: 128 buckets each time that values double.
const DROPPED_BITS: u32 = 45;

#[derive(Clone, Serialize, Deserialize)]
pub struct Histogram {
    counts: BTreeMap<i32, u64>,
    min: f64,
    max: f64,
}

impl Default for Histogram {
    fn default() -> Self {
        Self { counts: BTreeMap::new(), min: f64::INFINITY, max: f64::NEG_INFINITY }
    }
}

impl Histogram {
    /// `number` must be finite.
    pub fn add(&mut self, number: f64) {
        // Adding zero makes -0 into 0.
        let number = number + 0.0;
        let bucket = (number.abs().to_bits() >> DROPPED_BITS) as i32;
        *self.counts.entry(if number < 0.0 { -bucket } else { bucket }).or_default() += 1;
        (self.min, self.max) = (self.min.min(number), self.max.max(number));
    }

    pub fn merge(&mut self, other: Self) {
        for (bucket, count) in other.counts {
            *self.counts.entry(bucket).or_default() += count;
        }
        (self.min, self.max) = (self.min.min(other.min), self.max.max(other.max));
    }

    /// Near the least value that has `percent` of all values at or below it.
    pub fn percentile(&self, percent: f64) -> Option<f64> {
        let total: u64 = self.counts.values().sum();
        let (rank, mut passed) = ((percent * total as f64 / 100.0).ceil() as u64, 0);
        let (&bucket, _) = self.counts.iter().find(|&(_, count)| {
            passed += count;
            passed >= rank.min(total)
        })?;
        // The bucket's edge nearer to zero, which is exact for small integers.
        let edge = f64::from_bits(u64::from(bucket.unsigned_abs()) << DROPPED_BITS).copysign(bucket.into());
        Some(match rank {
            0 | 1 => self.min,
            _ if rank >= total => self.max,
            _ => edge.max(self.min).min(self.max),
        })
    }
}

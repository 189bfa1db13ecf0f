//! Counts distinct values: by their hashes while they are few, and then with a HyperLogLog sketch.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::built_in::scalar::Scalar;

const INDEX_BITS: u32 = 12;
const REGISTERS: usize = 1 << INDEX_BITS;
/// About as many as fit in the room of the registers.
const MOST_HASHES: usize = 400;

#[derive(Clone, Serialize, Deserialize)]
pub enum Sketch {
    /// Sorted.
    Hashes(Vec<u64>),
    /// For the hashes that start with each index, the latest place at which the rest had its first 1.
    Registers(Vec<u8>),
}

impl Default for Sketch {
    fn default() -> Self {
        Self::Hashes(Vec::new())
    }
}

impl Sketch {
    pub fn add(&mut self, value: &Scalar<'_>) {
        self.add_hash(match value {
            Scalar::Number(number) => xxh3_64(&number.to_le_bytes()),
            Scalar::Bytes(bytes) => xxh3_64(bytes),
            Scalar::Decimal(unscaled) => xxh3_64(&unscaled.to_le_bytes()),
        });
    }

    fn add_hash(&mut self, hash: u64) {
        match self {
            Self::Hashes(hashes) => {
                let Err(at) = hashes.binary_search(&hash) else { return };
                hashes.insert(at, hash);
                if hashes.len() > MOST_HASHES {
                    self.merge(Self::Registers(vec![0; REGISTERS]));
                }
            }
            Self::Registers(registers) => {
                let rank = (hash << INDEX_BITS).leading_zeros().min(64 - INDEX_BITS) as u8 + 1;
                if let Some(register) = registers.get_mut((hash >> (64 - INDEX_BITS)) as usize) {
                    *register = rank.max(*register);
                }
            }
        }
    }

    pub fn merge(&mut self, other: Self) {
        match (&mut *self, other) {
            (_, Self::Hashes(hashes)) => hashes.into_iter().for_each(|hash| self.add_hash(hash)),
            (Self::Registers(own), Self::Registers(other)) => {
                own.iter_mut().zip(other).for_each(|(own, other)| *own = other.max(*own));
            }
            (Self::Hashes(_), registers) => {
                let hashes = std::mem::replace(self, registers);
                self.merge(hashes);
            }
        }
    }

    pub fn estimate(&self) -> i64 {
        let registers = match self {
            Self::Hashes(hashes) => return hashes.len() as i64,
            Self::Registers(registers) => registers,
        };
        // Ertl's improved estimator, which needs no table of biases. Its term for full registers is left out, as
        // they take some 2^64 values.
        let size = REGISTERS as f64;
        let empty = registers.iter().filter(|&&rank| rank == 0).count() as f64;
        let filled: f64 = registers.iter().filter(|&&rank| rank > 0).map(|&rank| 0.5_f64.powi(rank.into())).sum();
        let estimate = size * size / (2.0 * std::f64::consts::LN_2) / (size * sigma(empty / size) + filled);
        (estimate.round() as i64).max(MOST_HASHES as i64 + 1)
    }
}

/// x + x^2 + 2x^4 + 4x^8 + ..., which has settled after these terms for any share of empty registers below 1.
fn sigma(x: f64) -> f64 {
    let (mut sum, mut power) = (x, x);
    for term in 0..24 {
        power *= power;
        sum += power * f64::from(1 << term);
    }
    sum
}

//! Warns of values that were read, but perhaps not as their writer meant. Each field gives each warning once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

#[derive(Clone, Copy)]
pub enum Warning {
    DoubtfulPoint,
    DoubtfulCount,
    MixedUnits,
    BinaryAsText,
    UnreadableValue,
}

/// What has been seen of one field. The decoders of all workers share it.
#[derive(Clone, Debug, Default)]
pub struct FieldHistory(Arc<Seen>);

#[derive(Debug, Default)]
struct Seen {
    /// A bit for each [`Warning`] that has been given.
    warnings: AtomicU8,
    /// A bit for each unit that a Unix time was taken to be in.
    units: AtomicU8,
}

/// Two fields that are read alike are equal, whatever they have read.
impl PartialEq for FieldHistory {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

pub struct Warnings {
    /// How messages refer to the field.
    pub label: String,
    pub history: FieldHistory,
}

impl Warnings {
    pub fn warn_once(&self, warning: Warning, message: impl FnOnce() -> String) {
        let bit = 1 << warning as u8;
        let given = &self.history.0.warnings;
        if given.load(Ordering::Relaxed) & bit == 0 && given.fetch_or(bit, Ordering::Relaxed) & bit == 0 {
            tracing::warn!("{}: {}", self.label, message());
        }
    }

    /// Adds to the set of units that have been guessed, and returns the whole set.
    pub fn record_units(&self, units: u8) -> u8 {
        self.history.0.units.fetch_or(units, Ordering::Relaxed) | units
    }
}

//! What a step is handed on each call: its state, and places to put what it makes.

use crate::data::{Batch, Packed, Stamp};
use crate::state::{KeyHash, Store};

/// All that a checkpoint keeps of a step on one worker.
#[derive(Clone)]
pub struct State {
    pub store: Store,
    /// The watermark that the step has advanced to.
    pub watermark: i64,
}

/// Rows on their way to the workers that own their keys.
#[derive(Clone)]
pub struct Parcel {
    pub batch: Batch,
    pub keys: Packed,
    pub hashes: Vec<KeyHash>,
}

impl Parcel {
    pub fn new(batch: Batch, keys: Packed) -> Self {
        Self { batch, hashes: KeyHash::of_each(&keys), keys }
    }

    pub fn gather(&self, rows: &[u32]) -> Self {
        let hashes = rows.iter().map(|&row| self.hashes[row as usize]).collect();
        Self { batch: self.batch.gather(rows), keys: self.keys.gather(rows), hashes }
    }
}

/// Why a row was set aside.
#[derive(Clone, Debug, PartialEq)]
pub enum Reason {
    Late {
        watermark: i64,
    },
    Rejected(String),
    /// The plugin failed on it.
    Blamed(String),
}

pub struct Context<'a> {
    pub state: &'a mut State,
    /// Whether the watermark is being moved only to close what is open. The run may go on later.
    pub draining: bool,
    pub rows: Vec<Batch>,
    pub parcels: Vec<Parcel>,
    /// Input rows, each as a batch and its place in it.
    pub set_aside: Vec<(Batch, usize, Reason)>,
}

impl<'a> Context<'a> {
    pub fn new(state: &'a mut State, draining: bool) -> Self {
        Self { state, draining, rows: Vec::new(), parcels: Vec::new(), set_aside: Vec::new() }
    }

    pub fn send(&mut self, batch: Batch) {
        if !batch.is_empty() {
            self.rows.push(batch);
        }
    }

    pub fn reject(&mut self, batch: &Batch, rows: Vec<(usize, String)>) {
        self.set_aside.extend(rows.into_iter().map(|(row, reason)| (batch.clone(), row, Reason::Rejected(reason))));
    }

    pub fn blame(&mut self, batch: &Batch, rows: Vec<(usize, String)>) {
        self.set_aside.extend(rows.into_iter().map(|(row, reason)| (batch.clone(), row, Reason::Blamed(reason))));
    }

    /// Sets late rows aside and returns the rest. `is_late` is given a row's time and the
    /// watermark that judges it: its partition's, or the step's own where that is further on.
    pub fn on_time(&mut self, batch: &Batch, mut is_late: impl FnMut(i64, i64) -> bool) -> Batch {
        batch.filter(|row| {
            let Stamp { time, watermark, .. } = batch.stamps[row];
            let watermark = watermark.max(self.state.watermark);
            let late = time < watermark && is_late(time, watermark);
            if late {
                self.set_aside.push((batch.clone(), row, Reason::Late { watermark }));
            }
            !late
        })
    }
}

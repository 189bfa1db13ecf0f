//! Tests a join's `where` on pairs that have equal keys and near times, a batch at a time.

use std::sync::Arc;

use streamhost_data::{Batch, RowKind, Stamp};
use streamhost_plugin::{Instance, Pause};

use super::JoinSpec;
use super::buffer::OwnedAddress;
use super::output::JoinedRows;
use crate::{DeadLetterReason, DivertedRow};

/// What is known of a pair besides its values.
pub struct Candidate {
    pub stamp: Stamp,
    /// The stamp of its left row, which becomes the dead letter if the condition cannot be computed.
    pub left_stamp: Stamp,
    /// Those of its rows that would be emitted if they found no partner.
    pub unmatched: [Option<OwnedAddress>; 2],
}

/// Pairs that wait to be tested.
pub struct Candidates<'a> {
    condition: &'a mut Instance,
    rows: JoinedRows,
    pending: Vec<Candidate>,
    /// The rows that have found a partner, and are not yet marked in their buffers.
    pub matched: Vec<OwnedAddress>,
    pub dead_letters: Vec<DivertedRow>,
}

impl<'a> Candidates<'a> {
    pub fn new(spec: &JoinSpec, kind: RowKind, condition: &'a mut Instance) -> Self {
        let rows = JoinedRows::new(spec, kind);
        Self { condition, rows, pending: Vec::new(), matched: Vec::new(), dead_letters: Vec::new() }
    }

    /// Adds a pair, given the encoded values of its left and right row.
    pub fn add(&mut self, candidate: Candidate, left: &[u8], right: &[u8]) {
        self.rows.push(candidate.stamp, left, right);
        self.pending.push(candidate);
    }

    pub fn is_full(&self) -> bool {
        self.rows.is_full()
    }

    /// Tests the waiting pairs, and returns those that pass.
    pub fn test(&mut self) -> Result<Batch, Pause> {
        let pairs = self.rows.take();
        let mut pending = std::mem::take(&mut self.pending);
        let PairVerdicts { passed, failures } = test_pairs(self.condition, &pairs)?;
        for (pair, reason) in failures {
            let left_row = self.rows.left_half(&pairs).gather(&[pair as u32]);
            let batch = Batch { stamps: vec![pending[pair].left_stamp].into(), ..left_row };
            self.dead_letters.push(DivertedRow { batch, row: 0, reason: DeadLetterReason::Rejected(reason) });
        }
        for pair in &passed {
            self.matched.extend(pending[*pair as usize].unmatched.iter_mut().filter_map(Option::take));
        }
        Ok(pairs.gather(&passed))
    }
}

/// What a condition has made of joined rows.
pub struct PairVerdicts {
    /// The indexes of the rows that meet it, in ascending order.
    pub passed: Vec<u32>,
    /// The index of each row on which it could not be computed, with the reason.
    pub failures: Vec<(usize, String)>,
}

pub fn test_pairs(condition: &mut Instance, pairs: &Batch) -> Result<PairVerdicts, Pause> {
    // The offset holds each pair's index, so that it is known in any part of the batch.
    let numbered = pairs.stamps.iter().zip(0..).map(|(stamp, offset)| Stamp { offset, ..*stamp });
    let numbered = Batch { stamps: Arc::new(numbered.collect()), ..pairs.clone() };
    let mut passed = Vec::new();
    let mut failures = Vec::new();
    let failed = condition.isolate_failing_rows(&numbered, |condition, part, timeout| {
        let index_of = |row: usize| part.stamps[row].offset as usize;
        let output = condition.transform(part, timeout)?;
        passed.extend(output.parents.iter().map(|row| index_of(*row as usize) as u32));
        failures.extend(output.rejections.into_iter().map(|(row, reason)| (index_of(row), reason)));
        Ok(())
    })?;
    failures.extend(failed);
    Ok(PairVerdicts { passed, failures })
}

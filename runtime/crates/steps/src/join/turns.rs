//! A row's turn in a join: it is paired with the other side's earlier rows, and buffered for the later ones.

use streamhost_data::time::Duration;
use streamhost_plugin::Pause;
use streamhost_state::Store;
use streamhost_state::layout::JoinKind;

use super::buffer::{RowAddress, RowBuffer, Search};
use super::condition::{Candidate, Candidates};
use super::output::JoinOutput;
use super::row::{JoinRow, Timer};
use super::{JoinSpec, LEFT, TIMERS, Wait, emits_unmatched};
use crate::time_queue::Item;

/// Marks the rows that no later row can find: those that do not wait at all, and whose key the other side lacks at their
/// instant. The rows must be in order of time, and those of one instant always take their turns in one release.
pub fn mark_unsought(rows: &mut [JoinRow<'_>], spec: &JoinSpec) {
    let mut other_keys = Vec::new();
    for side in (0..spec.sides.len()).filter(|side| spec.sides[*side].wait == Wait::For(Duration::ZERO)) {
        for instant in rows.chunk_by_mut(|one, other| one.stamp.time == other.stamp.time) {
            other_keys.clear();
            other_keys.extend(instant.iter().filter(|row| row.side != side).map(|row| row.key));
            other_keys.sort_unstable();
            for row in instant.iter_mut().filter(|row| row.side == side) {
                row.may_be_sought = other_keys.binary_search(&row.key).is_ok();
            }
        }
    }
}

/// Gives rows their turns. They must come in order of time.
pub struct Turns<'a, 'o> {
    pub spec: &'a JoinSpec,
    pub buffers: &'a mut [RowBuffer; 2],
    pub store: &'a mut Store,
    pub output: &'a mut JoinOutput<'o>,
}

impl Turns<'_, '_> {
    /// The turn of a row in a join that has no condition.
    pub fn take(&mut self, row: &JoinRow<'_>) {
        let is_matched = self.pair_with_earlier_rows(row);
        let is_ruled_out = is_matched && self.spec.kind == JoinKind::Anti && row.side == LEFT;
        if !is_ruled_out {
            self.buffer(row, is_matched);
        }
    }

    /// Returns whether the row has any partner.
    fn pair_with_earlier_rows(&mut self, row: &JoinRow<'_>) -> bool {
        let mut is_matched = false;
        self.buffers[1 - row.side].visit_waiting_rows(self.store, row, |partner, _| {
            is_matched = true;
            match (self.spec.kind, row.side) {
                // One partner is enough to rule a left row out.
                (JoinKind::Anti, LEFT) => return Search::Stop,
                // The right row that matched this partner also matched all earlier ones that still wait.
                (JoinKind::Anti, _) if partner.is_matched => return Search::Stop,
                (JoinKind::Anti, _) => {}
                (_, LEFT) => self.output.pair(row.stamp, row.values, partner.values),
                _ => self.output.pair(row.stamp, partner.values, row.values),
            }
            Search::MarkAndContinue
        });
        is_matched
    }

    /// The turns of rows in a join that has a condition.
    pub fn take_with_condition<'r>(
        &mut self,
        rows: impl Iterator<Item = JoinRow<'r>>,
        candidates: &mut Candidates<'_>,
    ) -> Result<(), Pause> {
        for row in rows {
            self.propose_pairs(&row, candidates)?;
            self.mark_matched(candidates);
        }
        self.output.tested_pairs(candidates.test()?);
        self.mark_matched(candidates);
        Ok(())
    }

    fn propose_pairs(&mut self, row: &JoinRow<'_>, candidates: &mut Candidates<'_>) -> Result<(), Pause> {
        let other_side = 1 - row.side;
        let own_address = self.buffer(row, false).map(|address| address.on_side(row.side));
        let mut outcome = Ok(());
        self.buffers[other_side].visit_waiting_rows(self.store, row, |partner, address| {
            let needs_mark = !partner.is_matched && emits_unmatched(self.spec.kind, other_side);
            let unmatched = [own_address.clone(), needs_mark.then(|| address.on_side(other_side))];
            let candidate = Candidate { stamp: row.stamp, left_stamp: row.stamp, unmatched };
            match row.side {
                LEFT => candidates.add(candidate, row.values, partner.values),
                _ => candidates.add(Candidate { left_stamp: partner.stamp, ..candidate }, partner.values, row.values),
            }
            if candidates.is_full() {
                outcome = candidates.test().map(|pairs| self.output.tested_pairs(pairs));
            }
            if outcome.is_ok() { Search::Continue } else { Search::Stop }
        });
        outcome
    }

    fn mark_matched(&mut self, candidates: &mut Candidates<'_>) {
        for address in candidates.matched.drain(..) {
            self.buffers[address.side].mark_matched(self.store, &address);
        }
    }

    /// Buffers a row, unless nothing will look for it. If it would be emitted without a partner, this also sets its timer and returns its address.
    fn buffer(&mut self, row: &JoinRow<'_>, is_matched: bool) -> Option<RowAddress<'_>> {
        let needs_timer = !is_matched && emits_unmatched(self.spec.kind, row.side);
        if !needs_timer && !row.may_be_sought {
            return None;
        }
        let address = self.buffers[row.side].add(self.store, row, is_matched);
        if !needs_timer {
            return None;
        }
        let time = self.spec.sides[row.side].wait.end(row.stamp.time);
        let timer = Timer { time, side: row.side, address };
        TIMERS.push(self.store, Item { bytes: &timer.encode(), shard: row.shard });
        Some(timer.address)
    }
}

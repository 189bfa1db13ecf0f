//! Pre-aggregates a batch's rows by pane and key, before the shuffle.

use std::ops::Range;

use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, Packed, RowKind, Stamp, Values, row};
use streamhost_plugin::{Instance, Pause};
use streamhost_state::{HashIndex, KeyHash};

use crate::{ShuffleBatch, StepContext};

/// Emits shuffle batches with one row for each pane and key. The only column is the partial state. In place of an event
/// time, each stamp holds the number that `pane_of` returned, which [`pane`] reads back.
///
/// `expected_groups` carries the number of rows that one call emitted over to the next.
pub fn pre_aggregate(
    batch: &Batch,
    key: &[usize],
    instance: &mut Instance,
    expected_groups: &mut usize,
    mut pane_of: impl FnMut(Timestamp) -> i64,
    cx: &mut StepContext<'_>,
) -> Result<(), Pause> {
    let failed = instance.isolate_failing_rows(batch, |instance, rows, timeout| {
        let PaneGroups { group_of_row, keys, hashes, panes } =
            PaneGroups::of(rows, key, *expected_groups, &mut pane_of);
        *expected_groups = keys.len();
        let (states, rejections) = instance.add(rows, &group_of_row, keys.len(), timeout)?;
        // A group whose rows were all rejected has an empty state, and is left out.
        let has_state = |group: &u32| !states.get(*group as usize).is_empty();
        let kept = (!rejections.is_empty()).then(|| Vec::from_iter((0..states.len() as u32).filter(has_state)));
        let batch = Batch::new(vec![Values::Blobs(states)], panes, RowKind::Final);
        let partials = ShuffleBatch { input: 0, batch, keys, hashes };
        cx.shuffle_batches.push(match kept {
            Some(kept) => partials.gather(&kept),
            None => partials,
        });
        cx.reject(rows, rejections);
        Ok(())
    })?;
    cx.blame(batch, failed);
    Ok(())
}

/// The partial state in one row of a shuffle batch that [`pre_aggregate`] made.
#[inline]
pub fn state(partials: &ShuffleBatch, row: usize) -> &[u8] {
    partials.batch.columns[0].blobs().map_or(&[], |states| states.value(row))
}

/// The total size of the partial states in these rows.
#[inline]
pub fn state_bytes(partials: &ShuffleBatch, rows: Range<usize>) -> usize {
    let offsets = partials.batch.columns[0].blobs().map(|states| states.value_offsets());
    offsets.map_or(0, |offsets| (offsets[rows.end] - offsets[rows.start]) as usize)
}

/// The pane of a row that [`pre_aggregate`] made.
#[inline]
pub fn pane(stamp: &Stamp) -> i64 {
    stamp.time.as_micros()
}

/// A batch's rows, grouped by pane and key. `keys`, `hashes` and `panes` have one item for each group.
struct PaneGroups {
    group_of_row: Vec<u32>,
    keys: Packed,
    hashes: Vec<KeyHash>,
    panes: Vec<Stamp>,
}

impl PaneGroups {
    fn of(batch: &Batch, key: &[usize], expected_groups: usize, pane_of: &mut impl FnMut(Timestamp) -> i64) -> Self {
        let rows = batch.len();
        let keys = row::encode_rows(batch, key);
        let expected_groups = rows.min(expected_groups + expected_groups / 4);
        // A sparse index seldom has to probe twice, which the processor would mispredict.
        let mut index = HashIndex::with_capacity(3 * expected_groups);
        let mut panes = Vec::<Stamp>::with_capacity(expected_groups);
        let mut first_rows = Vec::<u32>::with_capacity(expected_groups);
        let group_of = |(row, stamp): (usize, &Stamp)| {
            let pane = pane_of(stamp.time);
            let group_hash = keys.quick_hash(row) ^ (pane as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let is_same =
                |group: usize| self::pane(&panes[group]) == pane && keys.are_same(first_rows[group] as usize, row);
            let group = match index.find(group_hash, is_same) {
                Some(group) => group,
                None => {
                    let group = first_rows.len();
                    index.insert(group_hash, group);
                    first_rows.push(row as u32);
                    panes.push(Stamp::derived(Timestamp::from_micros(pane)));
                    group
                }
            };
            group as u32
        };
        let group_of_row = batch.stamps.iter().enumerate().map(group_of).collect();
        let keys = if first_rows.len() == rows { keys } else { keys.gather(&first_rows) };
        Self { group_of_row, hashes: KeyHash::of_each(&keys), keys, panes }
    }
}

//! Pre-aggregates a batch's rows by pane and key, before the shuffle.

use std::ops::Range;

use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, RowKind, Stamp, Values};
use streamhost_plugin::{Instance, Pause};

use super::groups::PaneGroups;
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
        let row_panes: Vec<_> = rows.stamps.iter().map(|stamp| pane_of(stamp.time)).collect();
        let PaneGroups { group_of_row, keys, panes } = PaneGroups::of(rows, key, &row_panes, *expected_groups);
        *expected_groups = keys.len();
        let (states, rejections) = instance.add(rows, &group_of_row, keys.len(), timeout)?;
        // A group whose rows were all rejected has an empty state, and is left out.
        let has_state = |group: &u32| !states.get(*group as usize).is_empty();
        let kept = (!rejections.is_empty()).then(|| Vec::from_iter((0..states.len() as u32).filter(has_state)));
        let stamps = panes.into_iter().map(|pane| Stamp::derived(Timestamp::from_micros(pane))).collect();
        let partials = ShuffleBatch::new(Batch::new(vec![Values::Blobs(states)], stamps, RowKind::Final), keys);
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

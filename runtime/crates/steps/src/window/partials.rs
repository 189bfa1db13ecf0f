//! Pre-aggregates a batch's rows by pane and key, before the shuffle.

use std::ops::Range;

use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, Packed, RowKind, Stamp, Values};
use streamhost_plugin::{Instance, Pause};

use super::groups::PaneGroups;
use crate::{ShuffleBatch, StepContext};

/// How many shuffled rows are prefetched and then looked up together.
const LOOKUP_ROWS: usize = 128;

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
        let partials = shuffle_batch(states, keys, panes, RowKind::Final);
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

/// A shuffle batch with a row for each partial state, which has the corresponding key and pane.
pub fn shuffle_batch(states: Packed, keys: Packed, panes: Vec<i64>, kind: RowKind) -> ShuffleBatch {
    let stamps = panes.into_iter().map(|pane| Stamp::derived(Timestamp::from_micros(pane))).collect();
    ShuffleBatch::new(Batch::new(vec![Values::Blobs(states)], stamps, kind), keys)
}

/// Splits such a batch into short runs of rows that share a pane, and gives each with that pane.
pub fn runs(partials: &ShuffleBatch) -> impl Iterator<Item = (i64, Range<usize>)> {
    let same_panes = partials.batch.stamps.chunk_by(|a, b| pane(a) == pane(b));
    let mut end = 0;
    same_panes.flat_map(|stamps| stamps.chunks(LOOKUP_ROWS)).map(move |stamps| {
        end += stamps.len();
        (pane(&stamps[0]), end - stamps.len()..end)
    })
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

//! Adds up a batch's rows by pane and key, before the exchange.

use hashbrown::HashTable;

use crate::data::{Batch, Column, Packed, Stamp, Status, Values, row};
use crate::plugin::{Instance, Pause};
use crate::state::KeyHash;
use crate::step::{Context, Parcel};

/// Makes parcels with one row for each pane and key. Its one column is the state, and its stamp's
/// time is what `pane_of` gave.
pub fn pack(
    batch: &Batch,
    key: &[usize],
    instance: &mut Instance,
    mut pane_of: impl FnMut(i64) -> i64,
    cx: &mut Context<'_>,
) -> Result<(), Pause> {
    let blamed = instance.sparing_good_rows(batch, |instance, rows, patience| {
        let Groups { of_rows, keys, hashes, panes } = Groups::of(rows, key, &mut pane_of);
        let (states, rejections) = instance.add(rows, &of_rows, keys.len(), patience)?;
        let filled: Vec<u32> =
            (0..).zip(states.iter()).filter(|(_, state)| !state.is_empty()).map(|(at, _)| at).collect();
        let batch = Batch::new(vec![Column::from(Values::Blobs(states))], panes, Status::Final);
        let parcel = Parcel { batch, keys, hashes };
        cx.parcels.push(if rejections.is_empty() { parcel } else { parcel.gather(&filled) });
        cx.reject(rows, rejections);
        Ok(())
    })?;
    cx.blame(batch, blamed);
    Ok(())
}

/// The states in a parcel that [`pack`] made.
pub fn states(parcel: &Parcel) -> &Packed {
    static NONE: Packed = Packed { ends: Vec::new(), data: Vec::new() };
    if let Values::Blobs(states) = &parcel.batch.columns[0].values { states } else { &NONE }
}

struct Groups {
    of_rows: Vec<u32>,
    keys: Packed,
    hashes: Vec<KeyHash>,
    panes: Vec<Stamp>,
}

impl Groups {
    fn of(batch: &Batch, key: &[usize], pane_of: &mut impl FnMut(i64) -> i64) -> Self {
        let rows = batch.len();
        let mut index = HashTable::<(u64, u32)>::with_capacity(rows);
        let (mut of_rows, mut hashes, mut panes) =
            (Vec::with_capacity(rows), Vec::with_capacity(rows), Vec::<Stamp>::with_capacity(rows));
        let mut keys = Packed::with_capacity(rows, rows * 16 * key.len());
        for (at, stamp) in batch.stamps.iter().enumerate() {
            let (pane, start) = (pane_of(stamp.time), keys.data.len());
            row::encode_row(batch, key, at, &mut keys.data);
            let hash = KeyHash::of(&keys.data[start..]);
            let mixed = hash.0 ^ (pane as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let same = |&(other, group): &(u64, u32)| {
                other == mixed && panes[group as usize].time == pane && *keys.get(group as usize) == keys.data[start..]
            };
            if let Some(&(_, group)) = index.find(mixed, same) {
                keys.data.truncate(start);
                of_rows.push(group);
            } else {
                index.insert_unique(mixed, (mixed, keys.len() as u32), |(mixed, _)| *mixed);
                of_rows.push(keys.len() as u32);
                keys.end_item();
                hashes.push(hash);
                panes.push(Stamp::derived(pane));
            }
        }
        Self { of_rows, keys, hashes, panes }
    }
}

//! A row in, with its key's state, and any number of rows out.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::row::{ReadRow, Returned};
use super::transform::{self, Emitter};
use super::{check_group_for_each_row, no_such_group};
use crate::Result;
use crate::raw::{Batch, Output, Packed, Verdicts, decode_state};
use crate::state::encode_state;

/// Runs a rule that has state. `each` returns whether it accepted the row.
#[inline]
pub fn judge<'batch, In: ReadRow<'batch>, Ret: Returned, S: Default + Serialize + DeserializeOwned>(
    batch: &'batch Batch,
    groups: &[u32],
    stored: &Packed,
    mut each: impl FnMut(In, &mut S, &mut Emitter) -> bool,
) -> Result<Verdicts> {
    check_group_for_each_row(groups, batch.rows)?;
    if let Some(group) = groups.iter().find(|group| **group as usize >= stored.len()) {
        return Err(no_such_group(*group, stored.len()));
    }
    // A group is `None` until a row of it is accepted: until then its stored bytes are its state.
    let mut changed: Vec<Option<S>> = (0..stored.len()).map(|_| None).collect();
    let mut snapshot = Vec::new();
    let output = transform::run::<In, Ret::Row>(batch, |input, emitter| {
        let group = groups[emitter.row as usize] as usize;
        if let Some(state) = &mut changed[group] {
            // Bytes in a reused buffer undo a row without asking for `Clone`, or allocating as a clone would.
            if Ret::CAN_REJECT {
                snapshot.clear();
                encode_state(state, &mut snapshot)?;
            }
            if !each(input, state, emitter) {
                *state = decode_state(&snapshot)?;
            }
        } else {
            let bytes = stored.get(group);
            let mut state = if bytes.is_empty() { S::default() } else { decode_state(bytes)? };
            changed[group] = each(input, &mut state, emitter).then_some(state);
        }
        Ok(())
    })?;

    let mut states = Packed::default();
    for (state, bytes) in changed.iter().zip(stored.iter()) {
        match state {
            Some(state) => states.push_state(state)?,
            None => states.push(bytes),
        }
    }
    Ok(Verdicts { output, states })
}

/// The verdicts of a rule that has no state.
pub fn keep_nothing(output: Output, stored: &Packed) -> Verdicts {
    Verdicts { output, states: Packed { ends: vec![0; stored.len()], data: Vec::new() } }
}

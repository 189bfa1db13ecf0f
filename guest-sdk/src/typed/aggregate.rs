//! Rows into states, states into one, and that into a row.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::row::{self, ReadRow, Row, fields};
use super::{check_group_for_each_row, no_such_group};
use crate::Result;
use crate::raw::{Batch, Builder, Packed, Partials, Rejection, decode_state};

#[inline]
pub fn add<'batch, S: Default + Serialize, In: ReadRow<'batch>>(
    batch: &'batch Batch,
    groups: &[u32],
    group_count: u32,
    add: impl Fn(&mut S, In),
) -> Result<Partials> {
    check_group_for_each_row(groups, batch.rows)?;
    let columns = batch.readers(&fields::<In>())?;
    let read = row::reader(&columns);
    let mut partials: Vec<Option<S>> = (0..group_count).map(|_| None).collect();
    let mut rejections = Vec::new();
    for (index, &group) in groups.iter().enumerate() {
        let partial = partials.get_mut(group as usize).ok_or_else(|| no_such_group(group, group_count as usize))?;
        match read(index) {
            Ok(input) => add(partial.get_or_insert_default(), input),
            Err(reason) => rejections.push(Rejection { row: index as u32, reason }),
        }
    }

    let mut states = Packed { ends: Vec::with_capacity(partials.len()), data: Vec::with_capacity(8 * partials.len()) };
    for partial in &partials {
        match partial {
            Some(state) => states.push_state(state)?,
            None => states.push(&[]),
        }
    }
    Ok(Partials { states, rejections })
}

#[inline]
pub fn merge<S: Serialize + DeserializeOwned>(
    states: &Packed,
    runs: &[u32],
    merge: impl Fn(&mut S, S),
) -> Result<Packed> {
    let mut merged = Packed { ends: Vec::with_capacity(runs.len()), data: Vec::with_capacity(states.data.len()) };
    for_each_run(states, runs, merge, |state| merged.push_state(&state))?;
    Ok(merged)
}

#[inline]
pub fn finish<S: DeserializeOwned, Out: Row>(
    states: &Packed,
    runs: &[u32],
    merge: impl Fn(&mut S, S),
    finish: impl Fn(S) -> Out,
) -> Result<Batch> {
    let mut builder = Builder::new(&fields::<Out>(), runs.len());
    for_each_run(states, runs, merge, |state| {
        row::write(&finish(state), &mut builder);
        Ok(())
    })?;
    Ok(builder.finish())
}

#[inline]
fn for_each_run<S: DeserializeOwned>(
    states: &Packed,
    runs: &[u32],
    merge: impl Fn(&mut S, S),
    mut each: impl FnMut(S) -> Result<()>,
) -> Result<()> {
    let mut start = 0;
    for &end in runs {
        let end = end as usize;
        if end <= start || end > states.len() {
            let count = states.len();
            return Err(format!("expected a run that ends after {start} and by {count}, found {end}").into());
        }
        let mut state = decode_state(states.get(start))?;
        for index in start + 1..end {
            merge(&mut state, decode_state(states.get(index))?);
        }
        each(state)?;
        start = end;
    }
    Ok(())
}

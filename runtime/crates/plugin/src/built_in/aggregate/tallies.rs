//! One measure's tallies for all groups of a call. The loops here are compiled once for each kind of tally.

use arrow_buffer::BooleanBuffer;
use streamhost_data::{Column, ColumnBuilder, Type};
use streamhost_expr::Vector;

use super::tally::{Overflow, Reading, Tally};

/// Makes the empty tallies of this many groups.
pub type NewTallies = fn(usize) -> Box<dyn Tallies>;

pub fn new_tallies<T: Tally>(groups: usize) -> Box<dyn Tallies> {
    Box::new(Vec::from_iter(std::iter::repeat_with(T::default).take(groups)))
}

pub trait Tallies {
    /// Adds the selected rows, or all of them, each to the tally of its group.
    fn add(&mut self, arguments: &[Vector], selected: Option<&BooleanBuffer>, groups: &[u32]);

    /// Takes a tally from the start of each state, and merges those of each run. Returns `None` if one is malformed.
    fn merge_runs(&mut self, states: &mut [&[u8]], runs: &[u32]) -> Option<()>;

    fn encode(&self, group: usize, out: &mut Vec<u8>);

    /// Each group's result. One that overflows is null, and `on_overflow` is called for it.
    fn results(&self, reading: Reading, ty: Type, on_overflow: &dyn Fn()) -> Column;
}

impl<T: Tally> Tallies for Vec<T> {
    fn add(&mut self, arguments: &[Vector], selected: Option<&BooleanBuffer>, groups: &[u32]) {
        let add_row = |row: usize| self[groups[row] as usize].add(arguments, row);
        match selected {
            Some(selected) => selected.set_indices().for_each(add_row),
            None => (0..groups.len()).for_each(add_row),
        }
    }

    fn merge_runs(&mut self, states: &mut [&[u8]], runs: &[u32]) -> Option<()> {
        let mut start = 0;
        for (merged, &end) in self.iter_mut().zip(runs) {
            let (first, others) = states.get_mut(start..end as usize)?.split_first_mut()?;
            *merged = decode(first)?;
            for other in others {
                merge_into(merged, other)?;
            }
            start = end as usize;
        }
        Some(())
    }

    fn encode(&self, group: usize, out: &mut Vec<u8>) {
        encode(&self[group], out);
    }

    fn results(&self, reading: Reading, ty: Type, on_overflow: &dyn Fn()) -> Column {
        let mut column = ColumnBuilder::with_capacity(ty, self.len());
        for tally in self {
            match tally.result(reading, ty) {
                Ok(value) => column.push(value),
                Err(Overflow) => {
                    on_overflow();
                    column.push_null();
                }
            }
        }
        column.finish()
    }
}

/// Reads one tally, and advances `state` past it.
#[inline(always)]
fn decode<T: Tally>(state: &mut &[u8]) -> Option<T> {
    *state = state.strip_prefix(&[T::TAG])?;
    T::read(state)
}

/// Merges one tally into `tally`, and advances `state` past it.
#[inline(always)]
pub fn merge_into<T: Tally>(tally: &mut T, state: &mut &[u8]) -> Option<()> {
    *state = state.strip_prefix(&[T::TAG])?;
    tally.merge_encoded(state)
}

#[inline(always)]
pub fn encode<T: Tally>(tally: &T, out: &mut Vec<u8>) {
    out.push(T::TAG);
    tally.write(out);
}

//! The state of an exact `count(distinct x)`.
//!
//! A state is copied whole whenever it changes, so it must not hold every value. It holds values only until it reaches
//! the owner of its key. The window step then stores each new value as an entry of its own, and leaves a count here.

use smallvec::SmallVec;
use streamhost_data::row::{read_blob, write_blob};
use streamhost_data::{Value, row, short, varint};

use super::tally::Codec;

/// With this much room, a short value takes one allocation, and not one for each of its parts.
const MIN_SPARE_BYTES: usize = 32;

#[derive(Clone, Default)]
pub struct DistinctValues {
    /// The encoded values that have not been stored yet, one after the other. They may repeat.
    unstored: Vec<u8>,
    /// In order of their places. There is seldom more than one.
    stored: SmallVec<[Stored; 1]>,
}

/// What a state has besides its exact distinct counts.
#[derive(Clone, Copy)]
pub struct OtherTallies<'a>(pub(super) &'a [u8]);

/// How many values have been stored in one place.
#[derive(Clone, Copy)]
pub struct Stored {
    pub place: Place,
    pub count: i64,
}

/// Where some values are stored, and where else they already were at that moment.
///
/// A sliding window merges the states of several panes, and must count a value once. It counts it in the pane that got
/// it first, which is the pane for which neither neighbour lies in the window.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The number of a pane, or of a session's set of values.
    pub at: i64,
    /// The nearest earlier pane that had the values.
    pub earlier: Option<i64>,
    /// The nearest later pane that had the values.
    pub later: Option<i64>,
}

/// The unstored values as a blob, and then the number of places, each with its count. A query may have many counts for
/// each of many keys, and postcard took a third of such a query's time.
impl Codec for DistinctValues {
    #[inline(always)]
    fn write(&self, out: &mut Vec<u8>) {
        write_blob(&self.unstored, out);
        varint::write(self.stored.len() as u64, out);
        for Stored { place, count } in &self.stored {
            varint::write_signed(place.at, out);
            for neighbour in [place.earlier, place.later] {
                out.push(neighbour.is_some().into());
                neighbour.inspect(|pane| varint::write_signed(*pane, out));
            }
            varint::write_signed(*count, out);
        }
    }

    #[inline(always)]
    fn read(state: &mut &[u8]) -> Option<Self> {
        let mut values = Self::default();
        values.merge_encoded(state)?;
        Some(values)
    }
}

impl DistinctValues {
    /// Forgets all values and places, and keeps the memory for the next ones.
    #[inline(always)]
    pub(super) fn clear(&mut self) {
        self.unstored.clear();
        self.stored.clear();
    }

    #[inline(always)]
    pub(super) fn merge_encoded(&mut self, state: &mut &[u8]) -> Option<()> {
        let read_neighbour = |state: &mut &[u8]| match state.split_off_first()? {
            0 => Some(None),
            _ => varint::read_signed(state).map(Some),
        };
        let unstored = read_blob(state)?;
        if !unstored.is_empty() {
            short::extend(&mut self.unstored, unstored);
        }
        for _ in 0..varint::read(state)? {
            let place = Place {
                at: varint::read_signed(state)?,
                earlier: read_neighbour(state)?,
                later: read_neighbour(state)?,
            };
            self.note_stored(Stored { place, count: varint::read_signed(state)? });
        }
        Some(())
    }

    #[inline]
    pub(super) fn add(&mut self, value: Value<'_>) {
        self.unstored.reserve(MIN_SPARE_BYTES);
        let start = self.unstored.len();
        row::encode(value, &mut self.unstored);
        // A repeat need not be looked up. Integers all have one length, so the last one is easy to find.
        let (earlier, new) = self.unstored.split_at(start);
        if matches!(value, Value::Integer(_)) && earlier.ends_with(new) {
            self.unstored.truncate(start);
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.unstored.extend_from_slice(&other.unstored);
        other.stored.into_iter().for_each(|stored| self.note_stored(stored));
    }

    /// Removes the values that are not stored yet, and gives each to `receive`, as bytes.
    #[inline]
    pub fn take_unstored(&mut self, mut receive: impl FnMut(&[u8])) {
        let mut rest = &self.unstored[..];
        while !rest.is_empty() {
            let start = rest;
            if row::decode(&mut rest).is_none() {
                break;
            }
            receive(&start[..start.len() - rest.len()]);
        }
        self.unstored.clear();
    }

    pub fn take_stored(&mut self) -> impl Iterator<Item = Stored> + use<> {
        std::mem::take(&mut self.stored).into_iter()
    }

    #[inline(always)]
    pub fn note_stored(&mut self, new: Stored) {
        match &mut self.stored[..] {
            [] => self.stored.push(new),
            [only] if only.place == new.place => only.count += new.count,
            _ => self.note_among_several(new),
        }
    }

    #[inline(never)]
    fn note_among_several(&mut self, new: Stored) {
        match self.stored.binary_search_by_key(&new.place, |stored| stored.place) {
            Ok(index) => self.stored[index].count += new.count,
            Err(index) => self.stored.insert(index, new),
        }
    }

    pub(super) fn count(&self) -> i64 {
        let (Some(first), Some(last)) = (self.stored.first(), self.stored.last()) else { return 0 };
        let is_in_window = |pane: i64| (first.place.at..=last.place.at).contains(&pane);
        let is_first = |place: Place| !place.earlier.into_iter().chain(place.later).any(is_in_window);
        self.stored.iter().filter(|stored| is_first(stored.place)).map(|stored| stored.count).sum()
    }
}

//! Tells when a source has been read to the end that it had at the start. The rows that are joined to it wait until then.

use streamhost_connectors::source::Position;
use streamhost_data::Offsets;

#[derive(Default)]
pub struct CatchUp {
    /// The first end offset that each partition was seen to have.
    ends: Offsets,
    is_done: bool,
}

impl CatchUp {
    pub fn observe<'a>(&mut self, positions: impl IntoIterator<Item = (&'a i32, &'a Position)>) {
        if self.is_done {
            return;
        }
        self.is_done = true;
        for (partition, position) in positions {
            let end = position.end.map(|end| *self.ends.entry(*partition).or_insert(end));
            self.is_done &=
                position.finished || position.empty_at.is_some() || end.is_some_and(|end| position.next >= end);
        }
    }

    pub fn is_done(&self) -> bool {
        self.is_done
    }
}

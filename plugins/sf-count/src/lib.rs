//! Counts the calls of each window and key.
#![forbid(unsafe_code)]

use serde::{Deserialize, Serialize};
use streamhost_sdk::{Row, aggregate};

/// The host groups calls by key, so counting them needs no column.
#[derive(Row)]
struct Call;

#[derive(Default, Serialize, Deserialize, Row)]
struct Count {
    count: i64,
}

#[aggregate]
impl Count {
    fn add(&mut self, _: Call) {
        self.count += 1;
    }

    fn merge(&mut self, other: Self) {
        self.count += other.count;
    }

    fn finish(self) -> Self {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_across_panes() {
        let (mut first, mut second) = (Count::default(), Count::default());
        first.add(Call);
        second.add(Call);
        second.add(Call);
        first.merge(second);
        assert_eq!(first.finish().count, 3);
    }
}

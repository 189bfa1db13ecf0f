//! Groups a batch's rows by pane and key.
//!
//! Keys with few possible values are numbered, and grouped by their numbers. Any other rows are grouped by a hash of
//! their key's columns, and the groups are then checked a column at a time. Only each group's first row has its key
//! encoded.

use streamhost_data::{Batch, Column, DenseKeys, KeyColumn, Packed, row};
use streamhost_state::HashIndex;

use crate::bucket_order::bucket_order;

/// An index with room to spare seldom has to probe twice, which the processor would mispredict.
const MIN_INDEX_GROUPS: usize = 512;

/// A batch's rows, grouped by pane and key. `keys` and `panes` have one item for each group.
pub struct PaneGroups {
    pub group_of_row: Vec<u32>,
    pub keys: Packed,
    pub panes: Vec<i64>,
}

struct Grouping {
    group_of_row: Vec<u32>,
    /// The first row of each group.
    first_rows: Vec<u32>,
}

impl PaneGroups {
    /// `row_panes` has each row's pane. `expected_groups` is only a hint.
    pub fn of(batch: &Batch, key: &[usize], row_panes: &[i64], expected_groups: usize) -> Self {
        let columns: Vec<&Column> = key.iter().map(|column| &*batch.columns[*column]).collect();
        let mut grouping = match DenseKeys::of(&columns, row_panes) {
            Some(keys) => Grouping::by_number(keys),
            None => Grouping::by_hash(&columns, row_panes, expected_groups),
        };
        let panes_of = |rows: &[u32]| Vec::from_iter(rows.iter().map(|row| row_panes[*row as usize]));
        let mut panes = panes_of(&grouping.first_rows);
        // Rows that are out of order alternate between panes, and the merge is faster with each pane's groups together.
        if let Some(order) = bucket_order(&panes) {
            grouping.reorder(&order);
            panes = panes_of(&grouping.first_rows);
        }
        let Grouping { group_of_row, first_rows } = grouping;
        let keys = if first_rows.len() == batch.len() && first_rows.is_sorted() {
            row::encode_rows(batch, key)
        } else {
            let columns: Vec<_> = columns.iter().map(|column| column.gather(&first_rows)).collect();
            row::encode_columns(columns.iter(), first_rows.len())
        };
        Self { group_of_row, keys, panes }
    }

    /// Gives `visit` the rows of each group, in the order of the groups.
    #[inline]
    pub fn for_each_group(&self, mut visit: impl FnMut(&mut [u32])) {
        let mut ends = vec![0; self.panes.len()];
        for group in &self.group_of_row {
            ends[*group as usize] += 1;
        }
        // Each item is now made its group's start, and has reached the end once the group's rows are placed.
        let mut total = 0;
        for end in &mut ends {
            total += std::mem::replace(end, total);
        }
        let mut rows = vec![0; total];
        for (row, group) in (0..).zip(&self.group_of_row) {
            rows[ends[*group as usize]] = row;
            ends[*group as usize] += 1;
        }
        let mut start = 0;
        for end in ends {
            visit(&mut rows[start..end]);
            start = end;
        }
    }
}

impl Grouping {
    fn by_number(keys: DenseKeys) -> Self {
        const NO_GROUP: u32 = u32::MAX;

        let mut group_of_number = vec![NO_GROUP; keys.count];
        let mut first_rows = Vec::new();
        let group_of = |(row, number): (usize, u32)| {
            let group = &mut group_of_number[number as usize];
            if *group == NO_GROUP {
                *group = first_rows.len() as u32;
                first_rows.push(row as u32);
            }
            *group
        };
        let group_of_row = keys.number_of_row.into_iter().enumerate().map(group_of).collect();
        Self { group_of_row, first_rows }
    }

    fn by_hash(columns: &[&Column], row_panes: &[i64], expected_groups: usize) -> Self {
        let columns: Vec<_> = columns.iter().map(|column| KeyColumn::new(column)).collect();
        let mut hashes: Vec<_> = row_panes.iter().map(|pane| *pane as u64).collect();
        for column in &columns {
            column.mix_into(&mut hashes);
        }
        let same_pane = |one: usize, other: usize| row_panes[one] == row_panes[other];
        let by_hash =
            Self::new(&hashes, expected_groups, |one, other| hashes[one] == hashes[other] && same_pane(one, other));
        if by_hash.is_exact(&columns) {
            return by_hash;
        }
        Self::new(&hashes, expected_groups, |one, other| {
            same_pane(one, other) && columns.iter().all(|column| column.are_same(one, other))
        })
    }

    /// Groups the rows for which `are_same` holds. Such rows must have the same hash.
    #[inline(never)]
    fn new(hashes: &[u64], expected_groups: usize, are_same: impl Fn(usize, usize) -> bool) -> Self {
        let expected_groups = hashes.len().min(expected_groups + expected_groups / 4);
        let mut index = HashIndex::with_capacity(expected_groups.max(MIN_INDEX_GROUPS.min(hashes.len())));
        let mut first_rows = Vec::<u32>::with_capacity(expected_groups);
        let group_of = |(row, &hash): (usize, &u64)| {
            let group = index.find(hash, |group| are_same(first_rows[group] as usize, row)).unwrap_or_else(|| {
                index.insert(hash, first_rows.len());
                first_rows.push(row as u32);
                first_rows.len() - 1
            });
            group as u32
        };
        let group_of_row = hashes.iter().enumerate().map(group_of).collect();
        Self { group_of_row, first_rows }
    }

    /// Whether all rows of each group have the same key.
    fn is_exact(&self, columns: &[KeyColumn<'_>]) -> bool {
        if self.first_rows.len() == self.group_of_row.len() {
            return true;
        }
        let first_rows: Vec<_> = self.group_of_row.iter().map(|group| self.first_rows[*group as usize]).collect();
        columns.iter().all(|column| column.all_same(&first_rows))
    }

    /// Renumbers the groups by their positions in `order`.
    fn reorder(&mut self, order: &[u32]) {
        let mut positions = vec![0; order.len()];
        for (position, group) in (0..).zip(order) {
            positions[*group as usize] = position;
        }
        for group in &mut self.group_of_row {
            *group = positions[*group as usize];
        }
        self.first_rows = order.iter().map(|group| self.first_rows[*group as usize]).collect();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use streamhost_data::time::Timestamp;
    use streamhost_data::{ColumnBuilder, RowKind, Stamp, Type, Value};

    use super::*;

    /// `a` and `a\0` have the same hash. So do the two zeros, which are one key, and the two NaNs.
    fn random_value(ty: Type, random: &mut fastrand::Rng) -> Value<'static> {
        let texts = ["", "a", "a\0", "a text that is longer than the block of the fast path"];
        match ty {
            _ if random.u8(..16) == 0 => Value::Null,
            Type::Integer if random.u8(..) == 0 => Value::Integer(random.choice([i64::MIN, i64::MAX]).unwrap()),
            Type::Integer => Value::Integer(random.i64(-1..2)),
            Type::Float => Value::Float(random.choice([0.0, -0.0, 1.5, f64::NAN, -f64::NAN]).unwrap()),
            Type::Boolean => Value::Boolean(random.bool()),
            _ => Value::Blob(random.choice(texts).unwrap().as_bytes()),
        }
    }

    #[test]
    fn rows_share_a_group_exactly_if_they_share_a_pane_and_an_encoded_key() {
        for seed in 0..2_000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let rows = random.usize(..100);
            let mut columns = Vec::new();
            for _ in 0..random.usize(..4) {
                let ty = random.choice([Type::Integer, Type::Float, Type::Boolean, Type::Text]).unwrap();
                let mut column = ColumnBuilder::new(ty);
                (0..rows).for_each(|_| column.push(random_value(ty, &mut random)));
                columns.push(if random.bool() { column.finish().with_dictionary() } else { column.finish() });
            }
            let key = Vec::from_iter(0..columns.len());
            let batch = Batch::new(columns, vec![Stamp::derived(Timestamp::EPOCH); rows], RowKind::Final);
            let row_panes: Vec<_> = (0..rows).map(|_| random.i64(-1..2)).collect();

            let groups = PaneGroups::of(&batch, &key, &row_panes, random.usize(..50));
            let keys = row::encode_rows(&batch, &key);
            let expected: Vec<_> = row_panes.iter().copied().zip(keys.iter()).collect();
            let of_group = |group: &u32| (groups.panes[*group as usize], groups.keys.get(*group as usize));
            assert_eq!(Vec::from_iter(groups.group_of_row.iter().map(of_group)), expected, "seed {seed}");
            assert_eq!(groups.keys.len(), BTreeSet::from_iter(expected).len(), "seed {seed}");
        }
    }
}

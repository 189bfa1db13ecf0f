//! Finds the row of a lookup's table that each input row matches.

use std::sync::{Arc, Weak};

use streamhost_data::{Column, Packed, short};
use streamhost_state::{HashIndex, KeyHash};

use super::LookupTable;

/// The most codes that are remembered. A table with more rows is searched afresh for every row.
const MAX_CODES: usize = 8192;

/// A row of the table, or the reason why there is none.
#[derive(Clone, Copy, PartialEq)]
pub struct Match(u32);

impl Match {
    pub const NONE: Self = Self(u32::MAX);
    /// A null in the key matches nothing.
    pub const NULL_KEY: Self = Self(u32::MAX - 1);

    fn of_key(table: &LookupTable, hash: KeyHash, key: &[u8]) -> Self {
        table.entries.find(hash, key).map_or(Self::NONE, |entry| Self(entry as u32))
    }

    #[inline]
    pub fn table_row(self) -> Option<u32> {
        (self.0 < Self::NULL_KEY.0).then_some(self.0)
    }
}

/// Most lookups are by one short code, of which there are few. The matcher remembers the match of each code as it is
/// written, so that a row needs no encoded key and no comparison of strings.
#[derive(Default)]
pub struct Matcher {
    /// The table that the codes were matched in.
    table: Weak<LookupTable>,
    index: HashIndex,
    codes: Vec<KnownCode>,
}

struct KnownCode {
    word: u128,
    found: Match,
}

impl Matcher {
    pub fn match_rows(&mut self, table: &Arc<LookupTable>, key_columns: &[&Column], rows: usize) -> Vec<Match> {
        match key_columns {
            [column] if column.blobs().is_some() && table.len() <= MAX_CODES => self.match_codes(table, column),
            _ => match_keys(table, key_columns, rows),
        }
    }

    fn match_codes(&mut self, table: &Arc<LookupTable>, column: &Column) -> Vec<Match> {
        let Some(codes) = column.blobs() else { return Vec::new() };
        if !self.table.ptr_eq(&Arc::downgrade(table)) || self.codes.len() > MAX_CODES {
            // A sparse index seldom has to probe twice, which the processor would mispredict.
            *self = Self {
                table: Arc::downgrade(table),
                index: HashIndex::with_capacity(2 * table.len()),
                codes: Vec::new(),
            };
        }
        let mut key = Vec::new();
        let mut search = |row: usize| {
            key.clear();
            match table.encode_key(std::iter::once(column), row, &mut key) {
                Some(()) => Match::of_key(table, KeyHash::of(&key), &key),
                None => Match::NULL_KEY,
            }
        };
        let bytes = codes.value_data();
        let nulls = column.nulls();
        let match_row = |(row, place): (usize, &[i64])| {
            if nulls.is_some_and(|nulls| nulls.is_null(row)) {
                return Match::NULL_KEY;
            }
            let Some(word) = short::as_word(&bytes[place[0] as usize..], (place[1] - place[0]) as usize) else {
                return search(row);
            };
            let hash = short::hash_pair(word as u64, (word >> 64) as u64);
            if let Some(known) = self.index.find(hash, |known| self.codes[known].word == word) {
                return self.codes[known].found;
            }
            let found = search(row);
            self.index.insert(hash, self.codes.len());
            self.codes.push(KnownCode { word, found });
            found
        };
        codes.value_offsets().windows(2).enumerate().map(match_row).collect()
    }
}

fn match_keys(table: &LookupTable, key_columns: &[&Column], rows: usize) -> Vec<Match> {
    // A key with a null in it is left empty.
    let mut keys = Packed::with_capacity(rows, rows * 16);
    for row in 0..rows {
        let start = keys.data.len();
        if table.encode_key(key_columns.iter().copied(), row, &mut keys.data).is_none() {
            keys.data.truncate(start);
        }
        keys.end_item();
    }
    let hashes = KeyHash::of_each(&keys);
    table.entries.prefetch(&hashes);
    let match_key =
        |(key, hash): (&[u8], KeyHash)| if key.is_empty() { Match::NULL_KEY } else { Match::of_key(table, hash, key) };
    keys.iter().zip(hashes).map(match_key).collect()
}

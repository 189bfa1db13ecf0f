//! A queue, kept in a step's state, of items that wait for the watermark to pass their event time.
//!
//! An item is a byte string that starts with its encoded time, so sorting items puts them in order of time. Each is a
//! key in the table of its second. The entry's value counts identical items.

use std::ops::Range;

use streamhost_data::time::{Duration, Timestamp};
use streamhost_data::{Stamp, Value, row};
use streamhost_state::{KeyHash, Slot, StateTable, Store};

/// Names a queue within a store.
#[derive(Clone, Copy)]
pub struct TimeQueue {
    pub space: u8,
}

/// Items that were taken from a queue, in tables that are in order of time.
pub struct DueItems {
    /// The last may also have copies of items that are not due.
    tables: Vec<StateTable>,
    watermark: Timestamp,
}

/// A queued item, with the shard of the key that it belongs to.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    pub bytes: &'a [u8],
    pub shard: u8,
}

impl TimeQueue {
    /// Queues an item. It takes the shard of its key, so that it is restored onto the same worker as the key's state.
    #[inline]
    pub fn push(self, store: &mut Store, item: Item<'_>) {
        let table = store.table(self.slot_of(item));
        let hash = KeyHash::with_shard(item.shard, item.bytes);
        match table.find(hash, item.bytes) {
            Some(entry) => table.set_value(entry, &(decode_count(table.value(entry)) + 1).to_be_bytes()),
            None => _ = table.insert(hash, item.bytes, &1u32.to_be_bytes()),
        }
    }

    /// Removes an item, however many times it was queued.
    pub fn remove(self, store: &mut Store, item: Item<'_>) {
        let table = store.table(self.slot_of(item));
        table.delete(KeyHash::with_shard(item.shard, item.bytes), item.bytes);
        if table.is_empty() {
            store.take(self.slot_of(item));
        }
    }

    #[inline]
    fn slot_of(self, item: Item<'_>) -> Slot {
        Slot { space: self.space, at: item.time().as_secs() }
    }

    /// Removes the items that are earlier than the watermark, and returns them.
    pub fn take_due(self, store: &mut Store, watermark: Timestamp) -> DueItems {
        let partly_due = Slot { space: self.space, at: watermark.as_secs() };
        let mut due = Vec::new();
        store.take_before(self.space, partly_due.at, |table| due.push(table));
        due.extend(take_part(store, partly_due, watermark));
        DueItems { tables: due, watermark }
    }

    /// All queued items, in no particular order.
    pub fn items(self, store: &Store) -> impl Iterator<Item = Item<'_>> {
        store.range(self.space, i64::MIN..i64::MAX).flat_map(|(_, table)| items_of(table))
    }

    /// The bytes of all queued items, and of these others.
    pub fn items_and<'a>(self, store: &'a Store, others: &'a [Vec<u8>]) -> Vec<&'a [u8]> {
        self.items(store).map(|item| item.bytes).chain(others.iter().map(Vec::as_slice)).collect()
    }

    /// A watermark later than `after` that would release about `items` items, or `None` if there are fewer.
    pub fn horizon(self, store: &Store, after: Timestamp, items: usize) -> Option<Timestamp> {
        let second = store.position_of_nth_entry(self.space, after.as_secs() - 1, items)?;
        Some(Timestamp::from_secs(second + 1))
    }

    /// The instant of the next item. This is approximate: it picks any item of the earliest second.
    pub fn next_due(self, store: &Store) -> Option<Range<Timestamp>> {
        let time = self.items(store).next()?.time();
        Some(time..time + Duration::from_micros(1))
    }

    /// The earliest [`Self::next_due`] of several queues.
    pub fn next_due_of(queues: &[Self], store: &Store) -> Option<Range<Timestamp>> {
        queues.iter().filter_map(|queue| queue.next_due(store)).min_by_key(|due| due.start)
    }
}

/// Removes the items before the watermark from one table, and returns a table that has them. Whichever part is the
/// smaller is copied.
fn take_part(store: &mut Store, slot: Slot, watermark: Timestamp) -> Option<StateTable> {
    let table = store.get_mut(slot)?;
    let is_due = |table: &StateTable, entry: usize| item_at(table, entry).time() < watermark;
    let waiting: Vec<_> = (0..table.len()).filter(|entry| !is_due(table, *entry)).collect();
    if waiting.len() < table.len() / 2 {
        let whole = store.take(slot)?;
        for entry in waiting {
            store.table(slot).insert(whole.hash(entry), whole.key(entry), whole.value(entry));
        }
        return Some(whole);
    }
    let mut passed = StateTable::default();
    if waiting.len() < table.len() {
        table.retain(|table, entry| {
            if is_due(table, entry) {
                passed.insert(table.hash(entry), table.key(entry), table.value(entry));
            }
            !is_due(table, entry)
        });
    }
    Some(passed)
}

impl DueItems {
    fn due_in<'a>(&self, table: &'a StateTable) -> impl Iterator<Item = Item<'a>> + use<'a> {
        let watermark = self.watermark;
        items_of(table).filter(move |item| item.time() < watermark)
    }

    /// The items, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = Item<'_>> {
        self.tables.iter().flat_map(|table| self.due_in(table))
    }

    /// The items, in order of their bytes. One table's are sorted at a time, while that is in the processor's cache.
    pub fn sorted(&self) -> impl Iterator<Item = Item<'_>> {
        self.tables.iter().flat_map(|table| {
            let mut items: Vec<_> = self.due_in(table).map(|item| (item.time(), item)).collect();
            // A stable sort is fast on the ordered runs that each partition leaves.
            items.sort_by(|(one_time, one), (other_time, other)| {
                one_time.cmp(other_time).then_with(|| one.bytes.cmp(other.bytes))
            });
            items.into_iter().map(|(_, item)| item)
        })
    }

    /// The lowest watermark that would have released all of these items.
    pub fn released_by(&self) -> Option<Timestamp> {
        self.iter().map(|item| item.time() + Duration::from_micros(1)).max()
    }
}

impl Item<'_> {
    #[inline]
    pub fn time(mut self) -> Timestamp {
        row::decode_integer(&mut self.bytes).map_or(Timestamp::MIN, Timestamp::from_micros)
    }
}

/// Starts an item for a row. Rows with the same time then sort by their origin.
#[inline]
pub fn encode_stamp(stamp: &Stamp, out: &mut Vec<u8>) {
    for part in [stamp.time.as_micros(), stamp.partition.into(), stamp.offset] {
        row::encode(Value::Integer(part), out);
    }
}

/// Reads what [`encode_stamp`] wrote, and advances `bytes` past it.
#[inline]
pub fn decode_stamp(bytes: &mut &[u8]) -> Stamp {
    let time = Timestamp::from_micros(row::decode_integer(bytes).unwrap_or(-1));
    let partition = row::decode_integer(bytes).unwrap_or(-1) as i32;
    let offset = row::decode_integer(bytes).unwrap_or(-1);
    Stamp { partition, offset, ..Stamp::derived(time) }
}

fn decode_count(mut value: &[u8]) -> u32 {
    row::take(&mut value).map_or(0, u32::from_be_bytes)
}

fn item_at(table: &StateTable, entry: usize) -> Item<'_> {
    Item { bytes: table.key(entry), shard: table.hash(entry).shard() }
}

/// The items of a table, each as many times as it was queued.
fn items_of(table: &StateTable) -> impl Iterator<Item = Item<'_>> {
    (0..table.len())
        .flat_map(|entry| std::iter::repeat_n(item_at(table, entry), decode_count(table.value(entry)) as usize))
}

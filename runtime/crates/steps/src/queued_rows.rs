//! Whole rows as the items of a [`TimeQueue`]. An item is the row's stamp and then its values, so sorting items gives
//! the same order however the rows arrived.

use streamhost_data::{Batch, ColumnBuilder, RowKind, Schema, row};
use streamhost_state::Store;

use crate::time_queue::{Item, TimeQueue, decode_stamp, encode_stamp};
use crate::{ShuffleBatch, StepContext};

/// Sends each row to the owner of its key. A late row is diverted, because its turn in the queue has passed.
pub fn shuffle(batch: &Batch, key: &[usize], cx: &mut StepContext<'_>) {
    let on_time = cx.divert_late_rows(batch, |_, _| true);
    let keys = row::encode_rows(&on_time, key);
    cx.shuffle_batches.push(ShuffleBatch::new(on_time, keys));
}

/// Adds final rows to the queue, and early results to `early_rows`.
pub fn enqueue(batches: &[ShuffleBatch], queue: TimeQueue, store: &mut Store, early_rows: &mut Vec<Vec<u8>>) {
    let mut encoded = Vec::new();
    for ShuffleBatch { batch, hashes, .. } in batches {
        for (index, hash) in hashes.iter().enumerate() {
            encoded.clear();
            encode_stamp(&batch.stamps[index], &mut encoded);
            for column in &batch.columns {
                row::encode(column.get(index), &mut encoded);
            }
            if batch.kind == RowKind::Final {
                queue.push(store, Item { bytes: &encoded, shard: hash.shard() });
            } else {
                early_rows.push(encoded.clone());
            }
        }
    }
}

pub fn decode(rows: &[&[u8]], schema: &Schema, kind: RowKind) -> Batch {
    let mut columns: Vec<_> = schema.0.iter().map(|field| ColumnBuilder::with_capacity(field.ty, rows.len())).collect();
    let mut stamps = Vec::with_capacity(rows.len());
    for mut bytes in rows.iter().copied() {
        stamps.push(decode_stamp(&mut bytes));
        row::decode_row(bytes, &mut columns);
    }
    Batch::new(columns, stamps, kind)
}

//! Makes a row of each item of a JSON array. The items are decoded as a source's records are.

use std::sync::Arc;

use streamhost_data::{Batch, Column, Packed, RowKind, Type, Value, Values};
use streamhost_formats::{Chunk, DecodeSpec, Decoder, FieldLocation, Record, RecordLayout, absent_field, json};
use streamhost_plugin::Pause;

use crate::{EarlyScope, STATE_BATCH_BOUNDS, Step, StepContext};

/// This many of the first items are searched for a field that none of them has.
const FIRST_ITEMS: usize = 100;

#[derive(Clone)]
pub struct ExplodeSpec {
    pub step: String,
    /// The column that holds the arrays.
    pub column: usize,
    /// JSON, or text that has yet to be checked.
    pub column_type: Type,
    /// The input columns that are copied to the output, before the items' fields.
    pub keep: Vec<usize>,
    pub items: Arc<DecodeSpec>,
}

pub struct Explode {
    spec: ExplodeSpec,
    decoder: Decoder,
    /// What a null item is read as. An object with no members has a null in each of its fields.
    null_item: &'static [u8],
    /// `None` once they have been checked.
    first_items: Option<Vec<Chunk>>,
}

/// Items that wait to be decoded. A record's offset is the item's index in its array.
struct Items {
    chunk: Chunk,
    /// For each item, the input row that it came from.
    parents: Vec<u32>,
    /// The size of the rows that the items will make.
    bytes: usize,
}

impl Items {
    fn new(spec: &DecodeSpec) -> Self {
        Self { chunk: Chunk::new(0, RecordLayout::of_topic(spec)), parents: Vec::new(), bytes: 0 }
    }

    fn is_full(&self) -> bool {
        self.parents.len() >= STATE_BATCH_BOUNDS.rows || self.bytes >= STATE_BATCH_BOUNDS.bytes
    }
}

impl Explode {
    pub fn new(spec: ExplodeSpec) -> Self {
        let reads_whole_items = spec.items.fields.iter().any(|field| field.location == FieldLocation::Item);
        let null_item: &[u8] = if reads_whole_items { b"null" } else { b"{}" };
        Self { decoder: Decoder::new(spec.items.clone()), spec, null_item, first_items: Some(Vec::new()) }
    }

    /// The items in one row's value. A null has none.
    fn items_of<'a>(&self, value: Value<'a>) -> Result<impl Iterator<Item = &'a [u8]> + use<'a>, String> {
        let array = match value {
            Value::Blob(b"null") => b"[]",
            Value::Blob(text) => text,
            _ => b"[]",
        };
        if self.spec.column_type != Type::Json {
            json::validate(array)?;
        }
        json::items(array).ok_or_else(|| "expected a JSON array to explode".into())
    }

    fn emit(&mut self, Items { chunk, parents, .. }: Items, input: &Batch, cx: &mut StepContext<'_>) {
        let decoded = self.decoder.decode(&chunk);
        let parents_of_rows: Vec<_> = decoded.records.iter().map(|item| parents[*item as usize]).collect();
        let mut batch = input.select(&self.spec.keep).gather(&parents_of_rows);
        batch.columns.extend(decoded.columns.into_iter().map(Arc::new));
        cx.send(batch);
        self.reject_items(decoded.rejected, &chunk, &parents, input, cx);
        if input.kind == RowKind::Final {
            cx.nulled_values += decoded.nulled_values;
            self.check_first_items(chunk);
        }
    }

    /// A deletion has no items, and goes on with nulls in their fields.
    fn without_items(&self, deletions: &Batch) -> Batch {
        let mut batch = deletions.select(&self.spec.keep);
        for mut column in self.spec.items.schema().column_builders() {
            column.push_nulls(batch.len());
            batch.columns.push(Arc::new(column.finish()));
        }
        batch
    }

    /// An item's dead letter is its input row with that item alone in the array, so the row can be corrected and sent
    /// again without repeating the others.
    fn reject_items(
        &self,
        rejected: Vec<(u32, String)>,
        chunk: &Chunk,
        parents: &[u32],
        input: &Batch,
        cx: &mut StepContext<'_>,
    ) {
        if rejected.is_empty() {
            return;
        }
        let mut rows = Vec::new();
        let mut arrays = Packed::default();
        let mut reasons = Vec::new();
        for (item, reason) in rejected {
            let item = item as usize;
            reasons.push((rows.len(), format!("item {}: {reason}", chunk.records[item].offset)));
            rows.push(parents[item]);
            arrays.push(&[b"[", chunk.value(item).unwrap_or_default(), b"]"].concat());
        }
        // The whole arrays are not gathered, since each may be large and have many bad items.
        let mut letters = input.select(&self.spec.keep).gather(&rows);
        letters.columns.insert(self.spec.column, Arc::new(Column::from(Values::Blobs(arrays))));
        cx.reject(&letters, reasons);
    }

    /// Warns of a field that the first items all lack, since its name is probably misspelt.
    fn check_first_items(&mut self, chunk: Chunk) {
        let Some(chunks) = &mut self.first_items else { return };
        chunks.push(chunk);
        if chunks.iter().map(|chunk| chunk.records.len()).sum::<usize>() < FIRST_ITEMS {
            return;
        }
        if let Some(message) = absent_field(&self.spec.items, &Vec::from_iter(chunks.iter())) {
            tracing::warn!("in step `{}`, {message}", self.spec.step);
        }
        self.first_items = None;
    }
}

impl Step for Explode {
    fn process(&mut self, _input: usize, batch: Batch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        if batch.kind == RowKind::Deletion {
            cx.send(self.without_items(&batch));
            return Ok(());
        }
        let mut pending = Items::new(&self.spec.items);
        for row in 0..batch.len() {
            let items = match self.items_of(batch.columns[self.spec.column].get(row)) {
                Ok(items) => items,
                Err(reason) => {
                    cx.reject(&batch, vec![(row, reason)]);
                    continue;
                }
            };
            let kept_bytes: usize = self.spec.keep.iter().map(|column| batch.columns[*column].row_bytes(row)).sum();
            for (offset, item) in (0..).zip(items) {
                let value = pending.chunk.append(if item == b"null" { self.null_item } else { item });
                pending.chunk.records.push(Record { offset, value: Some(value) });
                pending.parents.push(row as u32);
                pending.bytes += kept_bytes + item.len();
                if pending.is_full() {
                    self.emit(std::mem::replace(&mut pending, Items::new(&self.spec.items)), &batch, cx);
                }
            }
        }
        if !pending.parents.is_empty() {
            self.emit(pending, &batch, cx);
        }
        Ok(())
    }

    fn begin_trigger(&mut self) -> EarlyScope {
        EarlyScope::Changed
    }
}

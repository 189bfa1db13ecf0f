//! Joins each row to the newest partner with its key. Flink calls this a temporal join, and Kafka Streams a join of a
//! stream and a table.
//!
//! If the partners have event times, rows and [`Update`]s both wait for the watermark, and then take their turns in order
//! of time. Otherwise nothing waits: an update applies when it comes, and a row is joined with the table as it is.

mod update;

use std::ops::Range;
use std::sync::Arc;

use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, RowKind, Schema, Value, row};
use streamhost_plugin::{Instance, Pause, Plugin};
use streamhost_state::layout::JoinKind;
use streamhost_state::{KeyHash, Store};

use self::update::{Partners, Update};
use crate::join::{LEFT, PairVerdicts, test_pairs};
use crate::time_queue::{Item, TimeQueue};
use crate::{EarlyScope, STATE_BATCH_BOUNDS, ShuffleBatch, Step, StepContext, StepState, queued_rows};

const ROWS: TimeQueue = TimeQueue { space: 1 };
const UPDATES: TimeQueue = TimeQueue { space: 2 };

const TOMBSTONE_WITHOUT_KEY: &str = "this tombstone does not say which key it removes; declare the partner's fields in \
    `on` with `from: key`, or give the records keys that are JSON objects with those fields";

#[derive(Clone)]
pub struct LatestSpec {
    /// Any but [`JoinKind::Full`].
    pub kind: JoinKind,
    /// The key's columns in the rows, and in the partners.
    pub keys: [Vec<usize>; 2],
    pub input: Schema,
    /// The partner's columns that go into a joined row.
    pub partner_columns: Vec<usize>,
    pub partner_fields: Schema,
    pub partners_are_timed: bool,
    /// A `select` on joined rows, which lets through those that are pairs.
    pub condition: Option<Arc<Plugin>>,
}

pub struct LatestJoin {
    spec: LatestSpec,
    condition: Option<Instance>,
    /// Encoded early results from upstream, which are kept only until the end of this trigger.
    early_rows: Vec<Vec<u8>>,
    early_updates: Vec<Vec<u8>>,
}

impl LatestJoin {
    pub fn new(spec: LatestSpec) -> Self {
        let condition = spec.condition.clone().map(Instance::new);
        Self { spec, condition, early_rows: Vec::new(), early_updates: Vec::new() }
    }

    fn receive_updates(&mut self, shuffled: &ShuffleBatch, state: &mut StepState) {
        let ShuffleBatch { batch, keys, hashes, .. } = shuffled;
        let mut values = Vec::new();
        let mut item = Vec::new();
        for (row, stamp) in batch.stamps.iter().enumerate() {
            values.clear();
            row::encode_row(batch, &self.spec.partner_columns, row, &mut values);
            let update = Update {
                applies_at: stamp.time.max(stamp.watermark).max(state.watermark),
                stamp: *stamp,
                is_deletion: batch.kind == RowKind::Deletion,
                key: keys.get(row),
                values: &values,
            };
            match (self.spec.partners_are_timed, batch.kind.is_final()) {
                (false, true) => Partners::new(&mut state.store, false).apply(&update),
                (false, false) => {}
                (true, true) => {
                    update.encode(&mut item);
                    UPDATES.push(&mut state.store, Item { bytes: &item, shard: hashes[row].shard() });
                }
                (true, false) => {
                    update.encode(&mut item);
                    self.early_updates.push(item.clone());
                }
            }
        }
    }

    /// Gives encoded rows and updates their turns. An update comes before the rows of its own time.
    fn join_in_order(
        &mut self,
        mut rows: Vec<&[u8]>,
        mut updates: Vec<&[u8]>,
        kind: RowKind,
        mut partners: Partners<'_>,
        cx: &mut StepContext<'_>,
    ) -> Result<(), Pause> {
        rows.sort_unstable();
        updates.sort_unstable();
        let mut updates = updates.into_iter().filter_map(Update::decode).peekable();
        for run in STATE_BATCH_BOUNDS.runs(rows.len(), |index| rows[index].len()) {
            let batch = queued_rows::decode(&rows[run], &self.spec.input, kind);
            self.join(&batch, &mut partners, cx, |partners, time| {
                while let Some(update) = updates.next_if(|update| update.applies_at <= time) {
                    partners.apply(&update);
                }
            })?;
        }
        updates.for_each(|update| partners.apply(&update));
        Ok(())
    }

    /// Emits the joined rows of a batch. `catch_up` brings the partners up to the time of each row.
    fn join(
        &mut self,
        batch: &Batch,
        partners: &mut Partners<'_>,
        cx: &mut StepContext<'_>,
        mut catch_up: impl FnMut(&mut Partners<'_>, Timestamp),
    ) -> Result<(), Pause> {
        let keys = row::encode_rows(batch, &self.spec.keys[LEFT]);
        let hashes = KeyHash::of_each(&keys);
        let mut next_row = 0;
        // One large partner may match every row.
        while next_row < batch.len() {
            let first_row = next_row as u32;
            let mut columns = self.spec.partner_fields.column_builders();
            let mut matched = Vec::new();
            let mut bytes = 0;
            while next_row < batch.len() && bytes < STATE_BATCH_BOUNDS.bytes {
                catch_up(partners, batch.stamps[next_row].time);
                let values = partners.values_of(hashes[next_row], keys.get(next_row));
                matched.extend(values.map(|_| next_row as u32 - first_row));
                row::decode_row(values.unwrap_or_default(), &mut columns);
                bytes += values.map_or(0, <[u8]>::len);
                next_row += 1;
            }
            let rows = batch.gather(&Vec::from_iter(first_row..next_row as u32));
            let mut joined = rows.clone();
            joined.columns.extend(columns.into_iter().map(|column| Arc::new(column.finish())));
            self.emit(&rows, joined, matched, cx)?;
        }
        Ok(())
    }

    /// `joined` has each of `rows` with its key's partner, and `matched` lists the rows that have one.
    fn emit(
        &mut self,
        rows: &Batch,
        mut joined: Batch,
        matched: Vec<u32>,
        cx: &mut StepContext<'_>,
    ) -> Result<(), Pause> {
        let mut paired = matched.clone();
        if let Some(condition) = &mut self.condition {
            let PairVerdicts { passed, failures } = test_pairs(condition, &joined.gather(&matched))?;
            paired = passed.iter().map(|pair| matched[*pair as usize]).collect();
            cx.reject(rows, failures.into_iter().map(|(pair, reason)| (matched[pair] as usize, reason)).collect());
        }
        match self.spec.kind {
            JoinKind::Inner => cx.send(joined.gather(&paired)),
            JoinKind::Anti => cx.send(rows.without(&paired)),
            JoinKind::Left | JoinKind::Full => {
                let ruled_out =
                    || matched.iter().filter(|row| paired.binary_search(row).is_err()).map(|row| *row as usize);
                for column in joined.columns[rows.columns.len()..].iter_mut().filter(|_| paired.len() < matched.len()) {
                    *column = Arc::new(column.with_nulls_at(ruled_out()));
                }
                cx.send(joined);
            }
        }
        Ok(())
    }
}

impl Step for LatestJoin {
    /// A partner is never late, since the table would stay wrong without it.
    fn process(&mut self, input: usize, batch: Batch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let key = &self.spec.keys[input];
        let has_key = |row: usize| key.iter().all(|column| batch.columns[*column].get(row) != Value::Null);
        if batch.kind == RowKind::Deletion {
            let keyless = (0..batch.len()).filter(|row| !has_key(*row));
            cx.reject(&batch, keyless.map(|row| (row, TOMBSTONE_WITHOUT_KEY.into())).collect());
        }
        let batch = match input {
            LEFT if self.spec.partners_are_timed => cx.divert_late_rows(&batch, |_, _| true),
            LEFT => batch.clone(),
            _ => batch.filter(has_key),
        };
        let keys = row::encode_rows(&batch, key);
        cx.shuffle_batches.push(ShuffleBatch { input, ..ShuffleBatch::new(batch, keys) });
        Ok(())
    }

    fn process_shuffled(&mut self, batches: Vec<ShuffleBatch>, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        for shuffled in batches {
            if shuffled.input != LEFT {
                self.receive_updates(&shuffled, cx.state);
            } else if self.spec.partners_are_timed {
                queued_rows::enqueue(&[shuffled], ROWS, &mut cx.state.store, &mut self.early_rows);
            } else {
                cx.with_store(|store, cx| self.join(&shuffled.batch, &mut Partners::new(store, false), cx, |_, _| {}))?;
            }
        }
        Ok(())
    }

    fn advance(&mut self, watermark: Timestamp, cx: &mut StepContext<'_>) -> Result<Option<Timestamp>, Pause> {
        let due_rows = ROWS.take_due(&mut cx.state.store, watermark);
        let due_updates = UPDATES.take_due(&mut cx.state.store, watermark);
        let rows = due_rows.iter().map(|item| item.bytes).collect();
        let updates = due_updates.iter().map(|item| item.bytes).collect();
        cx.with_store(|store, cx| self.join_in_order(rows, updates, RowKind::Final, Partners::new(store, true), cx))?;
        // A row from before an update that has been applied could no longer find its own partner.
        Ok(due_rows.released_by().max(due_updates.iter().map(Item::time).max()))
    }

    fn emit_early_results(&mut self, _scope: EarlyScope, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let early_rows = std::mem::take(&mut self.early_rows);
        let early_updates = std::mem::take(&mut self.early_updates);
        cx.with_store(|store, cx| {
            let rows = ROWS.items_and(store, &early_rows);
            let updates = UPDATES.items_and(store, &early_updates);
            self.join_in_order(rows, updates, RowKind::Early, Partners::on_top_of(store, &mut Store::default()), cx)
        })
    }

    fn instance(&mut self) -> Option<&mut Instance> {
        self.condition.as_mut()
    }

    fn next_due(&self, state: &StepState) -> Option<Range<Timestamp>> {
        ROWS.next_due(&state.store)
    }

    fn horizon(&self, store: &Store, after: Timestamp, rows: usize) -> Option<Timestamp> {
        [ROWS, UPDATES].into_iter().filter_map(|queue| queue.horizon(store, after, rows)).min()
    }
}

//! Keeps the most recent rows of a step or a sink, in bounded memory, for the control routes.

use std::collections::VecDeque;

use serde_json::{Value, json};
use streamhost_data::json::JsonRows;
use streamhost_data::time::{Duration, Rfc3339, Timestamp};
use streamhost_data::{Batch, RowKind, Schema};

const MAX_BYTES: usize = 1 << 20;

/// The most recent rows, oldest first: at most `max_rows` of them, and about `MAX_BYTES`.
#[derive(Clone, Default)]
pub struct RecentRows {
    schema: Schema,
    key: Vec<usize>,
    max_rows: usize,
    batches: VecDeque<Batch>,
}

fn last_rows(batch: &Batch, count: usize) -> Batch {
    let first = batch.len().saturating_sub(count);
    let rows: Vec<_> = (first as u32..batch.len() as u32).collect();
    batch.gather(&rows)
}

/// A row's event time, if it has a real one. The result of an all-time window is stamped with the last instant there
/// is, and a dead letter has no time.
fn displayed_time(time: Timestamp) -> Option<Rfc3339> {
    Rfc3339::known(time + Duration::from_micros(1))?;
    Rfc3339::known(time).filter(|time| time.0 != Timestamp::EPOCH)
}

impl RecentRows {
    /// Sets the schema and the capacity. If either has changed, the rows held so far are dropped.
    pub fn configure(&mut self, schema: &Schema, key: &[usize], max_rows: usize) {
        if self.schema != *schema || self.max_rows != max_rows {
            *self = Self { schema: schema.clone(), key: key.into(), max_rows, batches: VecDeque::new() };
        }
    }

    pub fn add(&mut self, batches: &[Batch]) {
        let mut rows_left = self.max_rows;
        let mut bytes_left = MAX_BYTES;
        let mut kept = VecDeque::new();
        let newest_first = self.batches.iter().chain(batches).rev();
        for batch in newest_first.filter(|batch| !batch.is_empty()) {
            let rows_that_fit = bytes_left * batch.len() / batch.size_bytes().max(1);
            let part = last_rows(batch, rows_left.min(rows_that_fit));
            let is_whole = part.len() == batch.len();
            rows_left -= part.len();
            bytes_left = bytes_left.saturating_sub(part.size_bytes());
            kept.push_front(part);
            // Keeping older rows after a cut would leave a gap.
            if !is_whole {
                break;
            }
        }
        self.batches = kept;
    }

    pub fn to_json(&self) -> Value {
        let mut json = JsonRows::new(&self.schema).quoting_decimals();
        let rows = Batch::rows(&self.batches).map(|(batch, row)| {
            let status = match batch.kind {
                RowKind::Final => "final",
                RowKind::Early => "provisional",
                RowKind::Retraction | RowKind::Deletion => "withdrawn",
            };
            let time = displayed_time(batch.stamps[row].time);
            json!({"time": time, "status": status, "row": json.text(batch, row).parse::<Value>().ok()})
        });
        let rows: Vec<_> = rows.collect();
        let key = self.schema.select(&self.key);
        let key_names: Vec<_> = key.names().collect();
        let columns: Vec<_> =
            self.schema.0.iter().map(|field| json!({"name": field.name, "type": field.ty.to_string()})).collect();
        json!({"columns": columns, "key": key_names, "rows": rows})
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use streamhost_data::{ColumnBuilder, Field, Stamp, Type, Value as Cell};

    #[test]
    fn keeps_the_newest_rows_that_fit() {
        let batch = |texts: &[String]| {
            let mut column = ColumnBuilder::new(Type::Text);
            for text in texts {
                column.push(Cell::Blob(text.as_bytes()));
            }
            Batch::new(vec![column], vec![Stamp::derived(Timestamp::from_micros(1)); texts.len()], RowKind::Final)
        };
        let mut latest = RecentRows::default();
        let mut all = Vec::new();
        let mut random = fastrand::Rng::with_seed(1);
        latest.configure(&Schema(vec![Field::new("s", Type::Text)]), &[], 20);
        let kept = |latest: &RecentRows| {
            latest.to_json()["rows"].as_array().unwrap().iter().map(|row| row["row"]["s"].clone()).collect::<Vec<_>>()
        };
        for _ in 0..50 {
            let texts: Vec<_> = (all.len()..all.len() + random.usize(..30)).map(|number| number.to_string()).collect();
            latest.add(&[batch(&texts)]);
            all.extend(texts);
            assert_eq!(kept(&latest), all[all.len().saturating_sub(20)..]);
        }
        latest.add(&[batch(&vec!["x".repeat(300_000); 10])]);
        assert_eq!(kept(&latest).len(), 3);
    }
}

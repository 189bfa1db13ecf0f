//! Turns the states of windows into result rows, with many windows in each call to the plugin.

use std::iter::repeat_n;
use std::ops::Range;

use streamhost_data::time::{Timestamp, strftime};
use streamhost_data::{Batch, Column, ColumnBuilder, Packed, RowKind, Stamp, Type, Value, Values, row};
use streamhost_plugin::{Instance, Pause};

use super::{WindowKind, WindowSpec, result_time};
use crate::context::Downstream;
use crate::{MAX_BATCH_ROWS, MAX_CALL_BYTES};

/// Buffers windows, and emits a batch of their results whenever it is full. Call [`Self::flush`] after the last one.
pub struct Finisher<'a> {
    spec: &'a WindowSpec,
    instance: &'a mut Instance,
    kind: RowKind,
    out: Downstream<'a>,
    windows: Vec<WindowRows>,
    /// Each result row's encoded key.
    keys: Packed,
    states: Packed,
    /// For each result row, where its run of states ends in `states`.
    run_ends: Vec<u32>,
}

/// Consecutive result rows that have the same bounds.
struct WindowRows {
    bounds: Range<Timestamp>,
    rows: usize,
}

impl<'a> Finisher<'a> {
    pub fn new(spec: &'a WindowSpec, instance: &'a mut Instance, kind: RowKind, out: Downstream<'a>) -> Self {
        Self {
            spec,
            instance,
            kind,
            out,
            windows: Vec::new(),
            keys: Packed::default(),
            states: Packed::default(),
            run_ends: Vec::new(),
        }
    }

    /// Adds the row of one window and key, from the states of its panes.
    #[inline]
    pub fn add<'s>(
        &mut self,
        bounds: &Range<Timestamp>,
        key: &[u8],
        states: impl Iterator<Item = &'s [u8]>,
    ) -> Result<(), Pause> {
        match self.windows.last_mut() {
            Some(last) if last.bounds == *bounds => last.rows += 1,
            _ => self.windows.push(WindowRows { bounds: bounds.clone(), rows: 1 }),
        }
        self.keys.push(key);
        for state in states {
            self.states.push(state);
        }
        self.run_ends.push(self.states.len() as u32);
        let is_full =
            self.run_ends.len() >= MAX_BATCH_ROWS || self.states.data.len() + self.keys.data.len() >= MAX_CALL_BYTES;
        if is_full {
            let room = Packed::with_capacity(self.states.len(), self.states.data.capacity());
            self.flush()?;
            self.states = room;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Result<(), Pause> {
        if self.run_ends.is_empty() {
            return Ok(());
        }
        let mut columns = self.window_columns();
        let key_types = self.spec.key.iter().map(|&column| self.spec.plugin.input.0[column].ty);
        columns.extend(row::decode_columns(&self.keys, key_types));
        columns.extend(self.instance.finish(std::mem::take(&mut self.states), &self.run_ends)?);
        let stamps = self.for_each_row(|bounds| Stamp::derived(result_time(bounds)));
        self.out.send(Batch::new(columns, stamps, self.kind));
        self.windows.clear();
        self.keys.truncate(0);
        self.run_ends.clear();
        Ok(())
    }

    /// The columns of the bounds and the labels.
    fn window_columns(&self) -> Vec<Column> {
        if self.spec.kind == WindowKind::All {
            return Vec::new();
        }
        let starts = Values::Integers(self.for_each_row(|bounds| bounds.start.as_micros()));
        let ends = Values::Integers(self.for_each_row(|bounds| bounds.end.as_micros()));
        let labels = self.spec.labels.iter().map(|pattern| self.label_column(pattern));
        [starts.into(), ends.into()].into_iter().chain(labels).collect()
    }

    fn label_column(&self, pattern: &str) -> Column {
        let mut column = ColumnBuilder::with_capacity(Type::Text, self.run_ends.len());
        for WindowRows { bounds, rows } in &self.windows {
            let label = strftime(pattern, bounds.start, &self.spec.zone).ok();
            for _ in 0..*rows {
                column.push(label.as_ref().map_or(Value::Null, |label| Value::Blob(label.as_bytes())));
            }
        }
        column.finish()
    }

    /// A value for each result row, which depends only on the row's window.
    fn for_each_row<T: Copy>(&self, value_of: impl Fn(&Range<Timestamp>) -> T) -> Vec<T> {
        let mut values = Vec::with_capacity(self.run_ends.len());
        for window in &self.windows {
            values.extend(repeat_n(value_of(&window.bounds), window.rows));
        }
        values
    }
}

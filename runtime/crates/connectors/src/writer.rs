//! The half of a sink that can run on the workers: it turns rows into the bytes that the sink will send.
//!
//! Encoding is most of a sink's cost, and needs no connection. The other half, the [`crate::sink::Sink`] itself, only
//! sends and commits.

use std::sync::Arc;

use streamhost_data::json::{Enclosure, JsonRows};
use streamhost_data::{Batch, Mode, Packed, RowKind, SinkShape};

/// Encodes batches of one shape. All workers share it.
pub trait Writer: Send + Sync {
    fn encode(&self, batch: &Batch) -> Encoded;
}

/// A batch in a sink's own encoding.
#[derive(Default)]
pub struct Encoded {
    /// Each row's key, or nothing if the sink sends no keys.
    pub keys: Packed,
    /// Each row's value.
    pub values: Packed,
}

/// A batch on its way to a sink.
#[derive(Clone)]
pub struct StagedBatch {
    pub rows: Batch,
    /// `None` for rows that no writer has seen, such as those from a checkpoint, which stores only the rows.
    encoded: Option<Arc<Encoded>>,
}

impl StagedBatch {
    pub fn encode(rows: Batch, writer: &dyn Writer) -> Self {
        Self { encoded: Some(Arc::new(writer.encode(&rows))), rows }
    }

    /// The encoded rows. If they were staged without a writer, the sink's `writer` encodes them now.
    pub fn encoded(&self, writer: &dyn Writer) -> Arc<Encoded> {
        self.encoded.clone().unwrap_or_else(|| Arc::new(writer.encode(&self.rows)))
    }

    /// The memory that the batch takes, in both forms.
    pub fn size_bytes(&self) -> usize {
        let encoded_bytes =
            self.encoded.as_ref().map_or(0, |encoded| encoded.keys.data.len() + encoded.values.data.len());
        self.rows.size_bytes() + encoded_bytes
    }

    pub fn rows_of(batches: &[Self]) -> Vec<Batch> {
        batches.iter().map(|staged| staged.rows.clone()).collect()
    }

    pub fn unencoded(batches: Vec<Batch>) -> Vec<Self> {
        batches.into_iter().map(Self::from).collect()
    }
}

impl From<Batch> for StagedBatch {
    fn from(rows: Batch) -> Self {
        Self { rows, encoded: None }
    }
}

/// Writes each row as a line of JSON, newline included. A retraction is marked `"withdrawn":true`.
pub struct JsonLines {
    shape: SinkShape,
    /// What every line starts with.
    opening: String,
}

impl JsonLines {
    pub fn new(shape: &SinkShape) -> Self {
        Self { shape: shape.clone(), opening: "{".into() }
    }

    /// Starts each line with the sink's name, unless the rows have a column `sink` of their own.
    pub fn naming_sink(mut self, name: &str) -> Self {
        if self.shape.schema.position("sink").is_none() {
            self.opening = format!("{{\"sink\":\"{name}\",");
        }
        self
    }

    /// The lines of all these batches.
    pub fn lines(&self, batches: &[StagedBatch]) -> Vec<u8> {
        let mut lines = Vec::new();
        for batch in batches {
            lines.extend_from_slice(&batch.encoded(self).values.data);
        }
        lines
    }
}

impl Writer for JsonLines {
    fn encode(&self, batch: &Batch) -> Encoded {
        if !is_printed(&self.shape, batch) {
            return Encoded::default();
        }
        let closing = if batch.kind == RowKind::Retraction { ",\"withdrawn\":true}\n" } else { "}\n" };
        let lines = JsonRows::new(&self.shape.schema).write_batch(batch, Enclosure { opening: &self.opening, closing });
        Encoded { values: lines, ..Encoded::default() }
    }
}

/// Whether a file or the console shows a batch. `complete` mode prints the whole result table each time, so it needs
/// no retractions.
pub(crate) fn is_printed(shape: &SinkShape, batch: &Batch) -> bool {
    shape.mode != Mode::Complete || batch.kind != RowKind::Retraction
}

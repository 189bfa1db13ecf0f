//! The half of a sink that can run on the workers: it turns rows into the bytes that the sink will send.
//!
//! Encoding is most of a sink's cost, and needs no connection. The other half, the [`crate::sink::Sink`] itself, only
//! sends and commits.

use std::sync::Arc;

use streamhost_data::json::JsonRows;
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
    /// A member, with its comma, that every line starts with.
    first_member: Option<String>,
}

impl JsonLines {
    pub fn new(shape: &SinkShape) -> Self {
        Self { shape: shape.clone(), first_member: None }
    }

    /// Starts each line with the sink's name, unless the rows have a column `sink` of their own.
    pub fn naming_sink(mut self, name: &str) -> Self {
        self.first_member = self.shape.schema.position("sink").is_none().then(|| format!("\"sink\":\"{name}\","));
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
        let mut json = JsonRows::new(&self.shape.schema);
        let mut json = json.of_batch(batch);
        let mut lines = Packed::with_capacity(batch.len(), 2 * batch.size_bytes());
        for row in 0..batch.len() {
            let out = &mut lines.data;
            let after_brace = out.len() + 1;
            json.write(row, out);
            if let Some(member) = &self.first_member {
                out.splice(after_brace..after_brace, member.bytes());
            }
            if batch.kind == RowKind::Retraction {
                // Reopen the object by removing its closing brace.
                out.pop();
                out.extend_from_slice(b",\"withdrawn\":true}");
            }
            out.push(b'\n');
            lines.end_item();
        }
        Encoded { values: lines, ..Encoded::default() }
    }
}

/// Whether a file or the console shows a batch. `complete` mode prints the whole result table each time, so it needs
/// no retractions.
pub(crate) fn is_printed(shape: &SinkShape, batch: &Batch) -> bool {
    shape.mode != Mode::Complete || batch.kind != RowKind::Retraction
}

//! Decodes a chunk in two passes over each block of records. The format's reader finds every record's cells, and then
//! each field's cells are converted together. A record either adds a value to every column, or is rejected and adds none.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use streamhost_data::{Column, ColumnBuilder};

use super::block::{BLOCK_RECORDS, Block, RecordMask};
use super::cell::Cell;
use super::column::{self, Buffers};
use super::convert::Converter;
use super::{Chunk, DecodeSpec, FieldLocation, Format, envelope};
use crate::csv::CsvReader;
use crate::json::JsonReader;
use crate::record_schema::SchemaReader;

/// A block is converted early once its records have been rewritten to this much text.
const BLOCK_SCRATCH_BYTES: usize = 1 << 20;

/// The rows of one chunk, and the records that gave no row.
#[derive(Default)]
pub struct Decoded {
    /// One column for each field of the spec.
    pub columns: Vec<Column>,
    /// For each row, its index among the chunk's records.
    pub records: Vec<u32>,
    /// The index of each record that could not be read, and why.
    pub rejected: Vec<(u32, String)>,
    /// The number of tombstones.
    pub tombstones: u64,
    /// The number of values that lenient fields could not read.
    pub nulled_values: u64,
}

/// Decodes chunks into columns. Its caches only make it faster: a record's result never depends on earlier records.
pub struct Decoder {
    spec: Arc<DecodeSpec>,
    converters: Vec<Converter>,
    /// The indexes of the fields that are found by a path inside the value, and those of the other fields.
    path_fields: Vec<usize>,
    envelope_fields: Vec<usize>,
    json: JsonReader,
    csv: CsvReader,
    binary: SchemaReader,
    block: Block,
}

/// The columns of one chunk, while they are built.
struct Rows {
    columns: Vec<ColumnBuilder>,
    /// The rows in which a field could not be converted, with the reason of the first such field.
    failures: BTreeMap<usize, String>,
}

impl Rows {
    /// Adds the cells of a block's records to one field's column.
    fn convert(
        &mut self,
        field: usize,
        converter: &mut Converter,
        records: usize,
        cell_of: impl Fn(usize) -> Cell + Copy,
        buffers: Buffers<'_>,
    ) {
        column::convert(converter, records, cell_of, buffers, &mut self.columns[field], |row, reason| {
            self.failures.entry(row).or_insert(reason);
        });
    }

    /// Completes `decoded` with the rows that have no failure.
    fn finish(self, mut decoded: Decoded) -> Decoded {
        decoded.columns = self.columns.into_iter().map(ColumnBuilder::finish).collect();
        if self.failures.is_empty() {
            return decoded;
        }
        let is_kept = |row: &u32| !self.failures.contains_key(&(*row as usize));
        let kept: Vec<_> = (0..decoded.records.len() as u32).filter(is_kept).collect();
        decoded.rejected.extend(self.failures.into_iter().map(|(row, reason)| (decoded.records[row], reason)));
        decoded.rejected.sort_by_key(|(record, _)| *record);
        decoded.records = kept.iter().map(|row| decoded.records[*row as usize]).collect();
        decoded.columns = decoded.columns.iter().map(|column| column.gather(&kept)).collect();
        decoded
    }
}

impl Decoder {
    pub fn new(spec: Arc<DecodeSpec>) -> Self {
        let has_path = |field: &usize| matches!(spec.fields[*field].location, FieldLocation::Path(_));
        let (path_fields, envelope_fields): (Vec<_>, _) = (0..spec.fields.len()).partition(has_path);
        let block = Block::new(path_fields.len());
        Self {
            converters: spec.fields.iter().map(|field| Converter::new(field, &spec.zone)).collect(),
            path_fields,
            envelope_fields,
            json: JsonReader::new(&spec),
            csv: CsvReader::default(),
            binary: SchemaReader::new(&spec),
            block,
            spec,
        }
    }

    pub fn decode(&mut self, chunk: &Chunk) -> Decoded {
        self.decode_part(chunk, 0..chunk.records.len())
    }

    /// Decodes the records with these indexes.
    pub fn decode_part(&mut self, chunk: &Chunk, part: Range<usize>) -> Decoded {
        let columns = self.converters.iter().map(|converter| ColumnBuilder::with_capacity(converter.ty(), part.len()));
        let mut rows = Rows { columns: columns.collect(), failures: BTreeMap::new() };
        let mut decoded = Decoded { records: Vec::with_capacity(part.len()), ..Decoded::default() };
        if let Format::Csv(layout) = &chunk.layout.format {
            self.csv.bind(&self.spec, layout);
        }
        for converter in &mut self.converters {
            converter.bind(&chunk.layout);
        }
        for first in part.clone().step_by(BLOCK_RECORDS) {
            self.decode_block(chunk, first..part.end.min(first + BLOCK_RECORDS), &mut rows, &mut decoded);
        }
        self.read_envelope_fields(chunk, &decoded.records, &mut rows);
        decoded.nulled_values = self.converters.iter_mut().map(Converter::finish_chunk).sum();
        rows.finish(decoded)
    }

    /// Decodes the fields that have a path, in the records with these indexes.
    fn decode_block(&mut self, chunk: &Chunk, indexes: Range<usize>, rows: &mut Rows, decoded: &mut Decoded) {
        let data = &*chunk.data;
        let records = &chunk.records[indexes.clone()];
        let parses_value = !self.path_fields.is_empty();
        let is_text = parses_value && chunk.schemas.is_none() && chunk.layout.encoding.is_none();
        let read_together = match &chunk.layout.format {
            Format::Json if is_text => self.json.read_together(data, records, &mut self.block),
            Format::Csv(columns) if is_text => self.csv.read_together(data, records, columns),
            _ => RecordMask::default(),
        };
        let is_csv = is_text && matches!(chunk.layout.format, Format::Csv(_));
        if read_together.count() == records.len() {
            decoded.records.extend(indexes.start as u32..indexes.end as u32);
            if is_csv {
                return self.convert_plain_csv(data, records.len(), rows);
            }
            self.block.records = records.len();
            return self.convert_block(data, rows);
        }
        if is_csv {
            self.csv.write_ahead(&mut self.block);
        }
        for (row, (index, record)) in indexes.zip(records).enumerate() {
            let outcome = match &record.value {
                _ if read_together.contains(row) => {
                    self.block.move_up(row);
                    Ok(())
                }
                _ if !parses_value => chunk.translated(index).transpose().map(drop),
                Some(value) => self.read_value(chunk, data, value.start as usize..value.end as usize),
                None => {
                    decoded.tombstones += 1;
                    continue;
                }
            };
            match outcome {
                Ok(()) => {
                    decoded.records.push(index as u32);
                    self.block.records += 1;
                }
                Err(reason) => decoded.rejected.push((index as u32, reason)),
            }
            if self.block.scratch.len() >= BLOCK_SCRATCH_BYTES {
                self.convert_block(data, rows);
            }
        }
        self.convert_block(data, rows);
    }

    /// Finds the cells of the value at this range of the chunk's data.
    #[inline(always)]
    fn read_value(&mut self, chunk: &Chunk, data: &[u8], value: Range<usize>) -> Result<(), String> {
        match &chunk.schemas {
            None if chunk.layout.encoding.is_none() => self.read_text(&chunk.layout.format, data, value),
            Some(schemas) if self.binary.read(schemas, data, value.clone(), &mut self.block) => Ok(()),
            _ => self.read_rewritten(chunk, &data[value]),
        }
    }

    #[inline(always)]
    fn read_text(&mut self, format: &Format, data: &[u8], value: Range<usize>) -> Result<(), String> {
        match format {
            Format::Json => self.json.read(data, value, &mut self.block),
            Format::Csv(layout) => self.csv.read(data, value, layout, &mut self.block),
            Format::Raw => Err("expected a value with fields, found a raw one".into()),
        }
    }

    /// Translates a value to JSON, or transcodes it to UTF-8, and finds the cells of the result in the scratch buffer.
    #[inline(never)]
    fn read_rewritten(&mut self, chunk: &Chunk, value: &[u8]) -> Result<(), String> {
        let mut scratch = std::mem::take(&mut self.block.scratch);
        let start = scratch.len();
        let format = match &chunk.schemas {
            Some(schemas) => schemas.write_json(value, &mut scratch).map(|()| &Format::Json),
            None => {
                chunk.layout.text(value).map(|text| scratch.extend_from_slice(&text)).map(|()| &chunk.layout.format)
            }
        };
        let outcome = format.and_then(|format| self.read_text(format, &scratch, start..scratch.len()));
        // The reader has itself rewritten any JSON that the value holds in strings.
        let embedded_start = scratch.len();
        scratch.append(&mut self.block.scratch);
        self.block.scratch = scratch;
        self.block.cells().for_each(|cell| *cell = cell.moved_in_scratch(embedded_start).in_scratch());
        outcome
    }

    fn convert_block(&mut self, data: &[u8], rows: &mut Rows) {
        let buffers = Buffers { data, scratch: &self.block.scratch };
        for (&field, cells) in self.path_fields.iter().zip(&self.block.columns) {
            let cell_of = move |row: usize| cells[row % BLOCK_RECORDS];
            rows.convert(field, &mut self.converters[field], self.block.records, cell_of, buffers);
        }
        self.block.records = 0;
        self.block.scratch.clear();
    }

    /// Converts a block of CSV records that are all plain, whose cells need not pass through `self.block`.
    fn convert_plain_csv(&mut self, data: &[u8], records: usize, rows: &mut Rows) {
        let buffers = Buffers { data, scratch: &[] };
        for (&field, cells) in self.path_fields.iter().zip(self.csv.plain_cells()) {
            let converter = &mut self.converters[field];
            match cells {
                Some(cells) => rows.convert(field, converter, records, move |row| cells.cell(row), buffers),
                None => rows.convert(field, converter, records, |_| Cell::Missing, buffers),
            }
        }
    }

    fn read_envelope_fields(&mut self, chunk: &Chunk, records: &[u32], rows: &mut Rows) {
        for &field in &self.envelope_fields {
            let converter = &mut self.converters[field];
            let column = &mut rows.columns[field];
            for (row, &record) in records.iter().enumerate() {
                if let Err(reason) = envelope::read(chunk, record as usize, &self.spec.fields[field], converter, column)
                    && let Some(reason) = converter.give_up(reason, column)
                {
                    rows.failures.entry(row).or_insert(reason);
                }
            }
        }
    }
}

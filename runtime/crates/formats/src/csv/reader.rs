//! Finds the cells of the declared fields in CSV records. Every record's number of cells is checked.

use std::ops::Range;

use super::CsvColumns;
use super::syntax::{self, CsvCell};
use crate::decode::cell::{Cell, Token, TokenKind};
use crate::decode::wide::with_widest;
use crate::decode::{BLOCK_RECORDS, Block, DecodeSpec, Record, RecordMask};

#[derive(Default)]
pub struct CsvReader {
    /// For each field that has a path, the index of its column, if the records have a column of that name.
    field_columns: Vec<Option<usize>>,
    /// For each of a block's plain records, where each cell starts, up to the one after the last cell that is needed.
    starts: Vec<u32>,
    starts_per_record: usize,
    cells: Vec<CsvCell>,
}

/// The range of a cell of a plain record.
#[inline(always)]
fn cell_range(starts: &[u32], column: usize) -> Range<usize> {
    starts[column] as usize..starts[column + 1].wrapping_sub(1) as usize
}

impl CsvReader {
    /// Matches the fields to their columns, for records that have these columns.
    pub fn bind(&mut self, spec: &DecodeSpec, columns: &CsvColumns) {
        let names = spec.fields.iter().filter_map(|field| field.column_name());
        self.field_columns = names.map(|name| columns.position(&name)).collect();
        // The second cell shows whether a record may be a header.
        let last_needed = self.field_columns.iter().flatten().fold(1, |last, column| last.max(*column));
        self.starts_per_record = (last_needed + 1).min(columns.names.len()) + 1;
        self.starts.resize(BLOCK_RECORDS * self.starts_per_record, 0);
    }

    /// Finds the cells of those of a block's records that are plain, and returns which records those are. Each gets the
    /// row of the block that has its index.
    pub fn read_together(
        &mut self,
        data: &[u8],
        records: &[Record],
        columns: &CsvColumns,
        block: &mut Block,
    ) -> RecordMask {
        let mut plain = RecordMask::default();
        let starts_of_records = self.starts.chunks_exact_mut(self.starts_per_record);
        let delimiter = columns.delimiter;
        let cells = columns.names.len();
        with_widest!(|simd| {
            for (row, (record, starts)) in records.iter().zip(starts_of_records).enumerate() {
                let Range { start, end } = record.value.clone().unwrap_or_default();
                plain.set(row, syntax::split_plain(simd, data, start as usize..end as usize, delimiter, cells, starts));
            }
        });
        let starts_of_records = self.starts.chunks_exact(self.starts_per_record).take(records.len());
        if let Some(second_name) = columns.names.get(1) {
            for (row, starts) in starts_of_records.clone().enumerate() {
                if plain.contains(row) && is_name(&data[cell_range(starts, 1)], second_name) {
                    plain.set(row, false);
                }
            }
        }
        for (cells, column) in block.columns.iter_mut().zip(&self.field_columns) {
            let Some(column) = *column else {
                cells.fill(Cell::Missing);
                continue;
            };
            for (cell, starts) in cells.iter_mut().zip(starts_of_records.clone()) {
                *cell = Cell::InPlace(Token::new(TokenKind::BareCsv, cell_range(starts, column)));
            }
        }
        plain
    }

    /// Finds the cells of the record at this range of `data`, which may have quotes, may not be ASCII, or may be
    /// malformed.
    pub fn read(
        &mut self,
        data: &[u8],
        record: Range<usize>,
        columns: &CsvColumns,
        block: &mut Block,
    ) -> Result<(), String> {
        columns.split(&data[record.clone()], &mut self.cells)?;
        for (cell, column) in block.cells().zip(&self.field_columns) {
            *cell = column.map_or(Cell::Missing, |column| Cell::InPlace(self.cells[column].token(record.start)));
        }
        Ok(())
    }
}

#[inline(always)]
fn is_name(cell: &[u8], name: &str) -> bool {
    cell.trim_ascii().eq_ignore_ascii_case(name.as_bytes())
}

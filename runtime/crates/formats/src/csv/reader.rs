//! Finds the cells of the declared fields in CSV records. Every record's number of cells is checked.

use std::ops::Range;

use super::CsvColumns;
use super::syntax::{self, CsvCell, PlainShape};
use crate::decode::cell::{Cell, Token, TokenKind};
use crate::decode::wide::with_widest;
use crate::decode::{BLOCK_RECORDS, Block, DecodeSpec, Record, RecordMask};

#[derive(Default)]
pub struct CsvReader {
    /// For each field that has a path, the index of its column, if the records have a column of that name.
    field_columns: Vec<Option<usize>>,
    /// For each column, up to the one after the last that is needed, where its cell starts in each of a block's plain
    /// records.
    starts: Vec<[u32; BLOCK_RECORDS]>,
    cells: Vec<CsvCell>,
}

/// One column's cells in a block's plain records.
#[derive(Clone, Copy)]
pub struct PlainCells<'a> {
    starts: &'a [u32; BLOCK_RECORDS],
    next_starts: &'a [u32; BLOCK_RECORDS],
}

impl PlainCells<'_> {
    #[inline(always)]
    fn range(self, row: usize) -> Range<usize> {
        let row = row % BLOCK_RECORDS;
        self.starts[row] as usize..self.next_starts[row].wrapping_sub(1) as usize
    }

    #[inline(always)]
    pub fn cell(self, row: usize) -> Cell {
        Cell::InPlace(Token::new(TokenKind::BareCsv, self.range(row)))
    }
}

impl CsvReader {
    /// Matches the fields to their columns, for records that have these columns.
    pub fn bind(&mut self, spec: &DecodeSpec, columns: &CsvColumns) {
        let names = spec.fields.iter().filter_map(|field| field.column_name());
        self.field_columns = names.map(|name| columns.position(&name)).collect();
        // The second cell shows whether a record may be a header.
        let last_needed = self.field_columns.iter().flatten().fold(1, |last, column| last.max(*column));
        self.starts.resize((last_needed + 1).min(columns.names.len()) + 1, [0; BLOCK_RECORDS]);
    }

    /// Finds the cells of those of a block's records that are plain, and returns which records those are.
    pub fn read_together(&mut self, data: &[u8], records: &[Record], columns: &CsvColumns) -> RecordMask {
        let mut plain = RecordMask::default();
        let starts = self.starts.as_mut_slice();
        let shape = PlainShape::new(columns.delimiter, columns.names.len());
        with_widest!(|simd| {
            for (row, record) in records.iter().enumerate().take(BLOCK_RECORDS) {
                let Range { start, end } = record.value.clone().unwrap_or_default();
                let starts = starts.iter_mut().map(|column| &mut column[row]);
                plain.set(row, syntax::split_plain(simd, data, start as usize..end as usize, &shape, starts));
            }
        });
        if let Some(second_name) = columns.names.get(1) {
            let second_cells = self.column_cells(1);
            for row in 0..records.len() {
                if plain.contains(row) && is_name(&data[second_cells.range(row)], second_name) {
                    plain.set(row, false);
                }
            }
        }
        plain
    }

    fn column_cells(&self, column: usize) -> PlainCells<'_> {
        PlainCells { starts: &self.starts[column], next_starts: &self.starts[column + 1] }
    }

    /// The cells that [`Self::read_together`] found, for each field that has a path. A field with no column has none.
    pub fn plain_cells(&self) -> impl Iterator<Item = Option<PlainCells<'_>>> {
        self.field_columns.iter().map(|column| column.map(|column| self.column_cells(column)))
    }

    /// Writes the plain records' cells into the block. Each record gets the row that has its index.
    pub fn write_ahead(&self, block: &mut Block) {
        for (cells, plain_cells) in block.columns.iter_mut().zip(self.plain_cells()) {
            *cells = std::array::from_fn(|row| plain_cells.map_or(Cell::Missing, |cells| cells.cell(row)));
        }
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
    // Most cells are told from the name by their first byte. Setting this bit makes a letter lower case.
    let folded = |text: &[u8]| text.first().map(|byte| byte | 0x20);
    let may_be_name = folded(cell) == folded(name.as_bytes()) || cell.first().is_some_and(|byte| *byte <= b' ');
    may_be_name && cell.trim_ascii().eq_ignore_ascii_case(name.as_bytes())
}

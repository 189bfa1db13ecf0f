//! Finds the cells of the declared fields in CSV records. Every record's number of cells is checked.

use std::ops::Range;

use super::CsvColumns;
use super::syntax::{self, CsvCell};
use crate::decode::cell::{Cell, Token, TokenKind};
use crate::decode::{Block, DecodeSpec};

#[derive(Default)]
pub struct CsvReader {
    /// For each field that has a path, the index of its column, if the records have a column of that name.
    field_columns: Vec<Option<usize>>,
    /// Where each cell of a plain record starts, up to the one after the last cell that is needed.
    starts: Vec<usize>,
    cells: Vec<CsvCell>,
}

impl CsvReader {
    /// Matches the fields to their columns, for records that have these columns.
    pub fn bind(&mut self, spec: &DecodeSpec, columns: &CsvColumns) {
        let names = spec.fields.iter().filter_map(|field| field.column_name());
        self.field_columns = names.map(|name| columns.position(&name)).collect();
        // The second cell shows whether a record may be a header.
        let last_needed = self.field_columns.iter().flatten().fold(1, |last, column| last.max(*column));
        self.starts.resize((last_needed + 1).min(columns.names.len()) + 1, 0);
    }

    /// Finds the cells of the record at this range of `data`.
    #[inline(always)]
    pub fn read(
        &mut self,
        data: &[u8],
        record: Range<usize>,
        columns: &CsvColumns,
        block: &mut Block,
    ) -> Result<(), String> {
        if !syntax::split_plain(data, record.clone(), columns.delimiter, columns.names.len(), &mut self.starts) {
            return self.read_any(data, record, columns, block);
        }
        let starts = self.starts.as_slice();
        let range_of = |column: usize| starts[column]..starts[column + 1] - 1;
        let may_be_header = |name: &String| data[range_of(1)].trim_ascii().eq_ignore_ascii_case(name.as_bytes());
        if columns.names.get(1).is_some_and(may_be_header) {
            return self.read_any(data, record, columns, block);
        }
        for (cell, column) in block.cells().zip(&self.field_columns) {
            *cell =
                column.map_or(Cell::Missing, |column| Cell::InPlace(Token::new(TokenKind::BareCsv, range_of(column))));
        }
        Ok(())
    }

    /// Reads a record that may have quotes, may not be ASCII, or may be malformed.
    #[inline(never)]
    fn read_any(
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

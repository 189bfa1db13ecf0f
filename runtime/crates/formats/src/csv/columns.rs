//! The columns of CSV records, and the checks that a line fits them and is not a header.

use streamhost_common::text::{counted, excerpt};
use streamhost_data::{ColumnBuilder, Type};

use super::syntax::{self, CsvCell};
use crate::decode::{Converter, DecodeSpec, NOT_UTF8_HELP};

const REPEATED_HEADER: &str = "expected a record, found the header";

/// The column names and the delimiter, from a file's header or from the manifest.
#[derive(Clone, Debug, PartialEq)]
pub struct CsvColumns {
    /// A column that the manifest declares has the manifest's spelling here, even if the header differs.
    pub names: Vec<String>,
    pub delimiter: u8,
}

impl CsvColumns {
    /// The delimiters that are tried when a file's format is detected.
    pub const DELIMITERS: [u8; 4] = *b",;\t|";

    pub fn position(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|own| own == name)
    }

    /// Splits a record into one cell for each column. Any other number of cells is an error, because the cells could
    /// not be matched to their columns.
    #[inline]
    pub fn split(&self, record: &[u8], cells: &mut Vec<CsvCell>) -> Result<(), String> {
        if simdutf8::basic::from_utf8(record).is_err() {
            return Err(not_utf8(record));
        }
        syntax::split(record, self.delimiter, cells)?;
        if cells.len() != self.names.len() || record.is_empty() {
            let found = if record.is_empty() { "an empty value".into() } else { cells.len().to_string() };
            return Err(format!("expected {} of CSV, found {found}", counted(self.names.len() as u64, "column")));
        }
        // Files that were concatenated, or sent to a topic line by line, have headers among their records.
        let is_name = |(cell, name): (&CsvCell, &String)| {
            cell.text(record, &mut Vec::new()).unwrap_or_default().trim_ascii().eq_ignore_ascii_case(name.as_bytes())
        };
        if cells.len() > 1
            && cells.iter().zip(&self.names).skip(1).all(is_name)
            && self.first_cell_is_name(record, cells)
        {
            return Err(REPEATED_HEADER.into());
        }
        Ok(())
    }

    /// Whether the line repeats these names, and so is rejected as a record.
    pub fn is_header(&self, line: &[u8]) -> bool {
        self.split(line, &mut Vec::new()).is_err_and(|reason| reason == REPEATED_HEADER)
    }

    /// Whether these cells look more like a header than a record: they are all different words, and every field that
    /// needs parsing, such as a number or a time, fails to parse. There must be at least one such field.
    pub fn looks_like_header(&self, cells: &[String], spec: &DecodeSpec) -> bool {
        let is_word =
            |(at, cell): (usize, &String)| cell.starts_with(char::is_alphabetic) && !cells[..at].contains(cell);
        let typed_fields = spec.fields.iter().filter(|field| !matches!(field.field.ty, Type::Text | Type::Bytes));
        let mut parse_results = typed_fields.filter_map(|field| {
            let cell = cells.get(self.position(&field.column_name()?)?)?;
            let mut column = ColumnBuilder::with_capacity(field.field.ty, 1);
            Some(Converter::new(field, &spec.zone).text(cell.as_bytes(), &mut column).is_ok())
        });
        let all_fail = parse_results.next() == Some(false) && !parse_results.any(|parsed| parsed);
        all_fail && cells.iter().enumerate().all(is_word)
    }

    /// The first cell is compared separately, because a header from the start of a file may have a byte-order mark.
    #[cold]
    fn first_cell_is_name(&self, record: &[u8], cells: &[CsvCell]) -> bool {
        let first = String::from_utf8_lossy(cells[0].text(record, &mut Vec::new()).unwrap_or_default()).into_owned();
        first.trim_matches(['\u{feff}', '"', ' ']).eq_ignore_ascii_case(&self.names[0])
    }
}

#[cold]
fn not_utf8(record: &[u8]) -> String {
    let at = str::from_utf8(record).map_or_else(|error| error.valid_up_to(), str::len);
    let byte = at + 1;
    let found = excerpt(&record[at..]);
    format!("expected UTF-8, found `{found}` at byte {byte}; {NOT_UTF8_HELP}")
}

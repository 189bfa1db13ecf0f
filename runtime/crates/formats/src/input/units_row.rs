//! Notices a row of units, such as `kg` or `[s]`, below a CSV header. If every field is text, nothing would reject it.

use crate::csv::CsvColumns;
use crate::decode::{Chunk, Format, is_null_marker, number};

/// The first record is compared with at least this many records after it, and at most `MOST_COMPARED`.
const FEWEST_COMPARED: usize = 3;
const MOST_COMPARED: usize = 20;

/// Takes a file's first chunk. If its first record has no number, and has a word where the next records all have
/// numbers, returns that word.
pub fn unit_in_first_record(chunk: &Chunk) -> Option<String> {
    let Format::Csv(columns) = &chunk.layout.format else { return None };
    let records = (0..chunk.records.len()).take(1 + MOST_COMPARED);
    let rows: Vec<_> = records.map_while(|record| cells_of(columns, chunk.value(record)?)).collect();
    let (first, later) = rows.split_first().filter(|(_, later)| later.len() >= FEWEST_COMPARED)?;
    let is_number = |cell: &String| number::float(cell.replace(',', ".").as_bytes()).is_ok();
    if first.iter().any(is_number) {
        return None;
    }
    let is_word = |cell: &String| !cell.is_empty() && !is_null_marker(cell.as_bytes());
    let has_numbers_below = |column: usize| later.iter().all(|row| is_number(&row[column]));
    (0..first.len())
        .find(|column| is_word(&first[*column]) && has_numbers_below(*column))
        .map(|column| first[column].clone())
}

fn cells_of(columns: &CsvColumns, record: &[u8]) -> Option<Vec<String>> {
    let mut cells = Vec::new();
    columns.split(record, &mut cells).ok()?;
    let mut unescaped = Vec::new();
    let texts = cells
        .iter()
        .map(|cell| String::from_utf8_lossy(cell.text(record, &mut unescaped).unwrap_or_default()).trim().into());
    Some(texts.collect())
}

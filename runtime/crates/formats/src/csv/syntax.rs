//! The grammar of CSV: RFC 4180, with any line ending and with spaces allowed around a quoted cell.
//!
//! The `csv` crate reports no errors in quoting, so one stray quote would silently join records. The tests check that
//! this module reads back the well-formed CSV that the `csv` crate writes.

use std::ops::Range;

use memchr::{memchr, memchr3};
use streamhost_common::text::excerpt;

use crate::decode::cell::{Token, TokenKind};
use crate::decode::simd::{Block, WIDTH};
use crate::decode::wide::{Simd, WIDE};

/// A cell's byte range in its record, without the quotes if it has any.
#[derive(Clone, Debug)]
pub struct CsvCell {
    range: Range<usize>,
    is_quoted: bool,
}

impl CsvCell {
    /// The cell's text, which is unescaped into `unescaped` if it is quoted, and trimmed if it is not. Returns `None`
    /// for an unquoted cell that is blank.
    #[inline(always)]
    pub fn text<'a>(&self, record: &'a [u8], unescaped: &'a mut Vec<u8>) -> Option<&'a [u8]> {
        let text = &record[self.range.clone()];
        if self.is_quoted {
            Some(unescape(text, unescaped))
        } else {
            Some(text.trim_ascii()).filter(|text| !text.is_empty())
        }
    }

    /// The cell as a token of the buffer in which its record starts at `record_start`.
    pub fn token(&self, record_start: usize) -> Token {
        let kind = if self.is_quoted { TokenKind::QuotedCsv } else { TokenKind::BareCsv };
        Token::new(kind, record_start + self.range.start..record_start + self.range.end)
    }
}

/// Unescapes what stands between the quotes of a cell that has already been checked.
pub fn unescape<'a>(mut text: &[u8], out: &'a mut Vec<u8>) -> &'a [u8] {
    out.clear();
    while let Some(quote) = memchr(b'"', text) {
        out.extend_from_slice(&text[..=quote]);
        text = &text[quote + 2..];
    }
    out.extend_from_slice(text);
    out
}

/// What a plain record looks like: ASCII with no quotes or line breaks, and a fixed number of cells.
pub struct PlainShape {
    delimiters: [u8; WIDE],
    cells: usize,
}

impl PlainShape {
    pub fn new(delimiter: u8, cells: usize) -> Self {
        Self { delimiters: [delimiter; WIDE], cells }
    }
}

/// Whether the record at this range of `data` is plain. If so, `starts` gets where each of its first cells starts. It may
/// have one item more than there are cells, for where another cell would start.
///
/// The delimiters of a whole window are gathered first. The first cells mostly lie in one window, and then the loop over
/// them runs the same number of times for each record, which the processor can predict.
#[inline(always)]
pub fn split_plain<'a>(
    simd: impl Simd,
    data: &[u8],
    record: Range<usize>,
    shape: &PlainShape,
    mut starts: impl Iterator<Item = &'a mut u32>,
) -> bool {
    const WINDOW: usize = 2 * WIDE;

    let Some(padded) = data.get(record.start..record.end + WINDOW) else { return false };
    let Some(first) = starts.next() else { return false };
    *first = record.start as u32;
    let mut found_cells = 1;
    let mut at = 0;
    while at < record.len() {
        let Some(window) = padded[at..].first_chunk::<WINDOW>() else { return false };
        let (halves, _) = window.as_chunks::<WIDE>();
        let mut delimiters = u64::from(simd.equal_mask(&halves[0], &shape.delimiters));
        let mut stops = u64::from(simd.string_stops(&halves[0]));
        let rest = record.len() - at;
        if rest > WIDE {
            delimiters |= u64::from(simd.equal_mask(&halves[1], &shape.delimiters)) << WIDE;
            stops |= u64::from(simd.string_stops(&halves[1])) << WIDE;
        }
        let in_record = u64::MAX >> WINDOW.saturating_sub(rest);
        if stops & !delimiters & in_record != 0 {
            return false;
        }
        delimiters &= in_record;
        found_cells += delimiters.count_ones() as usize;
        while delimiters != 0
            && let Some(start) = starts.next()
        {
            *start = (record.start + at + 1) as u32 + delimiters.trailing_zeros();
            delimiters &= delimiters - 1;
        }
        at += WINDOW;
    }
    if let Some(after_last) = starts.next() {
        *after_last = record.end as u32 + 1;
    }
    found_cells == shape.cells && !record.is_empty()
}

/// Why a quoted cell is malformed.
pub enum QuoteError {
    Unclosed,
    /// The closing quote is followed by something other than the end of the cell.
    AfterQuote,
}

/// Parses the cell that starts at `at`. Also returns the index of the delimiter, line break or end that follows it.
pub fn cell(bytes: &[u8], at: usize, delimiter: u8) -> Result<(CsvCell, usize), QuoteError> {
    let past_spaces = |at: usize| at + bytes[at..].iter().take_while(|byte| **byte == b' ').count();
    let open = past_spaces(at);
    if bytes.get(open) != Some(&b'"') {
        let end = memchr3(delimiter, b'\n', b'\r', &bytes[at..]).map_or(bytes.len(), |length| at + length);
        return Ok((CsvCell { range: at..end, is_quoted: false }, end));
    }
    let mut close = open + 1;
    loop {
        close += memchr(b'"', &bytes[close..]).ok_or(QuoteError::Unclosed)?;
        if bytes.get(close + 1) != Some(&b'"') {
            break;
        }
        close += 2;
    }
    let end = past_spaces(close + 1);
    match bytes.get(end) {
        Some(byte) if ![delimiter, b'\n', b'\r'].contains(byte) => Err(QuoteError::AfterQuote),
        _ => Ok((CsvCell { range: open + 1..close, is_quoted: true }, end)),
    }
}

/// Finds the cells of one record, which may end in a line break.
///
/// The fast path finds the delimiters a block at a time. It gives way to the slow path for a record that is shorter
/// than a block, or that has a quote or a line break.
#[inline]
pub fn split(record: &[u8], delimiter: u8, cells: &mut Vec<CsvCell>) -> Result<(), String> {
    cells.clear();
    let (blocks, rest) = record.as_chunks::<WIDTH>();
    // The last block overlaps the one before it, and the bits of the overlap are shifted out of its mask.
    let Some(last) = record.last_chunk() else { return split_cell_by_cell(record, delimiter, cells) };
    let mut start = 0;
    for (index, (block, overlap)) in
        blocks.iter().map(|block| (block, 0)).chain([(last, WIDTH - rest.len())]).enumerate()
    {
        let block = Block::load(block);
        if block.find(b'"') | block.find(b'\n') | block.find(b'\r') != 0 {
            cells.clear();
            return split_cell_by_cell(record, delimiter, cells);
        }
        let mut found = block.find(delimiter) >> overlap;
        while found != 0 {
            let end = index * WIDTH + found.trailing_zeros() as usize;
            cells.push(CsvCell { range: start..end, is_quoted: false });
            start = end + 1;
            found &= found - 1;
        }
    }
    cells.push(CsvCell { range: start..record.len(), is_quoted: false });
    Ok(())
}

/// The number of cells in a record, up to the first that is malformed. Unlike [`split`], it needs no memory.
pub fn count_cells(record: &[u8], delimiter: u8) -> usize {
    let next_start = |at: &usize| {
        let (_, end) = cell(record, *at, delimiter).ok()?;
        (record.get(end) == Some(&delimiter)).then_some(end + 1)
    };
    std::iter::successors(Some(0), next_start).count()
}

fn split_cell_by_cell(record: &[u8], delimiter: u8, cells: &mut Vec<CsvCell>) -> Result<(), String> {
    let mut at = 0;
    loop {
        let (found, end) = cell(record, at, delimiter).map_err(|error| {
            let cause = match error {
                QuoteError::Unclosed => "opens a quote that is not closed",
                QuoteError::AfterQuote => "continues after its closing quote (a quote inside quotes is written twice)",
            };
            format!("invalid CSV: column {} {cause}, at `{}`", cells.len() + 1, excerpt(&record[at..]))
        })?;
        cells.push(found);
        match &record[end..] {
            [first, ..] if *first == delimiter => at = end + 1,
            rest if rest.trim_ascii().is_empty() => return Ok(()),
            rest => return Err(format!("expected one line of CSV, found another: `{}`", excerpt(rest.trim_ascii()))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_plain_split_agrees_with_the_general_one() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut compared = 0;
        for _ in 0..20_000 {
            let delimiter = random.choice(*b",\t").unwrap();
            let length = random.usize(..150);
            let mut byte = || match random.u16(..400) {
                0..40 => delimiter,
                40 => random.choice(*b"\"\n\r\xc3").unwrap(),
                _ => b'x',
            };
            let data: Vec<u8> = (0..3 + length + 64).map(|_| byte()).collect();
            let record = &data[3..3 + length];
            let mut cells = Vec::new();
            let outcome = split_cell_by_cell(record, delimiter, &mut cells);
            let expected_cells = cells.len().max(1) + usize::from(random.u8(..8) == 0);
            let mut starts = vec![0; random.usize(2..=expected_cells + 1)];
            let shape = PlainShape::new(delimiter, expected_cells);
            if split_plain(crate::decode::wide::Baseline, &data, 3..3 + length, &shape, starts.iter_mut()) {
                assert!(outcome.is_ok() && record.is_ascii() && cells.len() == expected_cells);
                for (cell, bounds) in cells.iter().zip(starts.windows(2)) {
                    assert_eq!(
                        (cell.is_quoted, cell.range.clone()),
                        (false, bounds[0] as usize - 3..bounds[1] as usize - 4)
                    );
                }
                compared += 1;
            }
        }
        assert!(compared > 10_000, "{compared}");
    }
}

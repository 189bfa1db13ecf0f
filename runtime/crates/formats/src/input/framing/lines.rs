//! Frames files that have one record on each line.

use anyhow::Result;

use super::{Framer, Scan};

/// Whether a blank line is a record.
#[derive(Clone, Copy, PartialEq)]
pub enum BlankLines {
    Keep,
    Skip,
}

pub struct LineFramer {
    blank_lines: BlankLines,
    /// The byte that ends a line besides LF. It is CR if the first line ends with a lone CR, and otherwise LF again.
    ending: u8,
    line: i64,
    /// How many of the unconsumed bytes are known to hold no line break.
    scanned: usize,
}

impl LineFramer {
    /// `None` if the start of the file does not yet show how its lines end.
    pub fn new(start: &[u8], is_complete: bool, blank_lines: BlankLines) -> Option<Self> {
        let ends_with_cr = match memchr::memchr2(b'\n', b'\r', start).map_or(&[][..], |at| &start[at..]) {
            [] | [b'\r'] if !is_complete => return None,
            rest => rest.starts_with(b"\r") && !rest.starts_with(b"\r\n"),
        };
        let ending = if ends_with_cr { b'\r' } else { b'\n' };
        Some(Self { blank_lines, ending, line: 1, scanned: 0 })
    }
}

impl Framer for LineFramer {
    fn next(&mut self, bytes: &[u8], at_eof: bool) -> Result<Scan> {
        let mut start = 0;
        loop {
            let from = start + std::mem::take(&mut self.scanned);
            let line_break = match self.ending {
                b'\n' => memchr::memchr(b'\n', &bytes[from..]),
                ending => memchr::memchr2(b'\n', ending, &bytes[from..]),
            };
            let (end, consumed) = match line_break {
                Some(length) => (from + length, from + length + 1),
                None if at_eof && start < bytes.len() => (bytes.len(), bytes.len()),
                None => {
                    self.scanned = bytes.len() - start;
                    return Ok(Scan::no_record(start));
                }
            };
            let text = &bytes[start..end];
            self.line += 1;
            let is_skipped = self.blank_lines == BlankLines::Skip && text.trim_ascii_start().is_empty();
            if !is_skipped {
                let value = start..end - usize::from(text.ends_with(b"\r"));
                return Ok(Scan::record(value, self.line - 1, consumed));
            }
            start = consumed;
        }
    }

    fn line(&self) -> i64 {
        self.line
    }
}

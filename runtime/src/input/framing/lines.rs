//! A record on each line.

use anyhow::Result;

use super::{Framer, Step};

pub struct Lines {
    skips_blank: bool,
    line: i64,
    /// How many of the unused bytes are known to hold no line break.
    scanned: usize,
}

impl Lines {
    pub fn all() -> Self {
        Self { skips_blank: false, line: 1, scanned: 0 }
    }

    pub fn skipping_blank() -> Self {
        Self { skips_blank: true, ..Self::all() }
    }
}

impl Framer for Lines {
    fn next(&mut self, bytes: &[u8], ended: bool) -> Result<Step> {
        let mut start = 0;
        loop {
            let from = start + std::mem::take(&mut self.scanned);
            let (end, used) = match memchr::memchr(b'\n', &bytes[from..]) {
                Some(length) => (from + length, from + length + 1),
                None if ended && start < bytes.len() => (bytes.len(), bytes.len()),
                None => {
                    self.scanned = bytes.len() - start;
                    return Ok(Step { record: None, used: start });
                }
            };
            let text = &bytes[start..end];
            self.line += 1;
            if !(self.skips_blank && text.trim_ascii_start().is_empty()) {
                let value = start..end - usize::from(text.ends_with(b"\r"));
                return Ok(Step { record: Some((value, self.line - 1)), used });
            }
            start = used;
        }
    }

    fn line(&self) -> i64 {
        self.line
    }
}

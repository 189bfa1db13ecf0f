//! Reads a file, a folder or a pipe as chunks of records.
//!
//! The data passes through these modules in order:
//!
//! 1. `files` lists the files to read.
//! 2. `stream` reads one file's bytes, and decompresses them if they are gzip.
//! 3. `utf8` transcodes the bytes to UTF-8.
//! 4. `framing` detects the file's format, and finds where its records start and end.
//! 5. `reader` gathers the records into chunks, and `offsets` gives each record an offset.

#[cfg(test)]
mod csv_tests;
mod files;
mod framing;
mod offsets;
mod reader;
mod stream;
#[cfg(test)]
mod tests;
mod units_row;
mod utf8;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

use self::files::InputFiles;
use self::offsets::OffsetAssigner;
pub use self::offsets::OffsetLocator;
use self::reader::FileReader;
use crate::decode::{Chunk, DecodeSpec};

/// A file, a folder or a pipe, read as a single partition.
pub struct Input {
    spec: Arc<DecodeSpec>,
    files: InputFiles,
    /// The index of the file that is open, or else of the next one to open.
    current: usize,
    reader: Option<FileReader>,
    offsets: OffsetAssigner,
    /// The bytes read from the files before the current one.
    finished_bytes: u64,
}

/// Whether reading `input` would read `file`, even through a link or under another path.
pub fn input_includes(input: &Path, file: &Path) -> bool {
    InputFiles::list(input).is_ok_and(|files| files.includes(file))
}

impl Input {
    /// `-` is standard input. Nothing is read yet, so this does not wait for a pipe.
    pub fn open(path: &Path, spec: Arc<DecodeSpec>) -> Result<Self> {
        let files = InputFiles::list(path)?;
        Ok(Self { spec, files, current: 0, reader: None, offsets: OffsetAssigner::default(), finished_bytes: 0 })
    }

    /// Reads the next chunk, or returns `None` at the end of the input.
    ///
    /// A chunk has at least one record, all from the same file, and about 1 MiB at most unless a record is larger.
    /// From a pipe, it has the records that have arrived so far. If reading fails, the records before the failure are
    /// returned first, and the next call returns the error.
    pub fn next_chunk(&mut self, max_records: usize) -> Result<Option<Chunk>> {
        while let Some(file) = self.files.get(self.current) {
            let reader = match &mut self.reader {
                Some(reader) => reader,
                None => {
                    let reader = FileReader::open(file, &self.spec).with_context(|| file.read_error_context())?;
                    self.offsets.start_file(&file.name());
                    self.reader.insert(reader)
                }
            };
            let chunk = reader.next_chunk(max_records.max(1), &mut self.offsets);
            if let Some(chunk) = chunk.with_context(|| file.read_error_context())? {
                return Ok(Some(chunk));
            }
            self.finished_bytes += reader.bytes_read();
            self.reader = None;
            self.current += 1;
        }
        Ok(None)
    }

    /// A handle that maps the offsets of this input back to files and lines.
    pub fn locator(&self) -> OffsetLocator {
        self.offsets.places()
    }

    /// The number of bytes read so far, before decompression, and the total if it is known.
    pub fn progress(&self) -> (u64, Option<u64>) {
        let current_bytes = self.reader.as_ref().map_or(0, FileReader::bytes_read);
        (self.finished_bytes + current_bytes, self.files.total_bytes())
    }

    /// A digest of the files' names and sizes. A pipe has none, because it cannot be read twice.
    pub fn identity(&self) -> Option<String> {
        self.files.identity()
    }
}

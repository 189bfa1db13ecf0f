//! Reads one file, and gathers its records into chunks.

use std::sync::Arc;

use anyhow::{Context, Error, Result, ensure};
use streamhost_common::text::{count, excerpt, size};

use super::files::InputFile;
use super::framing::{self, DetectedFormat, FramedRecord, Framer};
use super::offsets::OffsetAssigner;
use super::stream::ByteStream;
use super::units_row::unit_in_first_record;
use super::utf8::Utf8Stream;
use crate::decode::{Chunk, DecodeSpec, Record, RecordLayout, Survey};

const CHUNK_BYTES: usize = 1 << 20;
/// The smallest read that is worth a system call, and about the most that one read gets from a pipe.
const READ_BYTES: usize = 64 << 10;
const RECORD_LIMIT_BYTES: usize = 16 << 20;
/// A file's conventions are judged by this many records, and by more only if those leave a question open.
const SURVEY_RECORDS: usize = 1_000;

pub struct FileReader {
    buffer: ReadBuffer,
    framer: Box<dyn Framer>,
    layout: Arc<RecordLayout>,
    is_pipe: bool,
    /// The file's name, until its first records have been checked for a row of units.
    unchecked_name: Option<String>,
    /// The mean size of the last chunk's records, which is used to size the next buffer.
    mean_record_bytes: usize,
    /// An error that is held back until the records before it have been returned.
    pending_error: Option<Error>,
}

impl FileReader {
    /// Opens a file, and detects its format and its conventions. A pipe cannot be read twice, so it shows no conventions.
    pub fn open(file: &InputFile, spec: &DecodeSpec) -> Result<Self> {
        let mut reader = Self::detect_format(file, spec)?;
        reader.unchecked_name = Some(file.name());
        if let Some(mut survey) = Survey::new(spec, &reader.layout).filter(|_| !file.is_pipe()) {
            let mut ahead = Self::detect_format(file, spec)?;
            let mut offsets = OffsetAssigner::default();
            offsets.start_file(&file.name());
            // An error is reported when the reader itself gets there.
            while let Ok(Some(chunk)) = ahead.next_chunk(SURVEY_RECORDS, &mut offsets) {
                survey.add(&chunk);
                if !survey.needs_more() {
                    break;
                }
            }
            Arc::make_mut(&mut reader.layout).conventions = survey.conventions();
        }
        Ok(reader)
    }

    /// Opens a file, and reads as much of it as is needed to detect its format.
    fn detect_format(file: &InputFile, spec: &DecodeSpec) -> Result<Self> {
        let (stream, start) = ByteStream::open(file.open()?)?;
        let stream = Utf8Stream::new(stream, start, spec.encoding);
        let mut buffer = ReadBuffer { stream, bytes: Vec::new(), start: 0, at_eof: false };
        let detected = loop {
            let is_complete = buffer.at_eof || buffer.unread().len() > RECORD_LIMIT_BYTES;
            match framing::detect(buffer.unread(), is_complete, spec)? {
                Some(detected) => break detected,
                None => buffer.fill(READ_BYTES)?,
            }
        };
        buffer.start = detected.skipped_bytes;
        let DetectedFormat { framer, layout, .. } = detected;
        Ok(Self {
            buffer,
            framer,
            layout,
            is_pipe: file.is_pipe(),
            unchecked_name: None,
            mean_record_bytes: 512,
            pending_error: None,
        })
    }

    pub fn bytes_read(&self) -> u64 {
        self.buffer.stream.bytes_read()
    }

    pub fn next_chunk(&mut self, max_records: usize, offsets: &mut OffsetAssigner) -> Result<Option<Chunk>> {
        if let Some(error) = self.pending_error.take() {
            return Err(error);
        }
        let mut chunk = Chunk::new(0, self.layout.clone());
        chunk.records.reserve(max_records.min(CHUNK_BYTES / self.mean_record_bytes));
        let mut consumed = 0;
        let framed = self.frame(max_records, offsets, &mut chunk.records, &mut consumed);
        if chunk.records.is_empty() {
            return framed.map(|()| None);
        }
        self.pending_error = framed.err();
        self.mean_record_bytes = (consumed / chunk.records.len()).max(1);
        chunk.data = crate::ChunkData::Owned(self.buffer.take(consumed, self.capacity(max_records)));
        if let Some(name) = self.unchecked_name.take()
            && let Some(unit) = unit_in_first_record(&chunk)
        {
            let unit = excerpt(unit.as_bytes());
            tracing::warn!(
                "the first record of {name} has `{unit}` where the next have numbers; if it is a row of units, delete it"
            );
        }
        Ok(Some(chunk))
    }

    /// Finds the records of one chunk. They lie in the first `consumed` unread bytes, even if this returns an error.
    fn frame(
        &mut self,
        max_records: usize,
        offsets: &mut OffsetAssigner,
        records: &mut Vec<Record>,
        consumed: &mut usize,
    ) -> Result<()> {
        while records.len() < max_records && *consumed < CHUNK_BYTES {
            let unframed = &self.buffer.unread()[*consumed..];
            let scan = self.framer.next(unframed, self.buffer.at_eof)?;
            if let Some(FramedRecord { range, line }) = scan.record {
                check_size(range.len(), line)?;
                let value = (*consumed + range.start) as u32..(*consumed + range.end) as u32;
                records.push(Record { offset: offsets.offset(line), value: Some(value) });
                *consumed += scan.consumed;
                continue;
            }
            // The last byte may yet turn out to be part of a line break.
            check_size((unframed.len() - scan.consumed).saturating_sub(1), self.framer.line())?;
            *consumed += scan.consumed;
            if records.is_empty() {
                self.buffer.start += std::mem::take(consumed);
            } else if self.is_pipe || self.buffer.unread().len() >= CHUNK_BYTES {
                break;
            }
            if self.buffer.at_eof {
                break;
            }
            let filled = self.buffer.fill(self.capacity(max_records));
            filled.with_context(|| format!("at line {}", count(self.framer.line() as u64)))?;
        }
        Ok(())
    }

    /// A little more than a chunk is likely to need, so that little is left over to be copied.
    fn capacity(&self, max_records: usize) -> usize {
        let likely = self.mean_record_bytes.saturating_mul(max_records);
        if self.is_pipe { READ_BYTES } else { likely.saturating_add(likely / 16).clamp(READ_BYTES, CHUNK_BYTES) }
    }
}

fn check_size(bytes: usize, line: i64) -> Result<()> {
    ensure!(
        bytes <= RECORD_LIMIT_BYTES,
        "the record that starts on line {} is larger than the limit of {}",
        count(line as u64),
        size(RECORD_LIMIT_BYTES as u64)
    );
    Ok(())
}

/// Bytes that were read and are not yet in a chunk.
struct ReadBuffer {
    stream: Utf8Stream,
    bytes: Vec<u8>,
    start: usize,
    at_eof: bool,
}

impl ReadBuffer {
    fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    /// Reads once from the stream. If the buffer is full, it first grows to at least `capacity` bytes.
    fn fill(&mut self, capacity: usize) -> Result<()> {
        self.bytes.drain(..std::mem::take(&mut self.start));
        let length = self.bytes.len();
        if length == self.bytes.capacity() {
            self.bytes.reserve_exact((length / 2).max(READ_BYTES).max(capacity.saturating_sub(length)));
        }
        self.at_eof = !self.stream.read(&mut self.bytes)?;
        Ok(())
    }

    /// Takes the first `length` unread bytes. If they fill most of the buffer, the buffer itself is returned, and the
    /// remainder is copied to a new one of the given capacity. Either way, only the smaller part is copied.
    fn take(&mut self, length: usize, capacity: usize) -> Vec<u8> {
        if self.start > 0 || length < self.bytes.capacity() / 2 {
            let taken = self.unread()[..length].to_vec();
            self.start += length;
            return taken;
        }
        let mut rest = Vec::with_capacity(capacity.max(self.bytes.len() - length));
        rest.extend_from_slice(&self.bytes[length..]);
        self.bytes.truncate(length);
        std::mem::replace(&mut self.bytes, rest)
    }
}

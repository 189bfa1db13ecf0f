//! Finds the cells of the declared fields in JSON records, in one pass that also checks the whole record.
//!
//! It accepts what `serde_json` accepts as a `Value`, and the two additions that `syntax` names. The tests compare the two.

use std::ops::Range;

use streamhost_common::text::excerpt;

use super::embedded::read_embedded;
use super::member_prefix;
use super::shape::{Opening, Shape};
use super::syntax::{self, Expected, SyntaxError, ValueKind};
use super::walk::PathWalker;
use crate::decode::cell::{Cell, Token, TokenKind};
use crate::decode::{Block, DecodeSpec, NOT_UTF8_HELP, Record, RecordMask};

const NOT_JSON_BEHIND_PREFIX: &str = "expected a JSON object behind a schema registry's prefix; \
    for Avro or Protobuf, give the source that `format`, and give `kafka.schema_registry`";

/// Fewer records are not worth reading together.
const MIN_RECORDS_TOGETHER: usize = 8;
/// After a shape has failed, this many blocks are read record by record. Records of many shapes then waste little time.
const BLOCKS_BETWEEN_SHAPES: usize = 16;

pub struct JsonReader {
    walker: PathWalker,
    /// The walker's node for each field that has a path.
    field_nodes: Vec<usize>,
    /// The shape that most records have had lately.
    shape: Option<Shape>,
    /// The next shape's. It changes whenever a shape fails.
    opening: Opening,
    blocks_until_next_shape: usize,
}

impl JsonReader {
    pub fn new(spec: &DecodeSpec) -> Self {
        let (walker, field_nodes) = PathWalker::of_fields(spec);
        Self { walker, field_nodes, shape: None, opening: Opening::All, blocks_until_next_shape: 0 }
    }

    /// Finds the cells of those of a block's records that have the usual shape, and returns which records those are.
    /// Each gets the row of the block that has its index.
    pub fn read_together(&mut self, data: &[u8], records: &[Record], block: &mut Block) -> RecordMask {
        if records.len() < MIN_RECORDS_TOGETHER {
            return RecordMask::default();
        }
        if self.blocks_until_next_shape > 0 {
            self.blocks_until_next_shape -= 1;
            return RecordMask::default();
        }
        let json_of = |record: &Record| {
            let Range { start, end } = record.value.clone().unwrap_or_default();
            end - without_prefix(&data[start as usize..end as usize]).len() as u32..end
        };
        let values: Vec<_> = records.iter().map(json_of).collect();
        if self.shape.is_none() {
            let sample = of_median_length(&values);
            let sample = &data[sample.start as usize..sample.end as usize];
            self.shape = Shape::of(sample, &mut self.walker, &self.field_nodes, self.opening);
        }
        let fitting =
            self.shape.as_ref().map(|shape| shape.read(data, &values, &mut block.columns)).unwrap_or_default();
        if fitting.count() < records.len() / 2 {
            self.shape = None;
            self.opening = if self.opening == Opening::All { Opening::Declared } else { Opening::All };
            self.blocks_until_next_shape = BLOCKS_BETWEEN_SHAPES;
        }
        fitting
    }

    /// Finds the cells of the value at this range of `data`.
    #[inline(always)]
    pub fn read(&mut self, data: &[u8], value: Range<usize>, block: &mut Block) -> Result<(), String> {
        let record = without_prefix(&data[value.clone()]);
        let start = value.end - record.len();
        // Padding keeps the record's last members on the SIMD path. It cannot change the result, because the object is
        // accepted only if it ends inside the record, and then it was read from the record's bytes alone.
        let padded = &data[start..data.len().min(value.end + member_prefix::MAX_BYTES)];
        let rest = self.walker.walk(padded).ok().and_then(|end| record.get(end..));
        if rest.is_none_or(|rest| syntax::skip_whitespace(rest, 0) < rest.len()) {
            let has_prefix = start > value.start;
            let is_binary = has_prefix && !record.trim_ascii().starts_with(b"{");
            return Err(if is_binary { NOT_JSON_BEHIND_PREFIX.into() } else { rejection_reason(record) });
        }
        for (cell, node) in block.cells().zip(&self.field_nodes) {
            *cell = match self.walker.found(*node) {
                Some((kind, range)) => cell_of(kind, start + range.start..start + range.end),
                None => Cell::Missing,
            };
        }
        if self.walker.has_met_string {
            read_embedded(&mut self.walker, record, &self.field_nodes, block);
        }
        Ok(())
    }
}

/// Where a topic mixes kinds of record, this one is likely to be of the commonest kind.
fn of_median_length(values: &[Range<u32>]) -> Range<u32> {
    let mut values = values.to_vec();
    let middle = values.len() / 2;
    values.select_nth_unstable_by_key(middle, ExactSizeIterator::len).1.clone()
}

#[inline(always)]
pub(super) fn cell_of(kind: ValueKind, range: Range<usize>) -> Cell {
    let inside_quotes = range.start + 1..range.end - 1;
    Cell::InPlace(match kind {
        ValueKind::String => Token::new(TokenKind::String, inside_quotes),
        ValueKind::EscapedString => Token::new(TokenKind::EscapedJsonString, inside_quotes),
        ValueKind::Number => Token::new(TokenKind::JsonNumber, range),
        ValueKind::Boolean => Token::new(TokenKind::JsonBoolean, range),
        ValueKind::Container => Token::new(TokenKind::JsonContainer, range),
        ValueKind::Null => return Cell::Null,
    })
}

/// The cell of the JSON value that starts at `data[start]`, if it is valid.
pub fn cell_at(data: &[u8], start: usize) -> Option<Cell> {
    let (end, kind) = syntax::value(data, start, 0).ok()?;
    Some(cell_of(kind, start..end))
}

/// Strips a schema registry's prefix, which is a zero byte and a four-byte schema id. No JSON starts with a zero byte.
#[inline]
pub fn without_prefix(value: &[u8]) -> &[u8] {
    match value {
        [0, _, _, _, _, rest @ ..] => rest,
        _ => value,
    }
}

/// Checks that the bytes are one JSON value of any kind.
pub fn validate(bytes: &[u8]) -> Result<(), String> {
    check_document(bytes).map_err(|error| error.describe(bytes))
}

fn check_document(bytes: &[u8]) -> Result<(), SyntaxError> {
    let start = syntax::skip_whitespace(bytes, 0);
    let (end, _) = syntax::value(bytes, start, 0)?;
    let at = syntax::skip_whitespace(bytes, end);
    if at < bytes.len() { Err(SyntaxError { at, expected: Expected::End }) } else { Ok(()) }
}

/// Explains why a record is not a JSON object.
#[cold]
fn rejection_reason(record: &[u8]) -> String {
    match validate(record) {
        _ if record.trim_ascii().is_empty() => "expected a JSON object, found an empty value".into(),
        Ok(()) => format!("expected a JSON object, found `{}`", excerpt(record.trim_ascii())),
        Err(reason) if str::from_utf8(record).is_err() => format!("{reason}; {NOT_UTF8_HELP}"),
        Err(reason) => reason,
    }
}

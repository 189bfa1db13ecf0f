//! Reads many records at once, if they have the same members in the same order.
//!
//! Within one record, a member cannot be found before the previous one has ended, and the processor spends most of its
//! time waiting for that. A shape therefore reads the first member of every record, then the second of every record, and
//! so on. Those steps do not depend on each other, so they overlap.
//!
//! A shape decides no rule. A record that does not fit it is left to the [`PathWalker`].

use std::ops::Range;

use streamhost_data::cache;

use super::member_prefix::{self, MemberPrefix};
use super::reader::cell_of;
use super::strings;
use super::syntax::{self, ObjectItem, ValueKind};
use super::walk::PathWalker;
use crate::decode::cell::Cell;
use crate::decode::wide::{Simd, WIDE, with_widest};
use crate::decode::{BLOCK_RECORDS, RecordMask};

/// A record with more members has no shape.
const MAX_MEMBERS: usize = 256;
/// Room for the longest prefix, and a short string with its quotes.
const WINDOW_BYTES: usize = member_prefix::MAX_BYTES + WIDE + 2;
const MAX_PREFETCH_BYTES: usize = 128 << 10;
/// The position of a record that does not fit. It is past the end of any chunk.
const UNFIT: u32 = u32::MAX;

/// The text of a record, with its members' values left out. A nested object is either one value, or is *opened*, so that
/// its braces and names belong to the text.
pub struct Shape {
    members: Vec<Member>,
    /// All that follows the last value.
    suffix: Vec<u8>,
    /// For each field, the index of its member, if there is one.
    field_members: Vec<Option<usize>>,
}

#[derive(Clone, Copy)]
struct Member {
    /// All that lies between the previous value and this one.
    prefix: MemberPrefix,
    /// The number of objects around the value.
    depth: usize,
    /// The first field that gets this member's value.
    field: Option<usize>,
}

/// Which nested objects a shape opens.
#[derive(Clone, Copy, PartialEq)]
pub enum Opening {
    /// All that are not a field's value. This is faster, if their members are always the same.
    All,
    /// Only those that a field's path leads into.
    Declared,
}

/// Splits one record into the members of a shape. The walker has just walked it, and so says which value goes where.
struct Sample<'a> {
    record: &'a [u8],
    walker: &'a PathWalker,
    opening: Opening,
    /// Where each field's value starts.
    field_starts: Vec<Option<usize>>,
    members: Vec<Member>,
    last_value_end: usize,
}

impl Sample<'_> {
    /// Adds the members of the object that opens at `open`, and returns the index after it.
    fn add_object(&mut self, open: usize, depth: usize) -> Option<usize> {
        let mut at = open + 1;
        loop {
            match syntax::next_member(self.record, at, at == open + 1).ok()? {
                ObjectItem::Closed { end } => return Some(end),
                ObjectItem::Member { value_start, .. } => at = self.add_value(value_start, depth + 1)?,
            }
        }
    }

    /// Adds the value that starts at `start`, and returns the index after it.
    fn add_value(&mut self, start: usize, depth: usize) -> Option<usize> {
        let field = self.field_starts.iter().position(|field_start| *field_start == Some(start));
        let is_object = self.record[start] == b'{';
        let (end, kind) = syntax::value(self.record, start, depth).ok()?;
        if self.walker.has_paths_into(start) {
            return match kind {
                _ if field.is_some() => None,
                _ if is_object => self.add_object(start, depth),
                // It joins the next prefix, so a record that has an object there does not fit.
                ValueKind::Null => Some(end),
                _ => None,
            };
        }
        if is_object && field.is_none() && self.opening == Opening::All {
            return self.add_object(start, depth);
        }
        let prefix = &self.record[self.last_value_end..start];
        if prefix.len() > member_prefix::MAX_BYTES || self.members.len() == MAX_MEMBERS {
            return None;
        }
        self.members.push(Member { prefix: MemberPrefix::new(prefix, None), depth, field });
        self.last_value_end = end;
        Some(end)
    }
}

impl Shape {
    /// The shape of a record. There is none if the record is malformed or unusual, or if a path leads into an array, a
    /// string or another field.
    pub fn of(record: &[u8], walker: &mut PathWalker, field_nodes: &[usize], opening: Opening) -> Option<Self> {
        let end = walker.walk(record).ok()?;
        if syntax::skip_whitespace(record, end) < record.len() {
            return None;
        }
        let field_starts = field_nodes.iter().map(|node| Some(walker.found(*node)?.1.start)).collect();
        let mut sample = Sample { record, walker, opening, field_starts, members: Vec::new(), last_value_end: 0 };
        sample.add_object(syntax::skip_whitespace(record, 0), 0)?;

        let Sample { field_starts, members, last_value_end, .. } = sample;
        let member_of = |start: &Option<usize>| {
            let has_value = |member: &Member| member.field.is_some_and(|first| field_starts[first] == *start);
            members.iter().position(has_value)
        };
        let field_members = field_starts.iter().map(member_of).collect();
        Some(Self { members, suffix: record[last_value_end..].to_vec(), field_members })
    }

    /// Finds the cells of the records at these ranges of `data`, and returns the records that fit. Each gets the row of
    /// `columns` that has its index.
    pub fn read(&self, data: &[u8], records: &[Range<u32>], columns: &mut [[Cell; BLOCK_RECORDS]]) -> RecordMask {
        // What is left to read of each record.
        let mut unread = records.to_vec();
        // The processor cannot foresee this order of reading, so each step prefetches a part of the next block.
        let mut next_block = parts_of_next_block(data, records, self.members.len());
        for &member in &self.members {
            cache::prefetch_bytes(next_block.next().unwrap_or_default());
            let unread = unread.as_mut_slice();
            match member.field.map(|field| &mut columns[field]) {
                Some(cells) => with_widest!(|simd| read_member(simd, member, data, unread, Some(cells))),
                None => with_widest!(|simd| read_member(simd, member, data, unread, None)),
            }
        }
        for (field, member) in self.field_members.iter().enumerate() {
            match member.and_then(|member| self.members[member].field) {
                Some(first) if first == field => {}
                Some(first) => columns[field] = columns[first],
                None => columns[field].fill(Cell::Missing),
            }
        }
        let is_suffix = |rest: &Range<u32>| {
            let rest = data.get(rest.start as usize..rest.end as usize);
            rest.is_some_and(|rest| rest.len() == self.suffix.len() && rest.iter().eq(&self.suffix))
        };
        let mut fitting = RecordMask::default();
        for (row, rest) in unread.iter().enumerate() {
            fitting.set(row, is_suffix(rest));
        }
        fitting
    }
}

/// As many bytes as these records take, from where they end, in up to this many parts.
fn parts_of_next_block<'a>(data: &'a [u8], records: &[Range<u32>], parts: usize) -> impl Iterator<Item = &'a [u8]> {
    let start = records.first().map_or(0, |first| first.start as usize);
    let end = records.last().map_or(0, |last| last.end as usize);
    let length = end.saturating_sub(start).min(MAX_PREFETCH_BYTES).min(data.len() - end);
    data[end..end + length].chunks(length / parts.max(1) + 1)
}

/// Moves the start of each range past one member, or to [`UNFIT`]. The member's values go to `cells`.
#[inline(always)]
fn read_member(
    simd: impl Simd,
    Member { prefix, depth, .. }: Member,
    data: &[u8],
    unread: &mut [Range<u32>],
    mut cells: Option<&mut [Cell; BLOCK_RECORDS]>,
) {
    let prefix_bytes = prefix.length.min(member_prefix::MAX_BYTES);
    for (row, rest) in (0..BLOCK_RECORDS).zip(unread) {
        let at = rest.start as usize;
        // A window may reach into the next record. If what is matched does too, no suffix is left at the end.
        let window = data.get(at..at + WINDOW_BYTES).and_then(<[u8]>::first_chunk::<WINDOW_BYTES>);
        rest.start = UNFIT;
        let Some(window) = window else { continue };
        let Some(head) = window.first_chunk() else { continue };
        if !prefix.starts(head, simd) {
            continue;
        }
        let start = at + prefix_bytes;
        let value = &window[prefix_bytes..];
        let (end, kind) = if let Some(length) = strings::short_plain_string(value, simd) {
            (start + length, ValueKind::String)
        } else if let Some(length) = syntax::short_whole_number(value) {
            (start + length, ValueKind::Number)
        } else if let Some(length) = syntax::long_whole_number(value) {
            (start + length, ValueKind::Number)
        } else if let Some(length) = strings::long_plain_string(&data[start..], simd) {
            (start + length, ValueKind::String)
        } else if let Some(found) = any_value(&data[..rest.end as usize], start, depth) {
            found
        } else {
            continue;
        };
        rest.start = end as u32;
        if let Some(cells) = &mut cells {
            cells[row] = cell_of(kind, start..end);
        }
    }
}

/// This is not inlined, so that the loop that calls it keeps its values in registers.
#[cold]
#[inline(never)]
fn any_value(bytes: &[u8], start: usize, depth: usize) -> Option<(usize, ValueKind)> {
    syntax::value(bytes, start, depth).ok()
}

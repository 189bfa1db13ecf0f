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

/// The text of a record, with its members' values left out.
pub struct Shape {
    members: Vec<Member>,
    /// The closing brace, with any whitespace around it.
    suffix: Vec<u8>,
    /// For each field, the index of its member, if there is one.
    field_members: Vec<Option<usize>>,
}

struct Member {
    /// The first member's prefix includes the opening brace.
    prefix: MemberPrefix,
    /// The first field that gets this member's value.
    field: Option<usize>,
}

impl Shape {
    /// The shape of a record. There is none if the record is malformed or unusual, or if a declared path is nested.
    pub fn of(record: &[u8], walker: &PathWalker, field_nodes: &[usize]) -> Option<Self> {
        let open = syntax::skip_whitespace(record, 0);
        if record.get(open) != Some(&b'{') || walker.has_nested_paths() {
            return None;
        }
        let mut names = Vec::new();
        let mut prefixes = Vec::new();
        let mut value_end = 0;
        let end = loop {
            match syntax::next_member(record, value_end.max(open + 1), names.is_empty()).ok()? {
                ObjectItem::Closed { end } => break end,
                ObjectItem::Member { name, name_kind, value_start } => {
                    let prefix = &record[value_end..value_start];
                    let is_usual = name_kind == ValueKind::String && prefix.len() <= member_prefix::MAX_BYTES;
                    if !is_usual || names.len() == MAX_MEMBERS {
                        return None;
                    }
                    names.push(str::from_utf8(&record[name.start + 1..name.end - 1]).ok()?);
                    prefixes.push(MemberPrefix::new(prefix, None));
                    value_end = syntax::value(record, value_start, 1).ok()?.0;
                }
            }
        };
        if syntax::skip_whitespace(record, end) < record.len() {
            return None;
        }
        let member_nodes = walker.nodes_of_members(PathWalker::ROOT, names.into_iter());
        let member_of = |node: &usize| member_nodes.iter().position(|found| *found == Some(*node));
        let field_members: Vec<_> = field_nodes.iter().map(member_of).collect();
        let member = |(index, prefix): (usize, MemberPrefix)| Member {
            prefix,
            field: field_members.iter().position(|member| *member == Some(index)),
        };
        let members = prefixes.into_iter().enumerate().map(member).collect();
        Some(Self { members, suffix: record[value_end..].to_vec(), field_members })
    }

    /// Finds the cells of the records at these ranges of `data`, and returns the records that fit. Each gets the row of
    /// `columns` that has its index.
    pub fn read(&self, data: &[u8], records: &[Range<u32>], columns: &mut [[Cell; BLOCK_RECORDS]]) -> RecordMask {
        // What is left to read of each record.
        let mut unread = records.to_vec();
        // The processor cannot foresee this order of reading, so each step prefetches a part of the next block.
        let mut next_block = parts_of_next_block(data, records, self.members.len());
        for &Member { prefix, field } in &self.members {
            cache::prefetch_bytes(next_block.next().unwrap_or_default());
            let unread = unread.as_mut_slice();
            match field.map(|field| &mut columns[field]) {
                Some(cells) => with_widest!(|simd| read_member(simd, prefix, data, unread, Some(cells))),
                None => with_widest!(|simd| read_member(simd, prefix, data, unread, None)),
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
    prefix: MemberPrefix,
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
        } else if let Some(found) = any_value(&data[..rest.end as usize], start) {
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
fn any_value(bytes: &[u8], start: usize) -> Option<(usize, ValueKind)> {
    syntax::value(bytes, start, 1).ok()
}

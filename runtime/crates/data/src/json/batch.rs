//! Writes all rows of a batch, with a shortcut for the usual values of each column.

use arrow_buffer::NullBuffer;

use super::{JsonRows, Member, needs_escapes, write_value};
use crate::column::all_bytes;
use crate::{Batch, Bits, Column, Packed, Type, Value, short};

const BLOCK_BYTES: usize = 64;
/// A shortcut writes within this many bytes: a prefix, and a value of up to [`MAX_SHORT_TEXT_BYTES`] with its quotes.
const ROOM_BYTES: usize = 256;
const MAX_SHORT_TEXT_BYTES: usize = 128;

/// What goes before and after the members of each row.
#[derive(Clone, Copy)]
pub struct Enclosure<'a> {
    pub opening: &'a str,
    pub closing: &'a str,
}

impl Enclosure<'_> {
    pub const OBJECT: Self = Self { opening: "{", closing: "}" };
}

/// A short byte string that is copied whole, which takes no branch on its length.
#[derive(Clone, Copy)]
struct Block {
    bytes: [u8; BLOCK_BYTES],
    length: usize,
}

impl Block {
    fn new(text: &[u8]) -> Option<Self> {
        let mut bytes = [0; BLOCK_BYTES];
        short::copy(bytes.get_mut(..text.len())?, text);
        Some(Self { bytes, length: text.len() })
    }

    /// Returns the length.
    #[inline(always)]
    fn write(&self, room: &mut [u8; ROOM_BYTES]) -> usize {
        room[..BLOCK_BYTES].copy_from_slice(&self.bytes);
        self.length.min(BLOCK_BYTES)
    }
}

/// One part of each row's text: a prefix, and then a column's value if the part has one.
struct Part<'a> {
    prefix: Vec<u8>,
    value: Option<BoundMember<'a>>,
    nulls: Option<&'a NullBuffer>,
    shortcut: Shortcut<'a>,
}

struct BoundMember<'a> {
    member: &'a mut Member,
    column: &'a Column,
}

// An explicit tag is quicker to match than one that is hidden in a field.
#[repr(u8)]
enum Shortcut<'a> {
    None,
    Constant(Block),
    /// Text is copied as it is, except in the rows that may need escapes.
    Text {
        prefix: Block,
        offsets: &'a [i64],
        bytes: &'a [u8],
        may_need_escapes: Bits,
    },
    Integer {
        prefix: Block,
        integers: &'a [i64],
    },
    /// The whole part is kept from the last time, because all rows of a window have the same bounds.
    Time {
        times: &'a [i64],
        last: Option<WrittenTime>,
    },
}

struct WrittenTime {
    micros: i64,
    part: Block,
}

impl<'a> Part<'a> {
    fn constant(text: &str) -> Self {
        let shortcut = Block::new(text.as_bytes()).map_or(Shortcut::None, Shortcut::Constant);
        Self { prefix: text.into(), value: None, nulls: None, shortcut }
    }

    fn of_member(before: &str, member: &'a mut Member, column: &'a Column) -> Self {
        let prefix = [before.as_bytes(), &member.prefix].concat();
        let shortcut = match (column, member.ty, Block::new(&prefix)) {
            (_, Type::Text, Some(prefix)) if let Some(texts) = column.blobs() => {
                let offsets = texts.value_offsets();
                let may_need_escapes = rows_near_escapes(offsets, all_bytes(texts));
                Shortcut::Text { prefix, offsets, bytes: texts.value_data(), may_need_escapes }
            }
            (Column::Integers(integers), Type::Integer, Some(prefix)) => {
                Shortcut::Integer { prefix, integers: integers.values() }
            }
            (Column::Integers(times), Type::Time, _) => Shortcut::Time { times: times.values(), last: None },
            _ => Shortcut::None,
        };
        Self { prefix, value: Some(BoundMember { member, column }), nulls: column.nulls(), shortcut }
    }

    /// About how many bytes the part has in this many rows.
    fn likely_bytes(&self, rows: usize) -> usize {
        let value_bytes = match &self.value {
            None => 0,
            Some(BoundMember { column, .. }) if column.blobs().is_some() => column.blob_bytes() + 4 * rows,
            Some(BoundMember { member, .. }) if member.ty == Type::Time => 22 * rows,
            Some(_) => 8 * rows,
        };
        self.prefix.len() * rows + value_bytes
    }

    /// Returns how many bytes it has written, or `None` if the shortcut does not take this row.
    #[inline(always)]
    fn write_short(&self, row: usize, room: &mut [u8; ROOM_BYTES]) -> Option<usize> {
        match &self.shortcut {
            _ if self.nulls.is_some_and(|nulls| nulls.is_null(row)) => None,
            Shortcut::Constant(text) => Some(text.write(room)),
            Shortcut::Text { prefix, offsets, bytes, may_need_escapes } => {
                let start = offsets[row] as usize;
                let length = offsets[row + 1] as usize - start;
                if length > MAX_SHORT_TEXT_BYTES || may_need_escapes.get(row) {
                    return None;
                }
                let at = prefix.write(room);
                room[at] = b'"';
                short::overwrite(&mut room[at + 1..], &bytes[start..], length);
                room[at + 1 + length] = b'"';
                Some(at + length + 2)
            }
            Shortcut::Integer { prefix, integers } => {
                let at = prefix.write(room);
                if let digit @ 0..10 = integers[row] {
                    room[at] = b'0' + digit as u8;
                    return Some(at + 1);
                }
                let mut buffer = itoa::Buffer::new();
                let digits = buffer.format(integers[row]).as_bytes();
                short::copy(&mut room[at..][..digits.len()], digits);
                Some(at + digits.len())
            }
            Shortcut::Time { times, last: Some(last) } if last.micros == times[row] => Some(last.part.write(room)),
            Shortcut::Time { .. } | Shortcut::None => None,
        }
    }

    /// Writes any row at `out[at..]`, growing `out` if it must. Returns how many bytes it has written.
    #[inline(never)]
    fn write_any(&mut self, row: usize, scratch: &mut Vec<u8>, out: &mut Vec<u8>, at: usize) -> usize {
        scratch.clear();
        short::extend(scratch, &self.prefix);
        if let Some(BoundMember { member, column }) = &mut self.value {
            let value = column.get(row);
            write_value(value, member.ty, &mut member.times, scratch);
            if let (Shortcut::Time { last, .. }, Value::Integer(micros)) = (&mut self.shortcut, value) {
                *last = Block::new(scratch).map(|part| WrittenTime { micros, part });
            }
        }
        let end = at + scratch.len();
        if out.len() < end + ROOM_BYTES {
            out.resize(end + end / 4 + ROOM_BYTES, 0);
        }
        short::copy(&mut out[at..end], scratch);
        scratch.len()
    }
}

impl JsonRows {
    /// Writes each row as one item. It is faster than [`Self::write`], because it looks at each column only once.
    pub fn write_batch(&mut self, batch: &Batch, enclosure: Enclosure<'_>) -> Packed {
        // The opening joins whichever part comes first.
        let mut opening = enclosure.opening;
        let mut parts = Vec::with_capacity(self.members.len() + 1);
        for member in &mut self.members {
            let column = &*batch.columns[member.column];
            parts.push(Part::of_member(std::mem::take(&mut opening), member, column));
        }
        parts.push(Part::constant(&[opening, enclosure.closing].concat()));

        let likely_bytes: usize = parts.iter().map(|part| part.likely_bytes(batch.len())).sum();
        let mut data = vec![0; likely_bytes + ROOM_BYTES];
        let mut ends = Vec::with_capacity(batch.len());
        let mut scratch = Vec::with_capacity(ROOM_BYTES);
        let mut at = 0;
        for row in 0..batch.len() {
            for part in &mut parts {
                let written = data[at..].first_chunk_mut().and_then(|room| part.write_short(row, room));
                at += written.unwrap_or_else(|| part.write_any(row, &mut scratch, &mut data, at));
            }
            ends.push(at as u32);
        }
        data.truncate(at);
        Packed { ends, data }
    }
}

/// Scans a column's text a block at a time, and marks the rows that overlap a block that needs escapes.
fn rows_near_escapes(offsets: &[i64], text: &[u8]) -> Bits {
    const SCAN_BYTES: usize = 64;
    let mut rows = Bits::default();
    let (whole_blocks, rest) = text.as_chunks::<SCAN_BYTES>();
    let verdicts = whole_blocks.iter().map(|block| needs_escapes(block)).chain([needs_escapes(rest)]);
    for (block, _) in verdicts.enumerate().filter(|(_, needs_escapes)| *needs_escapes) {
        let start = offsets[0] + (block * SCAN_BYTES) as i64;
        let first_row = offsets[1..].partition_point(|end| *end <= start);
        for row in (first_row..offsets.len() - 1).take_while(|row| offsets[*row] < start + SCAN_BYTES as i64) {
            rows.set(row);
        }
    }
    rows
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::Timestamp;
    use crate::{Field, RowKind, Schema, Stamp};

    fn random_value<'a>(ty: Type, long_text: &'a str, random: &mut fastrand::Rng) -> Value<'a> {
        match (ty, random.u8(..20)) {
            (_, 0) => Value::Null,
            (Type::Text, 1) => Value::Blob(random.choice(["\"", "line\n", "\u{9b}", "é"]).unwrap().as_bytes()),
            (Type::Text, 2..6) => Value::Blob(&long_text.as_bytes()[..random.usize(..long_text.len())]),
            (Type::Text, _) => Value::Blob(random.choice(["", "plain"]).unwrap().as_bytes()),
            (Type::Time, _) => Value::Integer(random.choice([0, 1_500]).unwrap()),
            (Type::Integer, _) => Value::Integer(random.choice([-1, 0, 9, 10, i64::MIN]).unwrap()),
            _ => Value::Float(random.f64()),
        }
    }

    #[test]
    fn a_batch_is_written_as_its_rows_are() {
        let long_text = "x".repeat(300);
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut schema = Schema(Vec::new());
            for _ in 0..random.usize(..5) {
                let ty = random.choice([Type::Text, Type::Time, Type::Integer, Type::Float]).unwrap();
                schema.0.push(Field::new(&long_text[..random.usize(1..80)], ty));
            }
            let rows = random.usize(..100);
            let mut columns = schema.column_builders();
            for (column, field) in columns.iter_mut().zip(&schema.0) {
                (0..rows).for_each(|_| column.push(random_value(field.ty, &long_text, &mut random)));
            }
            let batch = Batch::new(columns, vec![Stamp::derived(Timestamp::EPOCH); rows], RowKind::Final);
            let after = &long_text[..random.usize(..80)];

            let mut json = JsonRows::new(&schema);
            let written = json.write_batch(&batch, Enclosure { opening: "[{", closing: &format!("}}{after}") });
            assert!(written.is_valid());
            let found = Vec::from_iter(written.iter().map(String::from_utf8_lossy));
            let expected = Vec::from_iter((0..rows).map(|row| format!("[{}{after}", json.text(&batch, row))));
            assert_eq!(found, expected, "seed {seed}");
        }
    }
}

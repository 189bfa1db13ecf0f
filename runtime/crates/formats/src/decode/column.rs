//! Converts one field's cells a column at a time.
//!
//! Each type has a loop with a shortcut for the way that its values are usually written. A shortcut decides no rule: a
//! cell that it does not take goes to [`Converter::cell`], which also gives the reason for a rejection.

use streamhost_data::time::Timestamp;
use streamhost_data::{ColumnBuilder, Type, Values, short};

use super::cell::{Cell, Token, TokenKind};
use super::{Converter, number};

/// The buffers that cells refer to.
#[derive(Clone, Copy)]
pub struct Buffers<'a> {
    pub data: &'a [u8],
    pub scratch: &'a [u8],
}

/// Appends a value for the cell of each of `rows` rows. For a cell that cannot be converted, it appends a null and,
/// unless the field is lenient, calls `reject` with the cell's row in the column.
pub fn convert(
    converter: &mut Converter,
    rows: usize,
    cell_of: impl Fn(usize) -> Cell + Copy,
    buffers: Buffers<'_>,
    column: &mut ColumnBuilder,
    mut reject: impl FnMut(usize, String),
) {
    let mut row = 0;
    loop {
        row += take_usual(converter, (row..rows).map(cell_of), buffers.data, &mut column.values);
        if row == rows {
            return;
        }
        let absent = (row..rows).take_while(|row| matches!(cell_of(*row), Cell::Missing | Cell::Null)).count();
        if absent > 0 && !converter.spec.required {
            column.push_nulls(absent);
            row += absent;
            continue;
        }
        if let Err(reason) = converter.cell(cell_of(row), buffers, column)
            && let Some(reason) = converter.give_up(reason, column)
        {
            reject(column.len() - 1, reason);
        }
        row += 1;
    }
}

/// Converts cells up to the first that the type's shortcut does not take, and returns how many it took.
fn take_usual(
    converter: &mut Converter,
    cells: impl ExactSizeIterator<Item = Cell>,
    data: &[u8],
    values: &mut Values,
) -> usize {
    match (converter.ty(), values) {
        _ if !converter.allows_shortcuts() => 0,
        (Type::Text, Values::Blobs(texts)) => {
            let bytes = &mut texts.data;
            extend_while(&mut texts.ends, cells, move |cell| {
                let range = plain_token(cell, data)?.range();
                short::append(bytes, &data[range.start..], range.len());
                Some(bytes.len() as u32)
            })
        }
        (Type::Integer, Values::Integers(integers)) => extend_while(integers, cells, move |cell| match cell {
            Cell::Integer(integer) => Some(integer),
            _ => {
                let range = bare_token(cell)?.range();
                let bytes = data.get(range.start..)?;
                number::short_integer(bytes, range.len())
                    .or_else(|| number::long_integer(bytes, range.len()))
                    .or_else(|| number::integer(&data[plain_token(cell, data)?.range()]).ok())
            }
        }),
        (Type::Float, Values::Floats(floats)) => extend_while(floats, cells, move |cell| match cell {
            Cell::Float(float) => Some(float),
            _ => number::float(&data[plain_token(cell, data)?.range()]).ok(),
        }),
        (Type::Decimal { scale }, Values::Decimals(decimals)) => extend_while(decimals, cells, move |cell| {
            number::decimal(&data[plain_token(cell, data)?.range()], scale).ok()
        }),
        (Type::Boolean, Values::Booleans(booleans)) => extend_while(booleans, cells, move |cell| match cell {
            Cell::Boolean(boolean) => Some(boolean),
            _ => {
                let range = bare_token(cell)?.range();
                number::true_or_false(data.get(range.start..)?, range.len())
            }
        }),
        (Type::Time, Values::Integers(times)) if !converter.times.has_pattern() => {
            extend_while(times, cells, move |cell| match cell {
                Cell::Instant(micros) => Some(micros),
                Cell::InPlace(token) if token.kind == TokenKind::JsonNumber => {
                    let range = token.range();
                    let count = number::long_integer(data.get(range.start..)?, range.len())?;
                    let micros = converter.times.counts.read_long(count, &data[range])?;
                    Timestamp::from_micros(micros).is_writable().then_some(micros)
                }
                _ => converter.times.text(&data[plain_token(cell, data)?.range()]).ok(),
            })
        }
        _ => 0,
    }
}

/// Appends the value of each cell until `value_of` gives none, and returns how many it appended.
///
/// Each type's loop is a function of its own, because a small function keeps more of its values in registers.
#[inline(never)]
fn extend_while<T>(
    values: &mut Vec<T>,
    cells: impl ExactSizeIterator<Item = Cell>,
    mut value_of: impl FnMut(Cell) -> Option<T>,
) -> usize {
    values.reserve(cells.len());
    let mut taken = 0;
    for (place, cell) in values.spare_capacity_mut().iter_mut().zip(cells) {
        let Some(value) = value_of(cell) else { break };
        place.write(value);
        taken += 1;
    }
    // SAFETY: that many items of the spare capacity have been written.
    unsafe { values.set_len(values.len() + taken) };
    taken
}

/// The cell's token, if that lies in the chunk's data and needs no unescaping.
#[inline(always)]
fn bare_token(cell: Cell) -> Option<Token> {
    use TokenKind::{BareCsv, JsonBoolean, JsonNumber, String};
    let Cell::InPlace(token) = cell else { return None };
    matches!(token.kind, BareCsv | String | JsonNumber | JsonBoolean).then_some(token)
}

/// Like [`bare_token`], for a token that is also not empty, and needs no trimming.
#[inline(always)]
fn plain_token(cell: Cell, data: &[u8]) -> Option<Token> {
    let token = bare_token(cell)?;
    let text = data.get(token.range())?;
    (*text.first()? > b' ' && *text.last()? > b' ').then_some(token)
}

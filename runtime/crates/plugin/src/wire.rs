//! Converts batches and states between the host's types and those of the plugin ABI.
//!
//! Every length, offset and index that a plugin returns is checked here. An error describes the invalid value, in words
//! that complete the sentence "the plugin returned ...".

use streamhost_common::text::excerpt;
use streamhost_data::decimal::Decimal;
use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, Bits, Column, ColumnBuilder, Field, Origin, Packed, Schema, Stamp, Type, Value, Values};

use crate::configure::InputColumn;
use crate::plugin_log::sanitize;

wasmtime::component::bindgen!({ path: "../../../guest-sdk/wit", world: "plugin" });

pub use self::streamhost::plugin::host;
pub use exports::streamhost::plugin::guest;

/// The record `scales` of the optional interface `decimals`.
#[derive(Default, wasmtime::component::ComponentType, wasmtime::component::Lift)]
#[component(record)]
pub struct Scales {
    pub reads: Vec<Option<u8>>,
    pub writes: Vec<Option<u8>>,
}

/// The validated result of a transform or a rule.
pub struct Output {
    pub columns: Vec<Column>,
    /// For each output row, the index of the input row that it came from.
    pub parents: Vec<u32>,
    /// The index of each input row that the plugin rejected, with the reason, in ascending order.
    pub rejections: Vec<(usize, String)>,
}

pub fn field_to_guest(field: &Field) -> guest::Field {
    let column_type = match field.ty {
        Type::Text | Type::Json | Type::Decimal { .. } => guest::ColumnType::Text,
        Type::Integer => guest::ColumnType::Integer,
        Type::Float => guest::ColumnType::Float,
        Type::Boolean => guest::ColumnType::Boolean,
        Type::Time => guest::ColumnType::Time,
        Type::Bytes => guest::ColumnType::Bytes,
    };
    guest::Field { name: field.name.clone(), column_type }
}

pub fn field_from_guest(field: guest::Field) -> Field {
    let ty = match field.column_type {
        guest::ColumnType::Text => Type::Text,
        guest::ColumnType::Integer => Type::Integer,
        guest::ColumnType::Float => Type::Float,
        guest::ColumnType::Boolean => Type::Boolean,
        guest::ColumnType::Time => Type::Time,
        guest::ColumnType::Bytes => Type::Bytes,
    };
    Field { name: field.name, ty }
}

pub fn packed_to_guest(packed: Packed) -> guest::Packed {
    guest::Packed { ends: packed.ends, data: packed.data }
}

/// Copies the columns that the plugin reads, and no others.
pub fn batch_to_guest(batch: &Batch, reads: &[InputColumn]) -> guest::Batch {
    let columns = reads.iter().map(|read| column_to_guest(batch, *read)).collect();
    guest::Batch { rows: batch.len() as u32, columns }
}

fn column_to_guest(batch: &Batch, read: InputColumn) -> guest::Column {
    let stamps = &batch.stamps;
    match read {
        InputColumn::Time => {
            guest::Column { nulls: Vec::new(), values: stamp_values(stamps, |stamp| stamp.time.as_micros()) }
        }
        InputColumn::Partition => guest::Column {
            nulls: derived_rows(stamps).0,
            values: stamp_values(stamps, |stamp| Origin::unpack(stamp.partition).partition.into()),
        },
        InputColumn::Offset => {
            guest::Column { nulls: derived_rows(stamps).0, values: stamp_values(stamps, |stamp| stamp.offset) }
        }
        InputColumn::Column(index) => builder_to_guest(ColumnBuilder::from(&*batch.columns[index])),
        InputColumn::ExactAsFloats { column, scale } => {
            let mut floats = ColumnBuilder::with_capacity(Type::Float, batch.len());
            for number in exact_numbers(&batch.columns[column], scale) {
                floats.push(number.map_or(Value::Null, |number| Value::Float(number.to_float())));
            }
            builder_to_guest(floats)
        }
        InputColumn::ExactAsText { column, scale } => {
            let mut texts = ColumnBuilder::with_capacity(Type::Text, batch.len());
            for number in exact_numbers(&batch.columns[column], scale) {
                let text = number.map(|number| number.to_string());
                texts.push(text.as_ref().map_or(Value::Null, |text| Value::Blob(text.as_bytes())));
            }
            builder_to_guest(texts)
        }
    }
}

/// The values of a column of integers or decimals.
fn exact_numbers(column: &Column, scale: u8) -> impl Iterator<Item = Option<Decimal>> {
    (0..column.len()).map(move |row| match column.get(row) {
        Value::Integer(integer) => Some(Decimal { unscaled: integer.into(), scale }),
        Value::Decimal(unscaled) => Some(Decimal { unscaled, scale }),
        _ => None,
    })
}

fn builder_to_guest(column: ColumnBuilder) -> guest::Column {
    let values = match column.values {
        Values::Integers(values) => guest::Values::Integers(values),
        Values::Floats(values) => guest::Values::Floats(values),
        Values::Booleans(values) => guest::Values::Booleans(values.iter().map(|value| u8::from(*value)).collect()),
        Values::Blobs(values) => guest::Values::Blobs(packed_to_guest(values)),
        Values::Decimals(_) => unreachable!("a decimal is converted to text or to a float"),
    };
    guest::Column { nulls: column.nulls.0, values }
}

fn stamp_values(stamps: &[Stamp], value_of: impl Fn(&Stamp) -> i64) -> guest::Values {
    guest::Values::Integers(stamps.iter().map(value_of).collect())
}

/// Marks the rows that come from no single record, such as a window's results. They have no partition or offset.
fn derived_rows(stamps: &[Stamp]) -> Bits {
    let mut derived = Bits::default();
    for (row, stamp) in stamps.iter().enumerate() {
        if stamp.partition < 0 {
            derived.set(row);
        }
    }
    derived
}

pub fn states_from_guest(states: guest::Packed, expected: usize) -> Result<Packed, String> {
    let states = Packed { ends: states.ends, data: states.data };
    if states.len() != expected {
        return Err(format!("{} states where {expected} were expected", states.len()));
    }
    if states.is_valid() { Ok(states) } else { Err("states whose offsets do not fit their bytes".into()) }
}

pub fn columns_from_guest(batch: guest::Batch, writes: &Schema, rows: usize) -> Result<Vec<Column>, String> {
    if batch.rows as usize != rows || batch.columns.len() != writes.0.len() {
        let found = batch.columns.len();
        let wanted = writes.0.len();
        return Err(format!("{} rows of {found} columns where {rows} rows of {wanted} were expected", batch.rows));
    }
    batch.columns.into_iter().zip(&writes.0).map(|(column, field)| column_from_guest(column, field, rows)).collect()
}

fn column_from_guest(column: guest::Column, field: &Field, rows: usize) -> Result<Column, String> {
    let values = match column.values {
        guest::Values::Integers(values) => Values::Integers(values),
        guest::Values::Floats(values) => Values::Floats(values),
        guest::Values::Booleans(values) => Values::Booleans(values.iter().map(|value| *value != 0).collect()),
        guest::Values::Blobs(values) => Values::Blobs(Packed { ends: values.ends, data: values.data }),
    };
    let invalid = |why: String| format!("a column `{}` that {why}", field.name);
    let column = ColumnBuilder { values, nulls: Bits(column.nulls) }.try_finish().map_err(invalid)?;
    if let Type::Decimal { scale } = field.ty {
        column.check(Type::Text, rows).map_err(invalid)?;
        return parse_decimals(&column, scale).map_err(invalid);
    }
    column.check(field.ty, rows).map_err(invalid)?;
    if let (Column::Integers(times), Type::Time) = (&column, field.ty)
        && times.iter().flatten().any(|time| !Timestamp::from_micros(time).is_writable())
    {
        return Err(format!("a time outside the years 1 to 9999 in the column `{}`", field.name));
    }
    Ok(column)
}

fn parse_decimals(texts: &Column, scale: u8) -> Result<Column, String> {
    let mut decimals = ColumnBuilder::with_capacity(Type::Decimal { scale }, texts.len());
    for row in 0..texts.len() {
        decimals.push(match texts.get(row) {
            Value::Blob(text) => match Decimal::parse(text, scale) {
                Some(decimal) => Value::Decimal(decimal.unscaled),
                None => {
                    return Err(format!("has `{}`, which does not fit 38 digits with {scale} decimals", excerpt(text)));
                }
            },
            _ => Value::Null,
        });
    }
    Ok(decimals.finish())
}

fn rejections_from_guest(rejections: Vec<guest::Rejection>, rows: usize) -> Result<Vec<(usize, String)>, String> {
    let is_ascending = rejections.is_sorted_by(|a, b| a.row < b.row);
    if !is_ascending || rejections.last().is_some_and(|last| last.row as usize >= rows) {
        return Err("rejections that are out of order or name no input row".into());
    }
    Ok(rejections.into_iter().map(|rejection| (rejection.row as usize, sanitize(&rejection.reason))).collect())
}

/// Validates the result of `add`, and returns each group's state and the rejected rows. `groups` holds the group of
/// each input row.
pub fn partials_from_guest(
    partials: guest::Partials,
    groups: &[u32],
    group_count: usize,
) -> Result<(Packed, Vec<(usize, String)>), String> {
    let states = states_from_guest(partials.states, group_count)?;
    let rejections = rejections_from_guest(partials.rejections, groups.len())?;
    let accepted = |row: usize| rejections.binary_search_by_key(&row, |(row, _)| *row).is_err();
    let lacks_state = |(row, group): (usize, &u32)| states.get(*group as usize).is_empty() && accepted(row);
    if states.has_empty_item() && groups.iter().enumerate().any(lacks_state) {
        return Err("no state for a row that it did not reject".into());
    }
    Ok((states, rejections))
}

/// Validates the output of a transform or a rule that was given `input_rows` rows.
pub fn output_from_guest(output: guest::Output, writes: &Schema, input_rows: usize) -> Result<Output, String> {
    timed_output_from_guest(output, &[], writes, input_rows)
}

/// Like [`output_from_guest`], where the rows that have a time in `fired_at` come from timers. The parent of such a row
/// may have been rejected.
pub fn timed_output_from_guest(
    output: guest::Output,
    fired_at: &[Option<Timestamp>],
    writes: &Schema,
    input_rows: usize,
) -> Result<Output, String> {
    let parents = output.parents;
    if !parents.is_sorted() || parents.last().is_some_and(|last| *last as usize >= input_rows) {
        return Err("parents that are out of order or name no input row".into());
    }
    let rejections = rejections_from_guest(output.rejections, input_rows)?;
    let has_own_output = |parent: u32| {
        let mut rows =
            parents.partition_point(|other| *other < parent)..parents.partition_point(|other| *other <= parent);
        rows.any(|row| fired_at.get(row).is_none_or(Option::is_none))
    };
    if rejections.iter().any(|(row, _)| has_own_output(*row as u32)) {
        return Err("output for a row that it rejected".into());
    }
    let columns = columns_from_guest(output.rows, writes, parents.len())?;
    Ok(Output { columns, parents, rejections })
}

//! The fuzz target for the results that a plugin returns to the host.

use serde::{Deserialize, Serialize};
use streamhost_data::{ColumnBuilder, Field, Packed, Schema, Type, Value, Values};
use streamhost_plugin::{guest, output_from_guest, partials_from_guest};

use super::check_column;

/// A call and its results, which the fuzzer writes in postcard.
#[derive(Serialize, Deserialize)]
struct PluginCall {
    /// The group of each input row.
    groups: Vec<u8>,
    writes: Vec<Type>,
    rows: u32,
    columns: Vec<ColumnBuilder>,
    parents: Vec<u32>,
    rejections: Vec<(u32, String)>,
    states: Packed,
}

fn guest_packed(Packed { ends, data }: Packed) -> guest::Packed {
    guest::Packed { ends, data }
}

fn guest_column(column: ColumnBuilder) -> guest::Column {
    let values = match column.values {
        Values::Integers(values) => guest::Values::Integers(values),
        Values::Floats(values) => guest::Values::Floats(values),
        Values::Booleans(values) => guest::Values::Booleans(values.into_iter().map(u8::from).collect()),
        Values::Blobs(values) => guest::Values::Blobs(guest_packed(values)),
        // The plugin ABI has decimals as text.
        Values::Decimals(values) => {
            let texts: Vec<_> = values.iter().map(i128::to_string).collect();
            guest::Values::Blobs(guest_packed(texts.iter().map(String::as_bytes).collect()))
        }
    };
    guest::Column { nulls: column.nulls.0, values }
}

pub fn run(bytes: &[u8]) -> bool {
    let Ok(call) = postcard::from_bytes::<PluginCall>(bytes) else { return false };
    let rejections = || call.rejections.iter().cloned().map(|(row, reason)| guest::Rejection { row, reason }).collect();

    let groups: Vec<u32> = call.groups.iter().map(|group| u32::from(*group)).collect();
    let group_count = groups.iter().max().map_or(0, |last| *last as usize + 1);
    let partials = guest::Partials { states: guest_packed(call.states), rejections: rejections() };
    if let Ok((states, rejections)) = partials_from_guest(partials, &groups, group_count) {
        assert_eq!(states.iter().map(<[u8]>::len).sum::<usize>(), states.data.len());
        assert!(rejections.iter().all(|(row, _)| *row < groups.len()));
    }

    let writes = Schema(call.writes.iter().map(|ty| Field::new("a", *ty)).collect());
    let rows = guest::Batch { rows: call.rows, columns: call.columns.into_iter().map(guest_column).collect() };
    let output = guest::Output { rows, parents: call.parents, rejections: rejections() };
    let Ok(output) = output_from_guest(output, &writes, groups.len()) else { return false };
    assert!(output.parents.iter().all(|row| (*row as usize) < groups.len()));
    for (column, ty) in output.columns.iter().zip(call.writes) {
        check_column(column, ty, output.parents.len());
    }
    true
}

/// A column for each of several types. Each column has two rows, and the second is null.
pub fn columns() -> (Vec<Type>, Vec<ColumnBuilder>) {
    let values = [
        (Type::Text, Value::Blob("né".as_bytes())),
        (Type::Time, Value::Integer(1 << 50)),
        (Type::Float, Value::Float(1.5)),
        (Type::Boolean, Value::Boolean(true)),
    ];
    let column = |(ty, value)| {
        let mut column = ColumnBuilder::new(ty);
        column.push(value);
        column.push_null();
        (ty, column)
    };
    values.into_iter().map(column).unzip()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (writes, columns) = columns();
    let rejections = vec![(1, "no".into())];
    let states = [&b"a"[..], b"bc"].into_iter().collect();
    let call = PluginCall { groups: vec![0, 1, 1], writes, rows: 2, columns, parents: vec![0, 2], rejections, states };
    vec![postcard::to_stdvec(&call).unwrap()]
}

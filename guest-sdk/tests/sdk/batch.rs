use streamhost_sdk::raw::{Batch, Builder, Column, ColumnType, Field, Packed, Value, Values};

use crate::error;

#[test]
fn a_malformed_column_is_an_error_that_names_it() {
    let blobs = |ends: &[u32], data: &[u8]| Values::Blobs(Packed { ends: ends.to_vec(), data: data.to_vec() });
    for (values, expected) in [
        (Values::Integers(vec![1, 2]), "expected text values, found integers"),
        (blobs(&[1], b"a"), "expected 2 values, found 1"),
        (blobs(&[2, 1], b"ab"), "expected offsets that rise to at most 2"),
        (blobs(&[1, 3], b"ab"), "expected offsets that rise to at most 2"),
        (blobs(&[1, 2], b"a\xff"), "expected UTF-8, found an invalid"),
        (blobs(&[1, 2], "é".as_bytes()), "expected UTF-8, found that row 0 ends inside a character"),
    ] {
        let batch = Batch { rows: 2, columns: vec![Column { nulls: vec![], values }] };
        let message = error(batch.readers(&[Field::new("name", ColumnType::Text)]));
        assert!(message.starts_with(&format!("column `name`: {expected}")), "{message}");
    }
}

#[test]
#[should_panic(expected = "expected time in column 0, found integer")]
fn a_builder_refuses_another_type() {
    Builder::new(&[Field::new("at", ColumnType::Time)], 1).push([Value::Integer(1)]);
}

#[test]
#[should_panic(expected = "expected a row of 1 values, found 2")]
fn a_builder_refuses_another_width() {
    Builder::new(&[Field::new("at", ColumnType::Time)], 1).push([Value::Null; 2]);
}

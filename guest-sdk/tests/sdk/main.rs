//! Drives what the macros generate through `raw::Plugin`, as the host does.

mod aggregate;
mod batch;
mod layout;
mod rule;
mod settings;
mod timers;
mod transform;

use streamhost_sdk::raw::{Batch, Builder, Field, Packed, Plugin, Shape, Value, decode_state};

fn start<P: Plugin>(settings: &str) -> (P, Shape) {
    P::configure(settings, &[]).unwrap()
}

fn batch(fields: &[Field], rows: &[&[Value]]) -> Batch {
    let mut builder = Builder::new(fields, rows.len());
    for row in rows {
        builder.push(row.iter().copied());
    }
    builder.finish()
}

fn rows<'a>(fields: &[Field], batch: &'a Batch) -> Vec<Vec<Value<'a>>> {
    let columns = batch.readers(fields).unwrap();
    (0..batch.rows as usize).map(|row| columns.iter().map(|column| column.get(row)).collect()).collect()
}

fn pack<S: serde::Serialize>(states: &[Option<S>]) -> Packed {
    let mut packed = Packed::default();
    for state in states {
        match state {
            Some(state) => packed.push_state(state).unwrap(),
            None => packed.push(&[]),
        }
    }
    packed
}

fn unpack<S: serde::de::DeserializeOwned>(states: &Packed) -> Vec<Option<S>> {
    states.iter().map(|bytes| (!bytes.is_empty()).then(|| decode_state(bytes).unwrap())).collect()
}

fn error<T>(result: streamhost_sdk::Result<T>) -> String {
    result.err().expect("an error").to_string()
}

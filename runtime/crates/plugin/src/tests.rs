//! Feeds the host random, often malformed plugin results, and checks that WASI behaves the same on any thread.

use std::cell::Cell;

use jiff::tz::TimeZone;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, Column, Field, Packed, RowKind, Schema, Stamp, Type, Value, Values};

use crate::wire::{self, guest};
use crate::{CallTimeout, Code, Instance, Limits, Plugin, PluginKind, Settings, StepInterface};

const TYPES: [Type; 6] = [Type::Text, Type::Integer, Type::Float, Type::Boolean, Type::Time, Type::Bytes];

/// Usually `correct`, and sometimes off by one, so that a result often has just one defect, or none.
fn near(correct: usize) -> impl Strategy<Value = usize> + Clone {
    prop_oneof![20 => Just(correct), 1 => Just(correct + 1), 1 => Just(correct.saturating_sub(1))]
}

fn indexes(count: usize, below: usize) -> impl Strategy<Value = Vec<u32>> {
    let index = prop_oneof![40 => 0..below as u32, 1 => Just(below as u32), 1 => Just(u32::MAX)];
    (vec(index, count), prop::bool::weighted(0.9)).prop_map(|(mut indexes, sorted)| {
        if sorted {
            indexes.sort_unstable();
        }
        indexes
    })
}

fn packed(items: usize) -> impl Strategy<Value = guest::Packed> {
    let piece = prop_oneof![30 => Just("a".as_bytes()), 5 => Just("é".as_bytes()), 1 => Just([0xff].as_slice())];
    vec(piece, 0..8).prop_flat_map(move |pieces| {
        let data = pieces.concat();
        let ends = near(items).prop_flat_map({
            let bytes = data.len();
            move |items| (indexes(items.saturating_sub(1), bytes + 1), near(bytes), Just(items))
        });
        ends.prop_map(move |(ends, last, items)| guest::Packed {
            ends: ends.into_iter().chain([last as u32]).take(items).collect(),
            data: data.clone(),
        })
    })
}

fn column(ty: Type, rows: usize) -> impl Strategy<Value = guest::Column> {
    let ty = prop_oneof![20 => Just(ty), 1 => prop::sample::select(&TYPES)];
    let values = (ty, near(rows)).prop_flat_map(|(ty, rows)| match ty {
        Type::Integer | Type::Time => {
            vec(prop_oneof![10 => 0..9_i64, 1 => any::<i64>()], rows).prop_map(guest::Values::Integers).boxed()
        }
        Type::Float => vec(any::<f64>(), rows).prop_map(guest::Values::Floats).boxed(),
        Type::Boolean => vec(any::<u8>(), rows).prop_map(guest::Values::Booleans).boxed(),
        _ => packed(rows).prop_map(guest::Values::Blobs).boxed(),
    });
    (vec(any::<u8>(), 0..3), values).prop_map(|(nulls, values)| guest::Column { nulls, values })
}

fn rejections(input_rows: usize) -> impl Strategy<Value = Vec<guest::Rejection>> {
    let rows = prop_oneof![3 => Just(0), 1 => 1..3_usize].prop_flat_map(move |count| indexes(count, input_rows));
    rows.prop_map(|rows| rows.into_iter().map(|row| guest::Rejection { row, reason: "no".into() }).collect())
}

fn output(types: &[Type], input_rows: usize, rows: usize) -> impl Strategy<Value = guest::Output> + use<> {
    let columns: Vec<_> = types.iter().chain([&Type::Text]).map(|ty| column(*ty, rows)).collect();
    let parts = (columns, near(types.len()), near(rows), indexes(rows, input_rows), rejections(input_rows));
    parts.prop_map(|(mut columns, width, rows, parents, rejections)| {
        columns.truncate(width);
        guest::Output { rows: guest::Batch { rows: rows as u32, columns }, parents, rejections }
    })
}

/// Runs `accepts` on a fixed sequence of cases. The test fails unless both accepted and refused cases are common.
fn check_property<S: Strategy>(cases: S, accepts: impl Fn(S::Value) -> bool) {
    let config = Config { cases: 5_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let accepted = Cell::new(0);
    let verdict = TestRunner::new(config).run(&cases, |case| {
        accepted.set(accepted.get() + u32::from(accepts(case)));
        Ok(())
    });
    verdict.unwrap();
    assert!((500..4_500).contains(&accepted.get()), "{} were accepted", accepted.get());
}

#[test]
fn any_output_is_refused_or_safe_to_read() {
    let shapes = (vec(prop::sample::select(&TYPES), 0..3), 1..6_usize, 0..10_usize);
    let cases = shapes.prop_flat_map(|(types, input, rows)| (output(&types, input, rows), Just(types), Just(input)));
    check_property(cases, |(output, types, input_rows)| {
        let writes = Schema(types.iter().map(|ty| Field { name: "c".into(), ty: *ty }).collect());
        let Ok(output) = wire::output_from_guest(output, &writes, input_rows) else { return false };
        let rows = output.parents.len();
        assert!(output.parents.iter().all(|parent| (*parent as usize) < input_rows));
        assert!(output.rejections.iter().all(|(row, _)| *row < input_rows && !output.parents.contains(&(*row as u32))));
        assert_eq!(output.columns.len(), types.len());
        for (column, ty) in output.columns.iter().zip(types) {
            assert_eq!(column.len(), rows);
            assert!(column.nulls().is_none_or(|nulls| nulls.len() == rows));
            for row in 0..rows {
                match (column.get(row), column, ty) {
                    (Value::Integer(time), _, Type::Time) => assert!(Timestamp::from_micros(time).is_writable()),
                    (_, Column::Blobs(texts), Type::Text) => assert!(str::from_utf8(texts.value(row)).is_ok()),
                    _ => {}
                }
            }
        }
        true
    });
}

#[test]
fn any_partials_are_refused_or_account_for_every_row() {
    let cases = (1..4_usize, 1..6_usize)
        .prop_flat_map(|(count, rows)| (packed(count), rejections(rows), vec(0..count as u32, rows), Just(count)));
    check_property(cases, |(states, rejections, groups, count)| {
        let read = wire::partials_from_guest(guest::Partials { states, rejections }, &groups, count);
        let Ok((states, rejections)) = read else { return false };
        assert_eq!(states.iter().collect::<Vec<_>>().len(), count);
        assert!(rejections.iter().all(|(row, _)| *row < groups.len()));
        for (row, group) in groups.into_iter().enumerate() {
            assert!(!states.get(group as usize).is_empty() || rejections.iter().any(|(rejected, _)| *rejected == row));
        }
        true
    });
}

#[test]
fn wasi_behaves_the_same_on_a_plain_thread_and_on_a_blocking_thread_of_tokio() {
    fn probe_wasi() -> Vec<Column> {
        let code = Code::compile(include_bytes!("../../../../tests/plugins/compiled/test-wasi.wasm").into()).unwrap();
        let input = [("n", Type::Integer), ("act", Type::Text)].map(|(name, ty)| Field { name: name.into(), ty });
        let input = Schema(input.into());
        let step = StepInterface { name: "step", kind: PluginKind::Transform, input: &input, zone: &TimeZone::UTC };
        let plugin = Plugin::configure(step, code, Settings::new(), Limits::DEFAULT);
        let acts: Packed = ["print x", "sleep", "input", "udp", "random 8"].map(str::as_bytes).into_iter().collect();
        let columns = vec![Values::Integers(vec![0; 5]), Values::Blobs(acts)];
        let batch = Batch::new(columns, vec![Stamp::derived(Timestamp::EPOCH); 5], RowKind::Final);
        let output = Instance::new(plugin.unwrap()).transform(&batch, CallTimeout::Full).unwrap();
        assert_eq!(output.parents.len(), 5);
        output.columns
    }
    let tokio = tokio::runtime::Builder::new_current_thread().build().unwrap();
    assert_eq!(tokio.block_on(tokio.spawn_blocking(probe_wasi)).unwrap(), probe_wasi());
}

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::{Value as Json, json};
use streamhost_data::time::Timestamp;
use streamhost_data::{Packed, Schema, Stamp, Type, Value};

use super::sum;
use crate::built_in::testing::{self, batch_of, schema};
use crate::{BuiltIn, CallTimeout, Instance};

#[derive(Clone, Default)]
struct Row {
    stamp: [i64; 3],
    n: Option<i64>,
    x: Option<f64>,
    word: Option<String>,
}

fn input() -> Schema {
    schema([("n", Type::Integer), ("x", Type::Float), ("word", Type::Text)])
}

fn configured(columns: Json) -> Result<Instance, String> {
    testing::configured(BuiltIn::Aggregate, json!({"columns": columns}), &input())
}

/// One state for each piece of the rows, all from one call.
fn states(aggregate: &mut Instance, rows: &[Row], piece: usize) -> Packed {
    let stamp = |&Row { stamp: [time, partition, offset], .. }| Stamp {
        partition: partition as i32,
        offset,
        ..Stamp::derived(Timestamp::from_micros(time))
    };
    let batch = batch_of(&input(), rows.iter().map(stamp).collect(), |index, column| match column {
        "n" => rows[index].n.map_or(Value::Null, Value::Integer),
        "x" => rows[index].x.map_or(Value::Null, Value::Float),
        _ => rows[index].word.as_ref().map_or(Value::Null, |word| Value::Blob(word.as_bytes())),
    });
    let groups = Vec::from_iter((0..rows.len()).map(|row| (row / piece) as u32));
    aggregate.add(&batch, &groups, rows.len().div_ceil(piece), CallTimeout::Full).unwrap().0
}

/// The result for the rows, after checking that any order of adding and merging gives the very same state.
fn result(columns: Json, rows: &[Row], rng: &mut Rng) -> Json {
    let aggregate = &mut configured(columns).unwrap();
    let mut shuffled = rows.to_vec();
    rng.shuffle(&mut shuffled);
    let pieces = states(aggregate, &shuffled, rng.usize(1..=rows.len()));
    let runs = Vec::from_iter((1..=pieces.len() as u32).filter(|&end| rng.bool() || end as usize == pieces.len()));
    let partly = aggregate.merge(pieces, &runs).unwrap();
    let all = [runs.len() as u32];
    assert!(aggregate.merge(partly.clone(), &all).unwrap() == states(aggregate, rows, rows.len()), "the states differ");
    let columns = aggregate.finish(partly, &all).unwrap();
    let values = columns.iter().map(|column| match column.get(0) {
        Value::Null => json!(null),
        Value::Integer(number) => json!(number),
        Value::Float(number) if number.is_finite() => json!(number),
        Value::Blob(text) => json!(str::from_utf8(text).unwrap()),
        other => panic!("unexpected {other:?}"),
    });
    aggregate.plugin.writes.names().zip(values).collect()
}

/// Floats are whole multiples of this, so that the model can sum them exactly as integers.
const GRAIN: f64 = 1.0 / (1_u64 << 60) as f64;

fn row(rng: &mut Rng) -> Row {
    let n = if rng.u8(..20) == 0 { rng.i64(..) } else { rng.i64(-5..=5) };
    let x = rng.i64(-(1 << 53)..1 << 53) as f64 * (1_u64 << rng.u32(..64)) as f64 * GRAIN;
    Row {
        stamp: [rng.i64(-1..2), rng.i64(0..2), rng.i64(0..3)],
        n: (rng.u8(..4) > 0).then_some(n),
        x: rng.choice([Some(x), Some(x), Some(x), Some(x), None, Some(f64::NAN), Some(f64::INFINITY)]).unwrap(),
        word: rng.choice([None, Some(""), Some("a"), Some("b"), Some("é")]).unwrap().map(String::from),
    }
}

#[test]
fn exact_functions_agree_with_a_plain_model() {
    let columns = json!({
        "rows": "count", "xs": {"count": "x"}, "big": {"count_where": {"n": {"above": 2}}},
        "sum": {"sum": "n"}, "mean": {"mean": "n"}, "sum_a": {"sum": "n", "where": {"word": "a"}},
        "sum_x": {"sum": "x"}, "mean_x": {"mean": "x"},
        "min": {"min": "n"}, "min_x": {"min": "x"}, "max_x": {"max": "x"}, "max_word": {"max": "word"},
        "first": {"first": "word"}, "last": {"last": "n"}, "words": {"approx_distinct": "word"},
    });
    for seed in 0..1000 {
        let rng = &mut Rng::with_seed(seed);
        let rows = Vec::from_iter((0..rng.usize(1..40)).map(|_| row(rng)));
        let ns = Vec::from_iter(rows.iter().filter_map(|row| row.n));
        let xs = Vec::from_iter(rows.iter().filter_map(|row| row.x).filter(|x| x.is_finite()));
        let words = BTreeSet::from_iter(rows.iter().filter_map(|row| row.word.as_ref()));
        let sum = |ns: &[i64]| ns.iter().map(|&n| i128::from(n)).reduce(|a, b| a + b);
        let fitting = |sum: Option<i128>| i64::try_from(sum?).ok();
        let of_a = Vec::from_iter(rows.iter().filter(|row| row.word.as_deref() == Some("a")).filter_map(|row| row.n));
        let sum_x = xs.iter().map(|x| (x / GRAIN) as i128).reduce(|a, b| a + b).map(|sum| sum as f64 * GRAIN);
        let first = rows.iter().filter_map(|row| Some((row.stamp, row.word.as_ref()?))).min();
        let last = rows.iter().filter_map(|row| Some((row.stamp, row.n?))).max();
        let expected = json!({
            "rows": rows.len(), "xs": xs.len(), "big": ns.iter().filter(|&&n| n > 2).count(),
            "sum": fitting(sum(&ns)), "mean": sum(&ns).map(|sum| sum as f64 / ns.len() as f64),
            "sum_a": fitting(sum(&of_a)), "sum_x": sum_x, "mean_x": sum_x.map(|sum| sum / xs.len() as f64),
            "min": ns.iter().min(), "min_x": xs.iter().copied().reduce(f64::min),
            "max_x": xs.iter().copied().reduce(f64::max), "max_word": words.last(),
            "first": first.map(|first| first.1), "last": last.map(|last| last.1), "words": words.len(),
        });
        assert_eq!(result(columns.clone(), &rows, rng), expected, "seed {seed}");
    }
}

fn floats(xs: &[f64]) -> Vec<Row> {
    xs.iter().map(|&x| Row { x: Some(x), ..Row::default() }).collect()
}

#[test]
fn sql_gives_what_the_map_form_does() {
    let maps = json!({
        "rows": "count", "big": {"count_where": {"n": {"above": 2}}}, "sum": {"sum": "n", "where": {"word": "a"}},
        "mean": {"mean": "x"}, "max": {"max": "word"}, "words": {"approx_distinct": "word"},
    });
    let sql = json!({
        "rows": "count(*)", "big": "count(*) filter (where n > 2)", "sum": "sum(n) filter (where word = 'a')",
        "mean": "avg(x)", "max": "max(word)", "words": "approx_count_distinct(word)",
    });
    for seed in 0..200 {
        let rng = &mut Rng::with_seed(seed);
        let rows = Vec::from_iter((0..rng.usize(1..40)).map(|_| row(rng)));
        assert_eq!(result(sql.clone(), &rows, rng), result(maps.clone(), &rows, rng), "seed {seed}");
    }
}

#[test]
fn a_deviation_is_exact_far_from_zero_and_in_any_order() {
    let rows = floats(&[1e15 + 1.0, 1e15 + 3.0, 1e15 + 5.0]);
    assert_eq!(result(json!({"s": "stddev(x)"}), &rows, &mut Rng::with_seed(0)), json!({"s": 2.0}));
    assert_eq!(result(json!({"s": "stddev(x)"}), &rows[..1], &mut Rng::with_seed(0)), json!({"s": null}));
}

#[test]
fn a_sum_is_null_only_if_its_total_overflows() {
    let rng = &mut Rng::with_seed(0);
    let mut sum = |rows: &[Row]| result(json!({"x": {"sum": "x"}, "n": {"sum": "n"}}), rows, rng);
    assert_eq!(sum(&floats(&[f64::MAX, f64::MAX, -f64::MAX, 5e-324, -f64::MAX]))["x"], 5e-324);
    assert_eq!(sum(&floats(&[f64::MAX, f64::MAX]))["x"], json!(null));
    assert_eq!(sum(&floats(&[9007199254740992.0, 1.0, 1e-300]))["x"], 9007199254740994.0);
    let integers = [i64::MAX, 1, -1].map(|n| Row { n: Some(n), ..Row::default() });
    assert_eq!((&sum(&integers)["n"], &sum(&integers[..2])["n"]), (&json!(i64::MAX), &json!(null)));
}

#[test]
fn a_sum_of_two_floats_of_any_size_is_the_processors() {
    let rng = &mut Rng::with_seed(0);
    for _ in 0..100_000 {
        let bits = rng.u64(..) >> rng.choice([0, 0, 0, 11]).unwrap();
        let [a, b] = [bits, bits ^ rng.u64(..) >> rng.u32(..64) ^ rng.u64(..2) << 63].map(f64::from_bits);
        if a.is_finite() && b.is_finite() {
            let mut sum = sum::ExactSum::default();
            sum.add(a);
            sum.add(b);
            assert_eq!(sum.rounded(), a + b, "{a:e} + {b:e}");
        }
    }
}

#[test]
fn a_distinct_count_is_exact_while_small_and_then_close_in_bounded_state() {
    let columns = json!({"distinct": {"approx_distinct": "n"}});
    for (seed, count) in (0..).zip([1, 399, 400, 401, 1_000, 5_000, 10_000, 20_000, 200_000]) {
        let rng = &mut Rng::with_seed(seed);
        let start = rng.i64(..1 << 60);
        let rows = Vec::from_iter((0..2 * count).map(|at| Row { n: Some(start + at / 2), ..Row::default() }));
        let found = result(columns.clone(), &rows, rng)["distinct"].as_i64().unwrap();
        assert!((found - count).abs() <= if count <= 400 { 0 } else { count / 20 }, "{found} for {count}");
        assert!(states(&mut configured(columns.clone()).unwrap(), &rows, rows.len()).data.len() < 4_200);
    }
}

#[test]
fn a_percentile_is_within_one_percent_of_the_true_one() {
    for seed in 0..300 {
        let rng = &mut Rng::with_seed(seed);
        let (small, percent) = (seed % 3 == 0, rng.choice([0, 1, 25, 50, 90, 99, 100]).unwrap());
        let mut xs =
            Vec::from_iter((0..rng.usize(1..500)).map(|_| {
                if small { rng.i32(-256..=256).into() } else { (rng.f64() - 0.3) * 10_f64.powi(rng.i32(-5..9)) }
            }));
        let columns = json!({"p": {"approx_percentile": "x", "percent": percent}});
        let found = result(columns, &floats(&xs), rng)["p"].as_f64().unwrap();
        xs.sort_by(f64::total_cmp);
        let exact = xs[(percent * xs.len()).div_ceil(100).max(1) - 1];
        let allowed = if small || percent % 100 == 0 { 0.0 } else { exact.abs() / 128.0 };
        assert!((found - exact).abs() <= allowed, "seed {seed}: {found} for {exact}");
    }
    let columns = json!({"p": {"approx_percentile": "x", "percent": 50}});
    assert_eq!(result(columns, &[Row::default()], &mut Rng::with_seed(0)), json!({"p": null}));
}

#[test]
fn the_layout_changes_with_the_meaning_of_the_state_and_with_nothing_else() {
    let layout = |columns| configured(columns).unwrap().plugin.state.layout.clone();
    let differing = [
        json!("count"),
        json!({"count": "n"}),
        json!({"count_where": {"n": 1}}),
        json!({"count_where": {"n": 2}}),
        json!({"count_where": {"n": {"not": 1}}}),
        json!({"count_where": {"n": 1, "x": 1}}),
        json!({"count_where": [{"n": 1}, {"x": 1}]}),
        json!({"sum": "n"}),
        json!({"sum": "x"}),
        json!({"sum": "n", "where": {"n": 1}}),
        json!({"min": "n"}),
        json!({"max": "n"}),
        json!({"first": "n"}),
        json!({"last": "n"}),
    ];
    assert_eq!(BTreeSet::from_iter(differing.iter().map(|call| layout(json!({"a": call})))).len(), differing.len());
    let percentile = |percent| json!({"approx_percentile": "x", "percent": percent});
    assert_eq!(
        layout(json!({"a": {"sum": "n"}, "b": percentile(50), "c": {"count_where": {"n": [1, 2], "x": 1}}})),
        layout(json!({"d": {"count_where": {"x": 1, "n": [2, 1]}}, "e": percentile(99), "f": {"mean": "n"}})),
    );
}

#[test]
fn a_mistake_is_named_with_its_place() {
    for (call, expected) in [
        (json!({"sum": "wrod"}), "there is no column `wrod`; did you mean `word`?"),
        (json!({"sum": "word"}), "`sum` needs a column of numbers, and `word` is text"),
        (json!({"summ": "n"}), "did you mean `sum`?"),
        (json!({"avg": "n"}), "did you mean `mean`?"),
        (json!({"distinct": "n"}), "did you mean `approx_distinct`?"),
        (json!({"sum": "n", "were": {"n": 1}}), "did you mean `where`?"),
        (json!({"sum": "n", "max": "n"}), "one function and its column"),
        (json!("n + 1"), "`n`"),
        (json!("sum(wrod)"), "did you mean `word`?"),
        (json!("sum(max(n))"), "`max`"),
        (json!({"sum": null}), "expected the name of a column after `sum`"),
        (json!({"approx_percentile": "n"}), "needs a `percent` from 0 to 100"),
        (json!({"approx_percentile": "n", "percent": 101}), "needs a `percent` from 0 to 100"),
        (json!({"sum": "n", "percent": 5}), "only `approx_percentile` takes"),
        (json!({"count_where": {"n": "many"}}), "`n`: expected an integer"),
    ] {
        let error = configured(json!({"a": call})).err().unwrap();
        assert!(error.starts_with("`columns.a") && error.contains(expected), "{error}");
    }
    assert!(configured(json!({})).is_err());
}

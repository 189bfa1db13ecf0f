use fastrand::Rng;
use serde_json::{Value as Json, json};
use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, Schema, Stamp, Type, Value};

use super::testing::{batch_of, configured, schema};
use crate::{BuiltIn, CallTimeout, Instance, Output};

#[derive(Clone, Copy)]
struct Row {
    n: Option<i64>,
    x: Option<f64>,
    word: Option<&'static str>,
    flag: bool,
    at: i64,
}

const WORDS: [&str; 5] = ["", "a", "ab", "bé", "110"];

fn input() -> Schema {
    schema([
        ("n", Type::Integer),
        ("x", Type::Float),
        ("word", Type::Text),
        ("flag", Type::Boolean),
        ("at", Type::Time),
    ])
}

fn select(settings: &Json) -> Result<Instance, String> {
    configured(BuiltIn::Select, settings.clone(), &input())
}

fn batch(rows: &[Row], schema: &Schema) -> Batch {
    batch_of(schema, vec![Stamp::derived(Timestamp::EPOCH); rows.len()], |index, column| {
        let row = rows[index];
        match column {
            "n" => row.n.map_or(Value::Null, Value::Integer),
            "x" => row.x.map_or(Value::Null, Value::Float),
            "word" => row.word.map_or(Value::Null, |word| Value::Blob(word.as_bytes())),
            "flag" => Value::Boolean(row.flag),
            _ => Value::Integer(row.at * 1_000_000),
        }
    })
}

fn transform(settings: &Json, rows: &[Row]) -> Output {
    select(settings).unwrap().transform(&batch(rows, &input()), CallTimeout::Full).unwrap()
}

fn row(rng: &mut Rng) -> Row {
    Row {
        n: (rng.u8(..5) > 0).then(|| rng.i64(-3..=3)),
        x: rng.choice([None, Some(-2.5), Some(-0.5), Some(-0.0), Some(0.0), Some(1.5)]).unwrap(),
        word: WORDS.get(rng.usize(..=WORDS.len())).copied(),
        flag: rng.bool(),
        at: rng.i64(0..10),
    }
}

type Model = Box<dyn Fn(&Row) -> bool>;

/// A condition on each column, as it is written and as plain code.
fn conditions(rng: &mut Rng) -> [(&'static str, Json, Model); 5] {
    let (n, x, at) = (rng.i64(-3..=3), f64::from(rng.i8(-5..=5)) / 2.0, rng.i64(0..10));
    let (word, flag) = (WORDS[rng.usize(..WORDS.len())], rng.bool());
    let on_n: (_, Model) = match rng.u8(..5) {
        0 => (json!(n), Box::new(move |row| row.n == Some(n))),
        1 => (json!([n, null, -1]), Box::new(move |row| [Some(n), None, Some(-1)].contains(&row.n))),
        2 => (json!({"not": n}), Box::new(move |row| row.n != Some(n))),
        3 => (json!({"not": null}), Box::new(move |row| row.n.is_some())),
        _ => (json!({"above": n, "at_most": 2}), Box::new(move |row| row.n.is_some_and(|own| own > n && own <= 2))),
    };
    let on_x: (_, Model) = match rng.u8(..3) {
        0 => (json!({"is": x}), Box::new(move |row| row.x == Some(x))),
        1 => (json!({"at_least": x}), Box::new(move |row| row.x.is_some_and(|own| own >= x))),
        _ => (json!({"below": n}), Box::new(move |row| row.x.is_some_and(|own| own < n as f64))),
    };
    let on_word: (_, Model) = match rng.u8(..4) {
        0 => (json!(110), Box::new(move |row| row.word == Some("110"))),
        1 => (json!({"contains": word}), Box::new(move |row| row.word.is_some_and(|own| own.contains(word)))),
        2 => (json!({"starts_with": word}), Box::new(move |row| row.word.is_some_and(|own| own.starts_with(word)))),
        _ => (json!({"above": word}), Box::new(move |row| row.word.is_some_and(|own| own > word))),
    };
    [
        ("n", on_n.0, on_n.1),
        ("x", on_x.0, on_x.1),
        ("word", on_word.0, on_word.1),
        ("flag", json!(flag), Box::new(move |row| row.flag == flag)),
        ("at", json!({"below": format!("1970-01-01T01:00:0{at}+01:00")}), Box::new(move |row| row.at < at)),
    ]
}

#[test]
fn it_keeps_the_rows_and_columns_that_a_plain_model_does() {
    for seed in 0..500 {
        let rng = &mut Rng::with_seed(seed);
        let alternatives = Vec::from_iter((0..rng.u8(1..=3)).map(|_| {
            let (all, count) = (conditions(rng), rng.usize(1..=3));
            rng.choose_multiple(all, count)
        }));
        let written = alternatives.iter().map(|all| Json::from_iter(all.iter().map(|one| (one.0, one.1.clone()))));
        let mut picked = input().0;
        rng.shuffle(&mut picked);
        picked.truncate(rng.usize(1..=5));
        let names = Vec::from_iter(picked.iter().map(|field| &field.name));
        let settings = json!({"where": Json::from_iter(written), "columns": names, "rename": {names[0]: "new"}});

        let rows = Vec::from_iter((0..40).map(|_| row(rng)));
        let output = transform(&settings, &rows);
        let kept = (0..).zip(rows).filter(|(_, row)| alternatives.iter().any(|all| all.iter().all(|one| one.2(row))));
        let (parents, kept): (Vec<u32>, Vec<_>) = kept.unzip();
        let expected = batch(&kept, &Schema(picked.clone())).columns;
        assert_eq!(output.parents, parents, "seed {seed}: {settings}");
        assert!(output.columns.iter().eq(expected.iter().map(AsRef::as_ref)), "seed {seed}: {settings}");
        picked[0].name = "new".into();
        assert_eq!(select(&settings).unwrap().plugin.writes.0, picked, "seed {seed}");
    }
}

#[test]
fn by_default_it_passes_every_column() {
    assert_eq!(select(&json!({})).unwrap().plugin.writes, input());
}

fn numbers<const N: usize>(values: [i64; N]) -> [Row; N] {
    values.map(|n| Row { n: Some(n), x: None, word: None, flag: true, at: 0 })
}

#[test]
fn an_added_column_can_replace_one_and_be_used_by_the_next() {
    let settings = json!({"add": {"n": "n * 10", "next": "n + 1"}, "where": "next > 11", "columns": ["next", "n"]});
    let output = transform(&settings, &numbers([1, 2]));
    assert_eq!(output.parents, [1]);
    assert_eq!([output.columns[0].get(0), output.columns[1].get(0)], [Value::Integer(21), Value::Integer(20)]);
}

#[test]
fn a_failure_rejects_its_row_unless_the_filter_drops_that() {
    let settings = json!({"add": {"twice": "n * 2"}, "where": "n > 0"});
    let output = transform(&settings, &numbers([i64::MIN, i64::MAX, 4]));
    assert_eq!(output.parents, [2]);
    let [(1, reason)] = &output.rejections[..] else { panic!("{:?}", output.rejections) };
    assert!(reason.starts_with("`twice`: "), "{reason}");
}

#[test]
fn a_mistake_is_named_with_its_place() {
    for (settings, expected) in [
        (json!({"columns": ["wrod"]}), "`columns`: there is no column `wrod`; did you mean `word`?"),
        (json!({"rename": {"flg": "f"}}), "`flg` is not one of the columns that are picked; did you mean `flag`?"),
        (json!({"rename": {"n": null}}), "expected a new name for `n`, found null"),
        (json!({"where": "n + 3"}), "`where`: expected boolean here"),
        (json!({"add": {"a": "b + 1", "b": "n"}}), "`add.a`: there is no column `b`"),
        (json!({"add": {"a": "sum(n)"}}), "`add.a`: `sum`"),
        (json!({"add": ["n"]}), "`add`: expected keys and values"),
        (json!({"where": []}), "found an empty list"),
        (json!({"where": {"n": {}}}), "`n`: expected a value or a test"),
        (json!({"where": {"n": {"abve": 1}}}), "`n`: there is no test `abve`; did you mean `above`?"),
        (json!({"where": {"n": {">": 1}}}), "the choices are `is`, `not`, `above`"),
        (json!({"where": {"n": 1.5}}), "`n`: expected an integer, found 1.5"),
        (json!({"where": {"x": "NaN"}}), "`x`: expected a number"),
        (json!({"where": {"word": 1.5}}), "expected text in quotes"),
        (json!({"where": {"n": {"contains": "1"}}}), "needs a text column, and this one is integer"),
        (json!({"where": {"at": {"above": "2024-03-15"}}}), "expected a time with its zone"),
    ] {
        let error = select(&settings).err().unwrap();
        assert!(error.contains(expected), "{settings}: {error}");
    }
}

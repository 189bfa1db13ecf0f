//! SQL in `select`, `aggregate` and a join's `where`.

use serde_json::{Value, json};

use crate::support::{Project, assert_same_rows, binary, checkout, column, pick, setting};

/// `STREAMHOST_SQL_SEEDS=100` runs more seeds.
#[test]
#[ignore = "needs Python's duckdb"]
fn random_expressions_agree_with_duckdb() {
    let program = checkout().join("tests/e2e/expressions/against_duckdb.py");
    let arguments = format!("-B {} {} 0 {}", program.display(), binary(), setting("STREAMHOST_SQL_SEEDS").unwrap_or(4));
    let totals = Project::empty().program(".", "python3", &arguments).exits_with(0).rows().remove(0);
    assert_eq!(totals["disagreements"], 0);
    assert!(totals["values"].as_u64() > Some(100_000) && totals["failures"].as_u64() > Some(300), "{totals}");
}

#[test]
fn the_manual_and_the_comparison_have_every_function() {
    let read = |file: &str| std::fs::read_to_string(checkout().join(file)).unwrap();
    let manual = read("docs/expressions.md");
    let grammar = read("tests/e2e/expressions/grammar.py");
    // DuckDB has other results for these.
    let not_compared = ["first", "last", "approx_count_distinct", "approx_quantile"];
    for name in streamhost_expr::function_names().chain(streamhost_expr::AGGREGATES) {
        assert!([format!("`{name}`"), format!("`{name}(")].iter().any(|listed| manual.contains(listed)), "{name}");
        let is_compared = [format!("{name}("), format!("\"{name}\"")].iter().any(|used| grammar.contains(used));
        assert!(is_compared || not_compared.contains(&name), "{name}");
    }
}

fn readings(step: &str) -> Project {
    let project = Project::empty();
    project.write_records(
        "in.jsonl",
        [(0, "a", 50), (1, "a", 90), (2, "b", i64::MAX), (3, "a", 90)]
            .map(|(at, car, kmh)| json!({"at": at, "car": car, "kmh": kmh})),
    );
    project.manifest(&format!(
        "
        sources:
          readings:
            file: in.jsonl
            fields: {{at: {{type: time, unit: s}}, car: text, kmh: integer}}
            time: {{field: at, delay: 0s}}
        steps:
          computed:
            from: readings
            {step}
        sinks:
          all: {{from: computed, console: }}
        "
    ));
    project
}

#[test]
fn a_mistake_gets_a_caret_and_the_nearest_name() {
    let check = |condition: &str| {
        let project = readings(&format!("transform: {{plugin: select, settings: {{where: {condition}}}}}"));
        project.command("check pipeline.yaml").exits_with(2)
    };
    let marked = |stderr: &str| {
        let lines: Vec<_> = stderr.lines().collect();
        let carets = lines.iter().rposition(|line| line.contains('^')).unwrap();
        let columns = lines[carets].find('^').unwrap()..=lines[carets].rfind('^').unwrap();
        lines[carets - 1][columns].to_owned()
    };
    assert_eq!(marked(&check("car = 'a' and kph > 5").says("did you mean `kmh`?").stderr), "kph");
    assert_eq!(marked(&check("\"lenght(car) > 1\"").says("did you mean `length`?").stderr), "lenght");
    // The manifest's line does not have this text as it is, because of the escape.
    assert_eq!(marked(&check(r#""kmh > 1 and \"cra\" = 'a'""#).says("did you mean `car`?").stderr), "\"cra\"");
    check("car > 5").says("text");
}

#[test]
fn an_overflow_rejects_its_row_and_a_division_by_zero_is_null() {
    let project = readings("transform: {plugin: select, settings: {add: {twice: kmh * 2, ratio: 1 / (kmh - 90)}}}");
    project.run("run pipeline.yaml --output out").says("rejected 1");
    assert_eq!(
        pick(&project.rows("out/all.jsonl"), &["twice", "ratio"]),
        json!([[100, -0.025], [180, null], [180, null]])
    );
    assert_eq!(column(&project.rows("out/rejected.jsonl"), "offset"), json!([3]));
}

#[test]
fn distinct_values_count_once_in_each_kind_of_window() {
    let counts = |shape: &str| -> Value {
        let step =
            format!("window: {{{shape}, plugin: aggregate, settings: {{columns: {{speeds: count(distinct kmh)}}}}}}");
        column(&readings(&step).run("run pipeline.yaml").rows(), "speeds")
    };
    assert_same_rows(counts("size: all"), json!([3]));
    assert_same_rows(counts("size: 3s, slide: 1s"), json!([1, 2, 3, 2, 2, 1]));
    assert_same_rows(counts("gap: 3s, key: [car]"), json!([2, 1]));
}

#[test]
fn a_pair_must_also_meet_the_condition() {
    let joined = |kind: &str, condition: &str| {
        let keys = "with: readings, on: {car: car}, after: 5s, fields: {later: kmh}";
        let project = readings(&format!("join: {{{keys}, kind: {kind}, where: {condition}}}"));
        project.run("run pipeline.yaml --output out");
        project
    };
    let rows = |project: &Project| project.rows("out/all.jsonl");
    let left = joined("left", "later > kmh");
    assert_same_rows(
        pick(&rows(&left), &["kmh", "later"]),
        json!([[50, 90], [50, 90], [90, null], [90, null], [i64::MAX, null]]),
    );
    let anti = joined("anti", "later > kmh");
    assert_same_rows(column(&rows(&anti), "kmh"), json!([90, 90, i64::MAX]));
    assert_eq!(rows(&anti)[0].get("later"), None);

    let overflowing = joined("inner", "later + kmh < 150");
    assert_eq!(rows(&overflowing).len(), 3);
    assert_eq!(pick(&overflowing.rows("out/rejected.jsonl"), &["step", "offset"]), json!([["computed", 3]]));
}

//! Reads and compares rows.

use serde_json::Value;

#[track_caller]
pub fn json_lines(text: &str) -> Vec<Value> {
    let parse = |line| serde_json::from_str(line).unwrap_or_else(|error| panic!("`{line}` is not JSON: {error}"));
    text.lines().map(parse).collect()
}

/// One column's values, as a JSON array.
pub fn column(rows: &[Value], name: &str) -> Value {
    rows.iter().map(|row| cell(row, name)).collect()
}

/// Each row as an array of some of its values.
pub fn pick(rows: &[Value], names: &[&str]) -> Value {
    rows.iter().map(|row| names.iter().map(|name| cell(row, name)).collect::<Value>()).collect()
}

fn cell(row: &Value, name: &str) -> Value {
    row.get(name).unwrap_or_else(|| panic!("there is no column `{name}` in {row}")).clone()
}

/// Compares two JSON arrays, in any order. A repeated row counts.
#[track_caller]
pub fn assert_same_rows(actual: impl Into<Value>, expected: impl Into<Value>) {
    let sorted = |mut rows: Value| {
        rows.sort_all_objects();
        let mut lines: Vec<_> = rows.as_array().unwrap().iter().map(Value::to_string).collect();
        lines.sort();
        lines.join("\n")
    };
    let (actual, expected) = (sorted(actual.into()), sorted(expected.into()));
    assert!(actual == expected, "expected the rows:\n{expected}\nfound:\n{actual}");
}

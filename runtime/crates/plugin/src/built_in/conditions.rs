//! Conditions: tests of columns against fixed values, written as YAML.

use std::cmp::Ordering;
use std::fmt;

use arrow_buffer::BooleanBuffer;
use serde_json::Value as Json;
use streamhost_common::text::suggest;
use streamhost_data::{Type, Value};
use streamhost_expr::{ColumnValues, Columns, Input};

use super::filter::Verdicts;
use super::json_as_text;
use super::scalar::Scalar;

const TESTS: [&str; 8] = ["is", "not", "above", "at_least", "below", "at_most", "contains", "starts_with"];

/// Passes a row that meets all the conditions of any one alternative.
///
/// It displays the same whatever the order in which its parts were written.
pub struct Conditions(Vec<Vec<Condition>>);

struct Condition {
    column: usize,
    test: Test,
    text: String,
}

enum Test {
    /// The values are sorted, and `None` is null.
    Among {
        values: Vec<Option<Scalar<'static>>>,
        wanted: bool,
    },
    Compare(Scalar<'static>, fn(Ordering) -> bool),
    Text(String, fn(&str, &str) -> bool),
}

impl Conditions {
    pub fn new(json: &Json, columns: &mut Columns) -> Result<Self, String> {
        if one_or_many(json).is_empty() {
            return Err("expected conditions, found an empty list".into());
        }
        one_or_many(json).iter().map(|json| alternative(json, columns)).collect::<Result<_, _>>().map(Self)
    }

    pub fn apply(&self, values: &ColumnValues) -> Verdicts {
        let rows = values.row_count();
        let mut passed = BooleanBuffer::new_unset(rows);
        let mut failures = Vec::new();
        for alternative in &self.0 {
            let mut meets_all = BooleanBuffer::new_set(rows);
            for Condition { column, test, .. } in alternative {
                let vector = values.get(*column);
                meets_all &= &BooleanBuffer::collect_bool(rows, |row| test.passes(vector.column.get(row)));
                failures.extend(vector.failures);
            }
            passed |= &meets_all;
        }
        if !failures.is_empty() {
            failures.sort_by_key(|failure| failure.row);
            failures.dedup_by_key(|failure| failure.row);
            let has_failed = |row: usize| failures.binary_search_by_key(&row, |failure| failure.row).is_ok();
            passed &= &BooleanBuffer::collect_bool(rows, |row| !has_failed(row));
        }
        Verdicts { passed, failures }
    }
}

impl fmt::Display for Conditions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all = |all: &Vec<Condition>| sorted(all.iter().map(|condition| condition.text.clone())).join(" and ");
        f.write_str(&sorted(self.0.iter().map(all)).join(" or "))
    }
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort_unstable();
    items
}

fn one_or_many(json: &Json) -> &[Json] {
    json.as_array().map_or(std::slice::from_ref(json), Vec::as_slice)
}

fn alternative(json: &Json, columns: &mut Columns) -> Result<Vec<Condition>, String> {
    let wanted = json.as_object().filter(|wanted| !wanted.is_empty()).ok_or_else(|| {
        format!("expected SQL, or columns with their values or tests, such as `{{speed: {{above: 60}}}}`, found {json}")
    })?;
    let mut conditions = Vec::new();
    for (name, tests) in wanted {
        let Input { index: column, ty } = columns.find(name)?;
        let tests = match tests.as_object() {
            Some(tests) if tests.is_empty() => return Err(format!("`{name}`: expected a value or a test, found {{}}")),
            Some(tests) => tests.iter().map(|(test, operand)| (test.as_str(), operand)).collect(),
            None => vec![("is", tests)],
        };
        for (test, operand) in tests {
            let operands = sorted(one_or_many(operand).iter().map(Json::to_string)).join(", ");
            let text = format!("{name:?} {test} {operands}");
            let test = Test::new(test, operand, json_as_text(ty)).map_err(|cause| format!("`{name}`: {cause}"))?;
            conditions.push(Condition { column, test, text });
        }
    }
    Ok(conditions)
}

impl Test {
    fn new(name: &str, operand: &Json, column_type: Type) -> Result<Self, String> {
        let compare = |holds| Ok(Self::Compare(Scalar::written(operand, column_type)?, holds));
        let text = |holds| match (column_type, Scalar::written(operand, Type::Text)?) {
            (Type::Text, Scalar::Bytes(part)) => Ok(Self::Text(String::from_utf8_lossy(&part).into(), holds)),
            _ => Err(format!("`{name}` needs a text column, and this one is {column_type}")),
        };
        match name {
            "is" | "not" => {
                let value = |json: &Json| (!json.is_null()).then(|| Scalar::written(json, column_type)).transpose();
                let values = one_or_many(operand).iter().map(value).collect::<Result<Vec<_>, _>>()?;
                Ok(Self::Among { values: sorted(values), wanted: name == "is" })
            }
            "above" => compare(Ordering::is_gt),
            "at_least" => compare(Ordering::is_ge),
            "below" => compare(Ordering::is_lt),
            "at_most" => compare(Ordering::is_le),
            "contains" => text(|text, part| text.contains(part)),
            "starts_with" => text(|text, part| text.starts_with(part)),
            _ => Err(format!("there is no test `{name}`; {}", suggest(name, TESTS))),
        }
    }

    fn passes(&self, value: Value<'_>) -> bool {
        match self {
            Self::Among { values, wanted } => values.binary_search(&Scalar::of(value)).is_ok() == *wanted,
            Self::Compare(bound, holds) => Scalar::of(value).is_some_and(|value| holds(value.cmp(bound))),
            Self::Text(part, holds) => {
                matches!(value, Value::Blob(text) if holds(&String::from_utf8_lossy(text), part))
            }
        }
    }
}

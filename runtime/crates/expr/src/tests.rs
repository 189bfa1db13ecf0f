//! What the comparison with DuckDB, in tests/e2e/expressions, cannot show: mistakes, limits and deliberate differences.

use jiff::tz::TimeZone;
use streamhost_data::json::plain;
use streamhost_data::{ColumnBuilder, Type, Value};

use crate::{Budget, Expr, ExprError, Input, Scope, Vector, bind, parse};

/// One row, in which `n` is 7, `most` is the highest integer, and `word` is `x`.
struct OneRow;

const COLUMNS: [(&str, Type, Value<'_>); 3] = [
    ("n", Type::Integer, Value::Integer(7)),
    ("most", Type::Integer, Value::Integer(i64::MAX)),
    ("word", Type::Text, Value::Blob(b"x")),
];

impl Scope for OneRow {
    fn column(&mut self, name: &str) -> Result<Input, String> {
        let index = COLUMNS.iter().position(|(known, ..)| *known == name).ok_or("there is no such column")?;
        Ok(Input { index, ty: COLUMNS[index].1 })
    }
}

fn input(index: usize) -> Vector {
    let (_, ty, value) = COLUMNS[index];
    let mut column = ColumnBuilder::new(ty);
    column.push(value);
    column.finish().into()
}

fn compile(sql: &str) -> Result<Expr, ExprError> {
    bind(&parse(sql)?, &mut OneRow, &TimeZone::get("America/Chicago").unwrap())
}

/// The value as text, or `null`, or `failed`.
fn result(sql: &str) -> String {
    let expression = compile(sql).unwrap();
    let vector = expression.evaluate(1, &input, &Budget::new(64 << 20)).ok().unwrap();
    if !vector.failures.is_empty() {
        return "failed".into();
    }
    plain(vector.column.get(0), expression.column_type().unwrap()).unwrap_or("null".into())
}

#[test]
fn a_failure_counts_only_where_its_value_is_needed() {
    for (sql, expected) in [
        ("most + n", "failed"),
        ("(most + n) is null", "failed"),
        ("case when n > 0 then 1 else most + n end", "1"),
        ("case when most + n > 0 then 1 else 2 end", "failed"),
        ("coalesce(n, word::bigint)", "7"),
        ("coalesce(word::bigint, n)", "failed"),
        ("most + n > 0 and n < 0", "false"),
        ("n > 0 or most + n > 0", "true"),
        ("n < 0 or most + n > 0", "failed"),
        ("try(most + n)", "null"),
        ("try_cast(most + n as varchar)", "failed"),
    ] {
        assert_eq!(result(sql), expected, "{sql}");
    }
}

#[test]
fn the_differences_from_duckdb_are_as_the_manual_says() {
    for (sql, expected) in [
        ("n / 0", "null"),
        ("sqrt(-n)", "null"),
        ("1e308 * n", "failed"),
        ("2147483647 + 1", "2147483648"),
        ("floor(n)", "7"),
        ("upper('ß')", "ß"),
        ("regexp_matches('é', '^\\w$')", "true"),
        ("date '2024-03-15'", "2024-03-15T05:00:00Z"),
        ("'15.03.2024'::timestamp::varchar", "2024-03-15T05:00:00Z"),
        ("timestamp '2024-11-03 01:30'", "2024-11-03T06:30:00Z"),
        ("epoch(date '2024-03-11' - date '2024-03-10') / 3600", "23"),
        ("'{\"a\": 1.50}'::json ->> 'a'", "1.50"),
    ] {
        assert_eq!(result(sql), expected, "{sql}");
    }
}

#[test]
fn a_mistake_is_underlined() {
    for (sql, marked, message) in [
        ("n + nn", "nn", "no such column"),
        ("'é' || uper(word)", "uper", "did you mean `upper`?"),
        ("n + * 2", "*", "xpected"),
        ("n 2", "2", "xpected"),
        ("n = 'seven'", "'seven'", "cannot be cast"),
        ("regexp_matches(word, '(')", "'('", "unclosed group"),
        ("regexp_matches(word, word)", "word", "the same for every row"),
        ("date_trunc('huor', date '2024-01-01')", "'huor'", "did you mean `hour`?"),
    ] {
        let error = compile(sql).err().unwrap();
        assert_eq!(&sql[error.span.clone()], marked, "{sql}");
        assert!(error.message.contains(message), "{sql}: {}", error.message);
    }
}

#[test]
fn no_size_or_depth_exhausts_a_threads_stack() {
    let shapes: [fn(usize) -> String; 7] = [
        |depth| format!("{}n{}", "(".repeat(depth), ")".repeat(depth)),
        |depth| format!("{}n{}", "abs(".repeat(depth), ")".repeat(depth)),
        |depth| format!("{}n{}", "case when n > 0 then ".repeat(depth), " end".repeat(depth)),
        |depth| format!("{}true", "not ".repeat(depth)),
        |depth| format!("n{}", " + n".repeat(depth)),
        |depth| format!("n{}", "::double::bigint".repeat(depth)),
        |depth| format!("n > 0{}", " or n between 1 and 2".repeat(depth)),
    ];
    let check = move || {
        for shape in shapes {
            let accepted = (1..200).take_while(|depth| compile(&shape(*depth)).is_ok()).last().unwrap();
            assert!((10..199).contains(&accepted), "{}: {accepted}", shape(1));
            assert_ne!(result(&shape(accepted)), "failed");
            for depth in [200, 1_200, 2_400, 100_000] {
                assert!(compile(&shape(depth)).is_err());
            }
        }
    };
    std::thread::Builder::new().stack_size(2 << 20).spawn(check).unwrap().join().unwrap();
}

#[test]
fn text_has_a_limit_for_each_value_and_for_each_call() {
    assert_eq!(result("length(repeat(word, most))"), "failed");
    let over_budget = compile("repeat(word, 1000 * n)").unwrap().evaluate(1, &input, &Budget::new(1_000));
    assert!(over_budget.is_err());
}

//! The fuzz target for SQL. An expression that is accepted is also run, in `select` or `aggregate`, on extreme values.

use serde_json::json;
use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, Field, RowKind, Schema, Stamp, Type, Value};
use streamhost_plugin::{BuiltIn, CallTimeout, Code, Instance, Limits, Mismatch, Plugin, StepInterface};

use super::check_column;

const ROWS: usize = 4;
const WIDEST_DECIMAL: i128 = 10_i128.pow(38) - 1;
/// Small, so that an expression that makes much text still runs quickly.
const LIMITS: Limits = Limits { memory_bytes: 1 << 20, ..Limits::DEFAULT };

/// The last row of each column is null.
fn input() -> (Schema, Batch) {
    let times = [Timestamp::WRITABLE.start.as_micros(), 1_710_057_600_000_000, Timestamp::WRITABLE.end.as_micros() - 1];
    let blobs = |texts: [&'static str; 3]| texts.map(|text| Value::Blob(text.as_bytes()));
    let columns = [
        ("i", Type::Integer, [i64::MIN, 0, i64::MAX].map(Value::Integer)),
        ("n", Type::Integer, [-1, 2, 40].map(Value::Integer)),
        ("f", Type::Float, [f64::MIN, -0.0, 5e-324].map(Value::Float)),
        ("d", Type::Decimal { scale: 2 }, [-WIDEST_DECIMAL, 1, WIDEST_DECIMAL].map(Value::Decimal)),
        ("s", Type::Text, blobs(["", "é😀 %_\\", "-12.5"])),
        ("t", Type::Time, times.map(Value::Integer)),
        ("b", Type::Boolean, [true, false, true].map(Value::Boolean)),
        ("j", Type::Json, blobs([r#"{"a":[1,{"b":"\u00e9"}]}"#, "[]", "1.5"])),
    ];
    let schema = Schema(columns.iter().map(|(name, ty, _)| Field::new(*name, *ty)).collect());
    let mut builders = schema.column_builders();
    for (builder, (.., values)) in builders.iter_mut().zip(columns) {
        values.into_iter().chain([Value::Null]).for_each(|value| builder.push(value));
    }
    (schema, Batch::new(builders, vec![Stamp::derived(Timestamp::EPOCH); ROWS], RowKind::Final))
}

fn configure(plugin: BuiltIn, setting: &str, sql: &str, input: &Schema) -> Option<Instance> {
    let code = Code::built_in(plugin);
    let zone = jiff::tz::TimeZone::get("America/Chicago").unwrap();
    let step = StepInterface { name: "fuzz", kind: code.kind, input, zone: &zone };
    let settings = [(setting.to_owned(), json!({"x": sql}))].into_iter().collect();
    let configured = Plugin::configure(step, code, settings, LIMITS);
    if let Err(Mismatch::Expression { text, error, .. }) = &configured {
        error.underline(text);
    }
    configured.ok().map(Instance::new)
}

pub fn run(bytes: &[u8]) -> bool {
    let sql = String::from_utf8_lossy(bytes);
    let (schema, batch) = input();
    if let Some(mut select) = configure(BuiltIn::Select, "add", &sql, &schema) {
        if let Ok(output) = select.transform(&batch, CallTimeout::Full) {
            assert_eq!(output.parents.len() + output.rejections.len(), ROWS);
            check_column(
                &output.columns[schema.0.len()],
                select.plugin.writes.0[schema.0.len()].ty,
                output.parents.len(),
            );
        }
        return true;
    }
    let Some(mut aggregate) = configure(BuiltIn::Aggregate, "columns", &sql, &schema) else { return false };
    if let Ok((states, rejections)) = aggregate.add(&batch, &[0; ROWS], 1, CallTimeout::Full)
        && rejections.len() < ROWS
        && let Ok(columns) = aggregate.finish(states, &[1])
    {
        check_column(&columns[0], aggregate.plugin.writes.0[0].ty, 1);
    }
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let expressions = [
        "i + n * -f / 2 - d % 1.50 + n // 3",
        "case when b and not (s like 'a%' or i between 1 and n) then 'x' when s in ('a', null) then s || 'y' end",
        "cast(s as decimal(10, 2)) + try_cast(f as integer) + \"n\"::double",
        "date_trunc('month', t + interval 3 day - n * interval '1 hour') is distinct from timestamp '2024-03-10 02:30'",
        "strftime(t, '%Y-%m-%d') || extract(dow from t) || strptime(s, '%d/%b/%Y')::varchar",
        "regexp_replace(substring(s from 2 for n), '(\\w+)', '\\1-', 'g') || lpad(s, n, 'é')",
        "coalesce(j -> 'a' -> 1 ->> 'b', json_extract_string(j, '$.a[0]'))",
        "100.0 * count(*) filter (where n > 1) / count(distinct s)",
        "round(sum(d) / stddev(f), 2) + arg_max(n, t) + approx_quantile(f, 0.5) + avg(i)",
    ];
    let calls = streamhost_expr::function_names().flat_map(|name| {
        ["s", "d", "t", "f, n", "s, n", "s, s", "'day', t", "s, i, n"].map(|arguments| format!("{name}({arguments})"))
    });
    expressions.map(String::from).into_iter().chain(calls).map(Vec::from).collect()
}

//! Reads a column of `aggregate` that is written as a map, such as `{sum: fare, where: {stop: Pier}}`.

use jiff::tz::TimeZone;
use serde_json::{Map, Value as Json};
use streamhost_common::text::suggest;
use streamhost_expr::{Columns, Expr};

use super::measure::{AggregateCall, Argument, Function, NotANumber, PlannedCall};
use crate::Mismatch;
use crate::built_in::filter::Filter;
use crate::built_in::json_as_text;
use crate::built_in::setting::Setting;

const FUNCTIONS: [&str; 10] =
    ["count", "count_where", "sum", "mean", "min", "max", "first", "last", "approx_distinct", "approx_percentile"];
const OPTIONS: [&str; 2] = ["where", "percent"];

pub fn plan(setting: &Setting<'_>, columns: &mut Columns, zone: &TimeZone) -> Result<PlannedCall, Mismatch> {
    let error = |message: String| setting.error(message);
    let (name, operand) = function_and_operand(setting.value).map_err(error)?;
    let function = function_named(name, setting.value.get("percent")).map_err(error)?;
    let (column, filter) = match (name, operand, setting.member("where")) {
        ("count_where", _, Some(_)) => {
            return Err(setting.error("`count_where` holds its conditions, and takes no `where`"));
        }
        ("count_where", _, None) => (None, setting.member(name)),
        (_, Json::String(column), filter) => (Some(column), filter),
        _ => return Err(error(format!("expected the name of a column after `{name}`, found {operand}"))),
    };
    let mut arguments = Vec::new();
    if let Some(column) = column {
        let input = columns.find(column).map_err(error)?;
        arguments.push(Argument {
            expression: Expr::input(input),
            ty: json_as_text(input.ty),
            text: format!("{column:?}"),
        });
    }
    let filter = filter.map(|filter| Filter::of_setting(&filter, columns, zone)).transpose()?;
    AggregateCall { function, arguments, filter }.plan(setting.name(), columns).map_err(|NotANumber(ty)| {
        error(format!("`{name}` needs a column of numbers, and `{}` is {ty}", column.map_or("", String::as_str)))
    })
}

fn function_and_operand(json: &Json) -> Result<(&str, &Json), String> {
    let expected =
        || format!("expected SQL such as `sum(n)`, or one function and its column as in `{{sum: n}}`, found {json}");
    let keys: &Map<_, _> = json.as_object().ok_or_else(expected)?;
    let mut functions = keys.iter().filter(|(key, _)| !OPTIONS.contains(&key.as_str()));
    if let Some((name, _)) = functions.clone().find(|(key, _)| !FUNCTIONS.contains(&key.as_str())) {
        let help = match name.as_str() {
            "avg" | "average" => "did you mean `mean`?".into(),
            "median" => "use `approx_percentile` with `percent: 50`".into(),
            _ => suggest(name, FUNCTIONS.into_iter().chain(OPTIONS)),
        };
        return Err(format!("there is no function or option `{name}`; {help}"));
    }
    match (functions.next(), functions.next()) {
        (Some((name, operand)), None) => Ok((name, operand)),
        _ => Err(expected()),
    }
}

fn function_named(name: &str, percent: Option<&Json>) -> Result<Function, String> {
    Ok(match name {
        "approx_percentile" => match percent.and_then(Json::as_f64) {
            Some(percent @ 0.0..=100.0) => Function::Percentile(percent),
            _ => return Err("`approx_percentile` needs a `percent` from 0 to 100".into()),
        },
        _ if percent.is_some() => return Err("only `approx_percentile` takes a `percent`".into()),
        "sum" => Function::Sum,
        "mean" => Function::Mean,
        "min" => Function::Min,
        "max" => Function::Max,
        "first" => Function::First,
        "last" => Function::Last,
        "approx_distinct" => Function::ApproxDistinct,
        _ => Function::Count,
    })
}

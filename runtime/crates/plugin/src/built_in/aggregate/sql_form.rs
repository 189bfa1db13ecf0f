//! Reads a call of an aggregate function in SQL, such as `count(distinct rider) filter (where fare > 0)`.

use jiff::tz::TimeZone;
use streamhost_data::{Type, Value};
use streamhost_expr::{Columns, ExprError, FunctionCall, Syntax, bind};

use super::measure::{AggregateCall, Argument, Function, NotANumber, PlannedCall};
use super::moments::Spread;
use crate::built_in::filter::Filter;

/// `syntax` is the call, and `column` the output column that it is for.
pub fn plan(
    call: &FunctionCall,
    syntax: &Syntax,
    column: &str,
    columns: &mut Columns,
    zone: &TimeZone,
) -> Result<PlannedCall, ExprError> {
    let name = call.name.as_str();
    let error = |message: &str| ExprError::new(&syntax.span, format!("`{name}` {message}"));
    let mut arguments = Vec::new();
    for argument in &call.arguments {
        let expression = bind(argument, columns, zone)?;
        arguments.push(Argument { ty: expression.column_type()?, expression, text: argument.to_string() });
    }
    let spread = |of_sample: bool, is_root: bool| Function::Spread(Spread { of_sample, is_root });
    let function = match (name, &arguments[..]) {
        ("count", [_]) if call.is_distinct => Function::CountDistinct,
        _ if call.is_distinct => return Err(error("cannot take `distinct` here; only `count(distinct x)` does")),
        ("count", [] | [_]) => Function::Count,
        ("count_if" | "bool_and" | "bool_or", [argument]) if argument.ty != Type::Boolean => {
            return Err(error(&format!("needs a boolean, and this is {}", argument.ty)));
        }
        ("sum" | "count_if", [_]) => Function::Sum,
        ("avg" | "mean", [_]) => Function::Mean,
        ("min" | "bool_and", [_]) => Function::Min,
        ("max" | "bool_or", [_]) => Function::Max,
        ("first", [_]) => Function::First,
        ("last", [_]) => Function::Last,
        ("approx_count_distinct", [_]) => Function::ApproxDistinct,
        ("stddev" | "stddev_samp", [_]) => spread(true, true),
        ("stddev_pop", [_]) => spread(false, true),
        ("variance" | "var_samp", [_]) => spread(true, false),
        ("var_pop", [_]) => spread(false, false),
        ("arg_min" | "min_by", [_, _]) => Function::ArgMin,
        ("arg_max" | "max_by", [_, _]) => Function::ArgMax,
        ("approx_quantile", [_, share]) => {
            let percent = percent_of(share).ok_or_else(|| error("needs a constant share from 0 to 1, such as 0.95"))?;
            arguments.truncate(1);
            Function::Percentile(percent)
        }
        ("arg_min" | "min_by" | "arg_max" | "max_by" | "approx_quantile", _) => {
            return Err(error("takes two arguments"));
        }
        _ => return Err(error("takes one argument")),
    };
    let filter = call.filter.as_ref().map(|filter| Filter::of_sql(filter, columns, zone)).transpose()?;
    let planned = AggregateCall { function, arguments, filter }.plan(column, columns);
    planned.map_err(|NotANumber(ty)| {
        ExprError::new(&call.arguments[0].span, format!("`{name}` needs numbers, and this is {ty}"))
    })
}

fn percent_of(share: &Argument) -> Option<f64> {
    let share = share.expression.clone().into_float().ok()?;
    // Rounding undoes the error of the product, so that 0.07 is exactly 7%.
    let Value::Float(share @ 0.0..=1.0) = share.as_constant()? else { return None };
    Some((share * 1e12).round() / 1e10)
}

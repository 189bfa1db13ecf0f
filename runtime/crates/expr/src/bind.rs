//! Gives [`Syntax`] its types: resolves the names of columns, and has each function check its arguments.

use jiff::tz::TimeZone;
use streamhost_common::text::{excerpt, nearest};
use streamhost_data::decimal::{Decimal, MAX_DIGITS};
use streamhost_data::{Type, Value};

use crate::call::{Bound, Call};
use crate::expression::{Node, Strictness};
use crate::functions::{self, AGGREGATES, function_names};
use crate::types::{BOOLEAN, FLOAT, INTEGER, SqlType, TEXT};
use crate::{Expr, ExprError, FunctionCall, Literal, Syntax, SyntaxKind, Vector, cast};

/// These would give another result when a row is processed again after a crash.
const NOT_DETERMINISTIC: [&str; 7] =
    ["now", "today", "current_date", "current_timestamp", "get_current_time", "random", "uuid"];

/// A column that an expression reads. The caller of [`Expr::evaluate`] supplies it by its index.
#[derive(Clone, Copy, Debug)]
pub struct Input {
    pub index: usize,
    pub ty: Type,
}

/// What the names in an expression refer to.
pub trait Scope {
    /// The error is a message for the user.
    fn column(&mut self, name: &str) -> Result<Input, String>;

    /// The result of a call of one of the [`AGGREGATES`], which `syntax` is.
    fn aggregate(&mut self, call: &FunctionCall, syntax: &Syntax) -> Result<Input, ExprError> {
        let message = format!("`{}` is an aggregate, which belongs at the top of a column of `aggregate`", call.name);
        Err(ExprError::new(&syntax.span, message))
    }
}

/// `zone` is the zone of the calendar.
pub fn bind(syntax: &Syntax, scope: &mut dyn Scope, zone: &TimeZone) -> Bound {
    let span = syntax.span.clone();
    match &syntax.kind {
        SyntaxKind::Column(name) => match scope.column(name) {
            Ok(input) => Ok(Expr { span, ..Expr::input(input) }),
            Err(_) if NOT_DETERMINISTIC.contains(&name.as_str()) => Err(ExprError::new(&span, not_deterministic(name))),
            Err(message) => Err(ExprError::new(&span, message)),
        },
        SyntaxKind::Literal(Literal::Null) => Ok(Expr::constant(Value::Null, SqlType::Null, span)),
        SyntaxKind::Literal(Literal::Boolean(boolean)) => Ok(Expr::constant(Value::Boolean(*boolean), BOOLEAN, span)),
        SyntaxKind::Literal(Literal::Text(text)) => {
            let node = Node::TextLiteral(Vector::constant(Value::Blob(text.as_bytes()), Type::Text));
            Ok(Expr { ty: TEXT, node, span })
        }
        SyntaxKind::Literal(Literal::Number(digits)) => match number(digits) {
            Some((value, ty)) => Ok(Expr::constant(value, ty, span)),
            None => Err(ExprError::new(&span, "this number is too large")),
        },
        SyntaxKind::Cast { operand, target, is_try } => {
            cast::explicit(bind(operand, scope, zone)?, target, *is_try, zone)
        }
        SyntaxKind::Call(call) if AGGREGATES.contains(&call.name.as_str()) => {
            Ok(Expr { span, ..Expr::input(scope.aggregate(call, syntax)?) })
        }
        SyntaxKind::Call(FunctionCall { name, arguments, is_distinct, filter }) => {
            let function = functions::find(name).ok_or_else(|| ExprError::new(&span, unknown_function(name)))?;
            if *is_distinct || filter.is_some() {
                return Err(ExprError::new(&span, "only an aggregate takes `distinct` or `filter`"));
            }
            let arguments = arguments.iter().map(|argument| bind(argument, scope, zone)).collect::<Result<_, _>>()?;
            (function.bind)(Call { name, usage: function.usage, arguments, span, zone, strictness: Strictness::Strict })
        }
    }
}

/// A number with an exponent is a float, and one with only a point is a decimal.
fn number(digits: &str) -> Option<(Value<'static>, SqlType)> {
    if let Ok(integer) = digits.parse() {
        return Some((Value::Integer(integer), INTEGER));
    }
    let scale = digits.split_once('.').map_or(0, |(_, fraction)| fraction.len());
    let scale = u8::try_from(scale).ok().filter(|scale| *scale <= MAX_DIGITS && !digits.contains('e'));
    match scale.and_then(|scale| Decimal::parse(digits.as_bytes(), scale)) {
        Some(decimal) => Some((Value::Decimal(decimal.unscaled), SqlType::decimal(decimal.scale))),
        None => digits.parse().ok().filter(|float: &f64| float.is_finite()).map(|float| (Value::Float(float), FLOAT)),
    }
}

fn not_deterministic(name: &str) -> String {
    format!("`{name}` would give another result after a restart, so there is none; `@time` is the row's event time")
}

fn unknown_function(name: &str) -> String {
    if NOT_DETERMINISTIC.contains(&name) {
        return not_deterministic(name);
    }
    let shown = excerpt(name.as_bytes());
    if !name.starts_with(char::is_alphabetic) {
        return format!("there is no operator `{shown}`");
    }
    match nearest(name, function_names().chain(AGGREGATES)) {
        Some(near) => format!("there is no function `{shown}`; did you mean `{near}`?"),
        None => format!("there is no function `{shown}`"),
    }
}

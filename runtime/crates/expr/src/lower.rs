//! Turns the parser's tree, which covers all of SQL, into [`Syntax`].

use sqlparser::ast::{
    BinaryOperator, CaseWhen, CastKind, CeilFloorKind, DateTimeField, DuplicateTreatment, Expr, Function, FunctionArg,
    FunctionArgExpr, FunctionArguments, InTarget, Interval, TrimWhereField, UnaryOperator, Value, ValueWithSpan,
};
use streamhost_common::text::excerpt;

use crate::parse::SourceText;
use crate::{ExprError, FunctionCall, Literal, Syntax, SyntaxKind};

/// Each operator of a chain such as `a or b or c` is one level. The limit bounds all later recursion.
const MAX_DEPTH: usize = 128;

type Lowered = Result<Syntax, ExprError>;

#[derive(Clone, Copy)]
pub struct Lowering<'a> {
    source: &'a SourceText<'a>,
    depth: usize,
}

impl<'a> Lowering<'a> {
    pub fn new(source: &'a SourceText<'a>) -> Self {
        Self { source, depth: 0 }
    }

    pub fn lower(self, expression: &Expr) -> Lowered {
        if self.depth == MAX_DEPTH {
            return Err(self.error(format!("the expression has more than {MAX_DEPTH} levels of operators")));
        }
        Self { depth: self.depth + 1, ..self }.lower_kind(expression)
    }

    fn error(self, message: impl Into<String>) -> ExprError {
        ExprError::new(&self.source.whole(), message)
    }

    fn call<'e>(self, name: &str, arguments: impl IntoIterator<Item = &'e Expr>) -> Lowered {
        let arguments = arguments.into_iter().map(|argument| self.lower(argument)).collect::<Result<_, _>>()?;
        Ok(Syntax::call(name, arguments))
    }

    fn lower_kind(self, expression: &Expr) -> Lowered {
        let whole_number = CeilFloorKind::DateTimeField(DateTimeField::NoDateTime);
        match expression {
            Expr::Identifier(name) => {
                Ok(Syntax { kind: SyntaxKind::Column(name.value.clone()), span: self.source.range(name.span) })
            }
            Expr::CompoundIdentifier(parts) => {
                let span = parts.iter().map(|part| part.span).reduce(|all, part| all.union(&part));
                let message = "a name with a dot goes in double quotes; for a member of JSON, write `a->>'b'`";
                Err(ExprError::new(&span.map_or(self.source.whole(), |span| self.source.range(span)), message))
            }
            Expr::Value(value) => self.literal(value),
            Expr::Nested(inner) => self.lower(inner),
            Expr::Function(function) => self.function(function),
            Expr::BinaryOp { left, op, right } => self.binary(left, op, right),
            Expr::UnaryOp { op, expr } => self.unary(op, expr),
            Expr::Cast { kind, expr, data_type, format: None } => {
                Ok(self.lower(expr)?.cast(&data_type.to_string().to_lowercase(), *kind == CastKind::TryCast))
            }
            Expr::TypedString(typed) => {
                Ok(self.literal(&typed.value)?.cast(&typed.data_type.to_string().to_lowercase(), false))
            }
            Expr::Interval(interval) => self.interval(interval),
            Expr::Case { operand, conditions, else_result, .. } => {
                let branches = conditions.iter().flat_map(|CaseWhen { condition, result }| [condition, result]);
                let name = if operand.is_some() { "case of" } else { "case" };
                self.call(name, operand.as_deref().into_iter().chain(branches).chain(else_result.as_deref()))
            }
            Expr::Extract { field, expr, .. } => {
                let operand = self.lower(expr)?;
                let part = Literal::Text(field.to_string().trim_matches('\'').to_lowercase());
                let part = Syntax { kind: SyntaxKind::Literal(part), span: operand.span.clone() };
                Ok(Syntax::call("date_part", vec![part, operand]))
            }
            Expr::Ceil { expr, field } if *field == whole_number => self.call("ceil", [&**expr]),
            Expr::Floor { expr, field } if *field == whole_number => self.call("floor", [&**expr]),
            Expr::Position { expr, r#in } => self.call("strpos", [&**r#in, expr]),
            Expr::Substring { expr, substring_from: Some(from), substring_for, .. } => {
                self.call("substr", [&**expr, from].into_iter().chain(substring_for.as_deref()))
            }
            Expr::Trim { trim_where, trim_what, expr, trim_characters } => {
                let name = match trim_where {
                    Some(TrimWhereField::Leading) => "ltrim",
                    Some(TrimWhereField::Trailing) => "rtrim",
                    Some(TrimWhereField::Both) | None => "trim",
                };
                self.call(
                    name,
                    [&**expr].into_iter().chain(trim_what.as_deref()).chain(trim_characters.iter().flatten()),
                )
            }
            _ => self.predicate(expression),
        }
    }

    fn predicate(self, expression: &Expr) -> Lowered {
        let (test, is_negated) = match expression {
            Expr::IsNull(operand) => (self.call("is null", [&**operand]), false),
            Expr::IsNotNull(operand) => (self.call("is null", [&**operand]), true),
            Expr::IsTrue(operand) => (self.call("is true", [&**operand]), false),
            Expr::IsNotTrue(operand) => (self.call("is true", [&**operand]), true),
            Expr::IsFalse(operand) => (self.call("is false", [&**operand]), false),
            Expr::IsNotFalse(operand) => (self.call("is false", [&**operand]), true),
            Expr::IsDistinctFrom(left, right) => (self.call("is distinct from", [&**left, right]), false),
            Expr::IsNotDistinctFrom(left, right) => (self.call("is distinct from", [&**left, right]), true),
            Expr::Between { expr, negated, low, high } => (self.call("between", [&**expr, low, high]), *negated),
            Expr::In { expr, target: InTarget::List(list), negated, .. } => {
                (self.call("in", [&**expr].into_iter().chain(list)), *negated)
            }
            Expr::Like { negated, any: false, expr, pattern, escape_char } => {
                (self.call("like", [&**expr, pattern].into_iter().chain(escape_char.as_deref())), *negated)
            }
            Expr::ILike { negated, any: false, expr, pattern, escape_char } => {
                (self.call("ilike", [&**expr, pattern].into_iter().chain(escape_char.as_deref())), *negated)
            }
            Expr::SimilarTo { negated, expr, pattern, escape_char: None } => {
                (self.call("regexp_full_match", [&**expr, pattern]), *negated)
            }
            Expr::AtTimeZone { .. } => {
                return Err(self.error("`at time zone` is not supported; set the pipeline's `timezone`"));
            }
            _ => return Err(self.error("the expression has syntax that is not supported, such as a list or a struct")),
        };
        Ok(test?.negated_if(is_negated))
    }

    fn literal(self, value: &ValueWithSpan) -> Lowered {
        let span = self.source.range(value.span);
        let literal = match &value.value {
            Value::Null => Literal::Null,
            Value::Boolean(boolean) => Literal::Boolean(*boolean),
            Value::Number(digits, false) => Literal::Number(digits.replace('_', "").to_lowercase()),
            Value::SingleQuotedString(text) | Value::EscapedStringLiteral(text) => Literal::Text(text.clone()),
            _ => return Err(ExprError::new(&span, "expected a number, or text in single quotes")),
        };
        Ok(Syntax { kind: SyntaxKind::Literal(literal), span })
    }

    fn unary(self, operator: &UnaryOperator, operand: &Expr) -> Lowered {
        let operand = self.lower(operand)?;
        Ok(match (operator, &operand.kind) {
            // The lowest integer exists only with its sign.
            (UnaryOperator::Minus, SyntaxKind::Literal(Literal::Number(digits))) if !digits.starts_with('-') => {
                Syntax { kind: SyntaxKind::Literal(Literal::Number(format!("-{digits}"))), ..operand }
            }
            (UnaryOperator::Minus, _) => Syntax::call("negate", vec![operand]),
            (UnaryOperator::Plus, _) => operand,
            (UnaryOperator::Not, _) => operand.negated_if(true),
            _ => return Err(ExprError::new(&operand.span, format!("there is no operator `{operator}`"))),
        })
    }

    fn binary(self, left: &Expr, operator: &BinaryOperator, right: &Expr) -> Lowered {
        let name = match operator {
            BinaryOperator::BitwiseXor => "pow".into(),
            BinaryOperator::Arrow => "json_extract".into(),
            BinaryOperator::LongArrow => "json_extract_string".into(),
            BinaryOperator::PGRegexMatch | BinaryOperator::PGRegexNotMatch => "regexp_matches".into(),
            other => other.to_string().to_lowercase(),
        };
        Ok(self.call(&name, [left, right])?.negated_if(*operator == BinaryOperator::PGRegexNotMatch))
    }

    /// `interval '1 day'` is a cast, and `interval 5 minute` is `to_minutes(5)`.
    fn interval(self, interval: &Interval) -> Lowered {
        let value = self.lower(&interval.value)?;
        match (&interval.leading_field, &interval.last_field) {
            (None, None) => Ok(value.cast("interval", false)),
            (Some(unit), None) => {
                let unit = unit.to_string().to_lowercase();
                Ok(Syntax::call(&format!("to_{}s", unit.trim_end_matches('s')), vec![value]))
            }
            (_, Some(_)) => {
                Err(ExprError::new(&value.span, "expected an interval with one unit, or such as '1 day 2 hours'"))
            }
        }
    }

    fn function(self, function: &Function) -> Lowered {
        let identifier = function.name.0.first().and_then(|part| part.as_ident());
        let span = identifier.map_or(self.source.whole(), |identifier| self.source.range(identifier.span));
        let name = function.name.to_string().to_lowercase();
        let error = |what: &str| ExprError::new(&span, format!("`{}` {what}", excerpt(name.as_bytes())));
        if function.over.is_some() {
            return Err(error("cannot have `over`; a `window` step aggregates rows"));
        }
        let list = match &function.args {
            FunctionArguments::None => return Ok(Syntax { kind: SyntaxKind::Column(name), span }),
            FunctionArguments::List(list) => list,
            FunctionArguments::Subquery(_) => return Err(error("cannot take a query")),
        };
        let has_other_clauses = !list.clauses.is_empty()
            || !function.within_group.is_empty()
            || function.null_treatment.is_some()
            || function.parameters != FunctionArguments::None;
        if has_other_clauses {
            return Err(error("takes only its arguments"));
        }
        let mut arguments = Vec::new();
        for argument in &list.args {
            match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(argument)) => arguments.push(self.lower(argument)?),
                FunctionArg::Unnamed(FunctionArgExpr::Wildcard) if name == "count" && list.args.len() == 1 => {}
                _ => return Err(error("takes neither `*` nor named arguments")),
            }
        }
        let filter = function.filter.as_ref().map(|filter| self.lower(filter)).transpose()?.map(Box::new);
        let is_distinct = list.duplicate_treatment == Some(DuplicateTreatment::Distinct);
        Ok(Syntax { kind: SyntaxKind::Call(FunctionCall { name, arguments, is_distinct, filter }), span })
    }
}

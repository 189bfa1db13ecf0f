//! A call that is being typed. A function checks and converts its arguments, and then supplies a kernel.

use std::ops::{Range, RangeBounds};
use std::sync::Arc;

use jiff::tz::TimeZone;
use streamhost_data::{Column, Value};

use crate::expression::{Arguments, Node, Strictness};
use crate::rows::{Outcome, Row, map_rows};
use crate::types::{SqlType, TEXT};
use crate::{Expr, ExprError, OverBudget, Vector};

pub type Bound = Result<Expr, ExprError>;

pub struct Call<'a> {
    pub name: &'a str,
    /// How the function is called, for messages.
    pub usage: &'a str,
    pub arguments: Vec<Expr>,
    pub span: Range<usize>,
    pub zone: &'a TimeZone,
    pub strictness: Strictness,
}

impl Call<'_> {
    pub fn error(&self, message: impl Into<String>) -> ExprError {
        ExprError::new(&self.span, message)
    }

    pub fn types(&self) -> Vec<SqlType> {
        self.arguments.iter().map(|argument| argument.ty).collect()
    }

    /// The error for arguments that fit no form of the function.
    pub fn mismatch(&self) -> ExprError {
        let types: Vec<_> = self.types().iter().map(SqlType::to_string).collect();
        self.error(format!("`{}` cannot take ({}); expected {}", self.name, types.join(", "), self.usage))
    }

    pub fn with_arity(self, allowed: impl RangeBounds<usize>) -> Result<Self, ExprError> {
        if allowed.contains(&self.arguments.len()) { Ok(self) } else { Err(self.mismatch()) }
    }

    /// Converts the arguments to these types.
    pub fn taking(self, types: &[SqlType]) -> Result<Self, ExprError> {
        self.taking_some(types.len(), types)
    }

    /// Like [`Self::taking`], where only the first arguments are required.
    pub fn taking_some(self, required: usize, types: &[SqlType]) -> Result<Self, ExprError> {
        let mut call = self.with_arity(required..=types.len())?;
        for (position, ty) in types.iter().enumerate().take(call.arguments.len()) {
            call.convert(position, *ty)?;
        }
        Ok(call)
    }

    pub fn convert(&mut self, position: usize, ty: SqlType) -> Result<(), ExprError> {
        self.replace(position, |argument, zone| argument.convert(ty, zone))
    }

    /// Puts what `change` makes of an argument in its place.
    pub fn replace(&mut self, position: usize, change: impl FnOnce(Expr, &TimeZone) -> Bound) -> Result<(), ExprError> {
        let placeholder = Expr::constant(Value::Null, SqlType::Null, 0..0);
        let argument = std::mem::replace(&mut self.arguments[position], placeholder);
        self.arguments[position] = change(argument, self.zone)?;
        Ok(())
    }

    /// Converts the arguments at these positions to the type that they have in common, and returns it.
    pub fn unify(&mut self, positions: impl Iterator<Item = usize> + Clone) -> Result<SqlType, ExprError> {
        let mut common = SqlType::Null;
        let mut has_text_literal = false;
        for argument in positions.clone().map(|position| &self.arguments[position]) {
            if let Node::TextLiteral(_) = argument.node {
                has_text_literal = true;
                continue;
            }
            let mismatch = || argument.error(format!("expected {common} here, found {}; add a `cast`", argument.ty));
            common = common.common(argument.ty).ok_or_else(mismatch)?;
        }
        if has_text_literal {
            common = common.common(TEXT).unwrap_or(common);
        }
        for position in positions {
            self.convert(position, common)?;
        }
        Ok(common)
    }

    /// An argument that must be the same text for every row. `what` names it for the error.
    pub fn constant_text(&self, position: usize, what: &str) -> Result<String, ExprError> {
        match self.arguments[position].as_constant() {
            Some(Value::Blob(text)) => Ok(String::from_utf8_lossy(text).into()),
            _ => Err(self.arguments[position].error(format!("expected {what} in quotes, the same for every row"))),
        }
    }

    pub fn taking_nulls(self) -> Self {
        Self { strictness: Strictness::TakesNulls, ..self }
    }

    pub fn lazily(self) -> Self {
        Self { strictness: Strictness::Lazy, ..self }
    }

    /// Completes the call with a kernel for whole columns.
    pub fn by_column(
        self,
        ty: SqlType,
        kernel: impl Fn(&Arguments<'_>) -> Result<Vector, OverBudget> + Send + Sync + 'static,
    ) -> Bound {
        Ok(Expr::call(Arc::new(kernel), self.strictness, self.arguments, ty, self.span))
    }

    /// Completes the call with a kernel for one row.
    pub fn by_row(
        self,
        ty: SqlType,
        compute: impl for<'r> Fn(Row<'r>) -> Outcome<'r> + Send + Sync + 'static,
    ) -> Bound {
        self.with_shortcut(ty, |_| None, compute)
    }

    /// Like [`Self::by_row`], but tries one of Arrow's kernels first. Those give up on the whole column if any row fails.
    pub fn with_shortcut(
        self,
        ty: SqlType,
        shortcut: impl Fn(&[Vector]) -> Option<Column> + Send + Sync + 'static,
        compute: impl for<'r> Fn(Row<'r>) -> Outcome<'r> + Send + Sync + 'static,
    ) -> Bound {
        let strictness = self.strictness;
        self.by_column(ty, move |arguments| match shortcut(arguments.vectors) {
            Some(column) => Ok(column.into()),
            None => map_rows(arguments, strictness, ty.physical(), &compute),
        })
    }
}

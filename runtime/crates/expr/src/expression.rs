//! A typed expression, and its evaluation.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;

use streamhost_data::{Column, Type, Value};

use crate::types::{BOOLEAN, FLOAT, SqlType};
use crate::{ExprError, Input, Vector};

/// A call with constant arguments is computed once, unless its result is larger than this.
const MAX_FOLDED_BYTES: usize = 64 << 10;

#[derive(Clone)]
pub struct Expr {
    pub(crate) ty: SqlType,
    pub(crate) node: Node,
    pub(crate) span: Range<usize>,
}

#[derive(Clone)]
pub(crate) enum Node {
    /// The input with this index.
    Input(usize),
    Constant(Vector),
    /// Text in quotes. Unlike other text, it converts to any type that its place calls for.
    TextLiteral(Vector),
    Call {
        kernel: Arc<Kernel>,
        strictness: Strictness,
        arguments: Vec<Expr>,
    },
}

/// Computes a call for all rows. At least one argument is not constant, unless there is only one row.
pub(crate) type Kernel = dyn Fn(&Arguments<'_>) -> Result<Vector, OverBudget> + Send + Sync;

pub(crate) struct Arguments<'a> {
    pub vectors: &'a [Vector],
    pub rows: usize,
    pub budget: &'a Budget,
}

/// What a call does with an argument that is null, or has failed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Strictness {
    /// A null gives null, and a failure fails the call.
    Strict,
    /// The kernel handles nulls, and a failure fails the call.
    TakesNulls,
    /// The kernel handles both, because it may not need every argument.
    Lazy,
}

/// How many more bytes of text the expressions of one batch may make.
pub struct Budget(Cell<usize>);

/// The batch needs more than its [`Budget`]. Fewer rows at a time may fit.
#[derive(Debug)]
pub struct OverBudget;

impl Budget {
    pub fn new(bytes: usize) -> Self {
        Self(bytes.into())
    }

    #[inline]
    pub fn spend(&self, bytes: usize) -> Result<(), OverBudget> {
        self.0.set(self.0.get().checked_sub(bytes).ok_or(OverBudget)?);
        Ok(())
    }
}

impl Expr {
    /// An expression that only reads an input.
    pub fn input(input: Input) -> Self {
        Self { ty: SqlType::Of(input.ty), node: Node::Input(input.index), span: 0..0 }
    }

    pub(crate) fn constant(value: Value<'_>, ty: SqlType, span: Range<usize>) -> Self {
        Self { ty, node: Node::Constant(Vector::constant(value, ty.physical())), span }
    }

    /// A call, or its result if that is the same for every row.
    pub(crate) fn call(
        kernel: Arc<Kernel>,
        strictness: Strictness,
        arguments: Vec<Self>,
        ty: SqlType,
        span: Range<usize>,
    ) -> Self {
        let call = Self { ty, node: Node::Call { kernel, strictness, arguments }, span };
        match call.try_fold() {
            Some(vector) if vector.failures.is_empty() => {
                Self { node: Node::Constant(Vector { is_constant: true, ..vector }), ..call }
            }
            _ => call,
        }
    }

    /// The one row of a call whose arguments are all constant. It may be a failure.
    pub(crate) fn try_fold(&self) -> Option<Vector> {
        let Node::Call { arguments, .. } = &self.node else { return None };
        if !arguments.iter().all(|argument| argument.as_constant().is_some()) {
            return None;
        }
        let no_input = |_| unreachable!("a constant reads no input");
        self.compute(1, &no_input, &Budget::new(MAX_FOLDED_BYTES)).ok()
    }

    /// The value, if it is the same for every row.
    pub fn as_constant(&self) -> Option<Value<'_>> {
        match &self.node {
            Node::Constant(vector) | Node::TextLiteral(vector) => Some(vector.value(0)),
            Node::Input(_) | Node::Call { .. } => None,
        }
    }

    pub(crate) fn error(&self, message: impl Into<String>) -> ExprError {
        ExprError::new(&self.span, message)
    }

    /// The type of a column that holds the result.
    pub fn column_type(&self) -> Result<Type, ExprError> {
        match self.ty {
            SqlType::Of(ty) => Ok(ty),
            SqlType::Null => Err(self.error("this null has no type; give it one, as in `null::text`")),
            SqlType::Interval => Err(self.error("a column cannot hold an interval; `epoch(...)` gives its seconds")),
        }
    }

    /// Checks that the expression is true, false or null.
    pub fn into_condition(self) -> Result<Self, ExprError> {
        self.convert(BOOLEAN, &jiff::tz::TimeZone::UTC)
    }

    /// Checks that the expression is a number, and converts it to a float.
    pub fn into_float(self) -> Result<Self, ExprError> {
        self.convert(FLOAT, &jiff::tz::TimeZone::UTC)
    }

    /// Evaluates the expression for this many rows. `input` gives the vector of each [`Input`] by its index.
    pub fn evaluate(
        &self,
        rows: usize,
        input: &dyn Fn(usize) -> Vector,
        budget: &Budget,
    ) -> Result<Vector, OverBudget> {
        expand(self.compute(rows, input, budget)?, rows, budget)
    }

    fn compute(&self, rows: usize, input: &dyn Fn(usize) -> Vector, budget: &Budget) -> Result<Vector, OverBudget> {
        let (kernel, strictness, arguments) = match &self.node {
            Node::Input(index) => return Ok(without_non_finite(input(*index))),
            Node::Constant(vector) | Node::TextLiteral(vector) => return Ok(vector.clone()),
            Node::Call { kernel, strictness, arguments } => (&**kernel, *strictness, arguments),
        };
        let vectors = arguments.iter().map(|argument| argument.compute(rows, input, budget));
        let mut vectors = vectors.collect::<Result<Vec<_>, _>>()?;
        if vectors.iter().all(|vector| vector.is_constant) {
            vectors[0] = expand(vectors[0].clone(), rows, budget)?;
        }
        let arguments = Arguments { vectors: &vectors, rows, budget };
        Ok(match strictness {
            Strictness::Lazy => kernel(&arguments)?,
            Strictness::Strict if let Some(result) = through_dictionary(kernel, &arguments)? => {
                result.inheriting_failures(&vectors)
            }
            Strictness::Strict | Strictness::TakesNulls => kernel(&arguments)?.inheriting_failures(&vectors),
        })
    }
}

/// Gives a constant a row for each row of the batch.
fn expand(vector: Vector, rows: usize, budget: &Budget) -> Result<Vector, OverBudget> {
    if !vector.is_constant {
        return Ok(vector);
    }
    budget.spend(vector.column.blob_bytes().saturating_mul(rows))?;
    Ok(vector.column.gather(&vec![0; rows]).into())
}

/// A plugin may write NaN or infinity. Sinks write those as null, so expressions read them as null too.
fn without_non_finite(vector: Vector) -> Vector {
    match &*vector.column {
        Column::Floats(floats) if !floats.values().iter().all(|float| float.is_finite()) => {
            let rows = (0..floats.len()).filter(|row| !floats.value(*row).is_finite());
            Vector { column: vector.column.with_nulls_at(rows).into(), ..vector }
        }
        _ => vector,
    }
}

/// Calls a strict kernel once for each value of a dictionary, if its other arguments are constant.
fn through_dictionary(kernel: &Kernel, arguments: &Arguments<'_>) -> Result<Option<Vector>, OverBudget> {
    let mut varying = arguments.vectors.iter().enumerate().filter(|(_, vector)| !vector.is_constant);
    let (Some((position, vector)), None) = (varying.next(), varying.next()) else { return Ok(None) };
    let Column::Dictionary(dictionary) = &*vector.column else { return Ok(None) };
    let values = dictionary.distinct_values();
    let rows = values.len();
    if rows >= arguments.rows {
        return Ok(None);
    }
    let mut vectors = arguments.vectors.to_vec();
    vectors[position] = values.into();
    let results = kernel(&Arguments { vectors: &vectors, rows, ..*arguments })?;
    if !results.failures.is_empty() {
        return Ok(None);
    }
    let codes = dictionary.codes().values();
    if results.column.blob_bytes() > 0 {
        arguments.budget.spend(codes.iter().map(|code| results.column.row_bytes(*code as usize)).sum())?;
    }
    let column = results.column.gather(codes);
    Ok(Some(match vector.column.nulls() {
        Some(nulls) => column.with_nulls_at((!nulls.inner()).set_indices()).into(),
        None => column.into(),
    }))
}

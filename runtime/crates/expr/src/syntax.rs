//! An expression without types.
//!
//! Its `Display` text is the same however it was spaced and capitalized. The state of an aggregate is tied to that text,
//! so it must not change between releases.

use std::fmt;
use std::ops::Range;

#[derive(Clone, Debug)]
pub struct Syntax {
    pub kind: SyntaxKind,
    /// The bytes of the text that an error about this part points at.
    pub span: Range<usize>,
}

#[derive(Clone, Debug)]
pub enum SyntaxKind {
    Column(String),
    Literal(Literal),
    Call(FunctionCall),
    /// `target` is the type's name in lower case, such as `decimal(10,2)`.
    Cast {
        operand: Box<Syntax>,
        target: String,
        is_try: bool,
    },
}

#[derive(Clone, Debug)]
pub enum Literal {
    Null,
    Boolean(bool),
    /// As it was written.
    Number(String),
    Text(String),
}

/// A call of a function, an operator such as `+`, or a keyword such as `case`.
#[derive(Clone, Debug)]
pub struct FunctionCall {
    /// In lower case.
    pub name: String,
    /// The `*` of `count(*)` is left out.
    pub arguments: Vec<Syntax>,
    pub is_distinct: bool,
    pub filter: Option<Box<Syntax>>,
}

impl Syntax {
    /// A call that spans its arguments.
    pub(crate) fn call(name: &str, arguments: Vec<Self>) -> Self {
        let start = arguments.iter().map(|argument| argument.span.start).min().unwrap_or(0);
        let end = arguments.iter().map(|argument| argument.span.end).max().unwrap_or(0);
        let call = FunctionCall { name: name.into(), arguments, is_distinct: false, filter: None };
        Self { kind: SyntaxKind::Call(call), span: start..end }
    }

    pub(crate) fn cast(self, target: &str, is_try: bool) -> Self {
        Self { span: self.span.clone(), kind: SyntaxKind::Cast { operand: self.into(), target: target.into(), is_try } }
    }

    pub(crate) fn negated_if(self, is_negated: bool) -> Self {
        if is_negated { Self::call("not", vec![self]) } else { self }
    }
}

impl fmt::Display for Syntax {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            SyntaxKind::Column(name) => write!(f, "{name:?}"),
            SyntaxKind::Literal(Literal::Null) => f.write_str("null"),
            SyntaxKind::Literal(Literal::Boolean(boolean)) => write!(f, "{boolean}"),
            SyntaxKind::Literal(Literal::Number(number)) => f.write_str(number),
            SyntaxKind::Literal(Literal::Text(text)) => write!(f, "'{}'", text.replace('\'', "''")),
            SyntaxKind::Cast { operand, target, is_try: false } => write!(f, "cast({operand} as {target})"),
            SyntaxKind::Cast { operand, target, is_try: true } => write!(f, "try_cast({operand} as {target})"),
            SyntaxKind::Call(FunctionCall { name, arguments, .. }) => match &arguments[..] {
                [left, right] if !name.starts_with(char::is_alphabetic) || ["and", "or"].contains(&name.as_str()) => {
                    write!(f, "({left} {name} {right})")
                }
                _ => write!(f, "{name}({})", Vec::from_iter(arguments.iter().map(Self::to_string)).join(", ")),
            },
        }
    }
}

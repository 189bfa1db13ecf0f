//! A mistake in an expression, and where in its text it is.

use std::ops::Range;

use streamhost_common::text::printable;

/// How many characters are shown on each side of a mistake.
const CONTEXT_CHARS: usize = 60;

#[derive(Clone, Debug, PartialEq)]
pub struct ExprError {
    pub message: String,
    /// In bytes of the expression's text.
    pub span: Range<usize>,
}

impl ExprError {
    pub fn new(span: &Range<usize>, message: impl Into<String>) -> Self {
        Self { message: message.into(), span: span.clone() }
    }

    /// The line of the expression that has the mistake, and a line with carets under it.
    pub fn underline(&self, text: &str) -> String {
        let (before, rest) = text.split_at(text.floor_char_boundary(self.span.start));
        let before = before.rsplit('\n').next().unwrap_or_default();
        let rest = rest.split('\n').next().unwrap_or_default();
        let (marked, after) = rest.split_at(rest.floor_char_boundary(self.span.len()));
        let shown = |part: &str, skipped: usize| {
            printable(&String::from_iter(part.chars().skip(skipped).take(CONTEXT_CHARS))).into_owned()
        };
        let is_marked_whole = marked.chars().count() <= CONTEXT_CHARS;
        let before = shown(before, before.chars().count().saturating_sub(CONTEXT_CHARS));
        let marked = shown(marked, 0);
        let after = if is_marked_whole { shown(after, 0) } else { String::new() };
        let indent = " ".repeat(before.chars().count());
        let carets = "^".repeat(marked.chars().count().max(1));
        format!("    {before}{marked}{after}\n    {indent}{carets}")
    }
}

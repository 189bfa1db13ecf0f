//! Parses an expression's text, within limits on its size and depth.

use std::ops::Range;

use sqlparser::ast::Expr;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, Tokenizer};
use streamhost_common::text::{count, excerpt, size};
use streamhost_data::sort_key::Direction;

use crate::dialect::ExpressionDialect;
use crate::lower::Lowering;
use crate::{ExprError, Syntax};

const MAX_BYTES: usize = 64 << 10;
const MAX_TOKENS: usize = 5_000;
/// The parser's stack frames are large, so this is far below the limit on the depth of the tree.
const MAX_NESTING: usize = 32;

/// An expression's text, which turns the parser's lines and columns into byte offsets.
pub struct SourceText<'a> {
    pub text: &'a str,
    /// For each line, the offset of each of its characters and of its end.
    offsets: Vec<Vec<usize>>,
}

impl<'a> SourceText<'a> {
    fn new(text: &'a str) -> Result<Self, ExprError> {
        if text.len() > MAX_BYTES {
            let message = format!("the expression is longer than the limit of {}", size(MAX_BYTES as u64));
            return Err(ExprError::new(&(0..1), message));
        }
        let mut offsets = vec![Vec::new()];
        for (offset, character) in text.char_indices() {
            offsets.last_mut().into_iter().for_each(|line| line.push(offset));
            if character == '\n' {
                offsets.push(Vec::new());
            }
        }
        Ok(Self { text, offsets })
    }

    fn offset(&self, location: Location) -> Option<usize> {
        let line = self.offsets.get((location.line as usize).checked_sub(1)?)?;
        line.get((location.column as usize).checked_sub(1)?).copied()
    }

    pub fn range(&self, span: Span) -> Range<usize> {
        let end = self.offset(span.end).unwrap_or(self.text.len());
        self.offset(span.start).unwrap_or(end).min(end)..end
    }

    pub fn whole(&self) -> Range<usize> {
        0..self.text.len()
    }
}

pub fn parse(text: &str) -> Result<Syntax, ExprError> {
    let source = SourceText::new(text)?;
    let expression = parse_whole(&source, Parser::parse_expr)?;
    Lowering::new(&source).lower(&expression)
}

/// One term of an order, such as `price desc`.
pub struct SortTerm {
    pub syntax: Syntax,
    pub direction: Direction,
}

/// Parses what follows `order by`.
pub fn parse_order(text: &str) -> Result<Vec<SortTerm>, ExprError> {
    let source = SourceText::new(text)?;
    let terms = parse_whole(&source, |parser| parser.parse_comma_separated(parse_sort_term))?;
    let lower =
        |(expression, direction)| Ok(SortTerm { syntax: Lowering::new(&source).lower(&expression)?, direction });
    terms.into_iter().map(lower).collect()
}

fn parse_sort_term(parser: &mut Parser<'_>) -> Result<(Expr, Direction), ParserError> {
    let expression = parser.parse_expr()?;
    let descending = parser.parse_one_of_keywords(&[Keyword::ASC, Keyword::DESC]) == Some(Keyword::DESC);
    let nulls_first = parser.parse_keyword(Keyword::NULLS)
        && parser.expect_one_of_keywords(&[Keyword::FIRST, Keyword::LAST])? == Keyword::FIRST;
    Ok((expression, Direction { descending, nulls_first }))
}

/// Runs `parse`, which must take all of the text.
fn parse_whole<T>(
    source: &SourceText<'_>,
    parse: impl FnOnce(&mut Parser<'static>) -> Result<T, ParserError>,
) -> Result<T, ExprError> {
    let tokens = tokenize(source)?;
    let parser = Parser::new(&ExpressionDialect).with_recursion_limit(MAX_NESTING + 1);
    let mut parser = parser.with_tokens_with_locations(tokens.clone());
    let parsed = parse(&mut parser).map_err(|error| explain(error, &tokens, source))?;
    let next = parser.peek_token();
    if next.token != Token::EOF {
        let found = excerpt(next.token.to_string().as_bytes());
        let message =
            format!("expected an operator or the end, found `{found}`; a name with spaces goes in double quotes");
        return Err(ExprError::new(&source.range(next.span), message));
    }
    Ok(parsed)
}

fn tokenize(source: &SourceText<'_>) -> Result<Vec<TokenWithSpan>, ExprError> {
    let all = Tokenizer::new(&ExpressionDialect, source.text).tokenize_with_location().map_err(|error| {
        let start = source.offset(error.location).unwrap_or(source.text.len());
        ExprError::new(&(start..source.text.len()), error.message.to_lowercase())
    })?;
    let mut tokens: Vec<TokenWithSpan> = Vec::new();
    for token in all {
        let error = |message: String| Err(ExprError::new(&source.range(token.span), message));
        let is_full = tokens.len() == MAX_TOKENS;
        match (&token.token, tokens.last_mut()) {
            (Token::Whitespace(_), _) => {}
            (Token::Word(word), _) if word.keyword == Keyword::SELECT => {
                return error("expected one expression, found a query".into());
            }
            // `**` means the same as `^`.
            (Token::Mul, Some(last)) if last.token == Token::Mul => last.token = Token::Caret,
            _ if is_full => {
                return error(format!("the expression has more than the limit of {} tokens", count(MAX_TOKENS as u64)));
            }
            _ => tokens.push(token),
        }
    }
    Ok(tokens)
}

/// Rewords the parser's error, which ends with the location of the token at fault.
fn explain(error: ParserError, tokens: &[TokenWithSpan], source: &SourceText<'_>) -> ExprError {
    let (ParserError::ParserError(message) | ParserError::TokenizerError(message)) = error else {
        return ExprError::new(&source.whole(), format!("the expression is nested more than {MAX_NESTING} deep"));
    };
    let at_fault = tokens.iter().find_map(|token| Some((token, message.strip_suffix(&token.span.start.to_string())?)));
    let (span, message) = match at_fault {
        Some((token, message)) => (source.range(token.span), message),
        None => (source.text.len()..source.text.len(), message.as_str()),
    };
    let reworded = match message.strip_prefix("Expected: ").and_then(|rest| rest.split_once(", found: ")) {
        Some((expected, "EOF")) => format!("expected {expected}, found the end"),
        Some((expected, found)) => format!("expected {expected}, found `{}`", excerpt(found.as_bytes())),
        None => excerpt(message.as_bytes()),
    };
    ExprError::new(&span, reworded)
}

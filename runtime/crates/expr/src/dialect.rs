//! Teaches `sqlparser` the precedence that DuckDB gives to operators, which is PostgreSQL's.

use std::any::TypeId;

use sqlparser::ast::{Expr, UnaryOperator};
use sqlparser::dialect::{Dialect, DuckDbDialect, Precedence};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

const SIGN: u8 = 110;
/// The level of `||`, `->`, `~` and any other operator that has none of its own.
const OTHER_OPERATOR: u8 = 60;

#[derive(Debug)]
pub struct ExpressionDialect;

impl Dialect for ExpressionDialect {
    fn dialect(&self) -> TypeId {
        DuckDbDialect.dialect()
    }

    /// `@time`, `@partition` and `@offset` need no quotes.
    fn is_identifier_start(&self, character: char) -> bool {
        character == '@' || DuckDbDialect.is_identifier_start(character)
    }

    fn is_identifier_part(&self, character: char) -> bool {
        DuckDbDialect.is_identifier_part(character) || character.is_alphabetic()
    }

    fn supports_filter_during_aggregation(&self) -> bool {
        true
    }

    fn allow_extract_single_quotes(&self) -> bool {
        true
    }

    fn supports_comma_separated_trim(&self) -> bool {
        true
    }

    fn supports_numeric_literal_underscores(&self) -> bool {
        true
    }

    fn prec_value(&self, precedence: Precedence) -> u8 {
        match precedence {
            Precedence::Period => 130,
            Precedence::DoubleColon => 120,
            Precedence::AtTz => 100,
            Precedence::Caret => 90,
            Precedence::MulDivModOp => 80,
            Precedence::PlusMinus => 70,
            Precedence::Xor | Precedence::Ampersand | Precedence::Pipe | Precedence::Colon | Precedence::PgOther => {
                OTHER_OPERATOR
            }
            Precedence::Between | Precedence::Like => 50,
            Precedence::Eq => 40,
            Precedence::Is => 30,
            Precedence::UnaryNot => 20,
            Precedence::And => 10,
            Precedence::Or => 5,
        }
    }

    fn get_next_precedence(&self, parser: &Parser<'_>) -> Option<Result<u8, ParserError>> {
        match parser.peek_token_ref().token {
            Token::StringConcat | Token::Tilde | Token::ExclamationMarkTilde => Some(Ok(OTHER_OPERATOR)),
            _ => None,
        }
    }

    /// A sign binds tighter than a power, so `-2 ^ 2` is 4.
    fn parse_prefix(&self, parser: &mut Parser<'_>) -> Option<Result<Expr, ParserError>> {
        let op = match parser.peek_token_ref().token {
            Token::Minus => UnaryOperator::Minus,
            Token::Plus => UnaryOperator::Plus,
            _ => return None,
        };
        parser.advance_token();
        Some(parser.parse_subexpr(SIGN).map(|operand| Expr::UnaryOp { op, expr: operand.into() }))
    }
}

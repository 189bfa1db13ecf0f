//! What a format's reader finds in a record for one field, before it is converted to the field's type.

use std::ops::Range;

/// One field of one record.
#[derive(Clone, Copy)]
pub enum Cell {
    Missing,
    Null,
    /// Text that lies in the chunk's data.
    InPlace(Token),
    /// Text that lies in the decoder's scratch buffer, because the record was transcoded or translated to JSON.
    Rewritten(Token),
    Boolean(bool),
    Integer(i64),
    /// A finite number.
    Float(f64),
    /// Microseconds since 1970, within the years 1 to 9999.
    Instant(i64),
}

/// A value that is written as text, which is known to be UTF-8.
#[derive(Clone, Copy)]
pub struct Token {
    pub kind: TokenKind,
    start: u32,
    end: u32,
}

/// How a token is written. The range of a quoted token leaves the quotes out.
#[derive(Clone, Copy, PartialEq)]
pub enum TokenKind {
    /// A CSV cell with no quotes. It is null if it is blank.
    BareCsv,
    /// A JSON string with no escapes, or a string of a binary format.
    String,
    JsonNumber,
    JsonBoolean,
    QuotedCsv,
    EscapedJsonString,
    /// An array or an object.
    JsonContainer,
}

impl Token {
    #[inline(always)]
    pub fn new(kind: TokenKind, range: Range<usize>) -> Self {
        Self { kind, start: range.start as u32, end: range.end as u32 }
    }

    #[inline(always)]
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    /// The range of a JSON token, with the quotes of a string.
    pub fn json_range(self) -> Range<usize> {
        let quotes = usize::from(matches!(self.kind, TokenKind::String | TokenKind::EscapedJsonString));
        self.start as usize - quotes..self.end as usize + quotes
    }
}

impl Cell {
    pub const EMPTY_STRING: Self = Self::InPlace(Token { kind: TokenKind::String, start: 0, end: 0 });

    /// The same cell, for a reader that was given the scratch buffer in place of the chunk's data.
    pub fn in_scratch(self) -> Self {
        if let Self::InPlace(token) = self { Self::Rewritten(token) } else { self }
    }

    /// The same cell, once the scratch buffer's contents have been moved this many bytes on.
    pub fn moved_in_scratch(self, bytes: usize) -> Self {
        let Self::Rewritten(token) = self else { return self };
        Self::Rewritten(Token::new(token.kind, token.range().start + bytes..token.range().end + bytes))
    }

    #[inline(always)]
    pub fn of_float(number: f64) -> Self {
        if number.is_finite() { Self::Float(number) } else { Self::Null }
    }

    /// Returns `None` for a time outside the years 1 to 9999.
    #[inline(always)]
    pub fn of_instant(micros: i64) -> Option<Self> {
        streamhost_data::time::Timestamp::from_micros(micros).is_writable().then_some(Self::Instant(micros))
    }
}

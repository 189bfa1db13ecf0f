//! JSON's grammar. Each function takes the index at which a token or value starts, and returns the index after it.
//!
//! Python and JavaScript write two things that the standard does not allow, and both are accepted: `NaN` and `Infinity`
//! are null, and half a surrogate pair is U+FFFD.
//!
//! Only a string may have bytes that are not ASCII, so checking the strings shows that the whole value is UTF-8.

use std::ops::Range;

use streamhost_common::text::excerpt;

use super::strings::string;
use crate::decode::number::float;

/// An array or object at this depth is refused. That also bounds the recursion.
const NESTING_LIMIT: usize = 128;

#[derive(Clone, Copy, PartialEq)]
pub enum ValueKind {
    String,
    EscapedString,
    Number,
    Boolean,
    Null,
    /// An array or an object.
    Container,
}

/// What the grammar expected at the index `at`, and did not find.
pub struct SyntaxError {
    pub at: usize,
    pub expected: Expected,
}

#[derive(Clone, Copy)]
pub enum Expected {
    Value,
    Name,
    Colon,
    MoreMembers,
    MoreItems,
    Digit,
    FiniteNumber,
    Quote,
    Escape,
    LessNesting,
    Utf8,
    End,
}

impl SyntaxError {
    pub fn describe(&self, bytes: &[u8]) -> String {
        let expected = match self.expected {
            Expected::Value => "a value",
            Expected::Name => "a name in double quotes",
            Expected::Colon => "`:`",
            Expected::MoreMembers => "`,` or `}`",
            Expected::MoreItems => "`,` or `]`",
            Expected::Digit => "a digit",
            Expected::FiniteNumber => "a finite number",
            Expected::Quote => "a closing quote",
            Expected::Escape => "a valid escape",
            Expected::LessNesting => &format!("fewer than {NESTING_LIMIT} levels of nesting"),
            Expected::Utf8 => "UTF-8",
            Expected::End => "nothing more",
        };
        let (before, rest) = bytes.split_at(self.at.min(bytes.len()));
        let found = match rest {
            [] => "the end".into(),
            [byte, ..] if matches!(self.expected, Expected::Utf8) => format!("the byte {byte:#04x}"),
            _ => format!("`{}`", excerpt(&rest[..rest.len().min(20)])),
        };
        // The preceding bytes are shown because they hold the name of a bad value.
        let after = match before {
            [] => String::new(),
            _ => format!(", after `{}`", excerpt(&before[before.len().saturating_sub(40)..])),
        };
        format!("invalid JSON: expected {expected}, found {found} at byte {}{after}", self.at + 1)
    }
}

#[inline]
pub fn skip_whitespace(bytes: &[u8], mut at: usize) -> usize {
    while let Some(b' ' | b'\n' | b'\r' | b'\t') = bytes.get(at) {
        at += 1;
    }
    at
}

/// Checks one value of any kind. `depth` is the number of arrays and objects around it.
#[inline(always)]
pub fn value(bytes: &[u8], at: usize, depth: usize) -> Result<(usize, ValueKind), SyntaxError> {
    match bytes.get(at) {
        Some(b'"') => string(bytes, at),
        Some(b'0'..=b'9') => Ok((number(bytes, at)?, ValueKind::Number)),
        _ => other_value(bytes, at, depth),
    }
}

/// Checks a negative number, a literal, an object or an array.
fn other_value(bytes: &[u8], at: usize, depth: usize) -> Result<(usize, ValueKind), SyntaxError> {
    match bytes.get(at..).unwrap_or_default() {
        [b'n', b'u', b'l', b'l', ..] => Ok((at + 4, ValueKind::Null)),
        [b't', b'r', b'u', b'e', ..] => Ok((at + 4, ValueKind::Boolean)),
        [b'f', b'a', b'l', b's', b'e', ..] => Ok((at + 5, ValueKind::Boolean)),
        [b'{', ..] => Ok((object(bytes, at, enter_container(at, depth)?)?, ValueKind::Container)),
        [b'[', ..] => Ok((array(bytes, at, enter_container(at, depth)?)?, ValueKind::Container)),
        rest if let Some(length) = non_finite(rest) => Ok((at + length, ValueKind::Null)),
        [b'-', ..] => Ok((number(bytes, at)?, ValueKind::Number)),
        _ => Err(SyntaxError { at, expected: Expected::Value }),
    }
}

/// The length of the `NaN` or infinity that the bytes start with, if they do.
#[inline]
pub fn non_finite(bytes: &[u8]) -> Option<usize> {
    ["NaN", "Infinity", "-Infinity"].into_iter().find(|word| bytes.starts_with(word.as_bytes())).map(str::len)
}

/// Returns the depth inside the array or object that opens at `at`, unless that is too deep.
#[inline]
pub fn enter_container(at: usize, depth: usize) -> Result<usize, SyntaxError> {
    if depth + 1 < NESTING_LIMIT { Ok(depth + 1) } else { Err(SyntaxError { at, expected: Expected::LessNesting }) }
}

/// What follows an object's opening brace, or one of its values.
pub enum ObjectItem {
    Member {
        /// The name, including its quotes.
        name: Range<usize>,
        name_kind: ValueKind,
        value_start: usize,
    },
    Closed {
        end: usize,
    },
}

#[inline]
pub fn next_member(bytes: &[u8], at: usize, is_first: bool) -> Result<ObjectItem, SyntaxError> {
    let at = skip_whitespace(bytes, at);
    let start = match bytes.get(at) {
        Some(b'}') => return Ok(ObjectItem::Closed { end: at + 1 }),
        _ if is_first => at,
        Some(b',') => skip_whitespace(bytes, at + 1),
        _ => return Err(SyntaxError { at, expected: Expected::MoreMembers }),
    };
    if bytes.get(start) != Some(&b'"') {
        return Err(SyntaxError { at: start, expected: Expected::Name });
    }
    let (end, name_kind) = string(bytes, start)?;
    let colon = skip_whitespace(bytes, end);
    if bytes.get(colon) != Some(&b':') {
        return Err(SyntaxError { at: colon, expected: Expected::Colon });
    }
    Ok(ObjectItem::Member { name: start..end, name_kind, value_start: skip_whitespace(bytes, colon + 1) })
}

fn object(bytes: &[u8], open: usize, depth: usize) -> Result<usize, SyntaxError> {
    let mut at = open + 1;
    loop {
        let is_first = at == open + 1;
        match next_member(bytes, at, is_first)? {
            ObjectItem::Member { value_start, .. } => at = value(bytes, value_start, depth)?.0,
            ObjectItem::Closed { end } => return Ok(end),
        }
    }
}

fn array(bytes: &[u8], open: usize, depth: usize) -> Result<usize, SyntaxError> {
    each_item(bytes, open, |start| Ok(value(bytes, start, depth)?.0))
}

/// Checks an array. `check_item` is given the start of each item, and returns its end.
#[inline]
pub fn each_item(
    bytes: &[u8],
    open: usize,
    mut check_item: impl FnMut(usize) -> Result<usize, SyntaxError>,
) -> Result<usize, SyntaxError> {
    let mut at = skip_whitespace(bytes, open + 1);
    if bytes.get(at) == Some(&b']') {
        return Ok(at + 1);
    }
    loop {
        at = skip_whitespace(bytes, check_item(at)?);
        match bytes.get(at) {
            Some(b',') => at = skip_whitespace(bytes, at + 1),
            Some(b']') => return Ok(at + 1),
            _ => return Err(SyntaxError { at, expected: Expected::MoreItems }),
        }
    }
}

/// The length of the number that the bytes start with, if it has only digits, and fewer than eight. No branch depends on
/// the length, which the processor could not predict.
#[inline(always)]
pub fn short_whole_number(bytes: &[u8]) -> Option<usize> {
    let text = bytes.first_chunk::<8>()?;
    let length = leading_digits(text);
    let has_leading_zero = (text[0] == b'0') & (length > 1);
    (length > 0 && !continues_number(*text.get(length)?) && !has_leading_zero).then_some(length)
}

/// Like [`short_whole_number`], for 8 to 15 digits, such as a time in milliseconds.
#[inline(always)]
pub fn long_whole_number(bytes: &[u8]) -> Option<usize> {
    let (head, rest) = bytes.split_first_chunk::<8>()?;
    let tail = rest.first_chunk::<8>().filter(|_| leading_digits(head) == 8 && head[0] != b'0')?;
    let length = leading_digits(tail);
    (!continues_number(*tail.get(length)?)).then_some(8 + length)
}

#[inline(always)]
fn leading_digits(text: &[u8; 8]) -> usize {
    const ZEROS: u64 = u64::from_le_bytes([b'0'; 8]);
    const HIGH_NIBBLES: u64 = u64::from_le_bytes([0xf0; 8]);
    const SIXES: u64 = u64::from_le_bytes([6; 8]);

    let digits = u64::from_le_bytes(*text) ^ ZEROS;
    // A carry can start only at a byte that is no digit, and so cannot hide the first of those.
    (((digits | digits.wrapping_add(SIXES)) & HIGH_NIBBLES).trailing_zeros() / 8) as usize
}

#[inline(always)]
fn continues_number(byte: u8) -> bool {
    matches!(byte, b'.' | b'e' | b'E')
}

#[inline(always)]
fn number(bytes: &[u8], start: usize) -> Result<usize, SyntaxError> {
    let mut at = start + usize::from(bytes.get(start) == Some(&b'-'));
    at = if bytes.get(at) == Some(&b'0') { at + 1 } else { digits(bytes, at)? };
    if bytes.get(at) == Some(&b'.') {
        at = digits(bytes, at + 1)?;
    }
    let mut may_overflow = at - start > f64::MAX_10_EXP as usize;
    if let Some(b'e' | b'E') = bytes.get(at) {
        let has_sign = matches!(bytes.get(at + 1), Some(b'+' | b'-'));
        at = digits(bytes, at + 1 + usize::from(has_sign))?;
        may_overflow = true;
    }
    if may_overflow && float(&bytes[start..at]).is_err() {
        return Err(SyntaxError { at: start, expected: Expected::FiniteNumber });
    }
    Ok(at)
}

#[inline]
fn digits(bytes: &[u8], start: usize) -> Result<usize, SyntaxError> {
    let mut at = start;
    while bytes.get(at).is_some_and(u8::is_ascii_digit) {
        at += 1;
    }
    if at > start { Ok(at) } else { Err(SyntaxError { at, expected: Expected::Digit }) }
}

//! JSON strings: checking and unescaping them, and removing the whitespace outside them.

use super::syntax::{Expected, SyntaxError, ValueKind, non_finite, skip_whitespace};
use crate::decode::wide::{Baseline, Simd, WIDE};

/// Checks the string whose opening quote is at `open`, and returns the index after its closing quote.
#[inline(always)]
pub fn string(bytes: &[u8], open: usize) -> Result<(usize, ValueKind), SyntaxError> {
    let at = next_stop(bytes, open + 1);
    if bytes.get(at) == Some(&b'"') { Ok((at + 1, ValueKind::String)) } else { rest_of_string(bytes, at) }
}

/// The length, quotes included, of the string that the bytes start with, if it is short and ASCII, and has no escapes.
#[inline(always)]
pub fn short_plain_string(bytes: &[u8], simd: impl Simd) -> Option<usize> {
    let text = bytes.strip_prefix(b"\"")?.first_chunk::<{ WIDE + 1 }>()?;
    let length = simd.string_stops(text.first_chunk()?).trailing_zeros() as usize;
    (text[length] == b'"').then_some(length + 2)
}

/// Like [`short_plain_string`], for a string of any length.
#[inline(always)]
pub fn long_plain_string(bytes: &[u8], simd: impl Simd) -> Option<usize> {
    let text = bytes.strip_prefix(b"\"")?;
    let mut length = 0;
    for block in text.as_chunks().0 {
        let stops = simd.string_stops(block);
        length += stops.trailing_zeros() as usize;
        if stops != 0 {
            return (text[length] == b'"').then_some(length + 2);
        }
    }
    None
}

/// Checks a string from its first escape, or its first character that is not ASCII.
#[inline(never)]
fn rest_of_string(bytes: &[u8], start: usize) -> Result<(usize, ValueKind), SyntaxError> {
    let mut kind = ValueKind::String;
    let mut at = start;
    loop {
        match bytes.get(at) {
            Some(b'"') => break,
            Some(b'\\') => {
                let (_, length) = escape(&bytes[at..]).ok_or(SyntaxError { at, expected: Expected::Escape })?;
                kind = ValueKind::EscapedString;
                at = next_stop(bytes, at + length);
            }
            Some(0x80..) => {
                let run = bytes[at..].iter().take_while(|byte| !byte.is_ascii()).count();
                at = next_stop(bytes, at + run);
            }
            _ => return Err(SyntaxError { at, expected: Expected::Quote }),
        }
    }
    match simdutf8::compat::from_utf8(&bytes[start..at]) {
        Ok(_) => Ok((at + 1, kind)),
        Err(error) => Err(SyntaxError { at: start + error.valid_up_to(), expected: Expected::Utf8 }),
    }
}

/// The index of the next quote, backslash, control character or byte that is not ASCII, or else the end of the bytes.
#[inline(always)]
fn next_stop(bytes: &[u8], mut at: usize) -> usize {
    // One step covers most strings, so that the loop's exit is predictable.
    while let Some(text) = bytes.get(at..at + WIDE).and_then(<[u8]>::first_chunk) {
        let stops = Baseline.string_stops(text);
        if stops != 0 {
            return at + stops.trailing_zeros() as usize;
        }
        at += WIDE;
    }
    while bytes.get(at).is_some_and(|byte| !matches!(byte, b'"' | b'\\' | ..0x20 | 0x80..)) {
        at += 1;
    }
    at
}

/// Decodes the escape that the bytes start with, into its character and its length in bytes. Returns `None` for an
/// invalid escape. Half a surrogate pair is U+FFFD.
fn escape(bytes: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = bytes.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |unit, digit| Some(unit * 16 + char::from(*digit).to_digit(16)?))
    };
    let character = match *bytes.get(1)? {
        byte @ (b'"' | b'\\' | b'/') => byte.into(),
        b'b' => '\u{8}',
        b'f' => '\u{c}',
        b'n' => '\n',
        b'r' => '\r',
        b't' => '\t',
        _ => {
            let first = unit(0)?;
            return match (first, unit(6)) {
                (0xd800..0xdc00, Some(low @ 0xdc00..0xe000)) => {
                    Some((char::from_u32(0x1_0000 + ((first - 0xd800) << 10) + (low - 0xdc00))?, 12))
                }
                _ => Some((char::from_u32(first).unwrap_or(char::REPLACEMENT_CHARACTER), 6)),
            };
        }
    };
    Some((character, 2))
}

/// Unescapes a string that has already been checked. `quoted` includes the quotes, and the result does not.
pub fn unescape<'a>(quoted: &[u8], out: &'a mut Vec<u8>) -> &'a [u8] {
    out.clear();
    let mut at = 1;
    loop {
        let stop = memchr::memchr2(b'"', b'\\', &quoted[at..]).map_or(quoted.len(), |length| at + length);
        out.extend_from_slice(&quoted[at..stop]);
        let Some((character, length)) = escape(&quoted[stop..]) else { return out };
        out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        at = stop + length;
    }
}

/// Appends valid JSON without the whitespace between its tokens. `NaN`, the infinities and half a surrogate pair are
/// replaced, so that any parser takes the result. Everything else stays as it was written.
pub fn compact(valid: &[u8], out: &mut Vec<u8>) {
    let mut run_start = 0;
    let mut at = 0;
    let mut is_in_string = false;
    while let Some(byte) = valid.get(at) {
        let (length, replacement) = match byte {
            b'"' => {
                is_in_string = !is_in_string;
                (1, None)
            }
            b'\\' => match escape(&valid[at..]) {
                Some((char::REPLACEMENT_CHARACTER, length)) => (length, Some("\\ufffd")),
                found => (found.map_or(1, |(_, length)| length), None),
            },
            _ if is_in_string => (next_stop(valid, at + 1) - at, None),
            b' ' | b'\n' | b'\r' | b'\t' => (skip_whitespace(valid, at) - at, Some("")),
            b'N' | b'I' | b'-' if let Some(length) = non_finite(&valid[at..]) => (length, Some("null")),
            _ => (1, None),
        };
        if let Some(replacement) = replacement {
            out.extend_from_slice(&valid[run_start..at]);
            out.extend_from_slice(replacement.as_bytes());
            run_start = at + length;
        }
        at += length;
    }
    out.extend_from_slice(&valid[run_start..]);
}

//! Functions of text. Lengths and positions count characters, and the first is at 1.

use std::ops::Range;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use openssl::hash::{MessageDigest, hash};
use streamhost_common::text::hex;
use streamhost_data::Value;

use super::{Function, function};
use crate::ExprError;
use crate::call::{Bound, Call};
use crate::rows::{Outcome, Row};
use crate::types::{BYTES, INTEGER, TEXT};

pub const OPERATORS: &[Function] =
    &[function(&["||"], "two values", |call| all_as_text(call)?.by_row(TEXT, |row| join(row, 0..2, "")))];

pub const FUNCTIONS: &[Function] = &[
    function(&["concat"], "any values", |call| {
        all_as_text(call.with_arity(1..)?)?.taking_nulls().by_row(TEXT, |row| join(row, 0..row.arity(), ""))
    }),
    function(&["concat_ws"], "a separator and any values", |call| {
        all_as_text(call.with_arity(2..)?)?
            .taking_nulls()
            .by_row(TEXT, |row| (row.value(0) != Value::Null).then(|| join(row, 1..row.arity(), row.text(0))).into())
    }),
    function(&["length", "len"], "(text)", |call| {
        call.taking(&[TEXT])?.by_row(INTEGER, |row| length(row.text(0)).into())
    }),
    function(&["lower"], "(text)", |call| {
        call.taking(&[TEXT])?.by_row(TEXT, |row| match row.bytes(0) {
            text if text.is_ascii() => Outcome::Owned(text.to_ascii_lowercase()),
            _ => String::from_iter(row.text(0).chars().filter_map(|character| character.to_lowercase().next())).into(),
        })
    }),
    function(&["upper"], "(text)", |call| {
        call.taking(&[TEXT])?.by_row(TEXT, |row| match row.bytes(0) {
            text if text.is_ascii() => Outcome::Owned(text.to_ascii_uppercase()),
            _ => String::from_iter(row.text(0).chars().map(upper)).into(),
        })
    }),
    function(&["trim"], TRIM_USAGE, |call| trim(call, |text, is_trimmed| text.trim_matches(is_trimmed))),
    function(&["ltrim"], TRIM_USAGE, |call| trim(call, |text, is_trimmed| text.trim_start_matches(is_trimmed))),
    function(&["rtrim"], TRIM_USAGE, |call| trim(call, |text, is_trimmed| text.trim_end_matches(is_trimmed))),
    function(&["substr", "substring"], "(text, start) or (text, start, length)", |call| {
        call.taking_some(2, &[TEXT, INTEGER, INTEGER])?.by_row(TEXT, substring)
    }),
    function(&["left"], "(text, integer)", |call| {
        call.taking(&[TEXT, INTEGER])?.by_row(TEXT, |row| characters(row.text(0), 0..kept_length(row)).into())
    }),
    function(&["right"], "(text, integer)", |call| {
        call.taking(&[TEXT, INTEGER])?.by_row(TEXT, |row| {
            characters(row.text(0), length(row.text(0)).saturating_sub(kept_length(row))..i64::MAX).into()
        })
    }),
    function(&["lpad"], "(text, length, text)", |call| pad(call, |text, padding| padding + text)),
    function(&["rpad"], "(text, length, text)", |call| pad(call, |text, padding| text.to_owned() + &padding)),
    function(&["replace"], "(text, text, text)", |call| call.taking(&[TEXT, TEXT, TEXT])?.by_row(TEXT, replace)),
    function(&["reverse"], "(text)", |call| {
        call.taking(&[TEXT])?.by_row(TEXT, |row| String::from_iter(row.text(0).chars().rev()).into())
    }),
    function(&["repeat"], "(text, integer)", |call| {
        call.taking(&[TEXT, INTEGER])?.by_row(TEXT, |row| {
            let count = usize::try_from(row.integer(1)).unwrap_or(0);
            Outcome::bounded_text(row.text(0).len().saturating_mul(count), || row.text(0).repeat(count))
        })
    }),
    function(&["split_part"], "(text, separator, integer)", |call| {
        call.taking(&[TEXT, TEXT, INTEGER])?.by_row(TEXT, |row| Value::Blob(split_part(row).unwrap_or_default()).into())
    }),
    function(&["strpos", "instr"], "(text, text)", |call| {
        call.taking(&[TEXT, TEXT])?.by_row(INTEGER, |row| {
            row.text(0).find(row.text(1)).map_or(0, |start| length(&row.text(0)[..start]) + 1).into()
        })
    }),
    function(&["md5"], "(text)", |call| digest(call, MessageDigest::md5)),
    function(&["sha256"], "(text)", |call| digest(call, MessageDigest::sha256)),
    function(&["to_base64"], "(bytes)", |call| {
        call.taking(&[BYTES])?.by_row(TEXT, |row| BASE64_STANDARD.encode(row.bytes(0)).into())
    }),
    function(&["from_base64"], "(text)", |call| {
        call.taking(&[TEXT])?.by_row(BYTES, |row| {
            BASE64_STANDARD
                .decode(row.bytes(0))
                .map(Outcome::Owned)
                .map_err(|_| "the text is not base64".to_owned())
                .into()
        })
    }),
];

const TRIM_USAGE: &str = "(text) or (text, characters)";

fn all_as_text(mut call: Call<'_>) -> Result<Call<'_>, ExprError> {
    for position in 0..call.arguments.len() {
        call.replace(position, |argument, zone| argument.into_text(zone))?;
    }
    Ok(call)
}

/// Joins the arguments at these positions that are not null.
fn join<'a>(row: Row<'a>, positions: Range<usize>, separator: &str) -> Outcome<'a> {
    let present = positions.filter(|position| row.value(*position) != Value::Null);
    let parts: Vec<_> = present.map(|position| row.text(position)).collect();
    Outcome::bounded_text(parts.iter().map(|part| part.len() + separator.len()).sum(), || parts.join(separator))
}

fn length(text: &str) -> i64 {
    text.chars().count() as i64
}

/// A character whose capital is several characters stays as it is, so that the length never changes.
fn upper(character: char) -> char {
    let mut capital = character.to_uppercase();
    if capital.len() == 1 { capital.next().unwrap_or(character) } else { character }
}

/// The characters in a range that is counted from 0, and may reach beyond the text.
fn characters(text: &str, range: Range<i64>) -> &str {
    let offset =
        |text: &str, count: i64| text.char_indices().nth(count.max(0) as usize).map_or(text.len(), |(at, _)| at);
    let rest = &text[offset(text, range.start)..];
    &rest[..offset(rest, range.end.saturating_sub(range.start.max(0)))]
}

/// A negative start counts from the end, and a negative length takes the characters before the start.
fn substring(row: Row<'_>) -> Outcome<'_> {
    let text = row.text(0);
    let start = match row.integer(1) {
        from_end @ ..0 => length(text) + from_end,
        start => start - 1,
    };
    let end = if row.arity() == 3 { start.saturating_add(row.integer(2)) } else { i64::MAX };
    characters(text, start.min(end)..start.max(end)).into()
}

/// For `left` and `right`, where a negative count says how many characters to leave out.
fn kept_length(row: Row<'_>) -> i64 {
    match row.integer(1) {
        left_out @ ..0 => (length(row.text(0)) + left_out).max(0),
        kept => kept,
    }
}

fn trim(call: Call<'_>, apply: for<'t> fn(&'t str, &dyn Fn(char) -> bool) -> &'t str) -> Bound {
    // Unicode's spaces, which tabs and line breaks are not among.
    let is_space = |character: char| {
        character.is_whitespace() && !character.is_control() && !matches!(character, '\u{2028}' | '\u{2029}')
    };
    call.taking_some(1, &[TEXT, TEXT])?.by_row(TEXT, move |row| match row.arity() {
        1 => apply(row.text(0), &is_space).into(),
        _ => {
            let trimmed = row.text(1);
            apply(row.text(0), &|character| trimmed.contains(character)).into()
        }
    })
}

fn pad(call: Call<'_>, combine: fn(&str, String) -> String) -> Bound {
    call.taking(&[TEXT, INTEGER, TEXT])?.by_row(TEXT, move |row| {
        let text = characters(row.text(0), 0..row.integer(1));
        let missing = usize::try_from(row.integer(1).saturating_sub(length(text))).unwrap_or(0);
        if missing > 0 && row.text(2).is_empty() {
            return Outcome::Failed("there is no text to pad with".into());
        }
        Outcome::bounded_text(missing.saturating_add(text.len()), || {
            combine(text, row.text(2).chars().cycle().take(missing).collect())
        })
    })
}

fn replace(row: Row<'_>) -> Outcome<'_> {
    let [text, old, new] = [0, 1, 2].map(|position| row.text(position));
    if old.is_empty() {
        return text.into();
    }
    let growth = text.matches(old).count().saturating_mul(new.len().saturating_sub(old.len()));
    Outcome::bounded_text(growth.saturating_add(text.len()), || text.replace(old, new))
}

/// A negative number counts from the end. An empty separator splits between characters.
#[inline]
fn split_part(row: Row<'_>) -> Option<&[u8]> {
    // One byte of UTF-8 is a whole character.
    if let (&[separator], number @ 1..) = (row.bytes(1), row.integer(2)) {
        return row.bytes(0).split(|byte| *byte == separator).nth(number as usize - 1);
    }
    let [text, separator] = [0, 1].map(|position| row.text(position));
    let parts = || text.split(separator).filter(|part| !separator.is_empty() || !part.is_empty());
    let index = match row.integer(2) {
        from_end @ ..0 => parts().count() as i64 + from_end,
        number => number - 1,
    };
    parts().nth(index.try_into().ok()?).map(str::as_bytes)
}

fn digest(call: Call<'_>, algorithm: fn() -> MessageDigest) -> Bound {
    let call = if call.types() == [BYTES] { call } else { call.taking(&[TEXT])? };
    call.by_row(TEXT, move |row| {
        hash(algorithm(), row.bytes(0)).map(|digest| hex(&digest)).map_err(|error| error.to_string()).into()
    })
}

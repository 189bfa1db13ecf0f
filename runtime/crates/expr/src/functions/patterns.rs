//! Searching text: `like`, and regular expressions.

use arrow_array::{BooleanArray, Datum, LargeStringArray, Scalar};
use arrow_string::like;
use regex::{Captures, Regex, RegexBuilder};
use streamhost_data::{Column, Value};

use super::{Function, function};
use crate::call::{Bound, Call};
use crate::expression::Strictness;
use crate::rows::{Outcome, map_rows};
use crate::types::{BOOLEAN, INTEGER, TEXT};
use crate::{ExprError, Vector};

/// The most memory of one compiled regular expression.
const MAX_REGEX_BYTES: usize = 2 << 20;
const TWO_TEXTS: &str = "(text, text)";
const MATCH_USAGE: &str = "(text, pattern) or (text, pattern, options)";

pub const OPERATORS: &[Function] = &[
    function(&["like"], "text and a pattern", |call| like_pattern(call, like::like)),
    function(&["ilike"], "text and a pattern", |call| like_pattern(call, like::ilike)),
];

pub const FUNCTIONS: &[Function] = &[
    function(&["contains"], TWO_TEXTS, |call| search(call, like::contains, |text, part| text.contains(part))),
    function(&["starts_with"], TWO_TEXTS, |call| search(call, like::starts_with, |text, part| text.starts_with(part))),
    function(&["ends_with"], TWO_TEXTS, |call| search(call, like::ends_with, |text, part| text.ends_with(part))),
    function(&["regexp_matches"], MATCH_USAGE, |call| matches(call, Anchoring::Anywhere)),
    function(&["regexp_full_match"], MATCH_USAGE, |call| matches(call, Anchoring::WholeText)),
    function(&["regexp_extract"], "(text, pattern), and optionally a group and options", extract),
    function(&["regexp_replace"], "(text, pattern, replacement), and optionally options", replace),
];

type ArrowSearch<E> = fn(&dyn Datum, &dyn Datum) -> Result<BooleanArray, E>;

fn search<E: 'static>(call: Call<'_>, kernel: ArrowSearch<E>, holds: fn(&str, &str) -> bool) -> Bound {
    call.taking(&[TEXT, TEXT])?.with_shortcut(
        BOOLEAN,
        move |operands| kernel(&operands[0], &operands[1]).ok().map(Column::Booleans),
        move |row| holds(row.text(0), row.text(1)).into(),
    )
}

/// One part of a `like` pattern.
#[derive(Clone, Copy, PartialEq)]
enum LikePart {
    AnyText,
    AnyCharacter,
    Exactly(char),
}

fn like_parts(pattern: &str, escape: Option<char>) -> Result<Vec<LikePart>, String> {
    let mut characters = pattern.chars();
    let mut parts = Vec::new();
    while let Some(character) = characters.next() {
        parts.push(match character {
            _ if Some(character) == escape => {
                LikePart::Exactly(characters.next().ok_or("the pattern ends with its escape")?)
            }
            '%' => LikePart::AnyText,
            '_' => LikePart::AnyCharacter,
            _ => LikePart::Exactly(character),
        });
    }
    Ok(parts)
}

/// Arrow's patterns always have the backslash as their escape.
fn arrow_pattern(parts: &[LikePart]) -> String {
    let mut pattern = String::new();
    for part in parts {
        match *part {
            LikePart::AnyText => pattern.push('%'),
            LikePart::AnyCharacter => pattern.push('_'),
            LikePart::Exactly(special @ ('%' | '_' | '\\')) => pattern.extend(['\\', special]),
            LikePart::Exactly(character) => pattern.push(character),
        }
    }
    pattern
}

fn like_pattern<E: 'static>(call: Call<'_>, kernel: ArrowSearch<E>) -> Bound {
    let call = call.taking_some(2, &[TEXT, TEXT, TEXT])?;
    let escape = match call.arguments.get(2) {
        Some(escape) => {
            Some(call.constant_text(2, "one character")?.parse().map_err(|_| escape.error("expected one character"))?)
        }
        None => None,
    };
    let match_all = move |texts: &LargeStringArray, pattern: &str| {
        let pattern = Scalar::new(LargeStringArray::from(vec![arrow_pattern(&like_parts(pattern, escape)?)]));
        kernel(texts, &pattern).map_err(|_| "the pattern is too large".to_owned())
    };
    let shortcut = move |operands: &[Vector]| {
        let Value::Blob(pattern) = operands[1].is_constant.then(|| operands[1].value(0))? else { return None };
        let texts = LargeStringArray::try_from_binary(operands[0].column.blobs()?.clone()).ok()?;
        match_all(&texts, str::from_utf8(pattern).ok()?).ok().map(Column::Booleans)
    };
    call.with_shortcut(BOOLEAN, shortcut, move |row| {
        match_all(&LargeStringArray::from(vec![row.text(0)]), row.text(1)).map(|found| found.value(0)).into()
    })
}

#[derive(Clone, Copy, PartialEq)]
enum Anchoring {
    Anywhere,
    WholeText,
}

/// The letters of the options argument, if the call has one at this position.
fn options_of(call: &Call<'_>, position: usize) -> Result<String, ExprError> {
    let Some(argument) = call.arguments.get(position) else { return Ok(String::new()) };
    let options = call.constant_text(position, "the options")?;
    if options.chars().all(|option| "cisg".contains(option)) {
        Ok(options)
    } else {
        Err(argument
            .error("the options are `i` to ignore case, `s` for `.` to match a line break, and `g` to replace all"))
    }
}

/// Compiles the pattern, which is the second argument.
fn compile(call: &Call<'_>, options: &str, anchoring: Anchoring) -> Result<Regex, ExprError> {
    let pattern = call.constant_text(1, "a regular expression")?;
    let build = |pattern: &str| {
        let mut builder = RegexBuilder::new(pattern);
        builder.case_insensitive(options.contains('i')).dot_matches_new_line(options.contains('s'));
        builder.size_limit(MAX_REGEX_BYTES).build().map_err(|error| {
            // The last line of the error has the cause, and those before it repeat the pattern.
            let text = error.to_string();
            let cause = text.lines().last().unwrap_or_default().trim_start_matches("error: ");
            call.arguments[1].error(format!("this regular expression is wrong: {cause}"))
        })
    };
    let regex = build(&pattern)?;
    if anchoring == Anchoring::WholeText { build(&format!(r"\A(?:{pattern})\z")) } else { Ok(regex) }
}

fn matches(call: Call<'_>, anchoring: Anchoring) -> Bound {
    let call = call.taking_some(2, &[TEXT, TEXT, TEXT])?;
    let regex = compile(&call, &options_of(&call, 2)?, anchoring)?;
    call.by_row(BOOLEAN, move |row| regex.is_match(row.text(0)).into())
}

/// Gives the empty string where nothing matches.
fn extract(call: Call<'_>) -> Bound {
    let call = call.taking_some(2, &[TEXT, TEXT, INTEGER, TEXT])?;
    let regex = compile(&call, &options_of(&call, 3)?, Anchoring::Anywhere)?;
    let last_group = regex.captures_len() - 1;
    let group = match call.arguments.get(2).map(|group| (group, group.as_constant())) {
        None => 0,
        Some((_, Some(Value::Integer(group)))) if (0..=last_group as i64).contains(&group) => group as usize,
        Some((group, _)) => return Err(group.error(format!("expected the number of a group, from 0 to {last_group}"))),
    };
    call.by_column(TEXT, move |arguments| {
        let mut groups = regex.capture_locations();
        map_rows(arguments, Strictness::Strict, TEXT.physical(), |row| {
            let text = row.text(0);
            let found = regex.captures_read(&mut groups, text).and_then(|_| groups.get(group));
            found.map_or("", |(start, end)| &text[start..end]).into()
        })
    })
}

fn replace(call: Call<'_>) -> Bound {
    let call = call.taking_some(3, &[TEXT, TEXT, TEXT, TEXT])?;
    let options = options_of(&call, 3)?;
    let regex = compile(&call, &options, Anchoring::Anywhere)?;
    let limit = if options.contains('g') { usize::MAX } else { 1 };
    call.by_row(TEXT, move |row| {
        let text = row.text(0);
        let mut result = String::new();
        let mut copied = 0;
        for captures in regex.captures_iter(text).take(limit) {
            let whole = captures.get_match();
            result.push_str(&text[copied..whole.start()]);
            copied = whole.end();
            if expand(row.text(2), &captures, &mut result).is_none() {
                return Outcome::too_long();
            }
        }
        (result + &text[copied..]).into()
    })
}

/// Appends a replacement, in which `\1` stands for a group. Returns `None` once the result is too long.
fn expand(replacement: &str, captures: &Captures<'_>, result: &mut String) -> Option<()> {
    let mut characters = replacement.chars().peekable();
    while let Some(character) = characters.next() {
        let escaped = characters.next_if(|next| character == '\\' && (next.is_ascii_digit() || *next == '\\'));
        match escaped.and_then(|digit| digit.to_digit(10)) {
            Some(group) => result.push_str(captures.get(group as usize).map_or("", |found| found.as_str())),
            None => result.push(character),
        }
        if Outcome::is_too_long(result.as_bytes()) {
            return None;
        }
    }
    Some(())
}

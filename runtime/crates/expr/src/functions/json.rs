//! Functions of JSON. They also take text, which must then be valid JSON.

use streamhost_data::{Type, Value};
use streamhost_formats::json;

use super::{Function, function};
use crate::call::{Bound, Call};
use crate::rows::{Outcome, Row};
use crate::types::{BOOLEAN, INTEGER, INTERVAL, JSON, TEXT};
use crate::{Expr, ExprError};

const EXTRACT_USAGE: &str = "JSON, and a member's name, an index or a path such as '$.items[0].qty'";

pub const FUNCTIONS: &[Function] = &[
    function(&["json_extract"], EXTRACT_USAGE, |call| {
        let (call, path) = with_path(call.with_arity(2..=2)?)?;
        call.by_row(JSON, move |row| path.find(row).map(Value::Blob).into())
    }),
    function(&["json_extract_string"], EXTRACT_USAGE, |call| {
        let (call, path) = with_path(call.with_arity(2..=2)?)?;
        call.by_row(TEXT, move |row| match path.find(row) {
            None | Some(b"null") => Outcome::NULL,
            Some(quoted @ [b'"', ..]) => Outcome::Owned(json::unescape(quoted, &mut Vec::new()).into()),
            Some(other) => Value::Blob(other).into(),
        })
    }),
    function(&["json_array_length"], "(json) or (json, path)", |call| {
        let (call, path) = with_path(call.with_arity(1..=2)?)?;
        call.by_row(INTEGER, move |row| {
            path.find(row).map(|found| json::items(found).map_or(0, Iterator::count) as i64).into()
        })
    }),
    function(&["json_valid"], "(text)", |call| {
        call.taking(&[TEXT])?.by_row(BOOLEAN, |row| json::validate(row.bytes(0)).is_ok().into())
    }),
    function(&["to_json"], "(value)", |call| {
        let types = value_types(&call)?;
        call.with_arity(1..=1)?.by_row(JSON, move |row| {
            let mut text = Vec::new();
            streamhost_data::json::write(row.value(0), types[0], &mut text);
            Outcome::Owned(text)
        })
    }),
    function(&["json_object"], "names and values, in turn", object),
];

enum Step {
    Member(String),
    /// A negative index counts from the end.
    Item(i64),
}

/// Where a call looks inside its first argument.
enum Path {
    Constant(Vec<Step>),
    /// The second argument is a member's name or an index, which differs between rows.
    InArgument,
}

impl Step {
    fn take<'a>(&self, json: &'a [u8]) -> Option<&'a [u8]> {
        match *self {
            Self::Member(ref name) => json::member(json, name),
            Self::Item(from_end @ ..0) => {
                Self::Item((json::items(json)?.count() as i64).checked_add(from_end).filter(|index| *index >= 0)?)
                    .take(json)
            }
            Self::Item(index) => json::items(json)?.nth(index as usize),
        }
    }
}

impl Path {
    fn find<'a>(&self, row: Row<'a>) -> Option<&'a [u8]> {
        match self {
            Self::Constant(steps) => steps.iter().try_fold(row.bytes(0), |json, step| step.take(json)),
            Self::InArgument if let Value::Integer(index) = row.value(1) => Step::Item(index).take(row.bytes(0)),
            Self::InArgument => json::member(row.bytes(0), row.text(1)),
        }
    }
}

fn with_path(mut call: Call<'_>) -> Result<(Call<'_>, Path), ExprError> {
    call.convert(0, JSON)?;
    if call.arguments.get(1).is_some_and(|path| path.ty != INTEGER) {
        call.convert(1, TEXT)?;
    }
    let path =
        match call.arguments.get(1).map(Expr::as_constant) {
            None => Path::Constant(Vec::new()),
            Some(Some(Value::Blob([b'$', steps @ ..]))) => {
                let steps = str::from_utf8(steps).ok().and_then(parse_path);
                Path::Constant(steps.ok_or_else(|| {
                    call.arguments[1].error("expected a path such as '$.items[0].qty', with no wildcard")
                })?)
            }
            Some(_) => Path::InArgument,
        };
    Ok((call, path))
}

/// Parses what follows the `$` of a path: any of `.name`, `."any name"`, `[0]`, `[-1]` and `[#-1]`.
fn parse_path(mut rest: &str) -> Option<Vec<Step>> {
    let mut steps = Vec::new();
    while !rest.is_empty() {
        let (step, after) = if let Some(inside) = rest.strip_prefix('[') {
            let (index, after) = inside.split_once(']')?;
            (Step::Item(index.trim_start_matches('#').parse().ok()?), after)
        } else if let Some(quoted) = rest.strip_prefix(".\"") {
            let (name, after) = quoted.split_once('"')?;
            (Step::Member(name.into()), after)
        } else {
            let member = rest.strip_prefix('.')?;
            let (name, after) = member.split_at(member.find(['.', '[']).unwrap_or(member.len()));
            (Step::Member(Some(name).filter(|name| !name.is_empty() && !name.starts_with('*'))?.into()), after)
        };
        steps.push(step);
        rest = after;
    }
    Some(steps)
}

fn value_types(call: &Call<'_>) -> Result<Vec<Type>, ExprError> {
    match call.arguments.iter().find(|argument| argument.ty == INTERVAL) {
        Some(interval) => Err(interval.error("JSON cannot hold an interval; `epoch(...)` gives its seconds")),
        None => Ok(call.types().iter().map(|ty| ty.physical()).collect()),
    }
}

fn object(call: Call<'_>) -> Bound {
    let mut call = call.with_arity(2..)?;
    if call.arguments.len() % 2 == 1 {
        return Err(call.mismatch());
    }
    for name in (0..call.arguments.len()).step_by(2) {
        call.convert(name, TEXT)?;
    }
    let types = value_types(&call)?;
    call.taking_nulls().by_row(JSON, move |row| {
        let mut text = Vec::new();
        for (position, ty) in types.iter().enumerate() {
            let is_name = position % 2 == 0;
            if is_name && row.value(position) == Value::Null {
                return Outcome::Failed("the name of a member is null".into());
            }
            text.push(match position {
                0 => b'{',
                _ if is_name => b',',
                _ => b':',
            });
            streamhost_data::json::write(row.value(position), *ty, &mut text);
            if Outcome::is_too_long(&text) {
                return Outcome::too_long();
            }
        }
        text.push(b'}');
        Outcome::Owned(text)
    })
}

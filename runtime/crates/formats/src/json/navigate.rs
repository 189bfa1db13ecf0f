//! Finds the parts of a JSON value, for `explode` and for SQL's JSON functions. The value must be valid.

use super::strings::unescape;
use super::syntax::{self, ObjectItem, ValueKind, skip_whitespace};

/// The items of an array, or `None` if the value is something else.
pub fn items(json: &[u8]) -> Option<impl Iterator<Item = &[u8]>> {
    let mut at = skip_whitespace(json, 0);
    (json.get(at) == Some(&b'[')).then(|| {
        // `at` is on the bracket or the comma before the next item.
        std::iter::from_fn(move || {
            let start = skip_whitespace(json, at + 1);
            let (end, _) = syntax::value(json, start, 0).ok()?;
            at = skip_whitespace(json, end);
            Some(&json[start..end])
        })
    })
}

/// The value of an object's last member of this name.
pub fn member<'a>(json: &'a [u8], wanted: &str) -> Option<&'a [u8]> {
    let open = skip_whitespace(json, 0);
    if json.get(open) != Some(&b'{') {
        return None;
    }
    let mut at = open + 1;
    let mut found = None;
    while let ObjectItem::Member { name, name_kind, value_start } =
        syntax::next_member(json, at, at == open + 1).ok()?
    {
        at = syntax::value(json, value_start, 0).ok()?.0;
        let is_wanted = match name_kind {
            ValueKind::EscapedString => unescape(&json[name], &mut Vec::new()) == wanted.as_bytes(),
            _ => &json[name.start + 1..name.end - 1] == wanted.as_bytes(),
        };
        if is_wanted {
            found = Some(&json[value_start..at]);
        }
    }
    found
}

//! Converts what a format's reader found into a column's value. These rules are the same for every format.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_PAD_INDIFFERENT, URL_SAFE_PAD_INDIFFERENT};
use jiff::tz::TimeZone;
use streamhost_common::text::excerpt;
use streamhost_data::time::Timestamp;
use streamhost_data::{ColumnBuilder, Type, Value};

use super::cell::{Cell, Token, TokenKind};
use super::column::Buffers;
use super::time::TimeReader;
use super::{FieldLocation, FieldSpec, number};
use crate::{csv, json};

/// Converts the values of one field. Each method either appends one row to the column, or gives the reason to
/// reject the record.
pub struct Converter {
    pub ty: Type,
    required: bool,
    decimal_comma: bool,
    /// How error messages refer to the field.
    label: String,
    pub(super) times: TimeReader,
    scratch: Vec<u8>,
    unescaped: Vec<u8>,
}

impl Converter {
    pub fn new(spec: &FieldSpec, zone: &TimeZone) -> Self {
        let name = &spec.field.name;
        let label = match &spec.location {
            FieldLocation::Path(path) if path.join(".") != *name => format!("field `{name}` (`{}`)", path.join(".")),
            _ => format!("field `{name}`"),
        };
        let times = TimeReader::new(zone.clone(), spec.pattern.clone());
        let decimal_comma = spec.uses_decimal_comma();
        Self {
            ty: spec.field.ty,
            required: spec.required,
            decimal_comma,
            label,
            times,
            scratch: Vec::new(),
            unescaped: Vec::new(),
        }
    }

    pub(super) fn uses_decimal_comma(&self) -> bool {
        self.decimal_comma
    }

    /// Converts any cell. A value of a binary format is converted as its JSON would be.
    pub(super) fn cell(&mut self, cell: Cell, buffers: Buffers<'_>, column: &mut ColumnBuilder) -> Result<(), String> {
        match cell {
            Cell::Missing => self.absent("missing", column),
            Cell::Null => self.absent("null", column),
            Cell::InPlace(token) => self.token(token, buffers.data, column),
            Cell::Rewritten(token) => self.token(token, buffers.scratch, column),
            Cell::Boolean(true) => self.boolean(b"true", column),
            Cell::Boolean(false) => self.boolean(b"false", column),
            Cell::Integer(integer) => self.number(itoa::Buffer::new().format(integer).as_bytes(), column),
            Cell::Float(float) => self.number(serde_json::Value::from(float).to_string().as_bytes(), column),
            Cell::Instant(micros) => self.text(Timestamp::from_micros(micros).to_string().as_bytes(), column),
        }
    }

    fn token(&mut self, token: Token, buffer: &[u8], column: &mut ColumnBuilder) -> Result<(), String> {
        let range = token.range();
        let text = &buffer[range.clone()];
        let with_quotes = || &buffer[range.start - 1..=range.end];
        let mut unescaped = std::mem::take(&mut self.unescaped);
        let outcome = match token.kind {
            TokenKind::BareCsv if text.trim_ascii().is_empty() => self.absent("empty", column),
            TokenKind::BareCsv => self.text(text, column),
            TokenKind::QuotedCsv => self.text(csv::syntax::unescape(text, &mut unescaped), column),
            TokenKind::String | TokenKind::EscapedJsonString if self.ty == Type::Json => {
                self.json(with_quotes(), column)
            }
            _ if self.ty == Type::Json => self.json(text, column),
            TokenKind::String => self.text(text, column),
            TokenKind::EscapedJsonString => self.text(json::unescape(with_quotes(), &mut unescaped), column),
            TokenKind::JsonNumber => self.number(text, column),
            TokenKind::JsonBoolean => self.boolean(text, column),
            TokenKind::JsonContainer => Err(self.mismatch(text)),
        };
        self.unescaped = unescaped;
        outcome
    }

    /// Converts a value that the format itself marks as a boolean.
    fn boolean(&mut self, text: &[u8], column: &mut ColumnBuilder) -> Result<(), String> {
        if self.ty == Type::Bytes { Err(self.mismatch(text)) } else { self.text(text, column) }
    }

    /// Appends a null, unless the field is required. `state` is the word for the error: "missing", "null" or "empty".
    pub fn absent(&self, state: &str, column: &mut ColumnBuilder) -> Result<(), String> {
        if self.required {
            return Err(format!("{} is required, but is {state}", self.label));
        }
        column.push_null();
        Ok(())
    }

    /// Converts UTF-8 text that has already been unquoted and unescaped.
    pub fn text(&mut self, text: &[u8], column: &mut ColumnBuilder) -> Result<(), String> {
        let text = text.trim_ascii();
        if self.decimal_comma { self.convert_decimal_comma(text, column) } else { self.convert_trimmed(text, column) }
    }

    /// Where the comma is decimal, a point may be a thousands separator, so `1.234` is rejected as ambiguous.
    fn convert_decimal_comma(&mut self, text: &[u8], column: &mut ColumnBuilder) -> Result<(), String> {
        if text.contains(&b'.') {
            return Err(self.rejection("a number with no point, as `decimal_comma` is set", text));
        }
        let mut with_point = std::mem::take(&mut self.scratch);
        with_point.clear();
        with_point.extend(text.iter().map(|byte| if *byte == b',' { b'.' } else { *byte }));
        let result = self.convert_trimmed(&with_point, column);
        self.scratch = with_point;
        // The error quotes the text as it was written, with its comma.
        result.map_err(|reason| if text.is_empty() { reason } else { self.mismatch(text) })
    }

    fn convert_trimmed(&mut self, text: &[u8], column: &mut ColumnBuilder) -> Result<(), String> {
        let value = match self.ty {
            Type::Text => Value::Blob(text),
            _ if text.is_empty() => return self.absent("empty", column),
            Type::Integer => Value::Integer(number::integer(text).map_err(|expected| self.bad_number(expected, text))?),
            Type::Float => Value::Float(number::float(text).map_err(|expected| self.bad_number(expected, text))?),
            Type::Boolean => Value::Boolean(number::boolean(text).map_err(|expected| self.rejection(expected, text))?),
            Type::Time => Value::Integer(self.times.text(text).map_err(|expected| self.rejection(&expected, text))?),
            Type::Bytes => return self.base64(text, column),
            Type::Json => return self.validate_json(text, column),
        };
        column.push(value);
        Ok(())
    }

    /// Converts a value that the format itself marks as a number, such as an unquoted number in JSON.
    #[inline]
    pub fn number(&mut self, text: &[u8], column: &mut ColumnBuilder) -> Result<(), String> {
        match self.ty {
            Type::Time => {
                let micros = self.times.number(text).map_err(|expected| self.rejection(&expected, text))?;
                column.push(Value::Integer(micros));
                Ok(())
            }
            Type::Bytes => Err(self.mismatch(text)),
            Type::Integer | Type::Float => self.convert_trimmed(text, column),
            _ => self.text(text, column),
        }
    }

    /// Appends valid JSON to a column of the type `json`, in compact form.
    pub fn json(&mut self, valid: &[u8], column: &mut ColumnBuilder) -> Result<(), String> {
        if valid == b"null" {
            return self.absent("null", column);
        }
        self.scratch.clear();
        json::compact(valid, &mut self.scratch);
        column.push(Value::Blob(&self.scratch));
        Ok(())
    }

    /// The reason to reject a value of a kind that the field's type cannot take.
    #[cold]
    pub fn mismatch(&self, found: &[u8]) -> String {
        let expected = match self.ty {
            Type::Text => "text (the type `json` takes any value)",
            Type::Integer => "an integer",
            Type::Float => "a number",
            Type::Boolean => "true or false",
            Type::Time => "a time",
            Type::Bytes => "base64 text",
            Type::Json => "JSON",
        };
        self.rejection(expected, found)
    }

    #[cold]
    fn rejection(&self, expected: &str, found: &[u8]) -> String {
        format!("{}: expected {expected}, found `{}`", self.label, excerpt(found))
    }

    /// The reason to reject a malformed number. If it has a comma, the reason gives advice for each possible meaning,
    /// because `decimal_comma` would read a count of `1,250` as 1.25.
    #[cold]
    fn bad_number(&self, expected: &str, found: &[u8]) -> String {
        let mut reason = self.rejection(expected, found);
        let text = String::from_utf8_lossy(found);
        let Some((_, groups)) = text.split_once(',') else { return reason };
        let parses = |text: String| match self.ty {
            Type::Integer => number::integer(text.as_bytes()).is_ok(),
            _ => number::float(text.as_bytes()).is_ok(),
        };
        let has_groups_of_three =
            groups.split(',').all(|group| group.bytes().take_while(u8::is_ascii_digit).count() == 3);
        if has_groups_of_three && parses(text.replace(',', "")) {
            reason +=
                "; if the commas are thousands separators, save the data without them, or read the field as `text`";
        }
        if parses(text.replace(',', ".")) {
            reason += "; if the comma is decimal, set `decimal_comma: true`";
        }
        reason
    }

    fn base64(&mut self, text: &[u8], column: &mut ColumnBuilder) -> Result<(), String> {
        for alphabet in [&STANDARD_PAD_INDIFFERENT, &URL_SAFE_PAD_INDIFFERENT] {
            self.scratch.clear();
            if alphabet.decode_vec(text, &mut self.scratch).is_ok() {
                column.push(Value::Blob(&self.scratch));
                return Ok(());
            }
        }
        Err(self.mismatch(text))
    }

    fn validate_json(&mut self, text: &[u8], column: &mut ColumnBuilder) -> Result<(), String> {
        json::validate(text).map_err(|reason| format!("{}: {reason}", self.label))?;
        self.json(text, column)
    }
}

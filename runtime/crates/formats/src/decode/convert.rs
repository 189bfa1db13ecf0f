//! Converts what a format's reader found into a column's value. These rules are the same for every format.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_PAD_INDIFFERENT, URL_SAFE_PAD_INDIFFERENT};
use jiff::tz::TimeZone;
use streamhost_common::text::excerpt;
use streamhost_data::time::Timestamp;
use streamhost_data::{ColumnBuilder, Type, Value};

use super::cell::{Cell, Token, TokenKind};
use super::column::Buffers;
use super::marks::{self, Evidence};
use super::numerals::Numerals;
use super::time::{TimeReader, date_orders};
use super::warnings::{Warning, Warnings};
use super::{FieldSpec, RecordLayout, decimal_object, number};
use crate::{csv, json};

/// How databases, spreadsheets and data frames write a missing value. In a field that is not text, these are null in
/// any letter case.
const NULL_MARKERS: [&str; 13] = [
    "NA",
    "N/A",
    "#N/A",
    "<NA>",
    "NULL",
    "\\N",
    "None",
    "NaN",
    "NaT",
    "-",
    "0000-00-00",
    "0000-00-00 00:00:00",
    "0000-00-00T00:00:00",
];

pub fn is_null_marker(text: &[u8]) -> bool {
    NULL_MARKERS.iter().any(|marker| text.eq_ignore_ascii_case(marker.as_bytes()))
}

/// Converts the values of one field. Each method either appends one row to the column, or gives the reason to
/// reject the record.
pub struct Converter {
    pub(super) spec: FieldSpec,
    pub(super) warnings: Warnings,
    pub(super) times: TimeReader,
    numerals: Numerals,
    /// How many unreadable values have become null since [`Self::finish_chunk`].
    nulled_values: u64,
    scratch: Vec<u8>,
    unescaped: Vec<u8>,
}

impl Converter {
    pub fn new(spec: &FieldSpec, zone: &TimeZone) -> Self {
        let name = &spec.field.name;
        let label = match spec.column_name() {
            Some(path) if path != *name => format!("field `{name}` (`{path}`)"),
            _ => format!("field `{name}`"),
        };
        let mut times = TimeReader::new(zone.clone(), spec.pattern.clone());
        times.counts.unit = spec.unit;
        Self {
            spec: spec.clone(),
            warnings: Warnings { label, history: spec.history.clone() },
            times,
            numerals: Numerals::new(&spec.spelling),
            nulled_values: 0,
            scratch: Vec::new(),
            unescaped: Vec::new(),
        }
    }

    #[inline]
    pub fn ty(&self) -> Type {
        self.spec.field.ty
    }

    /// Prepares for the records of a chunk.
    pub fn bind(&mut self, layout: &RecordLayout) {
        self.numerals.bind(layout);
        self.times.date_order = layout.conventions.date_order;
    }

    /// Logs the warnings that the chunk's values call for. Returns how many unreadable values became null.
    pub(super) fn finish_chunk(&mut self) -> u64 {
        self.times.counts.report(&self.warnings);
        std::mem::take(&mut self.nulled_values)
    }

    /// Whether text in the usual form of the field's type always means what it says, so that a shortcut may take it.
    pub(super) fn allows_shortcuts(&self) -> bool {
        self.spec.spelling.nulls.is_empty() && (!self.ty().is_number() || self.numerals.trusts_plain_numbers())
    }

    /// Appends a null for a value that could not be converted. Returns the reason to reject the record, unless the field
    /// is lenient.
    #[cold]
    pub(super) fn give_up(&mut self, reason: String, column: &mut ColumnBuilder) -> Option<String> {
        column.push_null();
        if !self.spec.lenient || self.spec.required {
            return Some(reason);
        }
        self.nulled_values += 1;
        self.warnings.warn_once(Warning::UnreadableValue, || {
            let cause = reason.strip_prefix(&format!("{}: ", self.warnings.label)).unwrap_or(&reason);
            format!("{cause}. The field is lenient, so such values become null and are counted")
        });
        None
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
            TokenKind::BareCsv if self.trimmed(text).is_empty() => self.absent("empty", column),
            TokenKind::BareCsv => self.text(text, column),
            TokenKind::QuotedCsv => self.text(csv::syntax::unescape(text, &mut unescaped), column),
            TokenKind::String | TokenKind::EscapedJsonString if self.ty() == Type::Json => {
                self.json(with_quotes(), column)
            }
            _ if self.ty() == Type::Json => self.json(text, column),
            TokenKind::String => self.text(text, column),
            TokenKind::EscapedJsonString => self.text(json::unescape(with_quotes(), &mut unescaped), column),
            TokenKind::JsonNumber => self.number(text, column),
            TokenKind::JsonBoolean => self.boolean(text, column),
            TokenKind::JsonContainer if let Type::Decimal { .. } = self.ty() => match decimal_object::number_in(text) {
                Some(number) => self.number(number.as_bytes(), column),
                None => Err(self.mismatch(text)),
            },
            TokenKind::JsonContainer => Err(self.mismatch(text)),
        };
        self.unescaped = unescaped;
        outcome
    }

    /// Converts a value that the format itself marks as a boolean.
    fn boolean(&mut self, text: &[u8], column: &mut ColumnBuilder) -> Result<(), String> {
        if self.ty() == Type::Bytes { Err(self.mismatch(text)) } else { self.text(text, column) }
    }

    /// Appends a null, unless the field is required. `state` is the word for the error: "missing", "null" or "empty".
    pub fn absent(&self, state: &str, column: &mut ColumnBuilder) -> Result<(), String> {
        if self.spec.required {
            return Err(format!("{} is required, but is {state}", self.warnings.label));
        }
        column.push_null();
        Ok(())
    }

    fn trimmed<'a>(&self, text: &'a [u8]) -> &'a [u8] {
        if self.spec.spelling.keeps_spaces && self.ty() == Type::Text { text } else { text.trim_ascii() }
    }

    fn is_listed_as_null(&self, text: &[u8]) -> bool {
        self.spec.spelling.nulls.iter().any(|null| null.as_bytes() == text.trim_ascii())
    }

    /// Converts UTF-8 text that has already been unquoted and unescaped.
    pub fn text(&mut self, text: &[u8], column: &mut ColumnBuilder) -> Result<(), String> {
        let text = self.trimmed(text);
        if self.is_listed_as_null(text) {
            return self.absent("null", column);
        }
        match self.convert_trimmed(text, column) {
            Err(_) if is_null_marker(text) => self.absent("null", column),
            outcome => outcome,
        }
    }

    fn convert_trimmed(&mut self, text: &[u8], column: &mut ColumnBuilder) -> Result<(), String> {
        let value = match self.ty() {
            Type::Text => Value::Blob(text),
            _ if text.is_empty() => return self.absent("empty", column),
            ty @ (Type::Integer | Type::Float | Type::Decimal { .. }) => {
                match self.numerals.plain(text, &self.warnings).map(|plain| parse_number(plain, ty)) {
                    Ok(Ok(number)) => number,
                    Ok(Err(expected)) | Err(Some(expected)) => return Err(self.rejection(expected, text)),
                    Err(None) => return Err(self.mismatch(text)),
                }
            }
            Type::Boolean => Value::Boolean(number::boolean(text).map_err(|expected| self.rejection(expected, text))?),
            Type::Time => Value::Integer(self.times.text(text).map_err(|expected| self.rejection(&expected, text))?),
            Type::Bytes => return self.base64(text, column),
            Type::Json => return self.validate_json(text, column),
        };
        column.push(value);
        Ok(())
    }

    /// If only the conventions of its file make a value readable, returns it in a form that needs none.
    pub fn without_conventions(&mut self, text: &[u8]) -> Option<Vec<u8>> {
        let text = str::from_utf8(text.trim_ascii()).ok()?;
        if self.ty() == Type::Time && !self.times.has_pattern() && !date_orders(text).is_empty() {
            let time = self.times.date_order.and_then(|_| self.times.text(text.as_bytes()).ok())?;
            return Some(Timestamp::from_micros(time).to_string().into());
        }
        let is_ambiguous = matches!(marks::evidence(text), Evidence::Ambiguous(_));
        if !self.ty().is_number() || !is_ambiguous || self.spec.spelling.has_marks() {
            return None;
        }
        let plain = self.numerals.plain(text.as_bytes(), &self.warnings).ok()?;
        (plain != text.as_bytes()).then(|| plain.into())
    }

    /// Converts a value that the format itself marks as a number, such as an unquoted number in JSON.
    #[inline]
    pub fn number(&mut self, text: &[u8], column: &mut ColumnBuilder) -> Result<(), String> {
        let value = match self.ty() {
            _ if self.is_listed_as_null(text) => return self.absent("null", column),
            Type::Time => Value::Integer(self.times.number(text).map_err(|expected| self.rejection(&expected, text))?),
            Type::Bytes => return Err(self.mismatch(text)),
            ty if ty.is_number() => parse_number(text, ty).map_err(|expected| self.rejection(expected, text))?,
            _ => return self.text(text, column),
        };
        column.push(value);
        Ok(())
    }

    /// Appends valid JSON to a column of the type `json`, in compact form.
    pub fn json(&mut self, valid: &[u8], column: &mut ColumnBuilder) -> Result<(), String> {
        self.scratch.clear();
        json::compact(valid, &mut self.scratch);
        if self.scratch == b"null" {
            return self.absent("null", column);
        }
        column.push(Value::Blob(&self.scratch));
        Ok(())
    }

    /// The reason to reject a value of a kind that the field's type cannot take.
    #[cold]
    pub fn mismatch(&self, found: &[u8]) -> String {
        let expected = match self.ty() {
            Type::Text => "text (the type `json` takes any value)",
            Type::Integer => "an integer",
            Type::Float | Type::Decimal { .. } => "a number",
            Type::Boolean => "true or false",
            Type::Time => "a time",
            Type::Bytes => "base64 text",
            Type::Json => "JSON",
        };
        self.rejection(expected, found)
    }

    #[cold]
    pub(super) fn rejection(&self, expected: &str, found: &[u8]) -> String {
        format!("{}: expected {expected}, found `{}`", self.warnings.label, excerpt(found))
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
        json::validate(text).map_err(|reason| format!("{}: {reason}", self.warnings.label))?;
        self.json(text, column)
    }
}

/// Parses a number that has no marks but a decimal point.
#[inline]
fn parse_number(text: &[u8], ty: Type) -> Result<Value<'static>, &'static str> {
    match ty {
        Type::Integer => number::integer(text).map(Value::Integer),
        Type::Decimal { scale } => number::decimal(text, scale).map(Value::Decimal),
        _ => number::float(text).map(Value::Float),
    }
}

//! Works out how a file writes numbers and dates, from the values that can be read in only one way.
//!
//! `16,0` shows that the comma in `1,250` is decimal, and `15/03/2024` shows that `03/04/2024` is in April.

use std::sync::Arc;

use streamhost_data::{Field, Type, Value};

use super::marks::{self, DecimalMark, Evidence};
use super::time::{DateOrder, date_orders};
use super::{Chunk, DecodeSpec, Decoder, FieldSpec, Format, RecordLayout};
use crate::csv::CsvColumns;

/// What a file has shown. A member is `None` if the file has shown neither choice, or both.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Conventions {
    pub decimal_mark: Option<DecimalMark>,
    pub date_order: Option<DateOrder>,
}

/// The evidence on one choice.
struct Poll<T> {
    shown: Vec<T>,
    has_ambiguous_value: bool,
}

impl<T: Copy + PartialEq> Poll<T> {
    const EMPTY: Self = Self { shown: Vec::new(), has_ambiguous_value: false };

    fn show(&mut self, choice: T) {
        if !self.shown.contains(&choice) {
            self.shown.push(choice);
        }
    }

    fn is_open(&self) -> bool {
        self.has_ambiguous_value && self.shown.is_empty()
    }

    fn result(&self) -> Option<T> {
        if let [only] = self.shown[..] { Some(only) } else { None }
    }
}

/// Reads a file's numbers and times as text, and gathers what they show.
pub struct Survey {
    decoder: Decoder,
    /// The declared type of each field that the decoder reads.
    types: Vec<Type>,
    /// Unless semicolons separate the cells, a point is taken to be decimal without any evidence.
    trusts_points: bool,
    decimal_marks: Poll<DecimalMark>,
    date_orders: Poll<DateOrder>,
}

impl Survey {
    /// Returns `None` if the manifest leaves nothing to find out.
    pub fn new(spec: &DecodeSpec, layout: &RecordLayout) -> Option<Self> {
        let is_undecided = |spec: &&FieldSpec| match spec.field.ty {
            Type::Time => spec.pattern.is_none(),
            ty => ty.is_number() && matches!(layout.format, Format::Csv(_)) && !spec.spelling.has_marks(),
        };
        let undecided: Vec<_> =
            spec.fields.iter().filter(|spec| spec.column_name().is_some()).filter(is_undecided).collect();
        let as_text = |spec: &&FieldSpec| FieldSpec {
            aliases: spec.aliases.clone(),
            ..FieldSpec::new(Field::new(&spec.field.name, Type::Text), spec.location.clone())
        };
        (!undecided.is_empty()).then(|| Self {
            decoder: Decoder::new(Arc::new(DecodeSpec {
                fields: undecided.iter().map(as_text).collect(),
                ..spec.clone()
            })),
            types: undecided.iter().map(|spec| spec.field.ty).collect(),
            trusts_points: !matches!(layout.format, Format::Csv(CsvColumns { delimiter: b';', .. })),
            decimal_marks: Poll::EMPTY,
            date_orders: Poll::EMPTY,
        })
    }

    pub fn add(&mut self, chunk: &Chunk) {
        for (index, column) in self.decoder.decode(chunk).columns.iter().enumerate() {
            for row in 0..column.len() {
                let Value::Blob(text) = column.get(row) else { continue };
                let text = str::from_utf8(text).unwrap_or_default();
                if self.types[index] == Type::Time { self.add_time(text) } else { self.add_number(text) }
            }
        }
    }

    fn add_number(&mut self, text: &str) {
        match marks::evidence(text) {
            Evidence::Shows(mark) if is_number(text, mark) => self.decimal_marks.show(mark),
            Evidence::Ambiguous(DecimalMark::Point) if self.trusts_points => {}
            Evidence::Ambiguous(_) => self.decimal_marks.has_ambiguous_value = true,
            Evidence::Shows(_) | Evidence::None => {}
        }
    }

    fn add_time(&mut self, text: &str) {
        match date_orders(text) {
            [] => {}
            [only] => self.date_orders.show(*only),
            _ => self.date_orders.has_ambiguous_value = true,
        }
    }

    /// Whether some value is ambiguous, and no other has settled it yet.
    pub fn needs_more(&self) -> bool {
        self.decimal_marks.is_open() || self.date_orders.is_open()
    }

    pub fn conventions(&self) -> Conventions {
        Conventions { decimal_mark: self.decimal_marks.result(), date_order: self.date_orders.result() }
    }
}

fn is_number(text: &str, decimal: DecimalMark) -> bool {
    let mut plain = Vec::new();
    marks::write_plain(text, decimal, None, &mut plain).is_some() && super::number::float(&plain).is_ok()
}

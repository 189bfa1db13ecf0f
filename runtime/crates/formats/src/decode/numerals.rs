//! Decides how one field's numbers are written, from the manifest, the file and each number itself.

use streamhost_common::text::excerpt;

use super::marks::{self, DecimalMark, Evidence};
use super::warnings::{Warning, Warnings};
use super::{Format, RecordLayout, Spelling};
use crate::csv::CsvColumns;

/// Rewrites a field's numbers in the plain form that the parsers take.
pub struct Numerals {
    /// The decimal mark that the manifest states or implies.
    declared: Option<DecimalMark>,
    thousands: Option<char>,
    /// The decimal mark that other numbers in the file have shown.
    of_file: Option<DecimalMark>,
    /// Whether `11.250` may well be a whole number, as where a spreadsheet saves CSV with semicolons.
    doubts_points: bool,
    plain: Vec<u8>,
}

impl Numerals {
    pub fn new(spelling: &Spelling) -> Self {
        let implied = spelling.thousands.and_then(DecimalMark::of).map(DecimalMark::other);
        let declared = if spelling.decimal_comma { Some(DecimalMark::Comma) } else { implied };
        Self { declared, thousands: spelling.thousands, of_file: None, doubts_points: false, plain: Vec::new() }
    }

    pub fn bind(&mut self, layout: &RecordLayout) {
        self.of_file = layout.conventions.decimal_mark;
        self.doubts_points = match (&layout.format, self.of_file) {
            (Format::Csv(CsvColumns { delimiter: b',', .. }), _) | (_, Some(DecimalMark::Point)) => false,
            (Format::Csv(CsvColumns { delimiter: b';', .. }), _) | (_, Some(DecimalMark::Comma)) => true,
            _ => false,
        };
    }

    /// Whether text that is a plain number, such as `1.250`, always means that number.
    pub fn trusts_plain_numbers(&self) -> bool {
        match self.declared {
            Some(mark) => mark == DecimalMark::Point,
            None => !self.doubts_points,
        }
    }

    /// Returns the number with a decimal point and no other marks. The error says what was expected, or is `None` if
    /// the text is simply no number.
    pub fn plain(&mut self, text: &[u8], warnings: &Warnings) -> Result<&[u8], Option<&'static str>> {
        let text = str::from_utf8(text).map_err(|_| None)?;
        let decimal = self.decimal_mark_of(text, warnings)?;
        self.plain.clear();
        marks::write_plain(text, decimal, self.thousands, &mut self.plain).ok_or(None)?;
        Ok(&self.plain)
    }

    fn decimal_mark_of(&self, text: &str, warnings: &Warnings) -> Result<DecimalMark, &'static str> {
        use DecimalMark::{Comma, Point};
        match (self.declared, marks::evidence(text)) {
            (Some(Comma), Evidence::Shows(Point) | Evidence::Ambiguous(Point)) if self.thousands != Some('.') => Err(
                "a number with no point, as `decimal_comma` is set (for a point between thousands, set `thousands`)",
            ),
            (Some(mark), _) | (None, Evidence::Shows(mark)) => Ok(mark),
            (None, Evidence::Ambiguous(Point)) if self.doubts_points && self.thousands.is_none() => {
                let mark = self.of_file.unwrap_or(Point);
                warnings.warn_once(Warning::DoubtfulPoint, || explain_point(text, mark));
                Ok(mark)
            }
            (None, Evidence::None | Evidence::Ambiguous(Point)) => Ok(Point),
            (None, Evidence::Ambiguous(Comma)) if self.thousands.is_some() => Ok(Comma),
            (None, Evidence::Ambiguous(Comma)) => self.of_file.ok_or(
                "a number with one meaning (if the comma is decimal, set `decimal_comma: true`; \
                 if it is between thousands, set `thousands: \",\"`)",
            ),
        }
    }
}

fn explain_point(text: &str, decimal: DecimalMark) -> String {
    let text = excerpt(text.as_bytes());
    let reading = match decimal {
        DecimalMark::Point => "as a fraction, but in CSV with semicolons a point often stands between thousands",
        DecimalMark::Comma => "as a whole number, because other numbers in the file have a decimal comma",
    };
    format!("`{text}` is read {reading}. Set `thousands` to \".\" if it is whole, or to \",\" if it is a fraction")
}

//! Lays rows out as a table for a terminal, a few rows at a time.

use std::fmt::Write;

use streamhost_common::text::printable;
use streamhost_data::{Schema, Type, Value, json};
use unicode_width::UnicodeWidthStr;

/// A table that is printed incrementally. Columns only ever widen, so that later rows line up with earlier ones where
/// they can.
#[derive(Default)]
pub struct TextTable {
    widths: Vec<usize>,
}

/// Formats a value for a table. A float of ordinary magnitude is rounded to two decimals.
pub fn cell(value: Value<'_>, ty: Type) -> String {
    match value {
        Value::Float(number) if (0.01..1e15).contains(&number.abs()) => format!("{number:.2}"),
        _ => json::plain(value, ty).map_or("null".into(), |text| printable(&text).into_owned()),
    }
}

impl TextTable {
    /// Draws the rows, preceded by the header if `with_header` is set or a column has had to widen.
    ///
    /// A row may have one more cell than the schema has columns. That cell is printed after the others, as a note.
    pub fn draw(&mut self, schema: &Schema, rows: &[Vec<String>], with_header: bool) -> String {
        let header: Vec<_> = schema.names().map(|name| printable(name).into_owned()).collect();
        let widened = self.widen_to_fit(&header, rows);
        let mut text = String::new();
        if with_header || widened {
            let underline: Vec<_> = self.widths.iter().map(|width| "─".repeat(*width)).collect();
            self.draw_row(schema, &header, &mut text);
            self.draw_row(schema, &underline, &mut text);
        }
        for row in rows {
            self.draw_row(schema, row, &mut text);
        }
        text
    }

    /// Returns whether any column had to widen.
    fn widen_to_fit(&mut self, header: &[String], rows: &[Vec<String>]) -> bool {
        self.widths.resize(header.len(), 0);
        let mut widened = false;
        for row in rows.iter().map(Vec::as_slice).chain([header]) {
            for (width, cell) in self.widths.iter_mut().zip(row) {
                if cell.width() > *width {
                    *width = cell.width();
                    widened = true;
                }
            }
        }
        widened
    }

    fn draw_row(&self, schema: &Schema, row: &[String], text: &mut String) {
        for (column, cell) in row.iter().enumerate() {
            let padding = " ".repeat(self.widths.get(column).map_or(0, |width| width - cell.width()));
            let numeric = schema.0.get(column).is_some_and(|field| field.ty.is_number());
            let _ = if numeric { write!(text, "{padding}{cell}  ") } else { write!(text, "{cell}{padding}  ") };
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
}

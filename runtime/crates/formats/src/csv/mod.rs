//! CSV: `syntax` splits a record into cells, `columns` says what the cells are called, `reader` finds the declared
//! fields among them, and `writer` writes them.

mod columns;
mod reader;
pub mod syntax;
mod writer;

pub use self::columns::CsvColumns;
pub use self::reader::CsvReader;
pub use self::writer::write_cell;

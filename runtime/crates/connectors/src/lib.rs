//! Sources and sinks: a folder for each outside system, behind the traits [`source::Source`] and [`sink::Sink`].

pub mod channel;
pub mod console;
pub mod dead_letter;
pub mod file;
pub mod kafka;
pub mod sink;
pub mod source;
pub mod sql;
pub mod writer;

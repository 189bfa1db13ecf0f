//! Reads a whole lookup table, from a file or from a query.
//!
//! A row that cannot be decoded is an error, because a table with a missing row would silently give wrong results.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use streamhost_connectors::source::CHUNK_BYTES;
use streamhost_connectors::sql::{Database, query_rows};
use streamhost_data::Schema;
use streamhost_formats::{Chunk, DecodeSpec, Decoder, Format, Input, Record, RecordLayout, absent_field};
use streamhost_steps::lookup::{DuplicateKey, LookupTable, LookupTableBuilder};

use super::TableOrigin;

const CHUNK_RECORDS: usize = 4096;

/// How records become a table.
#[derive(Clone)]
pub(crate) struct TableFormat {
    pub spec: Arc<DecodeSpec>,
    /// This many of the first fields of `spec` are the key.
    pub key_columns: usize,
    pub ignore_leading_zeros: bool,
}

impl TableFormat {
    pub fn builder(&self) -> LookupTableBuilder {
        let mut key = self.spec.schema();
        let values = Schema(key.0.split_off(self.key_columns));
        LookupTableBuilder::new(key, &values, self.ignore_leading_zeros)
    }

    pub fn load(&self, origin: &TableOrigin) -> Result<LookupTable> {
        let mut loader = Loader {
            origin,
            spec: &self.spec,
            decoder: Decoder::new(self.spec.clone()),
            table: self.builder(),
            has_checked_fields: false,
            has_warned: false,
        };
        match origin {
            TableOrigin::File(path) => loader.read_file(path)?,
            TableOrigin::Query { database, query, .. } => loader.read_query(database, query)?,
        }
        Ok(loader.table.finish())
    }
}

struct Loader<'a> {
    origin: &'a TableOrigin,
    spec: &'a Arc<DecodeSpec>,
    decoder: Decoder,
    table: LookupTableBuilder,
    has_checked_fields: bool,
    /// Whether a key that came twice has had its warning.
    has_warned: bool,
}

impl Loader<'_> {
    fn read_file(&mut self, path: &Path) -> Result<()> {
        let mut input = Input::open(path, self.spec.clone())?;
        let locations = input.locator();
        while let Some(chunk) = input.next_chunk(CHUNK_RECORDS)? {
            self.add(&chunk, |offset| {
                let (file, line) = locations.locate(offset);
                format!("{file}:{line}")
            })?;
        }
        Ok(())
    }

    fn read_query(&mut self, database: &Database, query: &str) -> Result<()> {
        let locate = |offset: i64| format!("row {offset} of the result");
        let new_chunk = || Chunk::new(0, RecordLayout::of_file(Format::Json));
        let mut chunk = new_chunk();
        let mut offset = 0;
        query_rows(database, query, |row| {
            offset += 1;
            let value = Some(chunk.append(row.as_bytes()));
            chunk.records.push(Record { offset, value });
            if chunk.data.len() >= CHUNK_BYTES {
                self.add(&std::mem::replace(&mut chunk, new_chunk()), locate)?;
            }
            Ok(())
        })?;
        self.add(&chunk, locate)
    }

    /// `locate` says where the record with an offset is.
    fn add(&mut self, chunk: &Chunk, locate: impl Fn(i64) -> String) -> Result<()> {
        let place = |record: u32| locate(chunk.records[record as usize].offset);
        if !std::mem::replace(&mut self.has_checked_fields, true)
            && let Some(message) = absent_field(self.spec, &[chunk])
        {
            bail!("in {}, {message}", self.origin);
        }
        let decoded = self.decoder.decode(chunk);
        if let Some((record, reason)) = decoded.rejected.first() {
            bail!("cannot read the table at {}: {reason}", place(*record));
        }
        for (row, record) in decoded.records.iter().enumerate() {
            if self.table.is_full() {
                bail!("a column of the table passes the limit of 3.75 GiB at {}", place(*record));
            }
            let Some((duplicate, key)) = self.table.add(&decoded.columns, row) else { continue };
            let twice = |how: &str| {
                format!("the table has the key `{key}` twice, with {how}; the second is at {}", place(*record))
            };
            match duplicate {
                DuplicateKey::Different => bail!(twice("different values")),
                DuplicateKey::Same if self.has_warned => {}
                DuplicateKey::Same => {
                    self.has_warned = true;
                    tracing::warn!("{}", twice("the same values"));
                }
            }
        }
        Ok(())
    }
}

//! The columns that an expression over a batch can name: those of its input, the row's stamp, and any that are added.

use std::cell::OnceCell;

use streamhost_common::text::{excerpt, suggest};
use streamhost_data::{Batch, ColumnBuilder, Field, Origin, Schema, Stamp, Type, Value};

use crate::{Input, Scope, Vector};

const STAMP_COLUMNS: [(&str, Type); 3] =
    [("@time", Type::Time), ("@partition", Type::Integer), ("@offset", Type::Integer)];

/// Numbers the columns: first the stamp's, then the input's, then the added ones.
pub struct Columns {
    fields: Vec<Field>,
    /// The highest index that has been looked up.
    pub highest_read: usize,
}

impl Columns {
    pub fn new(input: &Schema) -> Self {
        let stamp = STAMP_COLUMNS.map(|(name, ty)| Field::new(name, ty));
        Self { fields: stamp.into_iter().chain(input.0.iter().cloned()).collect(), highest_read: 0 }
    }

    /// The index that the next added column gets.
    pub fn next_index(&self) -> usize {
        self.fields.len()
    }

    /// A column of the same name is hidden from here on.
    pub fn add(&mut self, field: Field) {
        self.fields.push(field);
    }

    /// Finds a column by its exact name.
    pub fn find(&mut self, name: &str) -> Result<Input, String> {
        let Some(index) = self.fields.iter().rposition(|field| field.name == name) else {
            let (stamp, others) = self.fields.split_at(STAMP_COLUMNS.len());
            let help = suggest(name, others.iter().chain(stamp).map(|field| field.name.as_str()));
            return Err(format!("there is no column `{}`; {help}", excerpt(name.as_bytes())));
        };
        self.highest_read = self.highest_read.max(index);
        Ok(Input { index, ty: self.fields[index].ty })
    }
}

/// SQL ignores the case of a name, unless that leaves several columns to choose from.
impl Scope for Columns {
    fn column(&mut self, name: &str) -> Result<Input, String> {
        let mut alike = self.fields.iter().map(|field| &field.name).filter(|own| own.eq_ignore_ascii_case(name));
        match alike.next() {
            Some(first) if alike.all(|other| other == first) => self.find(&first.clone()),
            _ => self.find(name),
        }
    }
}

/// The values of [`Columns`] in one batch.
pub struct ColumnValues {
    batch: Batch,
    /// The rows of `batch` that are left, if some were filtered out.
    rows: Option<Vec<u32>>,
    /// The stamp's columns and then the batch's. Each is made when it is first read, since many never are.
    inputs: Vec<OnceCell<Vector>>,
    pub added: Vec<Vector>,
}

impl ColumnValues {
    pub fn new(batch: Batch) -> Self {
        let inputs = vec![OnceCell::new(); STAMP_COLUMNS.len() + batch.columns.len()];
        Self { batch, rows: None, inputs, added: Vec::new() }
    }

    pub fn row_count(&self) -> usize {
        self.rows.as_ref().map_or(self.batch.len(), Vec::len)
    }

    pub fn get(&self, index: usize) -> Vector {
        match self.inputs.get(index) {
            Some(input) => input.get_or_init(|| self.input(index)).clone(),
            None => self.added[index - self.inputs.len()].clone(),
        }
    }

    fn input(&self, index: usize) -> Vector {
        let whole: Vector = match index.checked_sub(STAMP_COLUMNS.len()) {
            None => stamp_column(&self.batch.stamps, index),
            Some(column) => self.batch.columns[column].clone().into(),
        };
        match &self.rows {
            Some(rows) => whole.gather(rows),
            None => whole,
        }
    }

    /// The given rows, which must be in ascending order.
    pub fn gather(self, rows: &[u32]) -> Self {
        if rows.len() == self.row_count() {
            return self;
        }
        let in_batch = |row: &u32| self.rows.as_ref().map_or(*row, |left| left[*row as usize]);
        Self {
            rows: Some(rows.iter().map(in_batch).collect()),
            added: self.added.iter().map(|vector| vector.gather(rows)).collect(),
            ..Self::new(self.batch.clone())
        }
    }
}

/// A row that comes from no single record has no partition or offset.
fn stamp_column(stamps: &[Stamp], index: usize) -> Vector {
    let mut column = ColumnBuilder::with_capacity(Type::Integer, stamps.len());
    for stamp in stamps {
        column.push(match STAMP_COLUMNS[index].0 {
            "@time" => Value::Integer(stamp.time.as_micros()),
            _ if stamp.partition < 0 => Value::Null,
            "@partition" => Value::Integer(Origin::unpack(stamp.partition).partition.into()),
            _ => Value::Integer(stamp.offset),
        });
    }
    column.finish().into()
}

//! Puts an epoch's rows in a table, within a transaction, and finds those that it will not take.

use std::collections::{BTreeMap, HashMap};

use super::connection::{Change, Connection, Fault};
use crate::data::{Batch, Packed, Schema, Stamp, Status, Value, row};
use crate::sink::Shape;

const ROWS_A_STATEMENT: usize = 8192;

/// A row's number over all batches, its batch, and its place in that.
type Row<'a> = (usize, &'a Batch, usize);

pub struct Writer<'a> {
    pub connection: &'a mut dyn Connection,
    pub table: &'a str,
    pub shape: &'a Shape,
    pub refused: Vec<(usize, String)>,
}

fn gather(rows: &[Row<'_>], columns: &[usize], schema: &Schema) -> Batch {
    let mut gathered = schema.empty_columns();
    for (gathered, &column) in gathered.iter_mut().zip(columns) {
        rows.iter().for_each(|(_, batch, row)| gathered.push(batch.columns[column].get(*row)));
    }
    Batch::new(gathered, vec![Stamp::derived(0); rows.len()], Status::Final)
}

fn numbered(batches: &[Batch]) -> Vec<Row<'_>> {
    Batch::rows(batches).enumerate().map(|(number, (batch, row))| (number, batch, row)).collect()
}

impl Writer<'_> {
    pub fn append(&mut self, batches: &[Batch], columns: &[usize]) -> Result<(), Fault> {
        self.apply(&Change::Insert { key: &[] }, &numbered(batches), columns)
    }

    /// A key's last row wins. A unique index lets nulls repeat, so a row with one in its key is
    /// deleted before it is inserted.
    pub fn upsert(&mut self, batches: &[Batch], columns: &[usize]) -> Result<(), Fault> {
        let (Shape { schema, key, .. }, mut rows, mut keys) = (self.shape, numbered(batches), Packed::default());
        for (_, batch, row) in &rows {
            row::encode_row(batch, key, *row, &mut keys.data);
            keys.end_item();
        }
        let last: HashMap<_, _> = keys.iter().zip(0..).collect();
        rows.retain(|(number, ..)| last[keys.get(*number)] == *number);
        let mut deletes = BTreeMap::<(Vec<usize>, Vec<usize>), Vec<Row<'_>>>::new();
        for &(number, batch, row) in &rows {
            let is_null = |column: &usize| match batch.columns[*column].get(row) {
                Value::Float(number) => !number.is_finite(),
                value => value == Value::Null,
            };
            if batch.status == Status::Withdrawn || key.iter().any(is_null) {
                deletes.entry(key.iter().copied().partition(is_null)).or_default().push((number, batch, row));
            }
        }
        for ((nulls, given), rows) in deletes {
            let nulls: Vec<_> = nulls.iter().map(|&column| schema.0[column].name.as_str()).collect();
            self.apply(&Change::Delete { nulls: &nulls }, &rows, &given)?;
        }
        rows.retain(|(_, batch, _)| batch.status != Status::Withdrawn);
        let key: Vec<_> = key.iter().filter_map(|column| columns.iter().position(|other| other == column)).collect();
        self.apply(&Change::Insert { key: &key }, &rows, columns)
    }

    /// A statement that fails for its rows is tried again on each half of them.
    fn apply(&mut self, change: &Change<'_>, rows: &[Row<'_>], columns: &[usize]) -> Result<(), Fault> {
        let (schema, mut parts) =
            (self.shape.schema.select(columns), rows.chunks(ROWS_A_STATEMENT).rev().collect::<Vec<_>>());
        while let Some(part) = parts.pop() {
            self.connection.execute("SAVEPOINT part")?;
            match self.connection.apply(self.table, change, &schema, &gather(part, columns, &schema)) {
                Err(Fault::Rows(reason)) => {
                    self.connection.execute("ROLLBACK TO part")?;
                    match part.split_at(part.len() / 2) {
                        ([], [(number, ..)]) => self.refused.push((*number, reason)),
                        (first, second) => parts.extend([second, first]),
                    }
                }
                outcome => outcome?,
            }
            self.connection.execute("RELEASE part")?;
        }
        Ok(())
    }
}

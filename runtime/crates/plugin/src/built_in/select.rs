//! The built-in transform `select`: computes columns, filters rows, and picks and renames columns.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::tz::TimeZone;
use serde_json::Value as Json;
use streamhost_common::text::suggest;
use streamhost_data::{Batch, Field, RowKind, Schema};
use streamhost_expr::{Budget, ColumnValues, Columns, OverBudget};

use super::filter::{Filter, Verdicts};
use super::json_as_text;
use super::setting::{ComputedColumn, Setting};
use crate::{Mismatch, Output, Settings};

pub struct Select {
    added: Vec<ComputedColumn>,
    filter: Option<Filter>,
    /// How many of the added columns the filter needs. The others are computed only for the rows that pass.
    added_before_filter: usize,
    picks: Vec<Pick>,
}

/// A column of the output.
struct Pick {
    field: Field,
    /// Its index in [`Columns`].
    index: usize,
    /// Whether it is the input's column of the same name.
    is_copy: bool,
    /// Its index in the input, unless it is computed.
    input_column: Option<usize>,
}

impl Select {
    pub fn new(settings: &Settings, input: &Schema, zone: &TimeZone) -> Result<Self, Mismatch> {
        let mut columns = Columns::new(input);
        let first_added = columns.next_index();
        let first_input = first_added - input.0.len();
        let mut added = Vec::new();
        for setting in
            Setting::named(settings, "add").map_or(Ok(Vec::new()), |add| add.members("mph: kmh / 1.609344"))?
        {
            let column = setting.column(&mut columns, zone)?;
            columns.add(column.field.clone());
            added.push(column);
        }

        let condition = Setting::named(settings, "where");
        columns.highest_read = 0;
        let filter = condition.as_ref().map(|setting| Filter::of_setting(setting, &mut columns, zone)).transpose()?;
        let added_before_filter = (columns.highest_read + 1).saturating_sub(first_added);

        let has_sql = !added.is_empty() || condition.is_some_and(|setting| setting.sql().is_some());
        let new_names =
            added.iter().map(|column| column.field.name.as_str()).filter(|name| input.position(name).is_none());
        let mut picks = pick_columns(settings, input.names().chain(new_names), &mut columns)?;
        for pick in &mut picks {
            pick.is_copy &= pick.index < first_added;
            pick.input_column = (first_input..first_added).position(|index| index == pick.index);
            if !has_sql {
                pick.field.ty = json_as_text(pick.field.ty);
            }
        }
        Ok(Self { added, filter, added_before_filter, picks })
    }

    pub fn writes(&self) -> Schema {
        Schema(self.picks.iter().map(|pick| pick.field.clone()).collect())
    }

    /// Whether the output has the input's column of this name, unchanged.
    pub fn copies(&self, column: &str) -> bool {
        self.picks.iter().any(|pick| pick.is_copy && pick.field.name == column)
    }

    /// The input column that an output column is a copy of, under any name.
    pub fn input_column_of(&self, column: usize) -> Option<usize> {
        self.picks.get(column)?.input_column
    }

    /// A row is rejected if the filter fails on it, or if it passes and a picked column fails. A deletion always passes,
    /// since it may lack the columns that the filter reads.
    pub fn transform(&self, batch: &Batch, budget: &Budget) -> Result<Output, OverBudget> {
        let mut values = ColumnValues::new(batch.clone());
        let mut parents = Vec::from_iter(0..batch.len() as u32);
        let mut rejections = BTreeMap::new();
        if let Some(filter) = self.filter.as_ref().filter(|_| batch.kind != RowKind::Deletion) {
            self.add_columns(&mut values, self.added_before_filter, budget)?;
            let Verdicts { passed, failures } = filter.apply(&values, budget)?;
            rejections
                .extend(failures.into_iter().map(|failure| (failure.row, format!("`where`: {}", failure.reason))));
            parents = passed.set_indices_u32().collect();
            values = values.gather(&parents);
        }
        self.add_columns(&mut values, self.added.len(), budget)?;

        let rejected_by_filter = rejections.len();
        let mut columns = Vec::new();
        for Pick { field, index, .. } in &self.picks {
            let vector = values.get(*index);
            for failure in vector.failures {
                rejections
                    .entry(parents[failure.row] as usize)
                    .or_insert_with(|| format!("`{}`: {}", field.name, failure.reason));
            }
            columns.push(Arc::unwrap_or_clone(vector.column));
        }
        if rejections.len() > rejected_by_filter {
            let is_kept = |row: &u32| !rejections.contains_key(&(parents[*row as usize] as usize));
            let kept: Vec<_> = (0..parents.len() as u32).filter(is_kept).collect();
            columns = columns.iter().map(|column| column.gather(&kept)).collect();
            parents = kept.iter().map(|row| parents[*row as usize]).collect();
        }
        Ok(Output { columns, parents, rejections: rejections.into_iter().collect() })
    }

    /// Computes added columns until there are this many.
    fn add_columns(&self, values: &mut ColumnValues, count: usize, budget: &Budget) -> Result<(), OverBudget> {
        for column in &self.added[values.added.len()..count] {
            let vector = column.expression.evaluate(values.row_count(), &|index| values.get(index), budget)?;
            values.added.push(vector);
        }
        Ok(())
    }
}

/// Applies the settings `columns` and `rename`. `all` are the columns to pick by default.
fn pick_columns<'a>(
    settings: &'a Settings,
    all: impl Iterator<Item = &'a str>,
    columns: &mut Columns,
) -> Result<Vec<Pick>, Mismatch> {
    let listed = Setting::named(settings, "columns");
    let error =
        |message: String| listed.as_ref().map_or(Mismatch::Settings(message.clone()), |listed| listed.error(&message));
    let names: Vec<_> = match &listed {
        None => all.collect(),
        Some(listed) => {
            let names = listed.value.as_array().and_then(|items| items.iter().map(Json::as_str).collect());
            names.ok_or_else(|| listed.error("expected a list of names; `add` computes columns"))?
        }
    };
    let mut picks = Vec::new();
    for name in &names {
        let input = columns.find(name).map_err(error)?;
        picks.push(Pick { field: Field::new(*name, input.ty), index: input.index, is_copy: true, input_column: None });
    }
    for renaming in Setting::named(settings, "rename").map_or(Ok(Vec::new()), |rename| rename.members("old: new"))? {
        let old = renaming.name();
        let Some(new) = renaming.value.as_str().filter(|new| !new.is_empty()) else {
            return Err(renaming.error(format!("expected a new name for `{old}`, found {}", renaming.value)));
        };
        let Some(position) = names.iter().position(|name| *name == old) else {
            let help = suggest(old, names.iter().copied());
            return Err(renaming.error(format!("`{old}` is not one of the columns that are picked; {help}")));
        };
        picks[position].field.name = new.into();
        picks[position].is_copy = false;
    }
    Ok(picks)
}

//! The built-in aggregate `aggregate`: counts, sums and other summaries, and SQL over those.
//!
//! A group's state is the number of measures, and then a tally for each. Those of exact distinct counts come first.

mod distinct;
mod histogram;
mod map_form;
mod measure;
mod moments;
mod settings;
mod sketch;
mod sql_form;
mod sum;
mod tallies;
mod tally;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_buffer::BooleanBuffer;
use streamhost_data::{Batch, Column, Field, Packed, Schema, Type, short};
use streamhost_expr::{Budget, ColumnValues, Expr, OverBudget, RowFailure, Vector};

pub use self::distinct::{DistinctValues, OtherTallies, Place, Stored};
use self::measure::Measure;
use self::tallies::Tallies;
use self::tally::Reading;
use super::filter::Verdicts;
use crate::StateFormat;

const STATE_VERSION: u32 = 1;
const MALFORMED_STATE: &str = "found a state that its settings did not make";

pub struct Aggregate {
    /// How every state starts: the number of measures, as postcard writes the length of a list.
    header: Vec<u8>,
    measures: Vec<Measure>,
    terms: Vec<Term>,
    outputs: Vec<OutputColumn>,
}

/// A value that is worked out for each finished group. `column` is the output column that it is for.
enum Term {
    Reading {
        measure: usize,
        reading: Reading,
        ty: Type,
        column: String,
    },
    /// Its inputs are earlier terms.
    Computed {
        expression: Expr,
        column: String,
    },
}

struct OutputColumn {
    field: Field,
    term: usize,
}

/// What one batch feeds a measure with.
struct MeasureInput {
    arguments: Vec<Vector>,
    /// `None` for all rows.
    selected: Option<BooleanBuffer>,
}

impl MeasureInput {
    fn restrict_to(&mut self, rows: &BooleanBuffer) {
        self.selected = Some(self.selected.as_ref().map_or(rows.clone(), |selected| selected & rows));
    }
}

impl Measure {
    /// Evaluates the filter and the arguments. A row on which one fails is added to `rejections`.
    fn input(
        &self,
        values: &ColumnValues,
        budget: &Budget,
        rejections: &mut BTreeMap<usize, String>,
    ) -> Result<MeasureInput, OverBudget> {
        let mut reject = |failure: &RowFailure| {
            rejections.entry(failure.row).or_insert_with(|| format!("`{}`: {}", self.column, failure.reason));
        };
        let mut input = MeasureInput { arguments: Vec::new(), selected: None };
        if let Some(filter) = &self.filter {
            let Verdicts { passed, failures } = filter.apply(values, budget)?;
            failures.iter().for_each(&mut reject);
            input.selected = Some(passed);
        }
        for argument in &self.arguments {
            let vector = argument.evaluate(values.row_count(), &|index| values.get(index), budget)?;
            let is_selected =
                |failure: &&RowFailure| input.selected.as_ref().is_none_or(|rows| rows.value(failure.row));
            vector.failures.iter().filter(is_selected).for_each(&mut reject);
            input.arguments.push(vector);
        }
        if let Some(nulls) = input.arguments.first().and_then(|first| first.column.nulls().cloned()) {
            input.restrict_to(nulls.inner());
        }
        Ok(input)
    }
}

impl Aggregate {
    pub fn writes(&self) -> Schema {
        Schema(self.outputs.iter().map(|output| output.field.clone()).collect())
    }

    pub fn state_format(&self) -> StateFormat {
        let meanings: Vec<_> = self.measures.iter().map(|measure| measure.meaning.as_str()).collect();
        StateFormat { version: STATE_VERSION, layout: meanings.join("; ") }
    }

    /// Adds row `i` to a fresh state for the group `groups[i]`. Returns the states, and the rejected rows.
    pub fn add(
        &self,
        batch: &Batch,
        groups: &[u32],
        group_count: usize,
        budget: &Budget,
    ) -> Result<(Packed, Vec<(usize, String)>), OverBudget> {
        let values = ColumnValues::new(batch.clone());
        let mut rejections = BTreeMap::new();
        let inputs = self.measures.iter().map(|measure| measure.input(&values, budget, &mut rejections));
        let mut inputs = inputs.collect::<Result<Vec<_>, _>>()?;
        let mut has_rows = vec![rejections.is_empty(); group_count];
        if !rejections.is_empty() {
            let accepted = BooleanBuffer::collect_bool(batch.len(), |row| !rejections.contains_key(&row));
            accepted.set_indices().for_each(|row| has_rows[groups[row] as usize] = true);
            inputs.iter_mut().for_each(|input| input.restrict_to(&accepted));
        }
        let mut all_tallies = self.new_tallies(group_count);
        for (tallies, input) in all_tallies.iter_mut().zip(&inputs) {
            tallies.add(&input.arguments, input.selected.as_ref(), groups);
        }
        Ok((self.encode(&all_tallies, &has_rows), rejections.into_iter().collect()))
    }

    /// Merges each run of states into one. Run `i` ends before the index `runs[i]`.
    pub fn merge(&self, states: &Packed, runs: &[u32]) -> Result<Packed, String> {
        let merged = self.merge_runs(states, runs).ok_or(MALFORMED_STATE)?;
        Ok(self.encode(&merged, &vec![true; runs.len()]))
    }

    /// Merges each run of states, and turns it into a row. There is no input row to reject by now, so a value that cannot
    /// be computed is null, and `warn` is told why.
    pub fn finish(
        &self,
        states: &Packed,
        runs: &[u32],
        budget: &Budget,
        warn: &dyn Fn(String),
    ) -> Result<Vec<Column>, String> {
        let merged = self.merge_runs(states, runs).ok_or(MALFORMED_STATE)?;
        let mut vectors: Vec<Vector> = Vec::new();
        for term in &self.terms {
            let vector = match term {
                Term::Reading { measure, reading, ty, column } => {
                    let on_overflow =
                        || warn(format!("`{column}` is null in one row, because the result is too large for its type"));
                    merged[*measure].results(*reading, *ty, &on_overflow).into()
                }
                Term::Computed { expression, column } => {
                    let computed = expression.evaluate(runs.len(), &|term| vectors[term].clone(), budget);
                    let computed = computed
                        .map_err(|OverBudget| format!("made more text for `{column}` than `limits.memory` allows"))?;
                    for failure in &computed.failures {
                        warn(format!("`{column}` is null in one row, because {}", failure.reason));
                    }
                    computed.column.into()
                }
            };
            vectors.push(vector);
        }
        Ok(self.outputs.iter().map(|output| Arc::unwrap_or_clone(vectors[output.term].column.clone())).collect())
    }

    pub fn distinct_counts(&self) -> usize {
        self.measures.iter().take_while(|measure| measure.counts_distinct).count()
    }

    /// Replaces `counts` with the exact distinct counts at the start of a state.
    pub fn open_distinct<'a>(
        &self,
        state: &'a [u8],
        counts: &mut [DistinctValues],
    ) -> Result<OtherTallies<'a>, String> {
        let mut rest = state.strip_prefix(&self.header[..]).ok_or(MALFORMED_STATE)?;
        for values in counts {
            values.clear();
            tallies::merge_into(values, &mut rest).ok_or(MALFORMED_STATE)?;
        }
        Ok(OtherTallies(rest))
    }

    /// The reverse of [`Self::open_distinct`].
    pub fn close_distinct(&self, counts: &[DistinctValues], others: OtherTallies<'_>, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.header);
        counts.iter().for_each(|values| tallies::encode(values, out));
        out.extend_from_slice(others.0);
    }

    fn new_tallies(&self, groups: usize) -> Vec<Box<dyn Tallies>> {
        self.measures.iter().map(|measure| (measure.new_tallies)(groups)).collect()
    }

    fn merge_runs(&self, states: &Packed, runs: &[u32]) -> Option<Vec<Box<dyn Tallies>>> {
        let mut unread = Vec::with_capacity(states.len());
        for state in states.iter() {
            let (own_header, tallies) = state.split_at_checked(self.header.len())?;
            unread.push(own_header.iter().eq(&self.header).then_some(tallies)?);
        }
        let mut all_tallies = self.new_tallies(runs.len());
        for tallies in &mut all_tallies {
            tallies.merge_runs(&mut unread, runs)?;
        }
        Some(all_tallies)
    }

    /// A group that has no rows gets an empty state.
    fn encode(&self, all_tallies: &[Box<dyn Tallies>], has_rows: &[bool]) -> Packed {
        let mut states = Packed::with_capacity(has_rows.len(), has_rows.len() * 4 * (all_tallies.len() + 1));
        for (group, has_rows) in has_rows.iter().enumerate() {
            if *has_rows {
                short::extend(&mut states.data, &self.header);
                all_tallies.iter().for_each(|tallies| tallies.encode(group, &mut states.data));
            }
            states.end_item();
        }
        states
    }
}

//! Turns the settings into the measures that are tallied, and the results that are computed from the tallies.

use jiff::tz::TimeZone;
use streamhost_data::{Field, Schema, Type};
use streamhost_expr::{Columns, ExprError, FunctionCall, Input, Scope, Syntax};

use super::measure::{AggregateCall, Function, Measure, PlannedCall};
use super::{Aggregate, OutputColumn, Term, map_form, sql_form};
use crate::built_in::setting::{ComputedColumn, Setting};
use crate::{Mismatch, Settings};

/// An aggregate under construction. It is also the scope of the SQL around the aggregate calls.
struct Planner<'a> {
    columns: Columns,
    zone: &'a TimeZone,
    measures: Vec<Measure>,
    terms: Vec<Term>,
    outputs: Vec<OutputColumn>,
    /// The output column that is being planned.
    current: String,
}

impl Aggregate {
    pub fn new(settings: &Settings, input: &Schema, zone: &TimeZone) -> Result<Self, Mismatch> {
        let example = "rows: count(*)";
        let listed = Setting::named(settings, "columns").map_or(Ok(Vec::new()), |columns| columns.members(example))?;
        if listed.is_empty() {
            return Err(Mismatch::Settings(format!("`columns`: expected at least one, such as `{example}`")));
        }
        let mut planner = Planner {
            columns: Columns::new(input),
            zone,
            measures: Vec::new(),
            terms: Vec::new(),
            outputs: Vec::new(),
            current: String::new(),
        };
        for setting in &listed {
            planner.add_output(setting)?;
        }
        Ok(planner.finish())
    }
}

impl Planner<'_> {
    fn add_output(&mut self, setting: &Setting<'_>) -> Result<(), Mismatch> {
        self.current = setting.name().into();
        let result = match setting.sql().as_deref() {
            Some("count") => {
                let count = AggregateCall { function: Function::Count, arguments: Vec::new(), filter: None };
                let planned =
                    count.plan(setting.name(), &mut self.columns).map_err(|_| setting.error("cannot count"))?;
                self.add_call(planned)
            }
            Some(_) => {
                let zone = self.zone;
                let ComputedColumn { field, expression } = setting.column(self, zone)?;
                self.add_term(Term::Computed { expression, column: field.name }, field.ty)
            }
            None => {
                let planned = map_form::plan(setting, &mut self.columns, self.zone)?;
                self.add_call(planned)
            }
        };
        self.outputs.push(OutputColumn { field: Field::new(setting.name(), result.ty), term: result.index });
        Ok(())
    }

    fn add_call(&mut self, PlannedCall { measure, reading, ty }: PlannedCall) -> Input {
        let term = Term::Reading { measure: self.measures.len(), reading, ty, column: self.current.clone() };
        self.measures.push(measure);
        self.add_term(term, ty)
    }

    fn add_term(&mut self, term: Term, ty: Type) -> Input {
        self.terms.push(term);
        Input { index: self.terms.len() - 1, ty }
    }

    /// Sorts the measures and drops repeats. Columns thus share a tally where they can, and the state outlives a change
    /// of their names or order.
    fn finish(self) -> Aggregate {
        let Self { mut measures, mut terms, outputs, .. } = self;
        let meanings: Vec<_> = measures.iter().map(|measure| measure.meaning.clone()).collect();
        measures.sort_by(|a, b| b.counts_distinct.cmp(&a.counts_distinct).then_with(|| a.meaning.cmp(&b.meaning)));
        measures.dedup_by(|a, b| a.meaning == b.meaning);
        for term in &mut terms {
            if let Term::Reading { measure: index, .. } = term {
                *index = measures.iter().take_while(|measure| measure.meaning != meanings[*index]).count();
            }
        }
        let header = postcard::to_stdvec(&measures.len()).unwrap_or_default();
        Aggregate { header, measures, terms, outputs }
    }
}

impl Scope for Planner<'_> {
    /// Outside an aggregate call, a name is that of an earlier output column.
    fn column(&mut self, name: &str) -> Result<Input, String> {
        if let Some(output) = self.outputs.iter().find(|output| output.field.name == name) {
            return Ok(Input { index: output.term, ty: output.field.ty });
        }
        self.columns.column(name)?;
        Err(format!(
            "`{name}` differs between the rows of a window; put it in an aggregate such as `max({name})`, or in `key`"
        ))
    }

    fn aggregate(&mut self, call: &FunctionCall, syntax: &Syntax) -> Result<Input, ExprError> {
        let planned = sql_form::plan(call, syntax, &self.current, &mut self.columns, self.zone)?;
        Ok(self.add_call(planned))
    }
}

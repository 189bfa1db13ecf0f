//! Plans an `explode` step. Its output columns are the input's without the array, and then the fields of an item.

use std::sync::Arc;

use streamhost_common::text::suggest;
use streamhost_data::Type;
use streamhost_formats::{DecodeSpec, FieldLocation, Format};
use streamhost_steps::{ExplodeSpec, StepSpec};

use super::{PlannedStep, StepContext};
use crate::fields::plan_fields;
use crate::manifest::{Explode, UsageError};
use crate::planner::Planner;

impl Planner<'_> {
    /// Also clears the unique key in `context`, since a row's items share it.
    pub(super) fn plan_explode(
        &self,
        context: &mut StepContext<'_>,
        step: &Explode,
    ) -> Result<PlannedStep, UsageError> {
        let error = |keys: &[&str], message: String| self.document.error(&context.path(keys), message);
        let name = &step.column;
        let Some(column) = context.input.position(name) else {
            return Err(error(
                &["column"],
                format!("there is no column `{name}` here; {}", suggest(name, context.input.names())),
            ));
        };
        let column_type = context.input.0[column].ty;
        if !matches!(column_type, Type::Json | Type::Text) {
            return Err(error(
                &["column"],
                format!("`{name}` must hold an array, so its type must be `json`, and not {column_type}"),
            ));
        }

        // Items are spelt as the rest of their records are.
        let spelling = context.sources.first().map(|source| self.sources[*source].spec.fields[0].spelling.clone());
        let mut fields =
            plan_fields(self.document, &context.path(&["fields"]), &step.fields, &spelling.unwrap_or_default())?;
        if fields.is_empty() {
            return Err(error(&["fields"], "expected at least one field here".into()));
        }
        for spec in &mut fields {
            match spec.location {
                FieldLocation::Path(_) | FieldLocation::Offset => {}
                FieldLocation::Value => spec.location = FieldLocation::Item,
                _ => {
                    let message =
                        "an item has only its members, `from: value` for itself, and `from: offset` for its index";
                    return Err(error(&["fields", &spec.field.name], message.into()));
                }
            }
        }

        let items = DecodeSpec { fields, format: Format::Json, encoding: None, zone: self.zone.clone() };
        let keep: Vec<_> = (0..context.input.0.len()).filter(|other| *other != column).collect();
        let output = [context.input.select(&keep).0, items.schema().0].concat();
        let op = StepSpec::Explode(ExplodeSpec {
            step: context.name.into(),
            column,
            column_type,
            keep,
            items: Arc::new(items),
        });
        context.unique_key = None;
        Ok(PlannedStep { op, output, layout: None, summary: format!("a row for each item of {name}") })
    }
}

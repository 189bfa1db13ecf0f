//! Plans a `lookup` step. A file is loaded during planning, so that a bad table is found before the first record.

use std::sync::Arc;

use streamhost_common::sync;
use streamhost_common::text::counted;
use streamhost_connectors::sql::Database;
use streamhost_data::time::Duration;
use streamhost_formats::{DecodeSpec, FieldSpec, Format};
use streamhost_steps::{LookupSpec, StepSpec};

use super::{PlannedStep, StepContext};
use crate::checks::one_of;
use crate::fields::{SpellingKeys, plain_field, plan_fields};
use crate::files::existing_path;
use crate::format::encoding_named;
use crate::manifest::{Lookup, LookupJoin, LookupQuery, UsageError};
use crate::planner::Planner;
use crate::table::{LiveTable, TableFormat, TableOrigin};

const DEFAULT_REFRESH: Duration = Duration::from_mins(1);
const MIN_REFRESH: Duration = Duration::from_millis(100);

impl Planner<'_> {
    pub(super) fn plan_lookup(&mut self, context: &StepContext<'_>, step: &Lookup) -> Result<PlannedStep, UsageError> {
        let error = |key: &str, message: String| self.document.error(&context.path(&[key]), message);
        let on = self.resolve_columns(&context.path(&["on"]), step.on.keys(), &context.input)?;
        if on.is_empty() {
            let message = "expected a column and the table's field that it matches, such as `code: CODE`";
            return Err(error("on", message.into()));
        }
        let Lookup { decimal_comma, ref thousands, ref nulls, trim, .. } = *step;
        let spelling = SpellingKeys { decimal_comma, thousands: thousands.as_deref(), nulls, trim }.plan();
        let spelling = spelling.map_err(|message| error("thousands", message.into()))?;
        let added = plan_fields(self.document, &context.path(&["fields"]), &step.fields, &spelling)?;
        let mut output = context.input.0.clone();
        output.extend(added.iter().map(|spec| spec.field.clone()));

        // The table's key fields come first. Each has the type of the input column that it is matched with.
        let mut fields = Vec::new();
        for (name, &column) in step.on.values().zip(&on) {
            fields.push(FieldSpec { spelling: spelling.clone(), ..plain_field(name, context.input.0[column].ty) });
        }
        fields.extend(added);
        let encoding = step.encoding.as_deref().map(encoding_named).transpose();
        let encoding = encoding.map_err(|message| error("encoding", message))?;
        let spec = Arc::new(DecodeSpec { fields, format: Format::Json, encoding, zone: self.zone.clone() });
        let format = TableFormat { spec, key_columns: step.on.len(), ignore_leading_zeros: step.ignore_leading_zeros };
        let LiveTable { origin, table, last_error, .. } = self.reuse_or_load_table(context, step, format)?;

        let inner = step.join == LookupJoin::Inner;
        let join = if inner { "inner" } else { "left" };
        let summary = match origin {
            TableOrigin::File(_) => {
                format!("{join} lookup in {origin} ({})", counted(sync::read(&table).len() as u64, "key"))
            }
            TableOrigin::Query { refresh, .. } => format!("{join} lookup in {origin}, run again every {refresh}"),
        };
        let op = StepSpec::Lookup(LookupSpec { step: context.name.into(), on, inner, table, last_error });
        Ok(PlannedStep { op, output, layout: None, summary })
    }

    /// Returns the step's table. When a running pipeline is planned again, the table is already loaded and is shared.
    fn reuse_or_load_table(
        &mut self,
        context: &StepContext<'_>,
        step: &Lookup,
        format: TableFormat,
    ) -> Result<LiveTable, UsageError> {
        let error = |key: &str, message: String| self.document.error(&context.path(&[key]), message);
        if let Some(loaded) = self.tables.iter().find(|table| table.step == context.name) {
            if loaded.format.spec != format.spec {
                return Err(error("on", "the types of this lookup's key cannot change without a restart".into()));
            }
            return Ok(loaded.clone());
        }
        let origin = self.table_origin(context, step)?;
        let table =
            LiveTable::new(context.name, origin, format).map_err(|cause| error("file", format!("{cause:#}")))?;
        self.tables.push(table.clone());
        Ok(table)
    }

    fn table_origin(&self, context: &StepContext<'_>, step: &Lookup) -> Result<TableOrigin, UsageError> {
        let error = |keys: &[&str], message: String| self.document.error(&context.path(keys), message);
        one_of(self.document, &context.path(&[]), &[("file", step.file.is_some()), ("sql", step.sql.is_some())])?;
        match (&step.file, &step.sql) {
            (Some(file), _) => existing_path(file).map(TableOrigin::File).map_err(|message| error(&["file"], message)),
            (_, Some(LookupQuery { database, query, refresh })) => {
                let refresh = refresh.map_or(DEFAULT_REFRESH, |given| given.0);
                if refresh < MIN_REFRESH {
                    return Err(error(&["sql", "refresh"], format!("expected at least {MIN_REFRESH}")));
                }
                if database.text.is_empty() {
                    return Err(error(&["sql", "database"], "expected a postgres:// URL or a SQLite file here".into()));
                }
                if query.trim().is_empty() {
                    return Err(error(
                        &["sql", "query"],
                        "expected a query here, such as `select * from limits`".into(),
                    ));
                }
                let database = Database::parse(&database.text, &database.path);
                let database = database.map_err(|message| error(&["sql", "database"], message))?;
                Ok(TableOrigin::Query { database, query: query.clone(), refresh })
            }
            (None, None) => unreachable!("`one_of` has checked that one of them is given"),
        }
    }
}

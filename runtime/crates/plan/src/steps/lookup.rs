//! Plans a `lookup` step. Its table is loaded during planning, so that a bad table is found before the first record.

use std::sync::{Arc, RwLock};

use streamhost_common::sync;
use streamhost_common::text::counted;
use streamhost_formats::{DecodeSpec, FieldSpec, Format};
use streamhost_steps::{LookupSpec, StepSpec};

use super::{PlannedStep, StepContext};
use crate::fields::{SpellingKeys, plain_field, plan_fields};
use crate::files::existing_path;
use crate::format::encoding_named;
use crate::manifest::{Lookup, LookupJoin, UsageError};
use crate::planner::Planner;
use crate::table::{self, TableFile};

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
        let file = self.reuse_or_load_table(context, step, spec)?;

        let inner = step.join == LookupJoin::Inner;
        let join = if inner { "inner" } else { "left" };
        let keys = counted(sync::read(&file.table).len() as u64, "key");
        let summary = format!("{join} lookup in {} ({keys})", file.path.display());
        let op = StepSpec::Lookup(LookupSpec { step: context.name.into(), on, inner, table: file.table });
        Ok(PlannedStep { op, output, layout: None, summary })
    }

    /// Returns the step's table. When a running pipeline is planned again, the table is already loaded and is shared.
    fn reuse_or_load_table(
        &mut self,
        context: &StepContext<'_>,
        step: &Lookup,
        spec: Arc<DecodeSpec>,
    ) -> Result<TableFile, UsageError> {
        let error = |key: &str, message: String| self.document.error(&context.path(&[key]), message);
        if let Some(loaded) = self.tables.iter().find(|file| file.step == context.name) {
            if loaded.spec != spec {
                return Err(error("on", "the types of this lookup's key cannot change without a restart".into()));
            }
            return Ok(loaded.clone());
        }

        let path = existing_path(&step.file).map_err(|message| error("file", message))?;
        let key_columns = step.on.len();
        let ignore_leading_zeros = step.ignore_leading_zeros;
        let index = table::load(&path, &spec, key_columns, ignore_leading_zeros)
            .map_err(|cause| error("file", format!("{cause:#}")))?;
        let table = Arc::new(RwLock::new(Arc::new(index)));
        let file = TableFile { step: context.name.into(), path, spec, key_columns, ignore_leading_zeros, table };
        self.tables.push(file.clone());
        Ok(file)
    }
}

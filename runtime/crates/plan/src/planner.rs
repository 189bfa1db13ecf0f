//! The state that is built up while a manifest is planned, and the resolution of names to steps and columns.
//!
//! A manifest lists its steps in any order, and each names its inputs with `from`. The planner follows those names depth
//! first, so that the schema of a step's input is known by the time the step is planned.

use std::collections::BTreeSet;

use jiff::tz::TimeZone;
use streamhost_common::text::suggest;
use streamhost_data::Schema;
use streamhost_steps::{StepSpec, TransformSpec};

use crate::checks::check_name;
use crate::manifest::{Document, Manifest, UsageError};
use crate::steps::Timing;
use crate::table::LiveTable;
use crate::{NodeId, Overrides, PlanNode, SourcePlan, StepInput};

/// A plan under construction. The modules `steps` and `sinks` add the methods that plan each kind of step and sink.
pub(crate) struct Planner<'a> {
    pub document: &'a Document,
    pub manifest: &'a Manifest,
    pub overrides: &'a Overrides,
    pub zone: TimeZone,
    pub sources: Vec<SourcePlan>,
    pub nodes: Vec<PlanNode>,
    pub tables: Vec<LiveTable>,
}

/// What a step or a sink takes over from the nodes that feed it.
#[derive(Default)]
pub(crate) struct Upstream {
    pub sources: BTreeSet<usize>,
    /// The last stage in which any of them emits rows.
    pub stage: usize,
    pub has_early_results: bool,
    pub timing: Timing,
}

impl Planner<'_> {
    /// Returns the node called `name`. A step that has not been planned yet is planned now, after its upstream steps.
    ///
    /// `referenced_at` is where the manifest uses the name, for error messages. `in_progress` holds the downstream steps
    /// that are waiting for this one, to detect a cycle.
    pub fn resolve(
        &mut self,
        name: &str,
        referenced_at: &[&str],
        in_progress: &mut Vec<String>,
    ) -> Result<NodeId, UsageError> {
        let document = self.document;
        let manifest = self.manifest;
        if let Some(index) = self.nodes.iter().position(|node| node.name == name) {
            return Ok(NodeId::Step(index));
        }
        let step = match (manifest.steps.get(name), manifest.sources.get_index_of(name)) {
            (Some(_), Some(_)) => {
                return Err(document.error(&["steps", name], format!("`{name}` is already the source's name")));
            }
            (Some(step), None) => step,
            (None, Some(source)) => return Ok(NodeId::Source(source)),
            (None, None) => {
                let known = manifest.sources.keys().chain(manifest.steps.keys()).map(String::as_str);
                let message = format!("there is no source or step `{name}`; {}", suggest(name, known));
                return Err(document.error(referenced_at, message));
            }
        };
        if manifest.steps.len() > 200 {
            return Err(document.error(&["steps"], "there are more than the limit of 200 steps"));
        }
        if let Some(first) = in_progress.iter().position(|other| other == name) {
            let cycle = in_progress[first..].join(" reads ");
            return Err(document.error(referenced_at, format!("the steps form a cycle: {cycle} reads {name}")));
        }
        check_name(document, &["steps", name], name)?;

        in_progress.push(name.into());
        let mut inputs = vec![self.resolve_input(&step.from, &["steps", name, "from"], in_progress)?];
        if let Some(join) = &step.join {
            inputs.push(self.resolve_input(&join.with, &["steps", name, "join", "with"], in_progress)?);
        }
        in_progress.pop();
        let node = self.plan_step(name, step, inputs)?;
        self.nodes.push(node);
        Ok(NodeId::Step(self.nodes.len() - 1))
    }

    /// Resolves the names that the manifest lists at `path`. Several make a union, and must have the same columns.
    pub fn resolve_input(
        &mut self,
        names: &[String],
        path: &[&str],
        in_progress: &mut Vec<String>,
    ) -> Result<StepInput, UsageError> {
        let mut from = Vec::new();
        for name in names {
            let at = [path, &[name]].concat();
            let node = self.resolve(name, &at, in_progress)?;
            if from.contains(&node) {
                return Err(self.document.error(&at, format!("`{name}` is listed twice")));
            }
            from.push(node);
            let expected = self.schema_of(from[0]);
            let found = self.schema_of(node);
            if found != expected {
                let message = format!(
                    "a union needs the same columns in the same order, but `{}` has `{expected}` and `{name}` has \
                     `{found}`; a `select` step can make them match",
                    names[0]
                );
                return Err(self.document.error(&at, message));
            }
        }
        match from.first() {
            Some(&first) => Ok(StepInput { schema: self.schema_of(first), from, takes_deletions: false }),
            None => Err(self.document.error(path, "expected the name of a source or step here")),
        }
    }

    fn schema_of(&self, node: NodeId) -> Schema {
        match node {
            NodeId::Source(index) => self.sources[index].spec.schema(),
            NodeId::Step(index) => self.nodes[index].output.clone(),
        }
    }

    /// Sums up the nodes that feed these inputs.
    pub fn upstream_of(&self, inputs: &[StepInput]) -> Upstream {
        let nodes = || inputs.iter().flat_map(|input| input.from.iter().copied());
        let timing = nodes().map(|node| self.timing_of(node)).reduce(Timing::union).unwrap_or_default();
        let mut upstream = Upstream { timing, ..Upstream::default() };
        for node in nodes() {
            match node {
                NodeId::Source(index) => {
                    upstream.sources.insert(index);
                }
                NodeId::Step(index) => {
                    let step = &self.nodes[index];
                    upstream.sources.extend(&step.sources);
                    upstream.stage = upstream.stage.max(step.stage);
                    upstream.has_early_results |= step.has_early_results;
                }
            }
        }
        upstream
    }

    /// The columns that identify a row of this input, if they are known. The rows of a union may repeat any key.
    pub fn unique_key_of(&self, input: &StepInput) -> Option<Vec<String>> {
        match input.from[..] {
            [NodeId::Step(index)] => self.nodes[index].unique_key.clone(),
            _ => None,
        }
    }

    /// Whether the transforms since the last keyed step only copy these columns. A plugin that writes a column of the
    /// same name may give two rows the same value.
    pub fn passes_on_unchanged(&self, input: &StepInput, columns: &[String]) -> bool {
        let [NodeId::Step(index)] = input.from[..] else { return true };
        let node = &self.nodes[index];
        let may_change = |column: &String| match &node.op {
            StepSpec::Transform(TransformSpec { plugin, .. }) => {
                plugin.writes.position(column).is_some() && !plugin.copies(column)
            }
            StepSpec::Explode(_) => true,
            _ => false,
        };
        if columns.iter().any(may_change) {
            return false;
        }
        node.op.is_keyed() || self.passes_on_unchanged(&node.inputs[0], columns)
    }

    fn timing_of(&self, node: NodeId) -> Timing {
        let index = match node {
            NodeId::Step(index) => return self.nodes[index].timing.clone(),
            NodeId::Source(index) => index,
        };
        let source = &self.sources[index];
        match source.time.column() {
            Some(column) => {
                let field = Some(source.spec.fields[column].field.name.clone());
                Timing { field, timed: [index].into(), ..Timing::default() }
            }
            None => Timing { clocked: [index].into(), ..Timing::default() },
        }
    }

    /// Resolves column names to their positions in `schema`. `path` is where the manifest lists the names.
    pub fn resolve_columns<'n>(
        &self,
        path: &[&str],
        names: impl IntoIterator<Item = &'n String>,
        schema: &Schema,
    ) -> Result<Vec<usize>, UsageError> {
        let mut columns = Vec::new();
        for name in names {
            let error = |message: String| self.document.error(&[path, &[name]].concat(), message);
            let Some(column) = schema.position(name) else {
                return Err(error(format!("there is no column `{name}` here; {}", suggest(name, schema.names()))));
            };
            if columns.contains(&column) {
                return Err(error(format!("`{name}` is listed twice")));
            }
            columns.push(column);
        }
        Ok(columns)
    }
}

//! The plan as a dataflow graph: its nodes, the edges between them, and what can be worked out from those.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use streamhost_data::Schema;
use streamhost_data::time::Duration;
use streamhost_state::layout::StateLayout;
use streamhost_steps::{StepSpec, Wait};

use crate::Plan;
use crate::steps::Timing;

/// A node that has output: an index into [`Plan::sources`], or into [`Plan::nodes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeId {
    Source(usize),
    Step(usize),
}

/// One numbered input of a step.
#[derive(Clone)]
pub struct StepInput {
    /// The nodes that feed the input. Several make a union.
    pub from: Vec<NodeId>,
    pub schema: Schema,
    /// Whether deletions can reach a join with `latest` through this input. If not, it is sent none.
    pub takes_deletions: bool,
}

/// One step of a plan. Besides the manifest's steps, there is one before each sink in `update` or `complete` mode.
#[derive(Clone)]
pub struct PlanNode {
    pub name: String,
    /// A join has two inputs, and any other step has one.
    pub inputs: Vec<StepInput>,
    /// The index of every source upstream. The step's watermark is the lowest of theirs, each less its lag.
    pub sources: BTreeSet<usize>,
    /// For a join with `latest` whose partners have no event time, their sources. Those do not count among `sources`.
    pub table_sources: BTreeSet<usize>,
    /// The sources whose rows have passed a [`StepTime::Trailing`], each with the greatest sum of delays on any path.
    pub lags: BTreeMap<usize, Duration>,
    pub time: Option<StepTime>,
    /// The number of shuffles on the longest path from a source to this step's output.
    pub stage: usize,
    pub output: Schema,
    pub op: StepSpec,
    /// `None` for a step that keeps no state.
    pub state_layout: Option<StateLayout>,
    /// A one-line description of the step, for people.
    pub summary: String,
    /// The plugin file that the manifest names. `None` if the step has no plugin, or a built-in one.
    pub plugin_file: Option<PathBuf>,
    /// Whether the step's early results can reach a sink. If not, it computes none and is sent none.
    pub early_results_are_used: bool,
    /// The output columns that identify a row, if they are known. They are the default `key` of a sink.
    pub(crate) unique_key: Option<Vec<String>>,
    /// Whether the output can include early results, as it can from a window, a rule or a join onwards.
    pub(crate) has_early_results: bool,
    /// Where the times of the output rows come from.
    pub(crate) timing: Timing,
}

/// How a step gives its output rows a new event time, which is in the output's `column`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StepTime {
    /// In place of its sources, which have none. The rows move the watermarks of their partitions.
    OfSources { column: usize },
    /// The watermark of the output trails that of the input by `delay`.
    Trailing { column: usize, delay: Duration },
}

impl StepTime {
    pub fn column(self) -> usize {
        let (Self::OfSources { column } | Self::Trailing { column, .. }) = self;
        column
    }
}

impl PlanNode {
    /// How far the step's watermark trails that of a source.
    pub fn lag(&self, source: usize) -> Duration {
        self.lags.get(&source).copied().unwrap_or_default()
    }

    pub fn longest_lag(&self) -> Duration {
        self.lags.values().copied().max().unwrap_or_default()
    }

    /// The columns of the first input, which are those that a plugin reads.
    pub fn input_schema(&self) -> &Schema {
        &self.inputs[0].schema
    }

    /// The nodes that feed any of the step's inputs.
    pub fn upstream(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.inputs.iter().flat_map(|input| input.from.iter().copied())
    }
}

impl Plan {
    /// Whether some of a step's input waits for the watermark in an earlier step.
    pub fn input_is_held_back(&self, node: &PlanNode) -> bool {
        let mut upstream = node.inputs.iter().flat_map(|input| &input.from);
        upstream.any(|from| matches!(from, NodeId::Step(step) if self.nodes[*step].has_early_results))
    }

    pub fn name_of(&self, node: NodeId) -> &str {
        match node {
            NodeId::Source(index) => &self.sources[index].name,
            NodeId::Step(index) => &self.nodes[index].name,
        }
    }

    /// The names of the nodes of a union, with commas between.
    pub fn names_of(&self, nodes: &[NodeId]) -> String {
        nodes.iter().map(|node| self.name_of(*node)).collect::<Vec<_>>().join(", ")
    }

    pub fn has_rules(&self) -> bool {
        self.nodes.iter().any(|node| matches!(node.op, StepSpec::Rule(_)))
    }

    /// The number of the last stage, which is 0 if no step is keyed.
    pub fn last_stage(&self) -> usize {
        self.nodes.iter().map(|node| node.stage).max().unwrap_or(0)
    }

    /// The other sources whose rows reach a keyed step together with this source's. Each of them can hold back a
    /// watermark that this source's rows wait for.
    pub fn sources_meeting(&self, source: usize) -> BTreeSet<usize> {
        let shared_steps = self.nodes.iter().filter(|node| node.op.is_keyed() && node.sources.contains(&source));
        shared_steps.flat_map(|node| &node.sources).copied().filter(|other| *other != source).collect()
    }
}

/// A source that must have been read to its present end before another is read at all.
pub struct AwaitedTable {
    pub source: usize,
    /// The stage of the join that holds its rows.
    pub stage: usize,
}

impl Plan {
    /// Whether a source's rows are the partners of a join with `latest`, and apply as they come.
    pub fn is_table(&self, source: usize) -> bool {
        self.nodes.iter().any(|node| node.table_sources.contains(&source))
    }

    /// The tables that a source's rows are joined to. A table itself waits for none, so no two sources wait for each other.
    pub fn tables_awaited_by(&self, source: usize) -> impl Iterator<Item = AwaitedTable> {
        let waits = !self.is_table(source);
        let joins = self.nodes.iter().filter(move |node| waits && node.sources.contains(&source));
        joins.flat_map(|join| join.table_sources.iter().map(|table| AwaitedTable { source: *table, stage: join.stage }))
    }
}

/// Whether a node's rows still have the times of the windows that they come from.
pub(crate) fn has_window_times(nodes: &[PlanNode], node: NodeId) -> bool {
    let NodeId::Step(index) = node else { return false };
    let node = &nodes[index];
    let inherits_them = || node.inputs[0].from.iter().all(|input| has_window_times(nodes, *input));
    match &node.op {
        _ if node.time.is_some() => false,
        StepSpec::Window(_) | StepSpec::Top(_) => true,
        StepSpec::Join(join) => join.sides.iter().all(|side| side.wait == Wait::For(Duration::ZERO)) && inherits_them(),
        _ => inherits_them(),
    }
}

/// Sets [`PlanNode::early_results_are_used`], going upstream from the steps that feed sinks with early results.
pub(crate) fn mark_uses_of_early_results(nodes: &mut [PlanNode]) {
    for index in (0..nodes.len()).rev() {
        let (earlier, rest) = nodes.split_at_mut(index);
        let node = &rest[0];
        if !node.early_results_are_used || !node.op.reads_early_results() {
            continue;
        }
        for upstream in node.upstream() {
            if let NodeId::Step(upstream) = upstream {
                earlier[upstream].early_results_are_used = true;
            }
        }
    }
}

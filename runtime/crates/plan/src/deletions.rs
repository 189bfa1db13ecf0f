//! Works out which sources read their tombstones, and the way that those take to each join with `latest`.

use streamhost_steps::StepSpec;

use crate::{NodeId, PlanNode, SourceInput, SourcePlan};

/// Marks the partner's input of each such join, and the stateless steps and the topics that feed it.
pub(crate) fn mark_uses_of_deletions(nodes: &mut [PlanNode], sources: &mut [SourcePlan]) {
    for node in 0..nodes.len() {
        let StepSpec::Latest(join) = &nodes[node].op else { continue };
        let key_column = if let [column] = join.keys[1][..] { Some(column) } else { None };
        mark_input(nodes, sources, node, 1, key_column);
    }
}

/// `key_column` is the input's column that becomes the join's whole key, if there is one.
fn mark_input(
    nodes: &mut [PlanNode],
    sources: &mut [SourcePlan],
    node: usize,
    input: usize,
    key_column: Option<usize>,
) {
    let input = &mut nodes[node].inputs[input];
    // Unions can give one step very many ways to a join.
    if std::mem::replace(&mut input.takes_deletions, true) {
        return;
    }
    for from in input.from.clone() {
        match from {
            NodeId::Source(index) => {
                let source = &mut sources[index];
                source.key_field = source.key_field.or(key_column);
                if let SourceInput::Topic(topic) = &mut source.input {
                    topic.reads_tombstones = true;
                }
            }
            NodeId::Step(step) if nodes[step].op.is_keyed() => {}
            NodeId::Step(step) => {
                let key_column = key_column.and_then(|column| input_column_of(&nodes[step], column));
                mark_input(nodes, sources, step, 0, key_column);
            }
        }
    }
}

/// The input column that a stateless step copies to one of its output columns, if it is known to.
fn input_column_of(node: &PlanNode, column: usize) -> Option<usize> {
    match &node.op {
        StepSpec::Transform(spec) => match column.checked_sub(spec.keep.len()) {
            None => Some(spec.keep[column]),
            Some(written) => spec.plugin.input_column_of(written),
        },
        StepSpec::Explode(spec) => spec.keep.get(column).copied(),
        _ => (column < node.input_schema().0.len()).then_some(column),
    }
}

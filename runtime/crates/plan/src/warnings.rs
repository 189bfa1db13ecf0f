//! Warnings about a manifest that is valid, but may not do what its author expects.

use streamhost_data::Type;
use streamhost_data::time::{Duration, Timestamp};
use streamhost_state::layout::JoinKind;
use streamhost_steps::window::WindowKind;
use streamhost_steps::{JoinSpec, StepSpec, Wait, WindowSpec};

use crate::{NodeId, Plan, PlanNode, SinkPlan, SinkTarget, SourcePlan, SourceTime};

impl Plan {
    /// Logs a warning for each step or sink that is likely to surprise its author.
    pub fn log_warnings(&self, now: Timestamp) {
        let step_warnings = self
            .nodes
            .iter()
            .flat_map(|node| [self.window_warning(node, now), self.join_warning(node), self.timer_warning(node)])
            .flatten();
        let sink_warnings = self.sinks.iter().filter_map(file_extension_warning);
        for warning in self.unread_source_warnings().chain(step_warnings).chain(sink_warnings) {
            tracing::warn!("{warning}");
        }
    }

    fn unread_source_warnings(&self) -> impl Iterator<Item = String> {
        let is_used = |source: NodeId| {
            let read_by_steps = self.nodes.iter().flat_map(PlanNode::upstream);
            let read_by_sinks = self.sinks.iter().flat_map(|sink| sink.from.iter().copied());
            read_by_steps.chain(read_by_sinks).any(|node| node == source)
        };
        let unused = (0..self.sources.len()).map(NodeId::Source).filter(move |source| !is_used(*source));
        unused.map(|source| format!("no step or sink reads source `{}`, so its rows go nowhere", self.name_of(source)))
    }

    /// Warns of fixed windows that use processing time although the source has a time field, or that do not line up with
    /// local midnight.
    fn window_warning(&self, node: &PlanNode, now: Timestamp) -> Option<String> {
        let StepSpec::Window(WindowSpec { kind: WindowKind::Fixed(grid), zone, .. }) = &node.op else { return None };
        let step = &node.name;
        let source = &self.sources[*node.sources.first()?];
        if source.time == SourceTime::Clock
            && node.lags.is_empty()
            && let Some(unused) = source.spec.fields.iter().find(|spec| spec.field.ty == Type::Time)
        {
            let field = &unused.field.name;
            return Some(format!(
                "step `{step}` goes by when a record is read; to go by `{field}`, give the source \
                 `time: {{field: {field}, delay: 1m}}`"
            ));
        }
        // A zone's UTC offset can change with the season, so try one day in each quarter of the coming year.
        let past = (0..4).find_map(|quarter| grid.offset_from_midnight(now + Duration::from_days(quarter * 91)))?;
        Some(format!(
            "for all or part of the year, step `{step}` starts a day's first window {past} after midnight in {}: fixed \
             lengths are counted from 1970, and the clocks there have moved since. Only days, weeks and months follow them",
            zone.iana_name()?
        ))
    }

    /// Warns of timers that would not fire if a topic fell silent altogether.
    fn timer_warning(&self, node: &PlanNode) -> Option<String> {
        node.op.plugin().filter(|plugin| plugin.has_timers)?;
        let stands_still = |source: &&SourcePlan| {
            source.input.topic().is_some() && source.time != SourceTime::Clock && !source.watermark_rules.follow_clock
        };
        let source = &node.sources.iter().map(|source| &self.sources[*source]).find(stands_still)?.name;
        Some(format!(
            "step `{}` has timers, which fire only as records move the watermark. To have them fire while all of source \
             `{source}` is silent, add `follow_clock: true` to its `time`",
            node.name
        ))
    }

    /// Warns of a join whose rows would hardly ever find a partner, or whose unmatched rows would wait for good.
    fn join_warning(&self, node: &PlanNode) -> Option<String> {
        let StepSpec::Join(JoinSpec { kind, sides, .. }) = &node.op else { return None };
        let step = &node.name;
        let [left_wait, right_wait] = [sides[0].wait, sides[1].wait];
        let needs_equal_times = [left_wait, right_wait] == [Wait::For(Duration::ZERO); 2];
        if needs_equal_times && !node.upstream().any(|input| self.follows_window(input)) {
            return Some(format!(
                "step `{step}` pairs only rows whose times are exactly equal; give it `before` or `after` to allow a \
                 difference"
            ));
        }
        let unbounded = match kind {
            JoinKind::Inner => None,
            _ if left_wait == Wait::Forever => Some("after"),
            JoinKind::Full if right_wait == Wait::Forever => Some("before"),
            _ => None,
        }?;
        Some(format!(
            "with `{unbounded}: all`, step `{step}` emits its rows that have no partner only in a drain, timed in the \
             year 9999; give `{unbounded}` a duration to get them as the pipeline runs"
        ))
    }

    /// Whether this node is a window or a top, or has one upstream.
    fn follows_window(&self, node: NodeId) -> bool {
        let NodeId::Step(index) = node else { return false };
        let node = &self.nodes[index];
        matches!(node.op, StepSpec::Window(_) | StepSpec::Top(_))
            || node.upstream().any(|input| self.follows_window(input))
    }
}

fn file_extension_warning(sink: &SinkPlan) -> Option<String> {
    let SinkTarget::File(path) = &sink.target else { return None };
    let extension = path.extension()?.to_str()?.to_lowercase();
    let misleads = ["csv", "tsv", "xlsx", "parquet", "avro", "gz"].contains(&extension.as_str());
    misleads.then(|| format!("sink `{}` writes plain JSON Lines, although its file ends in .{extension}", sink.name))
}

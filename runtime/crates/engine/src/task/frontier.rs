//! Progress in event time across the graph.
//!
//! A step moves a row back in time by no more than its `time.delay`. A step's watermark is thus the lowest among the
//! sources upstream of it, each less the delays on the way. One watermark for each source describes the whole graph.

use streamhost_data::time::Timestamp;
use streamhost_plan::{Plan, PlanNode};
use streamhost_state::checkpoint::SourceSnapshot;

/// A watermark for each of the plan's sources. `Timestamp::MAX` says that a source has no more rows.
#[derive(Clone, Debug, PartialEq)]
pub struct Frontier(pub Vec<Timestamp>);

/// One move of the frontier. A long move is taken in several strides, so that output leaves as it is made.
pub struct Stride {
    pub to: Frontier,
    /// Where the last stride will end.
    pub target: Frontier,
}

impl Frontier {
    /// The same watermark for every source.
    pub fn uniform(plan: &Plan, watermark: Timestamp) -> Self {
        Self(vec![watermark; plan.sources.len()])
    }

    pub fn saved_in(sources: &[SourceSnapshot]) -> Self {
        Self(sources.iter().map(|source| source.marks.watermark.unwrap_or(Timestamp::MIN)).collect())
    }

    /// The watermark of a step.
    pub fn of(&self, node: &PlanNode) -> Timestamp {
        node.sources.iter().map(|source| self.0[*source].trailing_by(node.lag(*source))).min().unwrap_or(Timestamp::MIN)
    }

    /// The time of the source upstream of a step that is furthest ahead.
    pub fn highest_of(&self, node: &PlanNode) -> Timestamp {
        node.sources.iter().map(|source| self.0[*source]).max().unwrap_or(Timestamp::MIN)
    }

    /// Moves each source that is behind `other` up to it.
    pub fn raise(&mut self, other: &Self) {
        for (own, other) in self.0.iter_mut().zip(&other.0) {
            *own = (*own).max(*other);
        }
    }

    /// Whether any source has further to go to reach `target`.
    pub fn is_behind(&self, target: &Self) -> bool {
        self.0.iter().zip(&target.0).any(|(watermark, target)| watermark < target)
    }

    /// The next stride towards `target`. It takes no source past `horizon`, and moves none back.
    pub fn stride_towards(&self, target: &Self, horizon: Option<Timestamp>) -> Stride {
        let horizon = horizon.unwrap_or(Timestamp::MAX);
        let to = self.0.iter().zip(&target.0).map(|(&watermark, &target)| watermark.max(target.min(horizon)));
        Stride { to: Self(to.collect()), target: target.clone() }
    }
}

impl Stride {
    /// Whether a step is advancing only because its input has ended.
    pub fn drains(&self, node: &PlanNode) -> bool {
        self.target.of(node) == Timestamp::MAX
    }
}

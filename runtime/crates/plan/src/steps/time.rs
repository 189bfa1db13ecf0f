//! Plans a step's `time`, and follows through the graph where each row's event time comes from.

use std::collections::{BTreeMap, BTreeSet};

use streamhost_common::text::suggest;
use streamhost_data::time::Duration;
use streamhost_data::{Schema, Type};

use crate::manifest::{Time, UsageError};
use crate::planner::Planner;
use crate::source::watermark_rules;
use crate::{PlanNode, SourceTime, StepTime};

/// Where the event times of a stream of rows come from.
#[derive(Clone, Default)]
pub(crate) struct Timing {
    /// The field that the times of the stream's first branch were read from, if any.
    pub field: Option<String>,
    /// The sources from which some rows come with the clock's time.
    pub clocked: BTreeSet<usize>,
    /// The sources from which some rows come with an event time.
    pub timed: BTreeSet<usize>,
    /// See [`PlanNode::lags`].
    pub lags: BTreeMap<usize, Duration>,
}

impl Timing {
    /// The timing of a union with this stream as its first branch.
    pub fn union(mut self, other: Self) -> Self {
        self.clocked.extend(other.clocked);
        self.timed.extend(other.timed);
        for (source, lag) in other.lags {
            let longest = self.lags.entry(source).or_default();
            *longest = lag.max(*longest);
        }
        self
    }
}

impl Planner<'_> {
    /// A watermark cannot follow both the records' times and the clock. `path` is the step that would need that.
    pub(super) fn check_one_kind_of_time(&self, path: &[&str], timing: &Timing) -> Result<(), UsageError> {
        let (Some(&timed), Some(&clocked)) = (timing.timed.first(), timing.clocked.first()) else { return Ok(()) };
        let [timed, clocked] = [timed, clocked].map(|source| &self.sources[source].name);
        let message = if timed == clocked {
            format!(
                "this step reads source `{timed}` both through the step that gives it a `time`, and around that step"
            )
        } else {
            format!(
                "this step reads source `{timed}`, which has a `time`, and source `{clocked}`, which has none; give both a `time`"
            )
        };
        Err(self.document.error(path, message))
    }

    /// Applies `time` to the node that is about to be added to the plan.
    pub(super) fn plan_step_time(&mut self, node: &mut PlanNode, time: &Time) -> Result<(), UsageError> {
        let name = node.name.clone();
        let path = ["steps", &name, "time"];
        let column = self.time_column(&path, &time.field, &node.output)?;
        node.summary += &format!(", timed by {}", time.field);
        node.timing.field = Some(time.field.clone());
        if node.stage == 0 && !node.timing.clocked.is_empty() {
            self.check_one_kind_of_time(&path, &node.timing)?;
            self.time_sources(&path, &node.sources, time)?;
            node.timing.timed = std::mem::take(&mut node.timing.clocked);
            node.time = Some(StepTime::OfSources { column });
            return Ok(());
        }

        let for_sources = [
            ("max_jump", time.max_jump.is_some()),
            ("idle_after", time.idle_after.is_some()),
            ("follow_clock", time.follow_clock),
        ];
        if let Some((key, _)) = for_sources.iter().find(|(_, is_given)| *is_given) {
            let message = format!(
                "this step's watermark only trails its input's; `{key}` belongs where the source gets its `time`"
            );
            return Err(self.document.error(&[&path[..], &[key]].concat(), message));
        }
        let delay = time.delay.0;
        for source in &node.sources {
            let lag = node.timing.lags.entry(*source).or_default();
            *lag = Duration::from_micros(lag.as_micros().saturating_add(delay.as_micros()));
        }
        node.time = Some(StepTime::Trailing { column, delay });
        Ok(())
    }

    fn time_column(&self, path: &[&str], name: &str, output: &Schema) -> Result<usize, UsageError> {
        let error = |message: String| self.document.error(&[path, &["field"]].concat(), message);
        let help = || suggest(name, output.names());
        let column =
            output.position(name).ok_or_else(|| error(format!("this step gives no column `{name}`; {}", help())))?;
        match output.0[column].ty {
            Type::Time => Ok(column),
            other => Err(error(format!("`{name}` holds event time, so its type must be `time`, and not {other}"))),
        }
    }

    /// Has these sources take their time from the next node of the plan.
    fn time_sources(&mut self, path: &[&str], sources: &BTreeSet<usize>, time: &Time) -> Result<(), UsageError> {
        let rules = watermark_rules(self.document, path, time)?;
        for &index in sources {
            let source = &mut self.sources[index];
            if let SourceTime::Step(other) = source.time {
                let message = format!(
                    "step `{}` already gives source `{}` its time, and a source has only one; read from that step",
                    self.nodes[other].name, source.name
                );
                return Err(self.document.error(path, message));
            }
            source.time = SourceTime::Step(self.nodes.len());
            source.watermark_rules = rules;
        }
        Ok(())
    }

    /// Once a step gives a source its time, that source's watermark no longer follows the clock.
    pub(crate) fn check_no_keyed_step_lacks_time(&self) -> Result<(), UsageError> {
        for node in self.nodes.iter().filter(|node| node.op.is_keyed()) {
            for source in node.timing.clocked.iter().map(|source| &self.sources[*source]) {
                if let SourceTime::Step(timing_step) = source.time {
                    let message = format!(
                        "this gives source `{}` its time, so `{}` must read that source through this step too",
                        source.name, node.name
                    );
                    return Err(self.document.error(&["steps", &self.nodes[timing_step].name, "time"], message));
                }
            }
        }
        Ok(())
    }
}

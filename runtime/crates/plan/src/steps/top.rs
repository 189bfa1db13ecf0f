//! Plans a `top` step. Its output columns are the bounds of its own windows, if it has any, the input's, and the rank.

use std::sync::Arc;

use streamhost_common::text::count;
use streamhost_data::time::{Grid, Period};
use streamhost_data::{Field, Type};
use streamhost_expr::SortOrder;
use streamhost_state::layout::{StateKind, Windows};
use streamhost_steps::{Cutoff, StepSpec, TopSpec, TopWindows};

use super::{PlannedStep, StepContext, describe_key};
use crate::StepInput;
use crate::graph::has_window_times;
use crate::manifest::{Top, UsageError};
use crate::planner::Planner;

/// A ranking is rewritten whenever it changes.
const MAX_ROWS: u64 = 100_000;

/// How a top divides event time.
struct Windowing {
    windows: TopWindows,
    /// The same, as the state layout records it.
    layout: Option<Windows>,
    /// The output column that tells the windows apart.
    start_column: Option<String>,
    /// The columns that come before the input's.
    bounds: Vec<Field>,
}

impl Planner<'_> {
    /// Also gives `context` a unique key, if its input has none and the rank can serve as one.
    pub(super) fn plan_top(
        &self,
        context: &mut StepContext<'_>,
        step: &Top,
        input: &StepInput,
    ) -> Result<PlannedStep, UsageError> {
        if !(1..=MAX_ROWS).contains(&step.n) {
            let message = format!("expected a number from 1 to {}", count(MAX_ROWS));
            return Err(self.document.error(&context.path(&["n"]), message));
        }
        let order = SortOrder::new(&step.by, &context.input, &self.zone)
            .map_err(|error| self.document.expression_error(&context.path(&["by"]), &step.by, &error))?;
        let Windowing { windows, layout, start_column, bounds } = self.top_windowing(context, step, input)?;

        let mut key = self.resolve_columns(&context.path(&["key"]), &step.key, &context.input)?;
        // Sessions that end together have the same time, and differ only in their starts.
        let input_start = start_column.as_ref().and_then(|name| context.input.position(name));
        key.extend(input_start.filter(|start| !key.contains(start)));

        let has_one_row_for_each_rank = !step.ties && (step.n == 1 || step.rank.is_some());
        if context.unique_key.is_none() && has_one_row_for_each_rank {
            let start = start_column.filter(|start| !step.key.contains(start));
            let rank = step.rank.clone().filter(|_| step.n > 1);
            let tells_windows_apart = input_start.is_some() || layout.is_some();
            let columns = start.into_iter().chain(step.key.iter().cloned()).chain(rank);
            context.unique_key = tells_windows_apart.then(|| columns.collect());
        }

        let rank = step.rank.iter().map(|name| Field::new(name, Type::Integer));
        let output = bounds.into_iter().chain(context.input.0.iter().cloned()).chain(rank).collect();
        let ties = if step.ties { " with ties" } else { "" };
        let within = layout.as_ref().map_or("each window of its input".into(), Windows::to_string);
        let summary = format!("top {}{ties} in the order {order}, in {within}{}", step.n, describe_key(&step.key));
        let kind = StateKind::Top {
            rows: step.n,
            ties: step.ties,
            order: order.to_string(),
            windows: layout,
            input: context.input.clone(),
        };
        let layout = context.layout(&key, kind);
        let op = StepSpec::Top(TopSpec {
            step: context.name.into(),
            input: context.input.clone(),
            key,
            order: Arc::new(order),
            cutoff: Cutoff { rows: step.n as usize, keeps_ties: step.ties },
            windows,
            has_rank: step.rank.is_some(),
            input_has_early_results: self.upstream_of(std::slice::from_ref(input)).has_early_results,
        });
        Ok(PlannedStep { op, output, layout, summary })
    }

    fn top_windowing(&self, context: &StepContext<'_>, step: &Top, input: &StepInput) -> Result<Windowing, UsageError> {
        let error = |message: String| self.document.error(&context.path(&["size"]), message);
        let has_column = |name: &str| context.input.position(name).is_some();
        match step.size.as_deref() {
            None if input.from.iter().all(|from| has_window_times(&self.nodes, *from)) => Ok(Windowing {
                windows: TopWindows::OfInput,
                layout: None,
                start_column: has_column("window_start").then(|| "window_start".into()),
                bounds: Vec::new(),
            }),
            None => Err(error(
                "these rows are not timed by a window, so give `size`: a length such as `1h`, or `all`".into(),
            )),
            Some("all") => Ok(Windowing {
                windows: TopWindows::All,
                layout: Some(Windows::All),
                start_column: None,
                bounds: Vec::new(),
            }),
            Some(size) => {
                let size: Period = size.parse().map_err(error)?;
                let grid = Grid::new(size, size, &self.zone).map_err(error)?;
                let zone = self.zone.iana_name().unwrap_or("UTC").to_owned();
                let prefix = if has_column("window_start") || has_column("window_end") { "top" } else { "window" };
                Ok(Windowing {
                    windows: TopWindows::Fixed(grid),
                    layout: Some(Windows::Fixed { size, slide: size, zone, offset: None }),
                    start_column: Some(format!("{prefix}_start")),
                    bounds: ["start", "end"].map(|bound| Field::new(format!("{prefix}_{bound}"), Type::Time)).into(),
                })
            }
        }
    }
}

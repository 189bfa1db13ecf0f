//! Plans a `window` step. Its output columns are the window's bounds, its labels, the key and the plugin's results.

use streamhost_data::time::{Duration, Grid, Period, Timestamp, strftime};
use streamhost_data::{Field, Type};
use streamhost_plugin::PluginKind;
use streamhost_state::layout::{StateKind, Windows};
use streamhost_steps::window::WindowKind;
use streamhost_steps::{StepSpec, WindowSpec};

use super::{PlannedStep, StepContext, describe_key};
use crate::checks::one_of;
use crate::manifest::{FixedDuration, UsageError, Window};
use crate::planner::Planner;

/// How a window step divides event time.
struct Windowing {
    kind: WindowKind,
    /// The same, as the state layout records it.
    windows: Windows,
}

impl Planner<'_> {
    /// Also replaces the unique key in `context`, because a window emits one row for each window and key.
    pub(super) fn plan_window(&self, context: &mut StepContext<'_>, step: &Window) -> Result<PlannedStep, UsageError> {
        let Windowing { kind, windows } = self.windowing(context, step)?;
        self.check_labels(context, step, &kind)?;
        let key = self.resolve_columns(&context.path(&["key"]), &step.key, &context.input)?;
        let plugin =
            self.configure_plugin(context, PluginKind::Aggregate, &step.plugin, &step.settings, &step.limits)?;

        let mut output = Vec::new();
        let mut unique_key = Vec::new();
        if kind != WindowKind::All {
            output.push(Field::new("window_start", Type::Time));
            output.push(Field::new("window_end", Type::Time));
            unique_key.push("window_start".to_owned());
        }
        output.extend(step.labels.keys().map(|name| Field::new(name, Type::Text)));
        output.extend(context.input.select(&key).0);
        output.extend(plugin.writes.0.clone());
        unique_key.extend(step.key.iter().cloned());
        context.unique_key = Some(unique_key);

        let summary = format!("{windows}{}", describe_key(&step.key));
        let layout = context.layout(&key, StateKind::Window { windows });
        let labels = step.labels.values().cloned().collect();
        let op = StepSpec::Window(WindowSpec { plugin, kind, key, labels, zone: self.zone.clone() });
        Ok(PlannedStep { op, output, layout, summary })
    }

    fn windowing(&self, context: &StepContext<'_>, step: &Window) -> Result<Windowing, UsageError> {
        let error = |key: &str, message: String| self.document.error(&context.path(&[key]), message);
        one_of(self.document, &context.path(&[]), &[("size", step.size.is_some()), ("gap", step.gap.is_some())])?;
        match step.size.as_deref() {
            Some("all") | None if step.slide.is_some() => {
                Err(error("slide", "`slide` needs a `size` that is a duration".into()))
            }
            Some("all") | None if step.offset.is_some() => {
                Err(error("offset", "`offset` needs a `size` that is a duration".into()))
            }
            Some("all") => Ok(Windowing { kind: WindowKind::All, windows: Windows::All }),
            Some(size) => {
                let size: Period = size.parse().map_err(|message| error("size", message))?;
                let slide = step.slide.unwrap_or(size);
                let at_fault = if slide == size || size.duration() == Some(Duration::ZERO) { "size" } else { "slide" };
                let mut grid = Grid::new(size, slide, &self.zone).map_err(|message| error(at_fault, message))?;
                let offset = step.offset.filter(|offset| offset.duration() != Some(Duration::ZERO));
                if let Some(offset) = offset {
                    grid = grid.with_offset(offset).map_err(|message| error("offset", message))?;
                }
                let zone = self.zone.iana_name().unwrap_or("UTC").to_owned();
                Ok(Windowing { kind: WindowKind::Fixed(grid), windows: Windows::Fixed { size, slide, zone, offset } })
            }
            None => match step.gap {
                Some(FixedDuration(gap)) if gap > Duration::ZERO => {
                    Ok(Windowing { kind: WindowKind::Session { gap }, windows: Windows::Sessions { gap } })
                }
                _ => Err(error("gap", "expected more than zero".into())),
            },
        }
    }

    fn check_labels(&self, context: &StepContext<'_>, step: &Window, kind: &WindowKind) -> Result<(), UsageError> {
        let error = |keys: &[&str], message: String| self.document.error(&context.path(keys), message);
        if *kind == WindowKind::All && !step.labels.is_empty() {
            return Err(error(&["labels"], "a window over all time has no start to label".into()));
        }
        for (label, pattern) in &step.labels {
            strftime(pattern, Timestamp::EPOCH, &self.zone)
                .map_err(|cause| error(&["labels", label], format!("this pattern is wrong: {cause}")))?;
        }
        Ok(())
    }
}

//! Turns each row into any number of rows, with a plugin.

use std::sync::Arc;

use streamhost_data::Batch;
use streamhost_plugin::{Instance, Output, Pause, Plugin};

use crate::{EarlyScope, Step, StepContext};

#[derive(Clone)]
pub struct TransformSpec {
    pub plugin: Arc<Plugin>,
    /// The input columns that are copied to the output, before the plugin's columns.
    pub keep: Vec<usize>,
}

pub struct Transform {
    instance: Instance,
    keep: Vec<usize>,
}

impl Transform {
    pub fn new(spec: TransformSpec) -> Self {
        Self { instance: Instance::new(spec.plugin), keep: spec.keep }
    }
}

impl Step for Transform {
    fn process(&mut self, _input: usize, batch: Batch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let failed = self.instance.isolate_failing_rows(&batch, |instance, rows, timeout| {
            let output = instance.transform(rows, timeout)?;
            instance.check_output_size(&output, rows, &self.keep)?;
            send_output(output, rows, &self.keep, cx);
            Ok(())
        })?;
        cx.blame(&batch, failed);
        Ok(())
    }

    fn begin_trigger(&mut self) -> EarlyScope {
        EarlyScope::Changed
    }

    fn instance(&mut self) -> Option<&mut Instance> {
        Some(&mut self.instance)
    }
}

/// Emits a plugin's output rows, each with the stamp and the `keep` columns of the input row that it came from.
fn send_output(output: Output, input: &Batch, keep: &[usize], cx: &mut StepContext<'_>) {
    let mut batch = input.select(keep).gather(&output.parents);
    batch.columns.extend(output.columns.into_iter().map(Arc::new));
    cx.send(batch);
    cx.reject(input, output.rejections);
}

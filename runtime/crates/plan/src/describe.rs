//! The text form of a plan, which `streamhost check` prints.

use std::fmt;

use serde_json::Value;
use streamhost_common::text::printable;
use streamhost_data::Mode;

use crate::{Plan, PlanNode, SinkPlan, SourceInput, SourcePlan, SourceTime, StepTime};

impl fmt::Display for SourceInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Topic(topic) if topic.names().count() > 1 => write!(f, "the topics {}", topic.name),
            Self::Topic(topic) => write!(f, "the topic {}", topic.name),
            Self::File(path) if path.as_os_str() == "-" => f.write_str("standard input"),
            Self::File(path) => write!(f, "{}", path.display()),
        }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut sections: Vec<_> = self.sources.iter().map(|source| self.describe_source(source)).collect();
        sections.extend(self.nodes.iter().map(|node| self.describe_step(node)));
        sections.extend(self.sinks.iter().map(|sink| self.describe_sink(sink)));

        writeln!(f, "{}", printable(&format!("pipeline {}", self.name)))?;
        for section in sections {
            writeln!(f)?;
            for line in section {
                writeln!(f, "{}", printable(&line))?;
            }
        }
        Ok(())
    }
}

impl Plan {
    /// What all sources read, such as "the topic orders and payments.csv".
    pub fn describe_inputs(&self) -> String {
        self.sources.iter().map(|source| source.input.to_string()).collect::<Vec<_>>().join(" and ")
    }

    fn describe_source(&self, source: &SourcePlan) -> Vec<String> {
        let schema = source.spec.schema();
        let delay = source.watermark_rules.delay;
        let time = match source.time {
            SourceTime::Column(column) => format!("{}, up to {delay} out of order", schema.0[column].name),
            SourceTime::Step(step) => format!("from step {}, up to {delay} out of order", self.nodes[step].name),
            SourceTime::Clock => "when a record is read".into(),
        };
        vec![
            format!("source {}: {}", source.name, source.input),
            format!("  time     {time}"),
            format!("  columns  {schema}"),
        ]
    }

    fn describe_step(&self, node: &PlanNode) -> Vec<String> {
        let from = self.names_of(&node.inputs[0].from);
        let mut lines = vec![format!("step {}, from {from}: {}", node.name, node.summary)];
        if let Some(StepTime::Trailing { column, delay }) = node.time {
            lines.push(format!("  time     {}, up to {delay} before the input's", node.output.0[column].name));
        }
        if let Some(plugin) = node.op.plugin() {
            let code = &plugin.code;
            lines.push(format!("  plugin   {} {} ({})", code.name, code.version, code.short_hash()));
            if let Some(file) = &node.plugin_file {
                lines.push(format!("  file     {}", file.display()));
            }
            if !plugin.settings.is_empty() {
                lines.push(format!("  settings {}", Value::Object(plugin.version().redacted().settings)));
            }
        }
        lines.push(format!("  columns  {}", node.output));
        lines
    }

    fn describe_sink(&self, sink: &SinkPlan) -> Vec<String> {
        let mode = match sink.shape.mode {
            Mode::Append => "append",
            Mode::Update => "update",
            Mode::Complete => "complete",
        };
        let from = self.names_of(&sink.from);
        let mut lines = vec![format!("sink {}, from {from}: {}, in {mode} mode", sink.name, sink.target)];
        if !sink.shape.key.is_empty() {
            lines.push(format!("  key      {}", sink.shape.schema.select(&sink.shape.key)));
        }
        lines.push(format!("  columns  {}", sink.shape.schema));
        lines
    }
}

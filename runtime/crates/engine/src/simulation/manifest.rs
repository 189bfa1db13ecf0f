//! Writes a case's pipeline as a YAML manifest.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use streamhost_data::time::Duration;

use super::bursts;
use super::case::{Case, SourceCase, StepSpec, Timing, Unit, Window};
use super::operators::{TimersCase, TopCase};
use super::second_source::{JoinCase, JoinKind};

pub const SOURCE_NAMES: [&str; 2] = ["s0", "p0"];
pub const TOPICS: [&str; 2] = ["records", "partners"];

impl Case {
    pub fn manifest(&self) -> String {
        let mut yaml = format!("version: 1\nname: simulated\ntimezone: {}\nsources:\n", self.zone);
        for (index, name) in SOURCE_NAMES.iter().enumerate().take(self.sources.len()) {
            writeln!(yaml, "  {name}: {{{}}}", self.source_yaml(index)).unwrap();
        }
        yaml += "steps:\n";
        let partner = format!("p{}", self.second_steps.len());
        for (at, step) in self.second_steps.iter().enumerate() {
            writeln!(yaml, "  p{}: {{from: p{at}, {}}}", at + 1, step.yaml(self, &partner)).unwrap();
        }
        for (at, step) in self.steps.iter().enumerate() {
            let from = if self.union_at == Some(at) { format!("[s{at}, p0]") } else { format!("s{at}") };
            writeln!(yaml, "  s{}: {{from: {from}, {}}}", at + 1, step.yaml(self, &partner)).unwrap();
        }
        let key = match self.steps.last() {
            Some(StepSpec::Rule { keep, .. }) if keep.contains(&"id") => ", key: [id, seen]",
            _ => "",
        };
        let last = self.steps.len();
        let mode = format!("{:?}", self.mode).to_lowercase();
        let columns = self.columns.as_ref().map(|columns| format!(", columns: {columns:?}")).unwrap_or_default();
        writeln!(yaml, "sinks:\n  out: {{from: s{last}, console: {{}}, mode: {mode}{key}{columns}}}").unwrap();
        yaml + &format!("  eager: {{from: s{last}, console: {{}}, delivery: at_least_once{columns}}}\n")
    }

    fn time_yaml(&self, source: &SourceCase) -> String {
        let delay = source.delay.as_secs();
        let max_jump = self.max_jump.as_secs();
        let idle_after = bursts::IDLE_AFTER.as_secs();
        format!(", time: {{field: t, delay: {delay}s, max_jump: {max_jump}s, idle_after: {idle_after}s}}")
    }

    fn source_yaml(&self, index: usize) -> String {
        let source = &self.sources[index];
        let topic = TOPICS[index];
        let has_time = source.timing != Timing::Arrival && !self.is_timed_by_step(index);
        let time = if has_time { self.time_yaml(source) } else { String::new() };
        let t = if source.timing == Timing::KafkaTimestamp { "{type: time, from: timestamp}" } else { "time" };
        let fields = format!("{{id: integer, k: text, n: integer, act: text, t: {t}}}");
        format!("kafka: {{topic: {topic}}}, max_rejected: 1, fields: {fields}{time}")
    }
}

/// The path of a compiled test plugin.
pub fn plugin(name: &str) -> PathBuf {
    let checkout = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../..");
    std::env::var_os("STREAMHOST_TEST_TREE")
        .map_or_else(checkout, PathBuf::from)
        .join(format!("tests/plugins/compiled/{name}.wasm"))
}

fn select(settings: Value) -> String {
    format!("transform: {{plugin: select, settings: {settings}}}")
}

fn expiry_yaml(expiry: &Option<Duration>) -> String {
    expiry.map(|expiry| format!(", expiry: {}s", expiry.as_secs())).unwrap_or_default()
}

impl Unit {
    fn suffix(self) -> &'static str {
        match self {
            Self::Second => "s",
            Self::Day => "d",
            Self::Week => "w",
            Self::Month => "mo",
        }
    }
}

impl StepSpec {
    /// `partner` is the source or step that a join reads.
    fn yaml(&self, case: &Case, partner: &str) -> String {
        let number = |number: &Option<i64>| number.map_or("null".into(), |number| number.to_string());
        match self {
            Self::Transform => format!("transform: {{plugin: {:?}, keep: [id, k]}}", plugin("test-faulty")),
            Self::Filter => {
                let n = format!("case when id % 13 = 5 then {} + id else n end", i64::MAX);
                select(json!({"add": {"n": n}, "where": "id % 11 <> 0"}))
            }
            Self::AddItems => {
                let items = r#"case id % 5 when 0 then '[]' when 1 then '[1, "x", 2]' when 2 then null else '[3]' end"#;
                select(json!({"add": {"items": format!("cast({items} as json)")}}))
            }
            Self::Explode => "explode: {column: items, fields: {item: {type: integer, from: value}}}".into(),
            Self::TimeOfSource => select(json!({})) + &case.time_yaml(&case.sources[0]),
            Self::Shift { pace, delay } => {
                let t =
                    format!("case when id % 17 <> 1 then t + (id % 5 - 3) * interval {} second end", pace.as_secs());
                format!("{}, time: {{field: t, delay: {}s}}", select(json!({"add": {"t": t}})), delay.as_secs())
            }
            Self::TimeByStart { delay } => {
                format!("{}, time: {{field: window_start, delay: {}s}}", select(json!({})), delay.as_secs())
            }
            Self::Dedupe => "dedupe: {key: [id]}".into(),
            Self::DedupeWithin(within) => format!("dedupe: {{key: [k, n], within: {}s}}", within.as_secs()),
            Self::Lookup { inner } => {
                let table = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/simulation/groups.jsonl");
                let join = if *inner { "inner" } else { "left" };
                format!("lookup: {{file: {table:?}, join: {join}, on: {{k: k}}, fields: {{g: text}}}}")
            }
            Self::Window { window, key, panic_on } => {
                let shape = match *window {
                    Window::Fixed { unit, size, slide } => {
                        let offset = if case.offsets_windows { unit.offset().as_secs() } else { 0 };
                        let unit = unit.suffix();
                        format!("size: {size}{unit}, slide: {slide}{unit}, offset: {offset}s")
                    }
                    Window::Session { gap } => format!("gap: {}s", gap.as_secs()),
                    Window::All => "size: all".into(),
                };
                if case.counts_distinct {
                    let settings = json!({"columns": {"count": "count(distinct n)", "sum": "sum(n)"}});
                    return format!("window: {{{shape}, key: {key:?}, plugin: aggregate, settings: {settings}}}");
                }
                let plugin = plugin("test-sum");
                let panic_on = number(panic_on);
                format!("window: {{{shape}, key: {key:?}, plugin: {plugin:?}, settings: {{panic_on: {panic_on}}}}}")
            }
            Self::Join(JoinCase { kind, before, after, field, condition_reads, is_latest }) => {
                let bound =
                    |bound: &Option<Duration>| bound.map_or("all".into(), |bound| format!("{}s", bound.as_secs()));
                let interval = format!("before: {}, after: {}", bound(before), bound(after));
                let bounds = if *is_latest { "latest: true" } else { &interval };
                let fields = if *kind == JoinKind::Anti && condition_reads.is_none() {
                    String::new()
                } else {
                    format!(", fields: {{partner: {field}, partner_k: k}}")
                };
                let kind = format!("{kind:?}").to_lowercase();
                let condition =
                    condition_reads.map(|own| format!(", where: '({own} + partner) % 3 = 0'")).unwrap_or_default();
                format!("join: {{with: {partner}, on: {{k: k}}, {bounds}, kind: {kind}{fields}{condition}}}")
            }
            Self::Timers(TimersCase { keep, after, expiry, panic_on, panic_on_total }) => {
                let expiry = expiry_yaml(expiry);
                let settings =
                    json!({"after_seconds": after.as_secs(), "panic_on": panic_on, "panic_on_total": panic_on_total});
                format!(
                    "rule: {{key: [k], keep: {keep:?}{expiry}, plugin: {:?}, settings: {settings}}}",
                    plugin("test-timers")
                )
            }
            Self::Silence { after, expiry } => {
                let expiry = expiry_yaml(expiry);
                format!("rule: {{key: [k]{expiry}, plugin: silence, settings: {{after: {}s}}}}", after.as_secs())
            }
            Self::Top(TopCase { n, by, key, window, ties }) => {
                let size = match window {
                    None => String::new(),
                    Some(Window::Fixed { unit, size, .. }) => format!(", size: {size}{}", unit.suffix()),
                    Some(_) => ", size: all".into(),
                };
                format!("top: {{n: {n}, by: {by} desc, key: {key:?}, rank: place, ties: {ties}{size}}}")
            }
            Self::Rule { keep, expiry, at_least, panic_on } => {
                let expiry = expiry_yaml(expiry);
                let settings = format!("{{at_least: {at_least}, panic_on: {}}}", number(panic_on));
                format!(
                    "rule: {{key: [k], keep: {keep:?}{expiry}, plugin: {:?}, settings: {settings}}}",
                    plugin("test-running")
                )
            }
        }
    }
}

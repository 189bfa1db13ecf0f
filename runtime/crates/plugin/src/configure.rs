//! Configures a plugin for a step, and checks its kind, its settings and the columns that it reads against that step.

use std::sync::Arc;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use streamhost_common::text::suggest;
use streamhost_data::decimal::MAX_DIGITS;
use streamhost_data::time::Duration;
use streamhost_data::{Field, Schema, Type};
use streamhost_expr::ExprError;

use crate::built_in::{Aggregate, Select, Silence};
use crate::code::Program;
use crate::running::{Declaration, Running};
use crate::wire::{field_from_guest, guest};
use crate::{BuiltIn, Code, DistinctValues, OtherTallies, Pause, PluginKind};

const MAX_COLUMNS: usize = 1_000;

/// A plugin's settings, as a JSON object.
pub type Settings = serde_json::Map<String, serde_json::Value>;

/// How long one call may take, and how much memory one instance may use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    pub deadline: Duration,
    pub memory_bytes: u64,
}

impl Limits {
    pub const DEFAULT: Self = Self { deadline: Duration::from_secs(2), memory_bytes: 256 << 20 };
    /// The limits of the `describe` call, which is made before any step's limits are known.
    pub(super) const DESCRIBING: Self = Self { deadline: Duration::from_secs(10), memory_bytes: 1 << 30 };
}

/// How a plugin encodes its state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StateFormat {
    pub version: u32,
    /// Empty for a plugin that keeps no state.
    pub layout: String,
}

/// Where a column that a plugin reads comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum InputColumn {
    /// The column at this index of the step's input.
    Column(usize),
    /// A column of integers, whose scale is 0, or of decimals, that the plugin reads as floats.
    ExactAsFloats {
        column: usize,
        scale: u8,
    },
    /// The same, for one that it reads as text.
    ExactAsText {
        column: usize,
        scale: u8,
    },
    /// This and the following variants are taken from each row's stamp.
    Time,
    Partition,
    Offset,
}

/// Compiled code with its settings, checked against one step. All workers' instances share it.
pub struct Plugin {
    pub step: String,
    pub code: Arc<Code>,
    pub settings: Settings,
    pub limits: Limits,
    /// The columns of the step's input.
    pub input: Schema,
    /// The columns that the plugin returns.
    pub writes: Schema,
    pub state: StateFormat,
    /// Whether it is a rule that may set timers.
    pub has_timers: bool,
    /// The columns that a component is given.
    pub(super) reads: Vec<InputColumn>,
    pub(super) logic: Logic,
}

/// What runs when the plugin is called.
pub(super) enum Logic {
    /// A component, of which each worker starts its own.
    Sandboxed,
    Select(Select),
    Aggregate(Aggregate),
    Silence(Silence),
}

/// What a step asks of its plugin, and offers it.
#[derive(Clone, Copy)]
pub struct StepInterface<'a> {
    pub name: &'a str,
    pub kind: PluginKind,
    pub input: &'a Schema,
    /// The zone of the calendar in SQL.
    pub zone: &'a TimeZone,
}

/// Why code does not fit a step. The variant says which part of the step to point the error at.
#[derive(Debug)]
pub enum Mismatch {
    Code(String),
    /// `keys` lead from `settings` to the value at fault.
    Setting {
        keys: Vec<String>,
        message: String,
    },
    /// A setting whose value is the SQL in `text`.
    Expression {
        keys: Vec<String>,
        text: String,
        error: ExprError,
    },
    Settings(String),
    Input(String),
}

/// The parts of a [`Plugin`] that follow from its settings.
struct Configured {
    reads: Vec<InputColumn>,
    writes: Schema,
    state: StateFormat,
    has_timers: bool,
    logic: Logic,
}

impl Plugin {
    /// Has the code validate the settings, and declare the columns that it reads and writes.
    pub fn configure(
        step: StepInterface<'_>,
        code: Arc<Code>,
        settings: Settings,
        limits: Limits,
    ) -> Result<Arc<Self>, Mismatch> {
        let name = &code.name;
        if code.kind != step.kind {
            return Err(Mismatch::Code(format!(
                "this step needs {}, and the plugin `{name}` is {}",
                step.kind, code.kind
            )));
        }
        if let Some(unknown) = settings.keys().find(|setting| !code.settings.contains(setting)) {
            let help = suggest(unknown, code.settings.iter().map(String::as_str));
            let message = format!("the plugin `{name}` has no setting `{unknown}`; {help}");
            return Err(Mismatch::Setting { keys: vec![unknown.clone()], message });
        }
        let Configured { reads, writes, state, has_timers, logic } = match code.program {
            Program::Component { .. } => configure_component(step, &code, &settings, limits)?,
            Program::BuiltIn(plugin) => configure_built_in(step, plugin, &settings)?,
        };
        if reads.len().max(writes.0.len()) > MAX_COLUMNS {
            return Err(Mismatch::Code(format!(
                "the plugin `{name}` has more than the limit of {MAX_COLUMNS} columns"
            )));
        }
        let input = step.input.clone();
        Ok(Arc::new(Self {
            step: step.name.into(),
            code,
            settings,
            limits,
            input,
            writes,
            state,
            has_timers,
            reads,
            logic,
        }))
    }

    /// Whether the plugin is known to write the input's column of this name unchanged.
    pub fn copies(&self, column: &str) -> bool {
        matches!(&self.logic, Logic::Select(select) if select.copies(column))
    }

    /// The input column that the plugin is known to copy to one of the columns that it writes.
    pub fn input_column_of(&self, column: usize) -> Option<usize> {
        if let Logic::Select(select) = &self.logic { select.input_column_of(column) } else { None }
    }

    /// Whether it is a rule whose rows all come from timers, and mean nothing without their key.
    pub fn reports_keys(&self) -> bool {
        matches!(self.logic, Logic::Silence(_))
    }

    /// How many exact distinct counts an aggregate's state has. The step must store their values.
    pub fn distinct_counts(&self) -> usize {
        if let Logic::Aggregate(aggregate) = &self.logic { aggregate.distinct_counts() } else { 0 }
    }

    pub fn counts_distinct(&self) -> bool {
        self.distinct_counts() > 0
    }

    /// Reads a state's exact distinct counts into `counts`, whose length must be [`Self::distinct_counts`].
    pub fn open_distinct<'a>(&self, state: &'a [u8], counts: &mut [DistinctValues]) -> Result<OtherTallies<'a>, Pause> {
        let Logic::Aggregate(aggregate) = &self.logic else { return Err(self.pause("has no distinct counts")) };
        aggregate.open_distinct(state, counts).map_err(|what| self.pause(&what))
    }

    /// Appends the state that [`Self::open_distinct`] took apart to `out`.
    pub fn close_distinct(&self, counts: &[DistinctValues], others: OtherTallies<'_>, out: &mut Vec<u8>) {
        if let Logic::Aggregate(aggregate) = &self.logic {
            aggregate.close_distinct(counts, others, out);
        }
    }

    pub(super) fn pause(&self, what: &str) -> Pause {
        Pause { step: self.step.clone(), reason: format!("the plugin `{}` {what}", self.code.name) }
    }
}

fn configure_built_in(step: StepInterface<'_>, plugin: BuiltIn, settings: &Settings) -> Result<Configured, Mismatch> {
    let (writes, state, logic) = match plugin {
        BuiltIn::Select => {
            let select = Select::new(settings, step.input, step.zone)?;
            (select.writes(), StateFormat { version: 1, layout: String::new() }, Logic::Select(select))
        }
        BuiltIn::Aggregate => {
            let aggregate = Aggregate::new(settings, step.input, step.zone)?;
            (aggregate.writes(), aggregate.state_format(), Logic::Aggregate(aggregate))
        }
        BuiltIn::Silence => {
            let silence = Silence::new(settings)?;
            (silence.writes(), silence.state_format(), Logic::Silence(silence))
        }
    };
    Ok(Configured { reads: Vec::new(), writes, state, has_timers: plugin == BuiltIn::Silence, logic })
}

/// Starts a temporary instance, and asks it.
fn configure_component(
    step: StepInterface<'_>,
    code: &Code,
    settings: &Settings,
    limits: Limits,
) -> Result<Configured, Mismatch> {
    let name = &code.name;
    let (running, Declaration { shape, scales }) = Running::start(step.name, code, settings, limits, step.input)
        .map_err(|reason| Mismatch::Settings(format!("the plugin `{name}` {reason}")))?;
    let mut reads = Vec::new();
    for field in with_scales(shape.reads, &scales.reads)?.iter().take(MAX_COLUMNS + 1) {
        reads.push(
            resolve_column(field, step.input).map_err(|why| Mismatch::Input(format!("the plugin `{name}` {why}")))?,
        );
    }
    let state = StateFormat { version: shape.state_version, layout: shape.state_layout };
    let writes = Schema(with_scales(shape.writes, &scales.writes)?);
    Ok(Configured { reads, writes, state, has_timers: running.timer_exports.is_some(), logic: Logic::Sandboxed })
}

/// Converts the plugin's fields, and makes those that have a scale decimals.
fn with_scales(fields: Vec<guest::Field>, scales: &[Option<u8>]) -> Result<Vec<Field>, Mismatch> {
    let mut fields: Vec<_> = fields.into_iter().map(field_from_guest).collect();
    for (field, scale) in fields.iter_mut().zip(scales) {
        match *scale {
            None => {}
            Some(scale @ ..=MAX_DIGITS) if field.ty == Type::Text => field.ty = Type::Decimal { scale },
            Some(_) => {
                let message = format!("the plugin's decimal `{}` must be text, with a scale of at most 38", field.name);
                return Err(Mismatch::Code(message));
            }
        }
    }
    Ok(fields)
}

/// Finds a column that the plugin reads, and checks that its type converts to the one that the plugin wants.
fn resolve_column(wanted: &Field, input: &Schema) -> Result<InputColumn, String> {
    let name = &wanted.name;
    let (column, offered) = match (name.as_str(), input.position(name)) {
        (_, Some(index)) => (InputColumn::Column(index), input.0[index].ty),
        ("@time", _) => (InputColumn::Time, Type::Time),
        ("@partition", _) => (InputColumn::Partition, Type::Integer),
        ("@offset", _) => (InputColumn::Offset, Type::Integer),
        _ => return Err(format!("reads a column `{name}` that its input lacks; {}", suggest(name, input.names()))),
    };
    let exact_scale = match offered {
        Type::Integer => Some(0),
        Type::Decimal { scale } => Some(scale),
        _ => None,
    };
    match (column, exact_scale, wanted.ty) {
        (InputColumn::Column(column), Some(scale), Type::Float) => Ok(InputColumn::ExactAsFloats { column, scale }),
        (InputColumn::Column(column), Some(scale), Type::Decimal { scale: most }) if scale <= most => {
            Ok(InputColumn::ExactAsText { column, scale })
        }
        (InputColumn::Column(column), Some(scale), Type::Text) if offered != Type::Integer => {
            Ok(InputColumn::ExactAsText { column, scale })
        }
        _ if offered == wanted.ty => Ok(column),
        _ if matches!((offered, wanted.ty), (Type::Json, Type::Text) | (Type::Text, Type::Bytes)) => Ok(column),
        _ => Err(format!("reads the column `{name}` as {}, and its input has it as {offered}", wanted.ty)),
    }
}

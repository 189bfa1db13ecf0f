//! Configures a plugin for a step, and checks its kind, its settings and the columns that it reads against that step.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use streamhost_common::text::suggest;
use streamhost_data::decimal::MAX_DIGITS;
use streamhost_data::time::Duration;
use streamhost_data::{Field, Schema, Type};

use crate::instance::{Declaration, Running};
use crate::wire::{field_from_guest, guest};
use crate::{Code, PluginKind};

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
    pub(super) reads: Vec<InputColumn>,
}

/// Why code does not fit a step. The variant says which part of the step to point the error at.
#[derive(Debug)]
pub enum Mismatch {
    Code(String),
    Setting { name: String, message: String },
    Settings(String),
    Input(String),
}

impl Plugin {
    /// Starts a temporary instance, which validates the settings and declares the columns that it reads and writes.
    pub fn configure(
        step: &str,
        code: Arc<Code>,
        kind: PluginKind,
        settings: Settings,
        limits: Limits,
        input: &Schema,
    ) -> Result<Arc<Self>, Mismatch> {
        let name = &code.name;
        if code.kind != kind {
            return Err(Mismatch::Code(format!("this step needs {kind}, and the plugin `{name}` is {}", code.kind)));
        }
        if let Some(unknown) = settings.keys().find(|setting| !code.settings.contains(setting)) {
            let help = suggest(unknown, code.settings.iter().map(String::as_str));
            let message = format!("the plugin `{name}` has no setting `{unknown}`; {help}");
            return Err(Mismatch::Setting { name: unknown.clone(), message });
        }
        let (_, Declaration { shape, scales }) = Running::start(step, &code, &settings, limits, input)
            .map_err(|reason| Mismatch::Settings(format!("the plugin `{name}` {reason}")))?;
        if shape.reads.len().max(shape.writes.len()) > MAX_COLUMNS {
            return Err(Mismatch::Code(format!(
                "the plugin `{name}` has more than the limit of {MAX_COLUMNS} columns"
            )));
        }
        let mut reads = Vec::new();
        for field in with_scales(shape.reads, &scales.reads)? {
            let column =
                resolve_column(&field, input).map_err(|why| Mismatch::Input(format!("the plugin `{name}` {why}")))?;
            reads.push(column);
        }
        let writes = Schema(with_scales(shape.writes, &scales.writes)?);
        let state = StateFormat { version: shape.state_version, layout: shape.state_layout };
        Ok(Arc::new(Self { step: step.into(), code, settings, limits, input: input.clone(), writes, state, reads }))
    }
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

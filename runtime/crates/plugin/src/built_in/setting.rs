//! One value among a built-in plugin's settings, and the errors that point at it.

use jiff::tz::TimeZone;
use serde_json::{Map, Value as Json};
use streamhost_data::Field;
use streamhost_expr::{Expr, ExprError, Scope, bind, parse};

use crate::{Mismatch, Settings};

#[derive(Clone)]
pub struct Setting<'a> {
    /// The keys that lead to the value from `settings`.
    keys: Vec<String>,
    pub value: &'a Json,
}

impl<'a> Setting<'a> {
    /// The setting of this name, unless it is missing or null.
    pub fn named(settings: &'a Settings, name: &str) -> Option<Self> {
        Some(Self { keys: vec![name.into()], value: settings.get(name).filter(|value| !value.is_null())? })
    }

    /// The last key.
    pub fn name(&self) -> &str {
        self.keys.last().map_or("", String::as_str)
    }

    /// The members of a map. `example` shows one, for the error.
    pub fn members(&self, example: &str) -> Result<Vec<Self>, Mismatch> {
        let members: &Map<_, _> = self
            .value
            .as_object()
            .ok_or_else(|| self.error(format!("expected keys and values, such as `{example}`")))?;
        let member = |(name, value): (&String, &'a Json)| Self {
            keys: [&self.keys[..], std::slice::from_ref(name)].concat(),
            value,
        };
        Ok(members.iter().map(member).collect())
    }

    pub fn member(&self, name: &str) -> Option<Self> {
        Some(Self { keys: [&self.keys[..], &[name.into()]].concat(), value: self.value.get(name)? })
    }

    pub fn error(&self, message: impl AsRef<str>) -> Mismatch {
        let message = format!("`{}`: {}", self.keys.join("."), message.as_ref());
        Mismatch::Setting { keys: self.keys.clone(), message }
    }

    /// The text of the value, if it is SQL. YAML makes a number or a boolean of SQL that is only that.
    pub fn sql(&self) -> Option<String> {
        match self.value {
            Json::String(text) => Some(text.clone()),
            Json::Number(_) | Json::Bool(_) => Some(self.value.to_string()),
            Json::Null | Json::Array(_) | Json::Object(_) => None,
        }
    }

    /// Runs `compile` on the value's SQL, and has any error point into that.
    pub fn with_sql<T>(&self, compile: impl FnOnce(&str) -> Result<T, ExprError>) -> Result<T, Mismatch> {
        let text = self.sql().ok_or_else(|| self.error(format!("expected a SQL expression, found {}", self.value)))?;
        compile(&text).map_err(|error| {
            let message = format!("`{}`: {}", self.keys.join("."), error.message);
            Mismatch::Expression { keys: self.keys.clone(), text: text.clone(), error: ExprError { message, ..error } }
        })
    }

    /// Compiles the SQL of a column.
    pub fn column(&self, scope: &mut dyn Scope, zone: &TimeZone) -> Result<ComputedColumn, Mismatch> {
        self.with_sql(|text| {
            let expression = bind(&parse(text)?, scope, zone)?;
            Ok(ComputedColumn { field: Field::new(self.name(), expression.column_type()?), expression })
        })
    }
}

pub struct ComputedColumn {
    pub field: Field,
    pub expression: Expr,
}

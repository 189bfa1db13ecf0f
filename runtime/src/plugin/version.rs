//! Names code and its settings, for a status and in a checkpoint.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Code, Plugin, Settings};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Version {
    pub name: String,
    pub version: String,
    /// SHA-256 of the code.
    pub hash: String,
    pub settings: Settings,
}

impl Version {
    pub fn of(code: &Code, settings: &Settings) -> Self {
        Self {
            name: code.name.clone(),
            version: code.version.clone(),
            hash: code.hash.clone(),
            settings: settings.clone(),
        }
    }

    /// Without secrets.
    pub fn shown(&self) -> Self {
        let secret = |name: &str| {
            ["password", "secret", "token", "salt", "api_key"].iter().any(|word| name.to_lowercase().contains(word))
        };
        let setting = |(name, value): (&String, &serde_json::Value)| {
            (name.clone(), if secret(name) { "***".into() } else { value.clone() })
        };
        Self { settings: self.settings.iter().map(setting).collect(), ..self.clone() }
    }
}

/// Long settings are cut short.
impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} ({:.12})", self.name, self.version, self.hash)?;
        let settings: Vec<_> = self.shown().settings.iter().map(|(name, value)| format!("{name}={value}")).collect();
        if settings.is_empty() {
            Ok(())
        } else {
            write!(f, " with {}", crate::text::excerpt(settings.join(", ").as_bytes()))
        }
    }
}

impl Plugin {
    pub fn version(&self) -> Version {
        Version::of(&self.code, &self.settings)
    }
}

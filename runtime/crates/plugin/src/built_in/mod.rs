//! The plugins that a manifest names without a path. They are part of the host, and run outside the sandbox.
//!
//! To the rest of the runtime they are like any other plugin, so their settings can be swapped and rolled back.

mod aggregate;
mod conditions;
mod filter;
mod scalar;
mod select;
#[cfg(test)]
mod select_tests;
mod setting;
mod silence;
#[cfg(test)]
mod testing;

pub use aggregate::{Aggregate, DistinctValues, OtherTallies, Place, Stored};
pub use select::Select;
pub use silence::Silence;

use streamhost_data::Type;

use crate::PluginKind;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BuiltIn {
    Aggregate,
    Select,
    Silence,
}

impl BuiltIn {
    pub const ALL: [Self; 3] = [Self::Aggregate, Self::Select, Self::Silence];

    pub fn name(self) -> &'static str {
        match self {
            Self::Aggregate => "aggregate",
            Self::Select => "select",
            Self::Silence => "silence",
        }
    }

    /// Checkpoints and clusters know code by its hash. In release 0.1.0 `aggregate` and `select` were components with
    /// these hashes, which they keep so that an upgrade undoes no swap of their settings.
    pub fn hash(self) -> &'static str {
        match self {
            Self::Aggregate => "edfd42780ecced77a1b641269a463eb2bd524ff1d03c66c6acf80c5905621156",
            Self::Select => "5599eaa1f3f95a8c5c704ccbd339af969ef5b87119835a18034c9deb8a8b319d",
            Self::Silence => "e6c18fdbe59783dfefef3595cd288bcb7ce912d36854b5e8faaef31235d9031b",
        }
    }

    pub fn with_hash(hash: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|plugin| plugin.hash() == hash)
    }

    pub(super) fn kind(self) -> PluginKind {
        match self {
            Self::Aggregate => PluginKind::Aggregate,
            Self::Select => PluginKind::Transform,
            Self::Silence => PluginKind::Rule,
        }
    }

    pub(super) fn setting_names(self) -> &'static [&'static str] {
        match self {
            Self::Aggregate => &["columns"],
            Self::Select => &["add", "where", "columns", "rename"],
            Self::Silence => &["after"],
        }
    }
}

/// Release 0.1.0 gave these plugins a `json` column as text, and settings without SQL still do.
fn json_as_text(ty: Type) -> Type {
    if ty == Type::Json { Type::Text } else { ty }
}

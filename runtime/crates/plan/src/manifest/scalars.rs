//! Values that a manifest writes as text: paths, durations and sizes.

use std::borrow::Cow;
use std::fmt;
use std::path::{Component, Path, PathBuf};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::{Error as ValueError, StringDeserializer};
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use streamhost_data::time::{Duration, Period};

/// A newtype name that the tree's deserializer recognizes. It then supplies a path's base folder along with its text.
pub const FILE_PATH: &str = "$FilePath";

/// A path in a manifest.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FilePath {
    /// The text as it was written, for values that are not always a path, such as a database's URL.
    pub text: String,
    /// The path resolved against the manifest's folder, unless it came from `--set` or the environment.
    pub path: PathBuf,
}

impl<'de> Deserialize<'de> for FilePath {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct FilePathVisitor;
        impl<'de> Visitor<'de> for FilePathVisitor {
            type Value = FilePath;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a path")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<FilePath, A::Error> {
                let base: String = parts.next_element()?.unwrap_or_default();
                let text: String = parts.next_element()?.unwrap_or_default();
                Ok(FilePath { path: join(Path::new(&base), Path::new(&text)), text })
            }
        }
        deserializer.deserialize_newtype_struct(FILE_PATH, FilePathVisitor)
    }
}

/// Joins two paths. Each leading `..` cancels the last component of `base`, unless that component is a symbolic link.
fn join(base: &Path, relative: &Path) -> PathBuf {
    match (relative.strip_prefix(".."), base.components().next_back(), base.parent()) {
        (Ok(rest), Some(Component::Normal(_)), Some(parent)) if !base.is_symlink() => join(parent, rest),
        _ => base.join(relative),
    }
}

/// A duration that does not depend on the calendar, so it cannot be given in months.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FixedDuration(pub Duration);

impl<'de> Deserialize<'de> for FixedDuration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let duration = Period::deserialize(deserializer)?.duration();
        duration.map(Self).ok_or_else(|| D::Error::custom("months differ in length, so give this in days"))
    }
}

/// A [`FixedDuration`], or `None` for `never`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DurationOrNever(pub Option<Duration>);

impl<'de> Deserialize<'de> for DurationOrNever {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        duration_or_word(deserializer, "never").map(Self)
    }
}

/// A [`FixedDuration`], or `None` for `all`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DurationOrAll(pub Option<Duration>);

impl<'de> Deserialize<'de> for DurationOrAll {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        duration_or_word(deserializer, "all").map(Self)
    }
}

/// Reads a [`FixedDuration`], or `None` for the word that stands for no limit.
fn duration_or_word<'de, D: Deserializer<'de>>(deserializer: D, word: &str) -> Result<Option<Duration>, D::Error> {
    let text = String::deserialize(deserializer)?;
    if text == word {
        return Ok(None);
    }
    match FixedDuration::deserialize(StringDeserializer::<ValueError>::new(text)) {
        Ok(FixedDuration(duration)) => Ok(Some(duration)),
        Err(error) => Err(D::Error::custom(format!("{error}; or give `{word}`"))),
    }
}

/// A number of bytes, written with a unit, such as `256MiB`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ByteSize(pub u64);

impl<'de> Deserialize<'de> for ByteSize {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        match parse_bytes(&text) {
            Some(bytes) => Ok(Self(bytes)),
            None => Err(D::Error::custom(format!("expected a size such as 256MiB or 2GiB, found `{text}`"))),
        }
    }
}

fn parse_bytes(text: &str) -> Option<u64> {
    let unit_start = text.find(|c: char| !c.is_ascii_digit())?;
    let (digits, unit) = text.split_at(unit_start);
    let unit_bytes = match unit.trim().to_ascii_lowercase().as_str() {
        "kb" => 1_000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        "kib" => 1 << 10,
        "mib" => 1 << 20,
        "gib" => 1 << 30,
        _ => return None,
    };
    let count: u64 = digits.parse().ok()?;
    count.checked_mul(unit_bytes)
}

/// Gives each type the JSON Schema of a string, with examples for an editor to offer.
macro_rules! written_as_text {
    ($($type:ty: $examples:tt),*) => {$(
        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                stringify!($type).into()
            }

            fn inline_schema() -> bool {
                true
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({ "type": "string", "examples": $examples })
            }
        }
    )*};
}

written_as_text!(
    FilePath: [],
    FixedDuration: ["30s", "10m", "1h"],
    DurationOrNever: ["30s", "10m", "never"],
    DurationOrAll: ["30s", "15m", "all"],
    ByteSize: ["256MiB", "2GiB"]
);

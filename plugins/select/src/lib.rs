//! The built-in transform `select`: filters rows, and picks and renames columns.

use conditions::{Columns, Filter, suggest};
use serde::Deserialize;
use serde_json::{Map, Value as Json};
use streamhost_sdk::Result;
use streamhost_sdk::raw::{self, Batch, Builder, Field, Identity, Kind, Output, Plugin, Shape};

#[cfg(test)]
mod tests;

#[derive(Deserialize)]
struct Settings {
    #[serde(rename = "where")]
    filter: Option<Json>,
    columns: Option<Vec<String>>,
    #[serde(default)]
    rename: Map<String, Json>,
}

struct Select {
    shape: Shape,
    filter: Option<Filter>,
    /// For each column that is written, its place among those that are read.
    picks: Vec<usize>,
}

impl Plugin for Select {
    fn describe() -> Identity {
        Identity {
            kind: Kind::Transform,
            name: env!("CARGO_PKG_NAME").into(),
            version: env!("CARGO_PKG_VERSION").into(),
            settings: raw::setting_names::<Settings>(),
        }
    }

    fn configure(settings: &str, input: &[Field]) -> Result<(Self, Shape)> {
        let Settings { filter, columns: picked, rename } = raw::parse_settings(settings)?;
        let picked = picked.unwrap_or_else(|| input.iter().map(|field| field.name.clone()).collect());
        let mut columns = Columns::new(input);
        let filter = filter.map(|json| Filter::new(&json, &mut columns)).transpose();
        let filter = filter.map_err(|cause| format!("`where`: {cause}"))?;
        let (mut picks, mut writes) = (Vec::new(), Vec::new());
        for name in &picked {
            let (place, column_type) = columns.read(name).map_err(|cause| format!("`columns`: {cause}"))?;
            let name = match rename.get(name) {
                None => name,
                Some(Json::String(new)) if !new.is_empty() => new,
                Some(other) => return Err(format!("`rename`: expected a new name for `{name}`, found {other}").into()),
            };
            picks.push(place);
            writes.push(Field::new(name, column_type));
        }
        if let Some(old) = rename.keys().find(|old| !picked.contains(old)) {
            let help = suggest(old, picked.iter().map(String::as_str));
            return Err(format!("`rename`: `{old}` is not one of the columns that are picked; {help}").into());
        }
        let shape = Shape::stateless(columns.reads, writes);
        Ok((Self { shape: shape.clone(), filter, picks }, shape))
    }

    fn transform(&self, rows: &Batch) -> Result<Output> {
        let readers = rows.readers(&self.shape.reads)?;
        let passes = |row: &u32| self.filter.as_ref().is_none_or(|filter| filter.passes(&readers, *row as usize));
        let parents: Vec<u32> = (0..rows.rows).filter(passes).collect();
        let mut out = Builder::new(&self.shape.writes, parents.len());
        for &row in &parents {
            out.push(self.picks.iter().map(|&column| readers[column].get(row as usize)));
        }
        Ok(Output { rows: out.finish(), parents, rejections: Vec::new() })
    }
}

raw::export!(Select);

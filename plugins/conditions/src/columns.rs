//! Finds the columns that settings name.

use streamhost_sdk::raw::{ColumnType, Field};

/// The columns on offer, and those of them that the plugin has come to read.
pub struct Columns {
    offered: Vec<Field>,
    pub reads: Vec<Field>,
}

impl Columns {
    pub fn new(input: &[Field]) -> Self {
        let stamp =
            [("@time", ColumnType::Time), ("@partition", ColumnType::Integer), ("@offset", ColumnType::Integer)];
        let stamp = stamp.map(|(name, column_type)| Field::new(name, column_type));
        Self { offered: [input, &stamp].concat(), reads: Vec::new() }
    }

    /// The column's place among those that are read, and its type.
    pub fn read(&mut self, name: &str) -> Result<(usize, ColumnType), String> {
        let field = self.offered.iter().find(|field| field.name == name).ok_or_else(|| {
            let help = suggest(name, self.offered.iter().map(|field| field.name.as_str()));
            format!("there is no column `{name}`; {help}")
        })?;
        let place = self.reads.iter().position(|read| read == field).unwrap_or_else(|| {
            self.reads.push(field.clone());
            self.reads.len() - 1
        });
        Ok((place, field.column_type))
    }
}

/// What to tell someone who wrote `name`: the nearest candidate, or else all of them.
pub fn suggest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let (name, candidates) = (name.to_ascii_lowercase(), Vec::from_iter(candidates));
    let scored = candidates.iter().map(|candidate| {
        let lower = candidate.to_ascii_lowercase();
        let is_part = name.len() > 2 && lower.contains(&name);
        (strsim::normalized_damerau_levenshtein(&name, &lower) + if is_part { 0.35 } else { 0.0 }, candidate)
    });
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((0.5.., nearest)) => format!("did you mean `{nearest}`?"),
        Some(_) => format!("the choices are `{}`", candidates.join("`, `")),
        None => "there are none to choose from".into(),
    }
}

//! Fuzz targets, which `scripts/fuzz` runs. Each gives arbitrary bytes to a parser, which must not panic.

mod checkpoint;
mod expression;
mod fetch;
mod manifest;
mod plugin;
mod records;
mod schemas;

use std::path::Path;

use streamhost_data::json::plain;
use streamhost_data::{Column, Type};

/// A function to fuzz, with the inputs that the fuzzer starts from.
pub struct Target {
    pub name: &'static str,
    /// Returns whether the parser accepted any of the input.
    pub run: fn(&[u8]) -> bool,
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub static TARGETS: [Target; 10] = [
    Target { name: "json", run: records::json, seeds: records::json_seeds },
    Target { name: "csv", run: records::csv, seeds: records::csv_seeds },
    Target { name: "file", run: records::file, seeds: records::file_seeds },
    Target { name: "value", run: records::value, seeds: records::value_seeds },
    Target { name: "schemas", run: schemas::run, seeds: schemas::seeds },
    Target { name: "fetch", run: fetch::run, seeds: fetch::seeds },
    Target { name: "manifest", run: manifest::run, seeds: manifest::seeds },
    Target { name: "expression", run: expression::run, seeds: expression::seeds },
    Target { name: "plugin", run: plugin::run, seeds: plugin::seeds },
    Target { name: "checkpoint", run: checkpoint::run, seeds: checkpoint::seeds },
];

/// Reads a file, given its path from the repository's root.
fn read_repo_file(path: impl AsRef<Path>) -> Vec<u8> {
    std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap()
}

/// Panics unless a column that a parser accepted is well formed, and a sink could encode each of its values.
fn check_column(column: &Column, ty: Type, rows: usize) {
    column.check(ty, rows).unwrap();
    for row in 0..rows {
        plain(column.get(row), ty);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mutate(bytes: &mut Vec<u8>, random: &mut fastrand::Rng) {
        let at = random.usize(..bytes.len());
        match random.u8(..4) {
            0 => bytes[at] = random.u8(..),
            1 => bytes.insert(at, bytes[random.usize(..bytes.len())]),
            2 => _ = bytes.remove(at),
            _ => bytes.truncate(at),
        }
    }

    /// A target that accepts nothing never gets past its parser's first check.
    #[test]
    fn every_target_accepts_some_damaged_seeds_and_refuses_others() {
        for Target { name, run, seeds } in &TARGETS {
            let seeds = seeds();
            let mut random = fastrand::Rng::with_seed(1);
            let mut accepted = 0;
            for round in 0..500 {
                let mut bytes = seeds[round % seeds.len()].clone();
                mutate(&mut bytes, &mut random);
                match std::panic::catch_unwind(|| run(&bytes)) {
                    Ok(true) => accepted += 1,
                    Ok(false) => {}
                    Err(_) => panic!("{name}: {}", bytes.escape_ascii()),
                }
            }
            assert!((1..500).contains(&accepted), "{name} accepted {accepted} of 500");
        }
    }
}

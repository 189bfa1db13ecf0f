//! Holds the runtime's imports to the table of modules in ARCHITECTURE.md.

use std::collections::HashMap;
use std::fs;

use crate::page::{checkout, files_under};

/// The crate's roots, and what exists only for tests.
const OUTSIDE: [&str; 4] = ["fuzz", "simulation", "lib", "main"];

#[test]
fn a_module_imports_only_from_rows_below_its_own() {
    let page = fs::read_to_string(checkout().join("ARCHITECTURE.md")).unwrap();
    let table = page.split("## Modules").nth(1).unwrap().lines().filter(|line| line.starts_with("| `"));
    let names = |line: &str| line.split('|').nth(1).unwrap().split('`').skip(1).step_by(2).map(String::from).collect();
    let names: Vec<Vec<_>> = table.map(names).collect();
    let rows: HashMap<_, _> =
        (0..).zip(&names).flat_map(|(row, names)| names.iter().map(move |name| (&**name, row))).collect();

    let (source, mut upward) = (checkout().join("runtime/src"), Vec::new());
    for file in files_under(&source, "".as_ref()).unwrap() {
        let module = file.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs");
        if OUTSIDE.contains(&module) || file.to_string_lossy().ends_with("tests.rs") {
            continue;
        }
        let own = rows.get(module).unwrap_or_else(|| panic!("ARCHITECTURE.md has no row for `{module}`"));
        let text = fs::read_to_string(source.join(&file)).unwrap();
        for path in text.split("#[cfg(test)]\nmod tests {").next().unwrap().split("crate::").skip(1) {
            let imported = path.split(|c: char| !c.is_alphanumeric()).next().unwrap();
            if imported != module && rows.get(imported).is_none_or(|row| row <= own) {
                upward.push(format!("{} imports `{imported}`", file.display()));
            }
        }
    }
    assert!(upward.is_empty(), "{upward:#?}");
}

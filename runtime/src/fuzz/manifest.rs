//! The fuzz target for manifests. It does not build a plan, because that opens the files that a manifest names.

use std::path::Path;

use streamhost_plan::manifest::{ByteSize, Document, FixedDuration, Manifest};

use super::read_repo_file;

pub fn run(bytes: &[u8]) -> bool {
    // Line endings are normalized, as they are when a manifest is read from a file.
    let text = String::from_utf8_lossy(bytes).replace('\r', "\n");
    // No file may be opened, so nothing may spell a reference to one, not even with YAML's escapes.
    let text = text.replace('\\', "/").replace("${file:", "${FILE_");
    let Ok(document) = Document::parse(Path::new("fuzz.yaml"), text, &[]) else { return false };
    document.error(&["steps", "#0", "window"], "a later check");
    _ = document.deserialize::<serde_json::Value>();
    _ = document.deserialize::<(FixedDuration, ByteSize)>();
    document.deserialize::<Manifest>().is_ok()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let names = ["chicago_crime", "machines", "orders", "passthrough", "sf_crime", "traffic", "web_log"];
    let mut seeds = names.map(|name| read_repo_file(format!("manifests/{name}.yaml"))).to_vec();
    let others = ["[1h30m, 256MiB]", "params: {a: 1}\nb: &c ['${a}', '${D:-é}', '$${']\ne: *c\nf: |\n  g\n"];
    seeds.extend(others.map(Vec::from));
    seeds
}

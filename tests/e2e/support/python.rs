//! The FBI rule in Python. It is too large to keep compiled, and too slow to compile for each test.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use super::Project;

/// Builds examples/fbi-rule-python once in a run of the tests. This needs componentize-py.
pub fn python_fbi_rule() -> &'static Path {
    static BUILT: LazyLock<PathBuf> = LazyLock::new(|| {
        let project = Project::new();
        project.run("build examples/fbi-rule-python");
        let kept = Path::new(env!("CARGO_TARGET_TMPDIR")).join("fbi-rule-python.wasm");
        std::fs::copy(project.path("examples/fbi-rule-python/fbi-rule-python.wasm"), &kept).unwrap();
        kept
    });
    &BUILT
}

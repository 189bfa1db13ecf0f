//! Builds a Python module, with componentize-py and the SDK that this binary carries.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};
use serde_json::Value;

pub const MAIN_FILE: &str = "plugin.py";

/// The release that the SDK is tested with. The generated bindings change between releases.
const COMPONENTIZE_PY: &str = "componentize-py==0.25.1";

const WIT: &str = include_str!("../../../../guest-sdk/wit/plugin.wit");

macro_rules! package {
    ($($file:literal),*) => {
        &[$((
            concat!("streamhost/", $file),
            include_str!(concat!("../../../../guest-sdk/python/streamhost/", $file)),
        )),*]
    };
}

/// The path and text of each file of the package `streamhost`.
pub const PYTHON_SDK: &[(&str, &str)] = package![
    "__init__.py",
    "_codec.py",
    "_component.py",
    "_decorators.py",
    "_hints.py",
    "_key_context.py",
    "_plugin.py",
    "_report.py",
    "_rows.py",
    "_state.py",
    "_timers.py",
    "_wire.py",
    "py.typed"
];

/// Builds the module in `file`. The plugin is named after the module, or after the folder of a `plugin.py`.
pub fn build(file: &Path) -> Result<Vec<u8>> {
    let source = file.canonicalize().with_context(|| format!("cannot read {}", file.display()))?;
    let folder = source.parent().unwrap_or(&source);
    let module = source.file_stem().unwrap_or_default().to_string_lossy();
    if module.contains('.') || module == "streamhost" {
        bail!("Python cannot import {} as a plugin under that name; rename it to {MAIN_FILE}", file.display());
    }
    let name = folder.file_name().filter(|_| source.ends_with(MAIN_FILE)).map(|name| name.to_string_lossy());
    let build_folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    write_build_files(build_folder.path(), &module, name.as_ref().unwrap_or(&module))
        .with_context(|| format!("cannot write the SDK to {}", build_folder.path().display()))?;

    let mut command = Command::new("componentize-py");
    command.arg("--wit-path").arg(build_folder.path().join("plugin.wit"));
    command.args(["--world", "full-plugin", "componentize"]);
    // This SDK comes first, since a copy in the plugin's folder may be of another release.
    command.arg("--python-path").arg(build_folder.path()).arg("--python-path").arg(folder);
    let built = build_folder.path().join("plugin.wasm");
    let output = match command.arg("--output").arg(&built).arg("streamhost_entry").output() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("a Python plugin needs componentize-py on the PATH; get it with `pip install {COMPONENTIZE_PY}`")
        }
        output => output.context("cannot run componentize-py")?,
    };
    if !output.status.success() {
        let stderr = String::from_utf8_lossy(&output.stderr);
        match stderr.lines().find_map(|line| line.trim_start().strip_prefix("streamhost-error: ")) {
            Some(cause) => bail!("cannot build {}: {cause}", file.display()),
            None => bail!("componentize-py failed; the SDK is made for {COMPONENTIZE_PY}\n{}", stderr.trim_end()),
        }
    }
    fs::read(&built).context("componentize-py made no component")
}

/// Writes the interface, the SDK, and the module in which componentize-py looks for the exports.
fn write_build_files(build_folder: &Path, module: &str, name: &str) -> std::io::Result<()> {
    // A JSON string is also a valid Python string literal.
    let module = Value::from(module);
    let name = Value::from(name);
    let entry = format!("from streamhost._component import Decimals, Timers, load\n\nGuest = load({module}, {name})\n");
    fs::create_dir(build_folder.join("streamhost"))?;
    for (path, text) in PYTHON_SDK {
        fs::write(build_folder.join(path), text)?;
    }
    fs::write(build_folder.join("plugin.wit"), WIT)?;
    fs::write(build_folder.join("streamhost_entry.py"), entry)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn carries_every_file_of_the_sdk() {
        let package = Path::new(env!("CARGO_MANIFEST_DIR")).join("../guest-sdk/python/streamhost");
        let files = package.read_dir().unwrap().map(Result::unwrap).filter(|entry| entry.path().is_file());
        let mut files: Vec<_> = files.map(|file| format!("streamhost/{}", file.file_name().display())).collect();
        files.sort();
        assert_eq!(files, PYTHON_SDK.iter().map(|&(path, _)| path).collect::<Vec<_>>());
    }

    #[test]
    fn recommends_the_release_that_the_tests_use() {
        assert!(include_str!("../../../../scripts/requirements.txt").lines().any(|line| line == COMPONENTIZE_PY));
    }
}

//! `streamhost build`: compiles a Rust or Python plugin to a WebAssembly component, and checks that it loads.

pub(super) mod python;
mod rust;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;
use streamhost_common::text::size;
use streamhost_plan::manifest::UsageError;
use streamhost_plugin::Code;

/// Compile a plugin to a .wasm file
#[derive(Args)]
#[command(after_help = "Examples:\n  streamhost build plugins/sf-clean --out clean.wasm\n  streamhost build rule.py")]
pub struct BuildCommand {
    /// A folder with a Cargo.toml or a plugin.py, or a .py file
    #[arg(default_value = ".")]
    plugin: PathBuf,
    /// Where to put it [default: NAME.wasm in the plugin's folder]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

impl BuildCommand {
    pub fn run(self) -> Result<()> {
        let (folder, bytes) = build(&self.plugin)?;
        let code = Code::compile(bytes.clone()).context("what was built is not a usable plugin")?;
        let out = self.out.unwrap_or_else(|| folder.join(format!("{}.wasm", code.name.replace('/', "-"))));
        // A pipeline that watches the file must never see half of it.
        let partial = out.with_extension("wasm.partial");
        std::fs::write(&partial, &bytes)
            .and_then(|()| std::fs::rename(&partial, &out))
            .with_context(|| format!("cannot write {}", out.display()))?;
        tracing::info!(
            "built {}: {} {}, {}, {}",
            out.display(),
            code.name,
            code.version,
            code.kind,
            size(bytes.len() as u64)
        );
        Ok(())
    }
}

/// Builds the plugin at `path`, and returns its folder and the component's bytes.
fn build(path: &Path) -> Result<(&Path, Vec<u8>)> {
    if path.join("Cargo.toml").is_file() {
        Ok((path, rust::build(path)?))
    } else if path.join(python::MAIN_FILE).is_file() {
        Ok((path, python::build(&path.join(python::MAIN_FILE))?))
    } else if path.is_file() && path.extension().is_some_and(|extension| extension == "py") {
        Ok((path.parent().unwrap_or(path), python::build(path)?))
    } else {
        let found = if path.exists() { "is not a plugin's source" } else { "does not exist" };
        let expected = "expected a folder with a Cargo.toml or a plugin.py, or a .py file";
        bail!(UsageError::new(format!("{} {found}: {expected}", path.display())))
    }
}

//! Loads the code that a step's `plugin` key names: a .wasm file, or a plugin that is built into the binary.

use std::sync::Arc;

use streamhost_common::text::suggest;
use streamhost_plugin::{BuiltIn, Code};

use crate::files::existing_path;
use crate::manifest::FilePath;

/// Whether the manifest gives a bare name, with no folder and no extension.
pub(super) fn is_built_in(file: &FilePath) -> bool {
    !file.text.contains(['/', '.'])
}

/// Reads and compiles a plugin. The error is a message for the user.
pub fn load_plugin(file: &FilePath) -> Result<Arc<Code>, String> {
    if is_built_in(file) {
        let found = BuiltIn::ALL.into_iter().find(|plugin| plugin.name() == file.text);
        return found.map(Code::built_in).ok_or_else(|| {
            let help = suggest(&file.text, BuiltIn::ALL.map(BuiltIn::name));
            format!("`{}` is neither a .wasm file nor a built-in plugin; {help}", file.text)
        });
    }
    Code::read(&existing_path(file)?).map_err(|error| format!("{error:#}"))
}

//! A plugin's folder in Python. Its copy of the SDK is for its test and for editors; `build` brings its own.

use super::{Folder, Kind, fill};
use crate::cli::build::python::{MAIN_FILE, PYTHON_SDK};

macro_rules! templates {
    ($kind:literal) => {
        (
            include_str!(concat!("../../../templates/python/", $kind, "/plugin.py")),
            include_str!(concat!("../../../templates/python/", $kind, "/test_plugin.py")),
        )
    };
}

pub fn plugin(kind: Kind, name: &str, wasm: &str) -> Folder {
    let (code, test) = match kind {
        Kind::Transform => templates!("transform"),
        Kind::Aggregate => templates!("aggregate"),
        Kind::Rule => templates!("rule"),
    };
    let folder = Folder::default()
        .with(MAIN_FILE, fill(code, name, wasm))
        .with("test_plugin.py", test)
        .with(".gitignore", "__pycache__/\n");
    PYTHON_SDK.iter().fold(folder, |folder, (path, text)| folder.with(path, *text))
}

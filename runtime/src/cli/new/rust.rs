//! A plugin's crate. The SDK is on no registry, so each crate gets a copy of the one that this binary was built with.

use include_dir::{Dir, include_dir};

use super::{Folder, Kind, fill};

static SOURCE: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../guest-sdk/src");
static MACROS: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../guest-sdk/macros/src");
static WIT: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../guest-sdk/wit");

pub fn plugin(kind: Kind, name: &str, wasm: &str) -> Folder {
    let code = match kind {
        Kind::Transform => include_str!("../../../templates/rust/transform.rs"),
        Kind::Aggregate => include_str!("../../../templates/rust/aggregate.rs"),
        Kind::Rule => include_str!("../../../templates/rust/rule.rs"),
    };
    Folder::default()
        .with("Cargo.toml", fill(include_str!("../../../templates/rust/Cargo.toml.in"), name, wasm))
        // The versions that the SDK was tested with. The first build drops the entries that it does not use.
        .with("Cargo.lock", include_str!("../../../../Cargo.lock"))
        .with("src/lib.rs", fill(code, name, wasm))
        .with(".gitignore", "/target\n")
        .with_folder("streamhost-sdk", sdk())
}

fn sdk() -> Folder {
    Folder::default()
        .with("Cargo.toml", standalone(include_str!("../../../../guest-sdk/Cargo.toml")))
        .with("macros/Cargo.toml", standalone(include_str!("../../../../guest-sdk/macros/Cargo.toml")))
        .with("README.md", include_str!("../../../../docs/rust-sdk.md"))
        .with("LICENSE", include_str!("../../../../LICENSE"))
        .with_embedded("src", &SOURCE)
        .with_embedded("macros/src", &MACROS)
        .with_embedded("wit", &WIT)
}

/// Spells out what a crate's Cargo.toml takes from this workspace.
fn standalone(cargo_toml: &str) -> String {
    let inherited = [
        ("version", env!("CARGO_PKG_VERSION")),
        ("edition", "2024"),
        ("rust-version", env!("CARGO_PKG_RUST_VERSION")),
        ("license", env!("CARGO_PKG_LICENSE")),
    ];
    inherited.iter().fold(cargo_toml.replace("../docs/rust-sdk.md", "README.md"), |text, (key, value)| {
        text.replace(&format!("\n{key}.workspace = true"), &format!("\n{key} = \"{value}\""))
    })
}

//! Compiles a plugin's WebAssembly component, and asks it for its name, kind and settings.

use std::collections::HashMap;
use std::fmt;
use std::path::Path;
use std::sync::{Arc, LazyLock, Mutex, Weak};

use anyhow::{Context, Result, anyhow, bail};
use streamhost_common::sync::lock;
use streamhost_common::text::hex;
use wasmtime::component::Component;

use crate::Limits;
use crate::plugin_log::sanitize;
use crate::sandbox::{Sandbox, runtime, with_deadline};
use crate::wire::{PluginPre, guest};

/// The plugins that any manifest can name without a path.
pub const BUILT_IN: [(&str, &[u8]); 2] = [
    ("aggregate", include_bytes!("../../../../plugins/compiled/aggregate.wasm")),
    ("select", include_bytes!("../../../../plugins/compiled/select.wasm")),
];

const MAX_FILE_BYTES: u64 = 256 << 20;

/// The kind of step that a plugin implements. An aggregate is the plugin of a `window` step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PluginKind {
    Transform,
    Aggregate,
    Rule,
}

impl fmt::Display for PluginKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Transform => "a transform",
            Self::Aggregate => "an aggregate",
            Self::Rule => "a rule",
        })
    }
}

/// A compiled component that has not been configured for any step.
pub struct Code {
    pub bytes: Arc<[u8]>,
    /// The SHA-256 of `bytes`, in hexadecimal.
    pub hash: String,
    pub kind: PluginKind,
    pub name: String,
    pub version: String,
    /// The names of the settings that the plugin accepts.
    pub settings: Vec<String>,
    pub(super) linked: PluginPre<Sandbox>,
}

impl Code {
    /// Reads and compiles a `.wasm` file.
    pub fn read(path: &Path) -> Result<Arc<Self>> {
        Self::compile(Self::read_bytes(path)?).with_context(|| format!("{} is not a usable plugin", path.display()))
    }

    pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
        let unreadable = || format!("cannot read the plugin {}", path.display());
        let metadata = path.metadata().with_context(unreadable)?;
        if !metadata.is_file() || metadata.len() > MAX_FILE_BYTES {
            bail!("{} is not a plugin: expected a .wasm file of at most 256 MiB", path.display());
        }
        std::fs::read(path).with_context(unreadable)
    }

    /// Compiles a component, unless the same bytes have been compiled already and are still in use.
    pub fn compile(bytes: Vec<u8>) -> Result<Arc<Self>> {
        static IN_USE: LazyLock<Mutex<HashMap<String, Weak<Code>>>> = LazyLock::new(Mutex::default);
        let hash = Self::hash_of(&bytes);
        if let Some(code) = lock(&IN_USE).get(&hash).and_then(Weak::upgrade) {
            return Ok(code);
        }
        let code = Arc::new(Self::compile_uncached(bytes, hash.clone())?);
        let mut in_use = lock(&IN_USE);
        in_use.retain(|_, code| code.strong_count() > 0);
        in_use.insert(hash, Arc::downgrade(&code));
        Ok(code)
    }

    fn compile_uncached(bytes: Vec<u8>, hash: String) -> Result<Self> {
        check_is_component(&bytes)?;
        let runtime = runtime()?;
        let component = Component::new(&runtime.engine, &bytes)
            .map_err(|error| anyhow!("it is damaged or only half written: {}", error.root_cause()))?;
        let linked = runtime
            .linker
            .instantiate_pre(&component)
            .and_then(PluginPre::new)
            .map_err(|error| anyhow!("it does not fit the interface streamhost:plugin@1: {error:#}"))?;
        let mut store = Sandbox::store("plugin", Limits::DESCRIBING)?;
        let identity = with_deadline(&mut store, Limits::DESCRIBING.deadline, |store| {
            linked.instantiate(&mut *store)?.streamhost_plugin_guest().call_describe(store)
        })
        .map_err(|error| anyhow!("it failed when asked to describe itself: {}", error.root_cause()))?;
        let kind = match identity.kind {
            guest::Kind::Transform => PluginKind::Transform,
            guest::Kind::Aggregate => PluginKind::Aggregate,
            guest::Kind::Rule => PluginKind::Rule,
        };
        let name = sanitize(&identity.name);
        let version = sanitize(&identity.version);
        Ok(Self { bytes: bytes.into(), hash, kind, name, version, settings: identity.settings, linked })
    }

    pub fn hash_of(bytes: &[u8]) -> String {
        hex(&openssl::sha::sha256(bytes))
    }

    pub fn short_hash(&self) -> &str {
        &self.hash[..12]
    }
}

/// Checks the header, in which the layer field after the magic number and the version is 1 for a component.
fn check_is_component(bytes: &[u8]) -> Result<()> {
    match bytes {
        [0, b'a', b's', b'm', _, _, 1, 0, ..] => Ok(()),
        [0, b'a', b's', b'm', ..] => {
            bail!("it is a WebAssembly module, not a component; make it with `streamhost build`")
        }
        _ => bail!("it is not WebAssembly; `streamhost build` makes a .wasm file from a plugin's folder"),
    }
}

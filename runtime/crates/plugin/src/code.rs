//! Compiles a plugin's WebAssembly component, and asks it for its name, kind and settings.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::path::Path;
use std::sync::{Arc, LazyLock, Mutex, Weak};

use anyhow::{Context, Result, anyhow, bail};
use streamhost_common::sync::lock;
use streamhost_common::text::hex;
use wasmtime::component::Component;

use crate::plugin_log::sanitize;
use crate::sandbox::{Sandbox, runtime, with_deadline};
use crate::wire::{PluginPre, guest};
use crate::{BuiltIn, Limits};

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

/// A plugin that has not been configured for any step.
pub struct Code {
    /// The SHA-256 of the component, in hexadecimal.
    pub hash: String,
    pub kind: PluginKind,
    pub name: String,
    pub version: String,
    /// The names of the settings that the plugin accepts.
    pub settings: Vec<String>,
    pub(super) program: Program,
}

pub(super) enum Program {
    Component { bytes: Arc<[u8]>, linked: PluginPre<Sandbox> },
    BuiltIn(BuiltIn),
}

impl Code {
    pub fn built_in(plugin: BuiltIn) -> Arc<Self> {
        Arc::new(Self {
            hash: plugin.hash().into(),
            kind: plugin.kind(),
            name: plugin.name().into(),
            version: env!("CARGO_PKG_VERSION").into(),
            settings: plugin.setting_names().iter().map(|name| (*name).into()).collect(),
            program: Program::BuiltIn(plugin),
        })
    }

    /// The code with this hash: a built-in plugin, or else one of the `stored` components. `None` if it is neither.
    pub fn with_hash(hash: &str, stored: &BTreeMap<String, Arc<[u8]>>) -> Option<Result<Arc<Self>>> {
        match BuiltIn::with_hash(hash) {
            Some(plugin) => Some(Ok(Self::built_in(plugin))),
            None => Some(Self::compile(stored.get(hash)?.to_vec())),
        }
    }

    /// The hash and the bytes under which a component is stored. A built-in plugin needs no storing.
    pub fn to_store(&self) -> Option<(String, Arc<[u8]>)> {
        if let Program::Component { bytes, .. } = &self.program {
            Some((self.hash.clone(), bytes.clone()))
        } else {
            None
        }
    }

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
        if let Some(plugin) = BuiltIn::with_hash(&hash) {
            return Ok(Self::built_in(plugin));
        }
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
        let program = Program::Component { bytes: bytes.into(), linked };
        Ok(Self { hash, kind, name, version, settings: identity.settings, program })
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

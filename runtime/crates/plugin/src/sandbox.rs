//! The wasmtime engine that all plugins share, and the sandbox around each instance.
//!
//! An instance can reach only the log, an empty WASI and a bounded amount of memory. Deadlines use wasmtime's epoch
//! interruption, whose epochs are unrelated to those of checkpoints.

use std::sync::OnceLock;

use anyhow::{Result, anyhow};
use streamhost_common::text::size;
use streamhost_data::time::Duration;
use wasmtime::component::{HasSelf, Linker};
use wasmtime::{Config, Engine, ResourceLimiter, Store};

use crate::plugin_log::PluginLog;
use crate::ticker::{EPOCH_TICK, Ticker};
use crate::wasi::{self, Wasi};
use crate::wire::host;
use crate::{Limits, cache};

const MAX_TABLE_ELEMENTS: usize = 1_000_000;

pub struct WasmRuntime {
    pub engine: Engine,
    pub linker: Linker<Sandbox>,
    ticker: Ticker,
}

/// Returns the process's one runtime, which is started on first use.
pub fn runtime() -> Result<&'static WasmRuntime> {
    static RUNTIME: OnceLock<Result<WasmRuntime>> = OnceLock::new();
    RUNTIME.get_or_init(start).as_ref().map_err(|error| anyhow!("cannot start the WebAssembly engine: {error:#}"))
}

fn start() -> Result<WasmRuntime> {
    let mut config = Config::new();
    config.epoch_interruption(true);
    // Equal input must give equal output on every processor.
    config.relaxed_simd_deterministic(true);
    config.cache(cache::open());
    let engine = Engine::new(&config)?;
    let ticker = Ticker::start(engine.clone())?;
    let mut linker = Linker::new(&engine);
    host::add_to_linker::<_, HasSelf<_>>(&mut linker, |sandbox: &mut Sandbox| &mut sandbox.wasi.plugin_log)?;
    wasi::add_to_linker(&mut linker)?;
    Ok(WasmRuntime { engine, linker, ticker })
}

/// The host's data for one instance: its WASI state, and the resources that it has used.
pub struct Sandbox {
    pub wasi: Wasi,
    /// Counted over all of the instance's memories.
    memory_bytes: u64,
    table_elements: usize,
    pub memory_limit_bytes: u64,
}

impl Sandbox {
    pub fn store(step: &str, limits: Limits) -> Result<Store<Self>> {
        let sandbox = Self {
            wasi: Wasi::new(PluginLog::new(step)),
            memory_bytes: 0,
            table_elements: 0,
            memory_limit_bytes: limits.memory_bytes,
        };
        let mut store = Store::new(&runtime()?.engine, sandbox);
        store.limiter(|sandbox| sandbox);
        // The lists in a result may overlap in the plugin's memory. Without this limit, the host's copy of a result
        // could be far larger than that memory.
        store.set_hostcall_fuel(limits.memory_bytes as usize);
        Ok(store)
    }
}

/// Runs `call`, and interrupts the plugin once at least `duration` has passed.
pub fn with_deadline<R>(
    store: &mut Store<Sandbox>,
    duration: Duration,
    call: impl FnOnce(&mut Store<Sandbox>) -> R,
) -> R {
    let _ticking = runtime().map(|runtime| runtime.ticker.keep_ticking());
    let whole_ticks = (duration.as_micros() / EPOCH_TICK.as_micros()).unsigned_abs();
    // One extra tick makes up for rounding down, and another for the tick that is already under way.
    store.set_epoch_deadline(whole_ticks + 2);
    call(store)
}

/// The host stopped a call because it exceeded the limit that the text names.
#[derive(Debug, thiserror::Error)]
#[error("went over {0}")]
pub struct LimitExceeded(pub String);

impl ResourceLimiter for Sandbox {
    fn memory_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        self.memory_bytes = self.memory_bytes.saturating_add(desired.saturating_sub(current) as u64);
        if self.memory_bytes > self.memory_limit_bytes {
            let limit = size(self.memory_limit_bytes);
            return Err(LimitExceeded(format!("its memory limit of {limit} (`limits.memory`)")).into());
        }
        Ok(true)
    }

    fn table_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        self.table_elements = self.table_elements.saturating_add(desired.saturating_sub(current));
        if self.table_elements > MAX_TABLE_ELEMENTS {
            return Err(LimitExceeded(format!("the limit of {MAX_TABLE_ELEMENTS} table elements")).into());
        }
        Ok(true)
    }

    fn instances(&self) -> usize {
        256
    }

    fn tables(&self) -> usize {
        32
    }

    fn memories(&self) -> usize {
        4
    }
}

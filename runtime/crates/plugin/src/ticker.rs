//! The thread that advances wasmtime's epoch, against which deadlines are measured. It sleeps while no plugin runs.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::Thread;

use anyhow::Result;
use streamhost_data::time::Duration;
use wasmtime::Engine;

pub const EPOCH_TICK: Duration = Duration::from_millis(10);

pub struct Ticker {
    thread: Thread,
    calls_in_flight: Arc<AtomicUsize>,
}

/// Keeps the epoch advancing until it is dropped.
pub struct Ticking<'a>(&'a Ticker);

impl Ticker {
    pub fn start(engine: Engine) -> Result<Self> {
        let calls_in_flight = Arc::new(AtomicUsize::new(0));
        let calls = calls_in_flight.clone();
        let handle = std::thread::Builder::new().name("deadlines".into()).spawn(move || {
            loop {
                if calls.load(Ordering::SeqCst) == 0 {
                    std::thread::park();
                }
                std::thread::sleep(EPOCH_TICK.to_std());
                engine.increment_epoch();
            }
        })?;
        Ok(Self { thread: handle.thread().clone(), calls_in_flight })
    }

    pub fn keep_ticking(&self) -> Ticking<'_> {
        self.calls_in_flight.fetch_add(1, Ordering::SeqCst);
        self.thread.unpark();
        Ticking(self)
    }
}

impl Drop for Ticking<'_> {
    fn drop(&mut self) {
        self.0.calls_in_flight.fetch_sub(1, Ordering::SeqCst);
    }
}

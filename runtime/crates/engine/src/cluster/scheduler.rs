//! Threads and time. A cluster's process gets both only from a [`Scheduler`], so the simulation can run the real
//! process, and decide which of its threads runs next and when the process freezes.

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender};
use streamhost_connectors::channel::receive_within;
use streamhost_data::time::{Clock, Duration, SystemClock};

/// How often [`Scheduler::wait_until`] checks its condition.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);

/// A clock that also runs threads. A thread must hold no lock that another may need while it sleeps or waits.
pub trait Scheduler: Clock {
    fn spawn(&self, name: &str, body: Box<dyn FnOnce() + Send>) -> Result<()>;

    /// Blocks until the signal is raised or the timeout has passed, and leaves the signal lowered.
    fn wait(&self, signal: &Signal, timeout: Duration);

    /// Blocks until the condition holds, and returns false if the timeout passes first.
    fn wait_until(&self, timeout: Duration, holds: &dyn Fn() -> bool) -> bool {
        let deadline = self.now() + timeout;
        while !holds() {
            if self.now() >= deadline {
                return false;
            }
            self.sleep(CHECK_INTERVAL);
        }
        true
    }
}

impl Scheduler for SystemClock {
    fn spawn(&self, name: &str, body: Box<dyn FnOnce() + Send>) -> Result<()> {
        std::thread::Builder::new().name(name.into()).spawn(body)?;
        Ok(())
    }

    fn wait(&self, signal: &Signal, timeout: Duration) {
        let _ = receive_within(&signal.receiver, timeout);
    }
}

/// Wakes one waiting thread. It stays raised until a thread has seen it, so no wake-up is lost.
#[derive(Clone)]
pub struct Signal {
    /// A Kafka client raises the signal through a clone of this.
    pub sender: Sender<()>,
    pub receiver: Receiver<()>,
}

impl Default for Signal {
    fn default() -> Self {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        Self { sender, receiver }
    }
}

impl Signal {
    pub fn raise(&self) {
        let _ = self.sender.try_send(());
    }
}

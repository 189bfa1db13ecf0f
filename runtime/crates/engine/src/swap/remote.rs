//! Lets other threads run commands on the engine, between its rounds.

use anyhow::{Result, bail};
use crossbeam_channel::{Receiver, RecvTimeoutError, SendTimeoutError, Sender};
use streamhost_plan::PlanNode;
use streamhost_state::checkpoint::Swap;
use streamhost_steps::Step;

use super::ticket::{CANCEL_POLL_INTERVAL, Ticket};
use crate::local::{Engine, PreparedSwap, SwapContext};
use crate::monitor::ShadowStatus;
use crate::task::TrialSample;

/// The operations that a swap needs from whatever runs the plugins: a single process's engine, or a cluster.
pub trait SwapTarget {
    /// Returns the active plan and the history of swaps.
    fn snapshot(&self) -> SwapContext;

    /// Returns a step's recent input and part of its state, for a trial.
    fn sample(&self, node: usize) -> TrialSample;

    /// Makes the whole swap or none of it. The receiver gets a message once the swap is durable.
    fn swap(&mut self, switch: &mut PreparedSwap) -> Result<(Swap, Receiver<()>)>;

    fn start_shadow(&mut self, node: usize, candidate: &PlanNode, steps: Vec<Box<dyn Step>>, reset: bool)
    -> Result<()>;

    fn drop_shadow(&mut self) -> Result<Option<ShadowStatus>>;

    /// Tells a target that slows down while it is quiet that a command has come.
    fn note_activity(&mut self) {}
}

impl SwapTarget for Engine {
    fn snapshot(&self) -> SwapContext {
        self.snapshot()
    }

    fn sample(&self, node: usize) -> TrialSample {
        self.sample(node)
    }

    fn swap(&mut self, switch: &mut PreparedSwap) -> Result<(Swap, Receiver<()>)> {
        self.swap(switch)
    }

    fn start_shadow(
        &mut self,
        node: usize,
        candidate: &PlanNode,
        steps: Vec<Box<dyn Step>>,
        reset: bool,
    ) -> Result<()> {
        self.start_shadow(node, candidate, steps, reset)
    }

    fn drop_shadow(&mut self) -> Result<Option<ShadowStatus>> {
        Ok(self.drop_shadow())
    }

    fn note_activity(&mut self) {
        self.note_activity();
    }
}

/// A way to run commands on a [`SwapTarget`]. A real run sends them to the engine's thread. A simulation calls the engine
/// directly, and runs its rounds while it waits.
pub trait EngineAccess {
    /// Runs `command` on the engine and returns its result. Stops waiting once the ticket is cancelled. The command may
    /// still run later, so it must check the ticket before it changes anything.
    fn ask<T: Send + 'static>(
        &self,
        ticket: &Ticket,
        command: impl FnOnce(&mut dyn SwapTarget) -> T + Send + 'static,
    ) -> Result<T>;

    /// Waits for a message on `signal`, and returns `None` if none will come.
    fn wait(&self, signal: &Receiver<()>) -> Option<()> {
        signal.recv().ok()
    }
}

type Command = Box<dyn FnOnce(&mut dyn SwapTarget) + Send>;

/// The sending end of the engine's command queue.
pub struct CommandSender(Sender<Command>);

/// The engine's end of its command queue.
pub struct CommandQueue(Receiver<Command>);

impl CommandSender {
    pub fn new() -> (Self, CommandQueue) {
        let (sender, commands) = crossbeam_channel::bounded(4);
        (Self(sender), CommandQueue(commands))
    }
}

impl EngineAccess for CommandSender {
    fn ask<T: Send + 'static>(
        &self,
        ticket: &Ticket,
        command: impl FnOnce(&mut dyn SwapTarget) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = crossbeam_channel::bounded(1);
        let mut command: Command = Box::new(move |engine| _ = reply.send(command(engine)));
        // If the engine is gone the command is dropped, which ends the wait for its answer.
        while let Err(SendTimeoutError::Timeout(unsent)) = self.0.send_timeout(command, CANCEL_POLL_INTERVAL) {
            ticket.check()?;
            command = unsent;
        }
        loop {
            match answer.recv_timeout(CANCEL_POLL_INTERVAL) {
                Ok(answer) => return Ok(answer),
                Err(RecvTimeoutError::Timeout) => ticket.check()?,
                Err(RecvTimeoutError::Disconnected) => bail!("the pipeline has stopped"),
            }
        }
    }
}

impl CommandQueue {
    /// Runs the commands that are waiting, without blocking for more.
    pub fn serve(&self, engine: &mut dyn SwapTarget) {
        for command in self.0.try_iter() {
            engine.note_activity();
            command(engine);
        }
    }
}

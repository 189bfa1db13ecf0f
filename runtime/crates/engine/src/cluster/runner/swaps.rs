//! Moves a task's steps to the plugins of the newest swap.

use std::sync::Arc;

use anyhow::{Result, bail};
use streamhost_common::Unreachable;
use streamhost_plugin::Pause;

use super::Runner;
use crate::cluster::lease::Lease;
use crate::cluster::plugin_versions::PluginVersions;
use crate::cluster::process::{ActivePlan, POLL_INTERVAL, Process};
use crate::task::migrate_state;

impl Runner {
    /// Applies the newest swap that the process has compiled, waiting if necessary for swap number `at_least`, and
    /// then the newest shadow.
    pub fn apply_swaps(&mut self, at_least: u64) -> Result<()> {
        // Whatever an old plugin pre-aggregates after a reset is dropped with its state, so a reset is worth waiting
        // for.
        let last_reset = self.process.control_topic.state().versions.as_ref().map_or(0, PluginVersions::last_reset);
        let active = await_swap(&self.process, &self.lease, at_least.max(last_reset))?;
        if active.versions.number != self.current.swap_number {
            self.switch(active)?;
        }
        if self.shadow.follow(&self.process, &self.lease, &self.active, &mut self.worker) {
            self.status_built_at = None;
        }
        Ok(())
    }

    /// Restarts the steps with the plugins of `active`, and resets or migrates their state where necessary.
    pub(super) fn switch(&mut self, active: Arc<ActivePlan>) -> Result<()> {
        for (running, node) in self.worker.steps.iter_mut().zip(&active.plan.nodes) {
            running.step = node.op.start();
            let Some(format) = self.current.steps.get(&node.name).and_then(|step| step.format.as_ref()) else {
                continue;
            };
            let store = &running.state.store;
            let converted = if active.versions.was_reset_after(&node.name, self.current.swap_number) {
                Some(node.op.without_states(store))
            } else {
                migrate_state(node, format, store)
                    .map_err(|cause| Pause { step: node.name.clone(), reason: cause.to_string() })?
            };
            if let Some(store) = converted {
                running.state.store = store;
                self.needs_snapshot = true;
            }
        }
        self.worker.plan = active.plan.clone();
        self.current.swap_number = active.versions.number;
        self.dirty = true;
        self.active = active;
        self.current.steps = self.steps_to_commit();
        Ok(())
    }
}

/// Waits until the process has compiled the plugins of this swap or a later one.
pub(super) fn await_swap(process: &Process, lease: &Lease, number: u64) -> Result<Arc<ActivePlan>> {
    loop {
        match process.active() {
            active if active.versions.number >= number => return Ok(active),
            _ if lease.is_over() => bail!(Unreachable(format!("swap {number} has not arrived"))),
            _ => process.scheduler().sleep(POLL_INTERVAL / 10),
        }
    }
}

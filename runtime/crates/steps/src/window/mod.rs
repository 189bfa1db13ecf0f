//! Aggregates rows by window and key, with a plugin.
//!
//! Each worker first pre-aggregates its rows ([`partials`]), so that a batch sends only one state for each pane and key
//! through the shuffle. The key's owner merges that state into the one that it holds ([`merge`]). When a window closes,
//! the plugin turns its states into a result row ([`finisher`]).

mod combine;
mod distinct;
mod finisher;
mod fixed;
mod groups;
mod merge;
mod open_windows;
mod pane_finder;
pub(crate) mod partials;
mod session;
mod session_list;

use std::ops::Range;
use std::sync::Arc;

use jiff::tz::TimeZone;
use streamhost_data::time::{Duration, Grid, Timestamp};
use streamhost_plugin::{Pause, Plugin};
use streamhost_state::Store;

use crate::incremental::Incremental;
use crate::{MigrateStates, Step, migrate_values};
use fixed::FixedWindows;
pub(crate) use groups::PaneGroups;
use open_windows::PANES;
pub(crate) use pane_finder::PaneFinder;
use session::SessionWindows;

#[derive(Clone, Debug, PartialEq)]
pub enum WindowKind {
    /// Tumbling, sliding and calendar windows.
    Fixed(Grid),
    Session {
        gap: Duration,
    },
    /// One window over all time, which only a drain closes.
    All,
}

/// The specification of a window step. A result row has the window's bounds (except for the all-time window), its
/// labels, its key, and then the plugin's columns.
#[derive(Clone)]
pub struct WindowSpec {
    pub plugin: Arc<Plugin>,
    pub kind: WindowKind,
    pub key: Vec<usize>,
    /// `strftime` patterns, each of which formats the window's start into a text column.
    pub labels: Vec<String>,
    pub zone: TimeZone,
}

impl WindowSpec {
    pub(super) fn start(&self) -> Box<dyn Step> {
        match &self.kind {
            WindowKind::Fixed(grid) => Box::new(Incremental::new(FixedWindows::new(self.clone(), Some(grid.clone())))),
            WindowKind::All => Box::new(Incremental::new(FixedWindows::new(self.clone(), None))),
            WindowKind::Session { gap } => Box::new(Incremental::new(SessionWindows::new(self.clone(), *gap))),
        }
    }

    pub(super) fn migrate(&self, store: &mut Store, convert: MigrateStates<'_>) -> Result<(), Pause> {
        if let WindowKind::Session { .. } = self.kind {
            return session_list::migrate(store, convert);
        }
        let slots: Vec<_> = store.tables().map(|(slot, _)| slot).filter(|slot| slot.space == PANES).collect();
        for slot in slots {
            migrate_values(store.table(slot), 0, convert)?;
        }
        Ok(())
    }
}

/// A result is timed at its window's last instant, so that it falls inside an enclosing window downstream.
#[inline]
pub(crate) fn result_time(window: &Range<Timestamp>) -> Timestamp {
    window.end.min(Timestamp::WRITABLE.end) - Duration::from_micros(1)
}

//! Session windows, which last until a key has had no rows for the gap.

use std::ops::Range;

use streamhost_data::time::{Duration, Timestamp};
use streamhost_data::{Batch, Packed, RowKind};
use streamhost_plugin::{Instance, Pause, Plugin};
use streamhost_state::{KeyHash, Slot, StateTable, Store};

use super::distinct::SessionSets;
use super::finisher::Finisher;
use super::session_list::{Pages, Session, SessionList, TIMERS, all_sessions, encode_sessions};
use super::{WindowSpec, partials};
use crate::incremental::CopyKeys;
use crate::{EarlyScope, MAX_CALL_BYTES, ShuffleBatch, Step, StepContext, StepState};

/// A key that has a session that ends in this second.
struct Timer {
    second: i64,
    hash: KeyHash,
    key: Vec<u8>,
}

impl Timer {
    fn is_set(&self, store: &Store) -> bool {
        let timers = store.get(Slot { space: TIMERS, at: self.second });
        timers.is_some_and(|timers| timers.find(self.hash, &self.key).is_some())
    }
}

/// The timers of the watermark's second and earlier. Their sessions may still end after the watermark.
fn due_timers(store: &Store, watermark: Timestamp) -> Vec<Timer> {
    let mut due = Vec::new();
    for (second, timers) in store.range(TIMERS, i64::MIN..watermark.as_secs() + 1) {
        for entry in 0..timers.len() {
            due.push(Timer { second, hash: timers.hash(entry), key: timers.key(entry).to_vec() });
        }
    }
    due
}

pub struct SessionWindows {
    /// How many partial states the last batch gave.
    expected_groups: usize,
    spec: WindowSpec,
    instance: Instance,
    gap: Duration,
}

/// Sessions whose states have yet to be merged, collected so that one call to the plugin merges many.
#[derive(Default)]
struct PendingSessions {
    states: Packed,
    /// For each session, where its run of states ends in `states`.
    run_ends: Vec<u32>,
    sessions: Vec<PendingSession>,
    /// For each key, the pages that its sessions replace.
    pages: Vec<Pages>,
}

struct PendingSession {
    /// A row of the shuffle batch that has this session's key. All sessions of a key use the same row.
    key_row: usize,
    bounds: Range<Timestamp>,
}

impl PendingSessions {
    /// Extends the last session with `part` if they have the same key and overlap, and otherwise starts a new session.
    /// A key's parts must be added together, in order of their starts.
    #[inline]
    fn add(&mut self, key_row: usize, part: Session<'_>) {
        match self.sessions.last_mut() {
            Some(last) if last.key_row == key_row && part.bounds.start < last.bounds.end => {
                last.bounds.end = last.bounds.end.max(part.bounds.end);
                self.run_ends.pop();
            }
            _ => self.sessions.push(PendingSession { key_row, bounds: part.bounds }),
        }
        self.states.push(part.state);
        self.run_ends.push(self.states.len() as u32);
    }

    /// Merges each session's states, and stores the results in place of their keys' earlier sessions.
    fn flush(self, instance: &mut Instance, shuffled: &ShuffleBatch, store: &mut Store) -> Result<(), Pause> {
        if self.run_ends.is_empty() {
            return Ok(());
        }
        let mut merged = instance.merge(self.states, &self.run_ends)?;
        if instance.plugin.counts_distinct() {
            let mut united = Packed::default();
            for (PendingSession { key_row, bounds }, state) in self.sessions.iter().zip(merged.iter()) {
                sets_of(list_of(shuffled, *key_row), &instance.plugin).unite(
                    bounds.start,
                    state,
                    store,
                    &mut united.data,
                )?;
                united.end_item();
            }
            merged = united;
        }
        let mut merged = merged.iter();
        for (same_key, pages) in self.sessions.chunk_by(|a, b| a.key_row == b.key_row).zip(&self.pages) {
            let sessions = same_key
                .iter()
                .zip(&mut merged)
                .map(|(pending, state)| Session { bounds: pending.bounds.clone(), state });
            list_of(shuffled, same_key[0].key_row).replace(store, pages, &encode_sessions(sessions));
        }
        Ok(())
    }
}

fn list_of(shuffled: &ShuffleBatch, row: usize) -> SessionList<'_> {
    SessionList { hash: shuffled.hashes[row], key: shuffled.keys.get(row) }
}

fn sets_of<'a>(list: SessionList<'a>, plugin: &'a Plugin) -> SessionSets<'a> {
    SessionSets { key: list.key, shard: list.hash.shard(), plugin }
}

impl SessionWindows {
    pub fn new(spec: WindowSpec, gap: Duration) -> Self {
        Self { expected_groups: 0, instance: Instance::new(spec.plugin.clone()), spec, gap }
    }

    /// Merges one batch's partial states into the sessions of their keys.
    fn merge_batch(&mut self, shuffled: ShuffleBatch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let ShuffleBatch { batch, keys, hashes, .. } = &shuffled;
        let store = &mut cx.state.store;
        let mut rows: Vec<usize> = (0..batch.len()).collect();
        rows.sort_unstable_by_key(|&row| (hashes[row], keys.get(row)));
        let mut pending = PendingSessions::default();
        for same_key in rows.chunk_by(|&a, &b| keys.get(a) == keys.get(b)) {
            let key_row = same_key[0];
            let list = list_of(&shuffled, key_row);
            let new = same_key.iter().map(|&row| {
                let time = batch.stamps[row].time;
                Session { bounds: time..time + self.gap, state: partials::state(&shuffled, row) }
            });
            let pages = list.pages_near(store, new.clone().map(|session| session.bounds));
            let mut parts: Vec<_> = list.read(store, &pages).chain(new).collect();
            parts.sort_by_key(|part| part.bounds.start);
            for part in parts {
                pending.add(key_row, part);
            }
            pending.pages.push(pages);
            if pending.states.data.len() >= MAX_CALL_BYTES {
                std::mem::take(&mut pending).flush(&mut self.instance, &shuffled, store)?;
            }
        }
        pending.flush(&mut self.instance, &shuffled, store)
    }
}

impl CopyKeys for SessionWindows {
    fn copy_keys(keys: &StateTable, from: &Store, to: &mut Store) -> usize {
        let lists = (0..keys.len()).map(|entry| SessionList { hash: keys.hash(entry), key: keys.key(entry) });
        lists.map(|list| 1 + list.copy(from, to)).sum()
    }
}

impl Step for SessionWindows {
    fn process(&mut self, _input: usize, batch: Batch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        if batch.kind != RowKind::Final {
            return Ok(());
        }
        let batch = cx.divert_late_rows(&batch, |_, _| true);
        // Sessions have no grid, so each distinct event time serves as a pane.
        partials::pre_aggregate(
            &batch,
            &self.spec.key,
            &mut self.instance,
            &mut self.expected_groups,
            Timestamp::as_micros,
            cx,
        )
    }

    fn process_shuffled(&mut self, batches: Vec<ShuffleBatch>, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        batches.into_iter().try_for_each(|shuffled| self.merge_batch(shuffled, cx))
    }

    fn advance(&mut self, watermark: Timestamp, cx: &mut StepContext<'_>) -> Result<Option<Timestamp>, Pause> {
        let store = &mut cx.state.store;
        let mut last_end = None;
        let mut finisher = Finisher::new(&self.spec, &mut self.instance, RowKind::Final, cx.downstream.reborrow());
        for timer in due_timers(store, watermark) {
            // An earlier timer of the same key has closed all of its sessions that are due.
            if !timer.is_set(store) {
                continue;
            }
            let list = SessionList { hash: timer.hash, key: &timer.key };
            let pages = list.pages_near(store, std::iter::once(Timestamp::MIN..watermark));
            let mut closed = 0;
            let mut with_sets = Packed::default();
            for session in list.read(store, &pages).take_while(|session| session.bounds.end <= watermark) {
                finisher.add(&session.bounds, list.key, std::iter::once(session.state))?;
                closed += 1;
                last_end = last_end.max(Some(session.bounds.end));
                if self.spec.plugin.counts_distinct() {
                    with_sets.push(session.state);
                }
            }
            for state in with_sets.iter() {
                sets_of(list, &self.spec.plugin).delete(state, store)?;
            }
            if closed > 0 {
                let still_open = encode_sessions(list.read(store, &pages).skip(closed));
                list.replace(store, &pages, &still_open);
            }
        }
        finisher.flush()?;
        Ok(last_end)
    }

    fn emit_early_results(&mut self, _scope: EarlyScope, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let mut finisher = Finisher::new(&self.spec, &mut self.instance, RowKind::Early, cx.downstream.reborrow());
        for (key, Session { bounds, state }) in all_sessions(&cx.state.store) {
            finisher.add(&bounds, key, std::iter::once(state))?;
        }
        finisher.flush()
    }

    fn horizon(&self, store: &Store, after: Timestamp, rows: usize) -> Option<Timestamp> {
        let second = store.position_of_nth_entry(TIMERS, after.as_secs() - 1, rows)?;
        Some(Timestamp::from_secs(second + 1))
    }

    /// Approximate: it picks any session that ends in the earliest second.
    fn next_due(&self, StepState { store, .. }: &StepState) -> Option<Range<Timestamp>> {
        let (_, keys) = store.range(TIMERS, i64::MIN..i64::MAX).find(|(_, keys)| !keys.is_empty())?;
        let list = SessionList { hash: keys.hash(0), key: keys.key(0) };
        let first_pages = list.pages_near(store, std::iter::once(Timestamp::MIN..Timestamp::MIN));
        list.read(store, &first_pages).next().map(|session| session.bounds)
    }

    fn instance(&mut self) -> Option<&mut Instance> {
        Some(&mut self.instance)
    }
}

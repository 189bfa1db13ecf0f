//! Groups the rows of one call to a rule by the state that they share.

use streamhost_data::time::{Duration, Timestamp};
use streamhost_data::{Batch, Packed};
use streamhost_plugin::{Failure, KeyStates};

use super::key_store::{Key, KeyStore};

/// A call with more state than this is retried with half of its rows, like one that exceeds the plugin's memory limit.
const MAX_STATE_BYTES: usize = 256 << 20;

/// A key starts a new group, with an empty state, each time that its state expires.
pub struct StateGroups {
    pub group_of_row: Vec<u32>,
    /// Each group's state and timer before its first row.
    pub keys: KeyStates,
    /// The index of each group's last row.
    pub last_rows: Vec<usize>,
}

impl StateGroups {
    /// Groups rows that are sorted by time.
    pub fn of(batch: &Batch, keys: &Packed, expiry: Option<Duration>, store: &KeyStore<'_>) -> Result<Self, Failure> {
        let mut group_of_row = Vec::with_capacity(batch.len());
        let mut states = Packed::default();
        let mut timers = Vec::new();
        let mut last_rows = Vec::<usize>::new();
        let mut current = foldhash::HashMap::<&[u8], usize>::default();
        for (row, bytes) in keys.iter().enumerate() {
            let alive = |last: Timestamp| expiry.is_none_or(|expiry| batch.stamps[row].time - last <= expiry);
            let group = match current.get(bytes) {
                Some(&group) if alive(batch.stamps[last_rows[group]].time) => group,
                _ if states.data.len() > MAX_STATE_BYTES => {
                    return Err(Failure::Crashed("has too much state for one call".into()));
                }
                expired_group => {
                    let key = Key::new(bytes);
                    let timer = store.timer(key);
                    let state = store
                        .state(key)
                        .filter(|state| expired_group.is_none() && (timer.is_some() || alive(state.active_at)));
                    let group = states.len();
                    states.push(state.map_or(&[], |state| state.plugin_state));
                    timers.push(timer);
                    last_rows.push(row);
                    current.insert(bytes, group);
                    group
                }
            };
            last_rows[group] = row;
            group_of_row.push(group as u32);
        }
        Ok(Self { group_of_row, keys: KeyStates { states, timers }, last_rows })
    }
}

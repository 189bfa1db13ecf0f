//! Compares what the sinks hold with what the model says.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use anyhow::{Result, ensure};
use serde_json::Value;
use streamhost_data::{Mode, RowKind};

use super::case::{Case, StepSpec, Timing};
use super::manifest::TOPICS;
use super::model::{DeadLetter, Model, PARTITIONS_PER_SOURCE, Values};
use super::sink::{SinkContents, is_refused};
use super::world::{Event, WorldState};

/// A row as text for comparison, without the `final` flag. A rule's second version negates `seen`, which is undone
/// here.
fn text(row: &Values) -> String {
    let mut row: Values = row.clone().into_iter().filter(|(name, _)| name != "final").collect();
    if let Some(seen) = row.get_mut("seen") {
        *seen = seen.as_i64().map(i64::abs).into();
    }
    Value::Object(row).to_string()
}

/// Checks that a rule's first version processes no row after its second has begun, or after the swap was confirmed.
fn switched_once(case: &Case, state: &WorldState) -> Result<()> {
    if case.mode == Mode::Complete {
        return Ok(());
    }
    let mut switched_at = state.confirmed_swaps.get(&format!("s{}", case.steps.len())).copied().unwrap_or(usize::MAX);
    for (at, commit) in state.sinks["out"].commits.iter().enumerate() {
        let finals = commit.iter().filter(|(status, _)| *status == RowKind::Final);
        for seen in finals.filter_map(|(_, row)| row.get("seen")?.as_i64()) {
            let is_second_version = seen < 0;
            ensure!(is_second_version || at < switched_at, "the first version judged a row after the swap");
            if is_second_version {
                switched_at = switched_at.min(at);
            }
        }
    }
    Ok(())
}

/// Checks that two collections have the same items the same number of times, in any order.
fn same<T: Ord + Debug>(
    what: &str,
    found: impl IntoIterator<Item = T>,
    expected: impl IntoIterator<Item = T>,
) -> Result<()> {
    let mut surplus = BTreeMap::<T, i64>::new();
    for item in found {
        *surplus.entry(item).or_default() += 1;
    }
    for item in expected {
        *surplus.entry(item).or_default() -= 1;
    }
    let wrong: Vec<_> = surplus.into_iter().filter(|(_, surplus)| *surplus != 0).take(6).collect();
    ensure!(wrong.is_empty(), "{what} differ from the model's, each by this many: {wrong:?}");
    Ok(())
}

impl SinkContents {
    fn rows(&self) -> impl Iterator<Item = &Values> {
        self.commits.iter().flatten().map(|(_, row)| row)
    }

    /// The table that `complete` mode sent last.
    fn last_table(&self) -> Vec<&Values> {
        let last = self.commits.iter().rfind(|commit| !commit.is_empty());
        last.into_iter().flatten().filter(|(status, _)| *status != RowKind::Retraction).map(|(_, row)| row).collect()
    }

    /// What a database would hold, or a file if there is no key. In `update` mode a final row must be its key's last.
    fn table(&self, mode: Mode) -> Result<Vec<&Values>> {
        if mode == Mode::Complete && self.key.is_empty() {
            return Ok(self.last_table());
        }
        let mut table = BTreeMap::new();
        let mut finished = BTreeSet::new();
        for (status, row) in self.commits.iter().flatten() {
            let key: Vec<_> = self.key.iter().map(|column| row[column].to_string()).collect();
            let key = if key.is_empty() { vec![text(row)] } else { key };
            if mode == Mode::Update {
                ensure!(!finished.contains(&key), "{row:?} came after its key's final row");
                ensure!(row["final"] == (*status == RowKind::Final), "{row:?} is marked wrongly");
                if *status == RowKind::Final {
                    finished.insert(key.clone());
                }
            }
            match status {
                RowKind::Retraction => {
                    let was_present = table.remove(&key).is_some();
                    ensure!(was_present || mode == Mode::Complete, "{row:?} was never sent");
                }
                _ => _ = table.insert(key, row),
            }
        }
        Ok(table.into_values().collect())
    }

    fn dead_letters(&self) -> impl Iterator<Item = DeadLetter> {
        self.rows().map(|row| {
            let first_partition = if row["source"] == TOPICS[1] { PARTITIONS_PER_SOURCE } else { 0 };
            let partition = row["partition"].as_i64().map(|partition| first_partition + partition);
            (row["step"].as_str().unwrap().into(), partition.zip(row["offset"].as_i64()))
        })
    }
}

/// Compares rows with the model's. With processing time the windows are not predictable, so only each key's totals are
/// compared.
fn compare<'a>(
    case: &Case,
    what: &str,
    found: impl IntoIterator<Item = &'a Values>,
    expected: &[&'a Values],
) -> Result<()> {
    if case.timing() != Timing::Arrival {
        return same(what, found.into_iter().map(text), expected.iter().copied().map(text));
    }
    let totals = |rows: Vec<&Values>| {
        let mut totals = BTreeMap::<String, (i64, i64)>::new();
        for row in rows {
            let (count, sum) = totals.entry(row.get("g").or(row.get("k")).unwrap().to_string()).or_default();
            *count += row["count"].as_i64().unwrap();
            *sum += row["sum"].as_i64().unwrap();
        }
        totals
    };
    same(what, totals(found.into_iter().collect()), totals(expected.to_vec()))
}

/// Once all records are read, the early results and the final rows together must make up the whole result.
pub fn before_drain(case: &Case, model: &Model, state: &mut WorldState) -> Result<()> {
    // A window that follows a step in which rows wait is given no early results.
    let holds_rows =
        |step: &&StepSpec| matches!(step, StepSpec::Window { .. } | StepSpec::Join(_) | StepSpec::DedupeWithin(_));
    let mut waiting = case.steps.iter().filter(holds_rows).skip(1);
    if case.mode == Mode::Append || waiting.any(|step| matches!(step, StepSpec::Window { .. })) {
        return Ok(());
    }
    let expected: Vec<_> = model.rows.iter().map(|row| &row.values).collect();
    if !expected.is_empty() {
        state.record_event(Event::EarlyResultsCompared);
    }
    compare(case, "the table's rows", state.sinks["out"].table(case.mode)?, &expected)
}

/// After the drain, every sink and dead-letter output must match the model.
pub fn at_end(case: &Case, model: &Model, state: &WorldState) -> Result<()> {
    let (refused, taken): (Vec<_>, Vec<_>) = model.rows.iter().partition(|row| case.refuses && is_refused(&row.values));
    let out = &state.sinks["out"];
    let expected: Vec<_> = taken.iter().map(|row| &row.values).collect();
    match case.mode {
        Mode::Append => compare(case, "rows", out.rows(), &expected)?,
        Mode::Update => {
            compare(case, "the table's rows", out.table(case.mode)?, &expected)?;
            compare(case, "final rows", out.rows().filter(|row| row["final"] == true), &expected)?;
        }
        Mode::Complete => {
            compare(case, "the table's rows", out.table(case.mode)?, &expected)?;
            compare(case, "the last trigger's rows", out.last_table(), &expected)?;
        }
    }
    if case.timing() != Timing::Arrival {
        let found: BTreeSet<_> = state.sinks["eager"].rows().map(text).collect();
        let all: BTreeSet<_> = model.rows.iter().map(|row| text(&row.values)).collect();
        same("rows sent at least once", found, all)?;
    }
    switched_once(case, state)?;
    ensure!(!case.is_live || model.late.is_empty(), "the model has late rows in an ordered stream");
    same("late rows", state.sinks["late"].dead_letters(), model.late.clone())?;
    // A sink does not know which source a row came from.
    let within_source = |(partition, offset)| (partition % PARTITIONS_PER_SOURCE, offset);
    let refused = refused.iter().map(|row| ("out".into(), row.origin.map(within_source)));
    same("rejected rows", state.sinks["rejected"].dead_letters(), model.rejected.iter().cloned().chain(refused))
}

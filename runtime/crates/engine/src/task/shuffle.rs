//! Addresses a keyed step's input to the workers that own its keys.

use std::sync::Arc;

use streamhost_data::Batch;
use streamhost_state::KeyHash;
use streamhost_steps::ShuffleBatch;

use super::pass::PassSettings;
use super::screening::Screening;
use super::stage_io::{Addressed, Shuffled, ShuffledRows, StageOutput};

/// Shuffles rows as they reached this input of a step.
pub fn raw(node: usize, input: usize, batch: &Batch, settings: &PassSettings<'_>, output: &mut StageOutput) {
    let hashes = settings.plan.nodes[node].op.hashes(input, batch);
    for (worker, rows) in owners(rows_by_owner(&hashes, settings.worker_count)) {
        let rows = ShuffledRows::Raw { input, batch: batch.gather(&rows) };
        output.shuffled.push(Addressed { worker, shuffled: Shuffled { node, rows } });
    }
}

/// Shuffles rows that the step has prepared.
pub fn prepared(node: usize, shuffled: ShuffleBatch, settings: &PassSettings<'_>, output: &mut StageOutput) {
    let mut send = |worker: usize, batch: ShuffleBatch| {
        output.shuffled.push(Addressed { worker, shuffled: Shuffled { node, rows: ShuffledRows::Prepared(batch) } });
    };
    if shuffled.batch.is_empty() {
        return;
    }
    if settings.worker_count == 1 {
        return send(0, shuffled);
    }
    let rows_by_owner = rows_by_owner(&shuffled.hashes, settings.worker_count);
    if settings.plan.nodes[node].op.only_drops_rows() {
        output.screenings.push(Arc::new(Screening::new(node, settings.worker, shuffled, rows_by_owner)));
        return;
    }
    for (worker, rows) in owners(rows_by_owner) {
        send(worker, shuffled.gather(&rows));
    }
}

/// For each worker, the numbers of the rows whose keys it owns.
fn rows_by_owner(hashes: &[KeyHash], worker_count: usize) -> Vec<Vec<u32>> {
    // This leaves a quarter to spare, since keys are not spread quite evenly.
    let likely_rows = hashes.len() * 5 / (4 * worker_count);
    let mut by_owner: Vec<_> = (0..worker_count).map(|_| Vec::with_capacity(likely_rows)).collect();
    for (row, hash) in (0..).zip(hashes) {
        by_owner[hash.owner(worker_count)].push(row);
    }
    by_owner
}

/// Each worker that owns any rows, with those rows.
fn owners(rows_by_owner: Vec<Vec<u32>>) -> impl Iterator<Item = (usize, Vec<u32>)> {
    rows_by_owner.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty())
}

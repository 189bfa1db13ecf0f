//! Deletes the records of a cluster's topics that no task will read again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::layout::Stage;
use super::process::{Process, WAIT};
use crate::kafka::Admin;

const EVERY: Duration = Duration::from_secs(5);

/// It goes by the notes in the control topic, which a task's next owner reads too. It trims once more on leaving.
pub fn start(process: Arc<Process>, admin: Admin) -> Result<JoinHandle<()>> {
    let sweep = move || {
        let (layout, mut done) = (&process.layout, BTreeMap::new());
        loop {
            let (began, is_leaving) = (Instant::now(), || process.leaving.load(Ordering::Relaxed));
            while began.elapsed() < EVERY && !is_leaving() {
                std::thread::sleep(WAIT);
            }
            let (is_last, mut cuts) = (is_leaving(), Vec::new());
            for task in layout.stages().skip(1).flat_map(|stage| layout.tasks(stage)) {
                let Some(note) =
                    process.note(task).filter(|note| is_last || note.process.as_ref() == Some(&process.name))
                else {
                    continue;
                };
                cuts.push((layout.input(task), note.spent));
                cuts.extend(matches!(task.stage, Stage::Keyed(_)).then(|| (layout.changelog(task), note.state_from)));
            }
            cuts.retain(|(place, offset)| offset > done.get(place).unwrap_or(&0));
            let list: Vec<_> =
                cuts.iter().cloned().map(|((topic, partition), offset)| (topic, partition, offset)).collect();
            match if list.is_empty() { Ok(()) } else { admin.trim(&list) } {
                Ok(()) => done.extend(cuts),
                Err(error) => tracing::warn!("cannot trim the cluster's topics: {error:#}"),
            }
            if is_last {
                return;
            }
        }
    };
    Ok(std::thread::Builder::new().name("janitor".into()).spawn(sweep)?)
}

//! Explains in plain words why a pipeline has no output: what holds the run back, and what each window waits for.

use streamhost_common::text::counted;
use streamhost_data::time::{Duration, Rfc3339, Timestamp};

use super::{ClusterStatus, NextWindow, PipelineStatus, SinkStatus, SourceStatus, StepStatus, WatermarkDriver};

/// A sink that takes longer than this for one write is reported as the bottleneck.
const SLOW_WRITE: Duration = Duration::from_secs(2);

/// Returns the notes for the status, with the most urgent first.
pub fn explain(status: &PipelineStatus, now: Timestamp) -> Vec<String> {
    if let Some(cause) = &status.paused {
        return vec![format!("The pipeline is paused until a swap or a rollback: {cause}.")];
    }
    let mut notes = Vec::new();
    for source in &status.sources {
        if let Some(last_error) = &source.last_error {
            notes.push(format!("Nothing is read{}: {last_error}.", naming(" from", source, status)));
        }
    }
    notes.extend(status.sinks.iter().filter_map(|sink| sink_note(sink, now)));
    if let Some(cluster) = &status.cluster {
        notes.extend(failing_task_note(cluster));
        notes.extend(unassigned_tasks_note(cluster));
    }
    for step in &status.steps {
        notes.extend(
            step.last_error.iter().map(|error| format!("Step `{}` keeps the table that it had: {error}.", step.name)),
        );
    }
    if notes.is_empty() {
        notes.extend(slowest_step_note(status, now));
    }
    if status.sources.iter().any(|source| source.runs_backwards) {
        notes.push("The input runs backwards in time, so most records are late; `streamhost produce --sort` fills a topic oldest first.".into());
    }
    for step in &status.steps {
        if let Some(window) = step.next_window {
            notes.push(next_window_note(status, step, window));
        }
    }
    if status.read == 0 && notes.is_empty() {
        notes.push(format!("No record has come from {} in this run.", status.reads()));
    }
    notes
}

/// Names a source after a preposition. A pipeline's only source needs no name.
fn naming(preposition: &str, source: &SourceStatus, status: &PipelineStatus) -> String {
    if status.sources.len() > 1 { format!("{preposition} source `{}`", source.name) } else { String::new() }
}

fn sink_note(sink: &SinkStatus, now: Timestamp) -> Option<String> {
    let name = &sink.name;
    let held = "Its rows wait for it, and reading stops once the outbox is full";
    let writing_for = sink.writing_since.map_or(Duration::ZERO, |since| now - since.0);
    if let Some(last_error) = &sink.last_error {
        Some(format!("Sink `{name}` is the bottleneck: it is unreachable ({last_error}). {held}."))
    } else if writing_for > SLOW_WRITE {
        Some(format!(
            "Sink `{name}` is the bottleneck: one write has taken {} s so far. {held}.",
            writing_for.as_secs()
        ))
    } else {
        None
    }
}

fn failing_task_note(cluster: &ClusterStatus) -> Option<String> {
    let mut assigned = cluster.tasks.iter().filter(|task| task.process.is_some());
    assigned.find_map(|task| {
        let last_error = task.last_error.as_ref()?;
        Some(format!("Partition {} of {} is held up: {last_error}.", task.partition, task.stage))
    })
}

fn unassigned_tasks_note(cluster: &ClusterStatus) -> Option<String> {
    let unassigned = cluster.tasks.iter().filter(|task| task.process.is_none()).count();
    (unassigned > 0).then(|| format!("The cluster has yet to hand out {}.", counted(unassigned as u64, "task")))
}

/// Names the busiest step, or decoding, as the bottleneck, but only if the run lags its input and its workers are busy.
fn slowest_step_note(status: &PipelineStatus, now: Timestamp) -> Option<String> {
    let is_lagging = status.lag() != Some(0);
    let step = status.steps.iter().max_by(|a, b| a.busy_seconds.total_cmp(&b.busy_seconds))?;
    let (what, busy, share) = if step.busy_seconds > status.decoding_seconds() {
        (format!("Step `{}`", step.name), step.busy_seconds, step.cpu_share)
    } else {
        ("Decoding".into(), status.decoding_seconds(), status.sources.iter().map(|source| source.cpu_share).sum())
    };
    let running_seconds = (now - status.started_at?.0).as_secs_f64();
    let is_busy = busy / share > running_seconds / 4.0;
    (is_lagging && is_busy)
        .then(|| format!("{what} is the bottleneck: it takes {:.0}% of the workers' time.", 100.0 * share))
}

fn next_window_note(status: &PipelineStatus, step: &StepStatus, window: NextWindow) -> String {
    let name = &step.name;
    let (Some(start), Some(end)) = (window.start, window.end) else {
        return format!("Step `{name}` has one window over all time, which only a drain closes.");
    };
    let what = match step.kind.as_str() {
        "rule" => format!("Step `{name}` judges in order of time, and its next row, of {start},"),
        "dedupe" => format!("Step `{name}` compares rows in order of time, and its next row, of {start},"),
        "join" => format!("Step `{name}` pairs rows in order of time, and its next row, due at {start},"),
        _ => format!("The next window of step `{name}`, from {start} to {end},"),
    };
    format!("{what} waits for {}.", closing_condition(status, step, end))
}

/// Describes what must happen for a step's watermark to reach `end`, in the source that is furthest behind.
fn closing_condition(status: &PipelineStatus, step: &StepStatus, end: Rfc3339) -> String {
    let upstream = status.open_sources().filter(|source| step.sources.contains(&source.name));
    let is_idle = |source: &SourceStatus| source.partitions.iter().all(|partition| partition.idle);
    let Some(source) = upstream.min_by_key(|source| (is_idle(source), source.watermark)) else {
        return "the steps before it".into();
    };
    let (rules, slowest) = match source.watermark_driver {
        WatermarkDriver::Clock => return "the clock to pass its end".into(),
        WatermarkDriver::EndOfInput => {
            return format!("the rest of the input{}, since nothing in a file is late", naming(" of", source, status));
        }
        WatermarkDriver::Records { rules, slowest } => (rules, slowest),
    };
    let needed = end.0 + rules.delay + Duration::from_secs_f64(step.trails_by_seconds);
    // Any step but a window waits for the watermark to pass a row, which it does one microsecond later.
    let record = match step.kind.as_str() {
        "window" => format!("a record of {needed} or later"),
        _ => format!("a record later than {}", needed - Duration::from_micros(1)),
    };
    let partitions = &source.partitions;
    let Some(partition) = slowest.and_then(|slowest| partitions.get(slowest)) else {
        return if rules.follow_clock {
            format!("{record}, or for the clock to move the watermark that far: every partition is idle")
        } else {
            format!("{record}. Every partition is idle; `follow_clock: true` would let the clock close it")
        };
    };
    let number = source.name_of(partition) + &naming(" of", source, status);
    let idleness = match rules.idle_after {
        _ if partitions.len() == 1 && step.sources.len() == 1 => String::new(),
        Some(idle_after) => {
            format!("; it stops holding the others back once it has been empty for {idle_after} (`idle_after`)")
        }
        None => "; it holds the others back however long it is empty (`idle_after: never`)".into(),
    };
    match (partition.lag, partition.watermark) {
        (Some(lag @ 1..), _) => {
            format!("partition {number}, which has {} still to read", counted(lag.unsigned_abs(), "record"))
        }
        (_, None) if partition.offset == 0 => format!("partition {number}, which is empty{idleness}"),
        (_, None) => format!("partition {number}, which has too few records to set a watermark{idleness}"),
        (_, Some(watermark)) => format!("{record} in partition {number}, whose watermark is {watermark}{idleness}"),
    }
}

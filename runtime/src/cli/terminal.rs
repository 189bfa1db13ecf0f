//! The interactive side of commands: the progress line, the final summary, prompts, and the handling of Ctrl-C.

use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::Receiver;
use indicatif::{ProgressDrawTarget, ProgressStyle};
use streamhost_common::terminal::PROGRESS;
use streamhost_common::text::{count, counted, printable};
use streamhost_data::time::{Clock, SystemClock};
use streamhost_engine::monitor::{Monitor, PipelineStatus, StalledSinks};
use tokio::signal::unix::SignalKind;

use super::signals::SignalThread;

const REDRAW_INTERVAL: Duration = Duration::from_millis(200);
/// How often sinks are checked for stalls where there is no progress line to redraw.
const WARNING_INTERVAL: Duration = Duration::from_secs(1);

/// What begins the progress line.
#[derive(Clone, Copy, PartialEq)]
pub enum Indicator {
    /// For an input of known size.
    Bar,
    Spinner,
}

/// Turns the progress line on, unless standard error is not a terminal or the log is JSON.
pub fn show_progress(indicator: Indicator) {
    let template = match indicator {
        Indicator::Bar => "{bar:30} {percent:>3}%  {wide_msg}",
        Indicator::Spinner => "{spinner} {wide_msg}",
    };
    if let Ok(style) = ProgressStyle::with_template(template)
        && std::io::stderr().is_terminal()
        && !crate::log::is_json()
    {
        PROGRESS.set_style(style);
        PROGRESS.set_draw_target(ProgressDrawTarget::stderr());
    }
}

/// Starts a thread that updates the progress line, warns of stalled sinks, and handles SIGINT and SIGTERM. The first
/// signal stops the run cleanly, and the second exits immediately.
pub fn watch_run(monitor: Arc<Monitor>) -> Result<()> {
    let thread = SignalThread::new()?;
    let mut interrupt = thread.catch(SignalKind::interrupt())?;
    let mut terminate = thread.catch(SignalKind::terminate())?;
    let watch = async move {
        let period = if std::io::stderr().is_terminal() { REDRAW_INTERVAL } else { WARNING_INTERVAL };
        let mut ticks = tokio::time::interval(period);
        let mut shown_indicator = None;
        let mut stalled_sinks = StalledSinks::default();
        loop {
            tokio::select! {
                _ = ticks.tick() => {
                    let status = monitor.status().clone();
                    stalled_sinks.warn(&status, SystemClock.now());
                    let progress = monitor.progress().report.clone();
                    draw(&status, &progress, &mut shown_indicator);
                    continue;
                }
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            let was_stopping = monitor.stop();
            if was_stopping {
                tracing::error!("stopped at once; the next run resumes from the last checkpoint");
                std::process::exit(1);
            }
            tracing::info!("stopping; press Ctrl-C again to stop at once");
        }
    };
    thread.start("terminal", watch)
}

/// Makes Ctrl-C exit with success, for a command that has nothing to save and usually ends that way.
pub fn exit_on_signal() -> Result<()> {
    let thread = SignalThread::new()?;
    let mut interrupt = thread.catch(SignalKind::interrupt())?;
    thread.start("terminal", async move {
        interrupt.recv().await;
        std::process::exit(0)
    })
}

/// Returns a channel that gets a message for each SIGINT and SIGTERM. A signal ends the process only if the previous
/// one has not been received yet, or the receiver is gone.
pub fn interrupts() -> Result<Receiver<()>> {
    let thread = SignalThread::new()?;
    let mut interrupt = thread.catch(SignalKind::interrupt())?;
    let mut terminate = thread.catch(SignalKind::terminate())?;
    let (sender, receiver) = crossbeam_channel::bounded(1);
    let forward = async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if sender.try_send(()).is_err() {
                tracing::error!("stopped at once; `streamhost status` shows which plugins are active");
                std::process::exit(1);
            }
        }
    };
    thread.start("terminal", forward)?;
    Ok(receiver)
}

/// Whether a question would be both seen and answered. A background job that read the terminal would be suspended.
pub fn is_interactive() -> bool {
    // SAFETY: these calls take no pointer, and only read the ids of process groups.
    let (foreground, own) = unsafe { (libc::tcgetpgrp(libc::STDIN_FILENO), libc::getpgrp()) };
    let in_background = foreground > 0 && foreground != own;
    std::io::stdin().is_terminal() && std::io::stderr().is_terminal() && !in_background
}

/// Prompts the user and returns the answer, or `None` if standard input is not a terminal.
pub fn ask(question: &str) -> Result<Option<String>> {
    if !std::io::stdin().is_terminal() {
        return Ok(None);
    }
    write!(std::io::stderr(), "{question} ")?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    Ok(Some(answer.trim().into()))
}

/// Lists what is about to happen, and returns whether the user agrees, or `None` if there is no terminal to ask on.
pub fn ask_to_continue(heading: &str, effects: &[String]) -> Result<Option<bool>> {
    let list: String = effects.iter().map(|effect| format!("  {}\n", printable(effect))).collect();
    let answer = ask(&format!("{heading}:\n{list}Continue? [y/N]"))?;
    Ok(answer.map(|answer| matches!(answer.to_lowercase().as_str(), "y" | "yes")))
}

fn draw(status: &PipelineStatus, progress: &serde_json::Value, shown_indicator: &mut Option<Indicator>) {
    if status.read == 0 && status.steps.is_empty() || PROGRESS.is_finished() {
        return;
    }
    let file_progress = status.file_progress();
    let indicator = if file_progress.is_some() { Indicator::Bar } else { Indicator::Spinner };
    if *shown_indicator != Some(indicator) {
        *shown_indicator = Some(indicator);
        show_progress(indicator);
    }
    if let Some((read, total)) = file_progress {
        PROGRESS.set_length(total);
        PROGRESS.set_position(read);
    }
    let rate = progress["inputRowsPerSecond"].as_f64().unwrap_or(0.0);
    let lag = status.lag().map(|lag| format!(", lag {}", count(lag.unsigned_abs()))).unwrap_or_default();
    let watermark = status.watermark().map(|time| format!(", watermark {}", time.to_the_second())).unwrap_or_default();
    PROGRESS.set_message(format!("{}; {} a second{lag}{watermark}", row_counts(status), count(rate as u64)));
    PROGRESS.tick();
}

/// A run's totals, on one line. Rows that a sink refused count as rejected.
pub fn row_counts(status: &PipelineStatus) -> String {
    let refused: u64 = status.sinks.iter().map(|sink| sink.refused).sum();
    let skipped = if status.skipped > 0 { format!(", tombstones {}", count(status.skipped)) } else { String::new() };
    let nulled =
        if status.nulled > 0 { format!(", unreadable values {}", count(status.nulled)) } else { String::new() };
    let read = count(status.read);
    let late = count(status.late);
    let rejected = count(status.rejected + refused);
    let written = count(status.written());
    format!("read {read}, late {late}, rejected {rejected}{skipped}{nulled}, written {written}")
}

/// Replaces the progress line with the run's totals, and lists the sinks that were written to.
pub fn summarise(status: &PipelineStatus, started_at: Instant) {
    PROGRESS.finish_and_clear();
    let seconds = started_at.elapsed().as_secs_f64();
    tracing::info!(
        "{} in {seconds:.2} s ({} records a second)",
        row_counts(status),
        count((status.read as f64 / seconds) as u64)
    );
    for sink in status.sinks.iter().filter(|sink| sink.written > 0 && sink.destination != "the console") {
        tracing::info!("  {}: {} in {}", sink.name, counted(sink.written, "row"), sink.destination);
    }
}

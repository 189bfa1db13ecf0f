//! SIGHUP, which asks a run to open its files again after a log rotation.

use std::io::IsTerminal;
use std::sync::Arc;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

use crate::monitor::Monitor;
use crate::sink::FileSink;

/// For the time before [`attend`], in which there is no file to open again.
pub fn ignore() {
    // SAFETY: ignoring a signal installs no handler.
    unsafe { libc::signal(libc::SIGHUP, libc::SIG_IGN) };
}

/// A terminal that closes sends SIGHUP too. Nobody could stop the run with Ctrl-C after that, so it stops cleanly.
pub fn attend(monitor: Arc<Monitor>) -> Result<()> {
    let had_terminal = std::io::stderr().is_terminal();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut hangups = runtime.block_on(async { signal(SignalKind::hangup()) })?;
    // Opening a file waits for a write in progress, which must not hold up the thread that hears Ctrl-C.
    let attend = move || {
        while runtime.block_on(hangups.recv()).is_some() {
            if had_terminal && !std::io::stderr().is_terminal() {
                monitor.stop();
            } else {
                FileSink::reopen_all();
            }
        }
    };
    std::thread::Builder::new().name("hangup".into()).spawn(attend)?;
    Ok(())
}

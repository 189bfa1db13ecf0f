//! What the tests share: a folder to work in, the running binary, Kafka topics, and ways to compare rows.

mod kafka;
mod log_files;
mod pgbouncer;
mod postgres;
mod process;
mod project;
mod proxy;
mod python;
mod rows;
mod servers;
mod sql;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use kafka::{Record, Topic, brokers, is_in_sync, read_topic, topics_starting_with};
pub use log_files::{LogBatch, cut_log, replace_log};
pub use pgbouncer::PgBouncer;
pub use postgres::Postgres;
pub use process::{Outcome, Running, stop};
pub use project::Project;
pub use proxy::{BrokerProxy, Direction, Loss};
pub use python::python_fbi_rule;
pub use rows::{assert_same_rows, column, json_lines, pick};
pub use servers::Servers;
pub use sql::Table;

/// The limit on any wait. It is long enough for an overloaded machine, and only a failing test reaches it.
pub const TIMEOUT: Duration = Duration::from_secs(180);

/// Calls `attempt` until it returns a value, or until [`TIMEOUT`] has passed.
pub fn poll<T>(mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            None if started.elapsed() < TIMEOUT => std::thread::sleep(Duration::from_millis(20)),
            answer => return answer,
        }
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    assert!(poll(|| condition().then_some(())).is_some(), "gave up waiting until {what}");
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected to find `{part}` in:\n{text}");
}

/// Compares with a file under tests/e2e, or rewrites that file if `STREAMHOST_BLESS` is set.
#[track_caller]
pub fn assert_golden(file: &str, actual: &str) {
    let path = checkout().join("tests/e2e").join(file);
    if std::env::var_os("STREAMHOST_BLESS").is_some() {
        std::fs::write(&path, actual).unwrap();
    }
    let expected = std::fs::read_to_string(&path).unwrap_or_default();
    assert!(
        actual == expected,
        "{file} has:\n{expected}\nbut the text is now:\n{actual}\nIf that is right, run with STREAMHOST_BLESS=1"
    );
}

pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// `STREAMHOST_TEST_BINARY` names another build to test, such as a release.
pub fn binary() -> String {
    std::env::var("STREAMHOST_TEST_BINARY").unwrap_or_else(|_| env!("CARGO_BIN_EXE_streamhost").into())
}

/// The folder with the manifests, the examples and the compiled plugins under test.
fn tree() -> PathBuf {
    std::env::var_os("STREAMHOST_TEST_TREE").map_or_else(|| checkout().into(), PathBuf::from)
}

#[track_caller]
fn required_variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("this test needs {name} to be set; see scripts/test"))
}

/// A name for a pipeline, a topic or a table that no other test or run has.
pub fn unique_name() -> String {
    format!("e2e_{:016x}", fastrand::u64(..))
}

/// A number from the environment, such as `STREAMHOST_KILLS`, with which a person can run a longer form of a test.
pub fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

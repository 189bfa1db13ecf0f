//! A temporary working folder, laid out like a release: `manifests/`, `examples/` and `plugins/compiled/`, which also
//! has the test plugins.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::process::{Invocation, Outcome};
use super::{checkout, json_lines, required_variable, tree, unique_name};

pub struct Project {
    folder: TempDir,
    /// The name of the pipeline that [`Self::manifest`] writes.
    pub name: String,
    variables: Vec<(String, String)>,
}

impl Project {
    /// A project with no files, as for someone who has only the binary. Its commands are given no server to connect to.
    pub fn empty() -> Self {
        Self { folder: TempDir::new().unwrap(), name: unique_name(), variables: Vec::new() }
    }

    /// A project with copies of the shipped manifests, examples and plugins.
    pub fn new() -> Self {
        let project = Self::empty();
        for folder in ["manifests", "examples", "plugins/compiled"] {
            copy_folder(&tree().join(folder), &project.path(folder));
        }
        copy_folder(&tree().join("tests/plugins/compiled"), &project.path("plugins/compiled"));
        project
    }

    /// Lets its commands see a variable of the test's environment, such as `DATABASE_URL`.
    pub fn passing(mut self, variable: &str) -> Self {
        self.variables.push((variable.into(), required_variable(variable)));
        self
    }

    pub fn with_kafka(self) -> Self {
        self.passing("KAFKA_BROKERS")
    }

    /// Lets its commands compile Rust plugins, in a target folder that all tests share.
    pub fn with_wasm_toolchain(mut self) -> Self {
        self.variables.push(("RUSTC".into(), required_variable("STREAMHOST_TEST_RUSTC")));
        self.variables.push(("CARGO_TARGET_DIR".into(), concat!(env!("CARGO_TARGET_TMPDIR"), "/plugins").into()));
        self
    }

    /// Adds the folders `data/` and `expected/`.
    pub fn with_real_data(self) -> Self {
        let real = PathBuf::from(required_variable("STREAMHOST_REAL_DATA"));
        for folder in ["data", "expected"] {
            std::os::unix::fs::symlink(real.join(folder).canonicalize().unwrap(), self.path(folder)).unwrap();
        }
        self
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    pub fn write(&self, file: &str, content: impl AsRef<[u8]>) {
        let path = self.path(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub fn copy_folder(&self, from: &str, to: &str) {
        copy_folder(&self.path(from), &self.path(to));
    }

    /// Writes JSON Lines.
    pub fn write_records(&self, file: &str, records: impl IntoIterator<Item = Value>) {
        self.write(file, records.into_iter().map(|record| format!("{record}\n")).collect::<String>());
    }

    /// Writes `pipeline.yaml`: a version, the project's name, and `body` without the indentation of its first line.
    pub fn manifest(&self, body: &str) {
        let body = body.trim_start_matches('\n');
        let indentation = &body[..body.len() - body.trim_start().len()];
        let lines: Vec<_> = body.lines().map(|line| line.strip_prefix(indentation).unwrap_or(line)).collect();
        self.write("pipeline.yaml", format!("version: 1\nname: {}\n{}\n", self.name, lines.join("\n")));
    }

    #[track_caller]
    pub fn read(&self, file: &str) -> String {
        match fs::read_to_string(self.path(file)) {
            Ok(text) => text,
            Err(error) => panic!("cannot read {file}: {error}"),
        }
    }

    #[track_caller]
    pub fn rows(&self, file: &str) -> Vec<Value> {
        json_lines(&self.read(file))
    }

    /// A command of the binary, to be run in this folder. The arguments are split at spaces.
    pub fn command(&self, arguments: &str) -> Invocation {
        let mut command = Command::new(super::binary());
        command.args(arguments.split_whitespace()).current_dir(self.folder.path());
        for variable in ["KAFKA_BROKERS", "DATABASE_URL", "STREAMHOST_LOG"] {
            command.env_remove(variable);
        }
        // All tests share the compiled plugins, and leave the user's own cache alone.
        command.env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR")).envs(self.variables.iter().cloned());
        Invocation::new(command)
    }

    /// Another program, to be run in a folder of this one.
    pub fn program(&self, folder: &str, name: &str, arguments: &str) -> Invocation {
        let mut command = Command::new(name);
        command.args(arguments.split_whitespace()).current_dir(self.path(folder)).envs(self.variables.iter().cloned());
        Invocation::new(command)
    }

    /// Runs a command that must succeed.
    #[track_caller]
    pub fn run(&self, arguments: &str) -> Outcome {
        self.command(arguments).exits_with(0)
    }

    /// Polls the status of `pipeline.yaml` until the pipeline is running and its status meets `condition`.
    #[track_caller]
    pub fn wait_for_status(&self, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        self.wait_for_status_of("pipeline.yaml", what, condition)
    }

    #[track_caller]
    pub fn wait_for_status_of(&self, arguments: &str, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let mut last = Value::Null;
        let held = super::poll(|| {
            last = self.command(&format!("status {arguments} --json")).output().parse().unwrap_or_default();
            // Between a run's first checkpoint and the end of its start, `status` prints only the swap history.
            let is_from_run = last["sinks"].is_array();
            (is_from_run && condition(&last)).then_some(())
        });
        assert!(held.is_some(), "gave up waiting for a status with `{what}`; the last was {last:#}");
        last
    }

    /// Asserts that a file has exactly the `rows` rows of `expected/NAME.jsonl.gz`. This needs Python.
    #[track_caller]
    pub fn assert_expected(&self, name: &str, file: &str, rows: usize) {
        let mut command = Command::new(checkout().join("scripts/same-rows"));
        command.arg(self.path(&format!("expected/{name}.jsonl.gz"))).arg(self.path(file));
        let verdict = Invocation::new(command).exits_with(0).stdout;
        assert_eq!(verdict.trim(), format!("{rows} rows expected: 0 missing, 0 extra"));
    }
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &target);
        } else {
            fs::copy(entry.path(), target).unwrap();
        }
    }
}

//! The command line: parses the arguments, runs one command, and turns its error into a message and an exit code.
//!
//! Each command has a module, with an argument struct named after it. clap prints the doc comments of these structs and
//! their fields as `--help`.

mod build;
mod change;
mod check;
mod completions;
mod json_row;
mod live;
mod new;
mod pipeline;
mod produce;
mod reset;
mod run;
mod schema;
mod signals;
mod sinks;
mod status;
mod swap;
mod tail;
mod terminal;
mod test;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::{CommandFactory, Parser, Subcommand};
use streamhost_common::terminal::PROGRESS;
use streamhost_plan::manifest::UsageError;

/// A stream processor for Kafka, with your logic in WebAssembly plugins.
#[derive(Parser)]
#[command(
    version,
    after_help = "Example, in any folder:\n  streamhost new example sf\n  streamhost run sf/manifests/sf_crime.yaml"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How messages are written to standard error
    #[arg(long, global = true, env = "STREAMHOST_LOG_FORMAT", value_name = "FORMAT", default_value = "text", value_parser = ["text", "json"], display_order = 100)]
    log_format: String,
}

#[derive(Subcommand)]
enum Command {
    Run(Box<run::RunCommand>),
    Check(check::CheckCommand),
    Produce(produce::ProduceCommand),
    Tail(tail::TailCommand),
    Status(status::StatusCommand),
    Swap(swap::SwapCommand),
    Rollback(swap::RollbackCommand),
    Reset(reset::ResetCommand),
    New(new::NewCommand),
    Build(build::BuildCommand),
    Test(test::TestCommand),
    Schema(schema::SchemaCommand),
    Completions(completions::CompletionsCommand),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Cli { command, log_format } = Cli::parse();
    crate::log::start(log_format == "json");
    // With SIGXFSZ ignored, a write past `ulimit -f` fails as on a full disk instead of silently killing the process.
    // SAFETY: ignoring a signal installs no handler.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
    // Whatever uses OpenSSL first decides whether it is torn down at exit, and this call decides that it is not.
    // librdkafka's threads may still be running then, and would corrupt the heap by taking OpenSSL's freed locks.
    openssl::init();
    let outcome = match command {
        Command::Run(run) => run.run(),
        Command::Check(check) => check.run(),
        Command::Produce(produce) => produce.run(),
        Command::Tail(tail) => tail.run(),
        Command::Status(status) => status.run(),
        Command::Swap(swap) => swap.run(),
        Command::Rollback(rollback) => rollback.run(),
        Command::Reset(reset) => reset.run(),
        Command::New(new) => new.run(),
        Command::Build(build) => build.run(),
        Command::Test(test) => test.run(),
        Command::Schema(schema) => schema.run(),
        Command::Completions(completions) => completions.run(Cli::command()),
    };
    PROGRESS.finish_and_clear();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // A reader such as `head` has had all that it wants.
        Err(error) if is_stdout_closed(&error) => ExitCode::SUCCESS,
        Err(error) => report_failure(&error),
    }
}

fn is_stdout_closed(error: &anyhow::Error) -> bool {
    let io_error = error.root_cause().downcast_ref::<io::Error>();
    let is_broken_pipe = io_error.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe);
    is_broken_pipe && format!("{error:#}").contains("standard output")
}

/// Logs the error. The exit code is 2 for an invalid manifest or argument, and 1 for any other failure.
fn report_failure(error: &anyhow::Error) -> ExitCode {
    let usage_error = error.downcast_ref::<UsageError>();
    let message = usage_error.map_or_else(|| format!("{error:#}"), |usage| usage.message.clone());
    // A message may end in indented lines that point into an expression.
    let (message, pointer) = message.split_at(message.find("\n    ").unwrap_or(message.len()));
    tracing::error!("{message}");
    let snippet = usage_error.and_then(|usage| usage.snippet.as_deref()).unwrap_or_default();
    for line in pointer.lines().skip(1).chain(snippet.lines()) {
        tracing::info!("{line}");
    }
    ExitCode::from(if usage_error.is_some() { 2 } else { 1 })
}

/// Writes to standard output. Unlike `print!`, it does not panic if the pipe is closed.
fn print(text: impl Display) -> anyhow::Result<()> {
    write!(io::stdout().lock(), "{text}").context("cannot write to standard output")
}

/// Parses an argument that is an existing file or folder, or `-` for standard input.
fn parse_input(text: &str) -> Result<PathBuf, String> {
    if text != "-" {
        streamhost_plan::must_exist(text.as_ref())?;
    }
    Ok(text.into())
}

fn parse_positive(text: &str) -> Result<f64, String> {
    match text.parse() {
        Ok(number) if (0.001..1e12).contains(&number) => Ok(number),
        _ => Err("expected a number above 0".into()),
    }
}

#[cfg(test)]
mod tests {
    use clap::error::ErrorKind;

    use super::*;

    fn check_examples(command: &clap::Command, called: &str) {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let examples: Vec<_> = help.lines().map(str::trim).filter(|line| line.starts_with(called)).collect();
        assert!(!examples.is_empty(), "`{called} --help` has no example");
        for example in examples {
            let error = Cli::try_parse_from(example.split(' ').take_while(|word| *word != ">")).err();
            // The files that an example names do not exist in the test's working folder.
            let error = error
                .filter(|error| error.kind() != ErrorKind::ValueValidation || !error.to_string().contains("no file"));
            assert!(error.is_none(), "{example}: {error:?}");
        }
        for subcommand in command.get_subcommands() {
            check_examples(subcommand, &format!("{called} {}", subcommand.get_name()));
        }
    }

    #[test]
    fn every_help_has_examples_that_parse() {
        check_examples(&Cli::command(), "streamhost");
    }
}

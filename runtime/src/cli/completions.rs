//! `streamhost completions`

use anyhow::Result;
use clap::{Args, Command};
use clap_complete::Shell;

/// Print a script with which a shell completes commands and flags
#[derive(Args)]
#[command(after_help = "Examples:\n  \
    streamhost completions bash > ~/.local/share/bash-completion/completions/streamhost\n  \
    streamhost completions fish > ~/.config/fish/completions/streamhost.fish")]
pub struct Completions {
    /// The shell [default: the one that SHELL names, or else bash]
    shell: Option<Shell>,
}

impl Completions {
    pub fn run(self, mut cli: Command) -> Result<()> {
        // The generator panics if it cannot write, as when a pipe's reader has left.
        let (shell, mut script) = (self.shell.or_else(Shell::from_env).unwrap_or(Shell::Bash), Vec::new());
        clap_complete::generate(shell, &mut cli, "streamhost", &mut script);
        super::print(String::from_utf8_lossy(&script))
    }
}

//! Reads the words on a fence. The top of main.rs says what they mean.

use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Needs {
    pub servers: bool,
    pub real_data: bool,
    pub wasm: bool,
}

impl Needs {
    pub fn are_within(self, given: Self) -> bool {
        (given.servers || !self.servers) && (given.real_data || !self.real_data) && (given.wasm || !self.wasm)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stream {
    Stdout,
    Stderr,
}

#[derive(Debug, Default, PartialEq)]
pub struct Shell {
    pub exit: i32,
    pub terminal: bool,
    pub background: bool,
    pub kafka: bool,
    pub postgres: bool,
    pub wasm: bool,
    pub real_data: bool,
}

#[derive(Debug, PartialEq)]
pub enum Treatment {
    Run(Shell),
    Expect { stream: Stream, background: bool },
    Write { path: PathBuf, checked: bool, needs: Needs },
    Excerpt(PathBuf),
    Leave,
}

pub struct Block {
    pub line: usize,
    /// How many headings come before it.
    pub section: usize,
    pub treatment: Treatment,
    /// Expected output needs what its command does.
    pub needs: Needs,
    pub text: String,
}

impl Treatment {
    pub fn of_fence(info: &str) -> Result<Self> {
        let words: Vec<_> = info.split_whitespace().collect();
        let (language, words) = words.split_first().context("expected a language on this fence, such as `text`")?;
        let language = language.to_lowercase();
        let yaml = matches!(language.as_str(), "yaml" | "yml");
        let shell = matches!(language.as_str(), "sh" | "bash" | "zsh" | "shell" | "console" | "shell-session");
        Ok(match words {
            ["skip:", _, ..] => Self::Leave,
            [stream @ ("stdout" | "stderr"), rest @ ..] if matches!(rest, [] | ["background"]) => {
                let stream = if *stream == "stdout" { Stream::Stdout } else { Stream::Stderr };
                Self::Expect { stream, background: !rest.is_empty() }
            }
            [word, rest @ ..] if let (Some(path), [] | ["unbuilt" | "wasm"]) = (word.strip_prefix("file="), rest) => {
                let needs = Needs { wasm: !rest.is_empty(), ..Needs::default() };
                Self::Write { path: inside(path)?, checked: yaml && rest != ["unbuilt"], needs }
            }
            [word] if let Some(path) = word.strip_prefix("from=") => Self::Excerpt(inside(path)?),
            _ if language == "sh" => Self::Run(Shell::of_words(words)?),
            [] if !yaml && !shell => Self::Leave,
            _ => bail!("the fence `{info}` has no known treatment; tests/manual/main.rs lists them"),
        })
    }
}

fn inside(path: &str) -> Result<PathBuf> {
    let plain = Path::new(path).components().all(|part| matches!(part, Component::Normal(_)));
    ensure!(plain && !path.is_empty(), "expected a relative path with no `..`, found `{path}`");
    Ok(path.into())
}

impl Shell {
    fn of_words(words: &[&str]) -> Result<Self> {
        let mut shell = Self::default();
        for &word in words {
            match word {
                "terminal" => shell.terminal = true,
                "background" => shell.background = true,
                "kafka" => shell.kafka = true,
                "postgres" => shell.postgres = true,
                "wasm" => shell.wasm = true,
                "real-data" => shell.real_data = true,
                _ => {
                    let status = word.strip_prefix("exit=").and_then(|status| status.parse().ok());
                    shell.exit =
                        status.with_context(|| format!("`{word}` is unknown; tests/manual/main.rs lists the words"))?;
                }
            }
        }
        Ok(shell)
    }

    pub fn needs(&self) -> Needs {
        Needs { servers: self.kafka || self.postgres, real_data: self.real_data, wasm: self.wasm }
    }
}

#[test]
fn shell_and_yaml_cannot_go_untreated() {
    for fence in ["", "yaml", "YML", "bash", "console", "sh kafak", "sh skip:", "yaml file=../up.yaml", "text stdot"] {
        assert!(Treatment::of_fence(fence).is_err(), "`{fence}` was accepted");
    }
    assert_eq!(Treatment::of_fence("sh").unwrap(), Treatment::Run(Shell::default()));
    assert_eq!(Treatment::of_fence("sh skip: it needs Docker").unwrap(), Treatment::Leave);
}

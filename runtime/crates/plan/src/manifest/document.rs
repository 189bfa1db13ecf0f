//! A parsed YAML file that keeps its text, so that an error can quote the line at fault.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use indexmap::IndexMap;
use serde::de::DeserializeOwned;
use streamhost_common::text::printable;
use streamhost_expr::ExprError;

use super::de::NodeDeserializer;
use super::params;
use super::tree::{self, Location, YamlError, YamlNode};

const MAX_MANIFEST_BYTES: u64 = 1 << 20;

/// A mistake in a manifest or on the command line, ready to print. The command then exits with status 2.
#[derive(Debug)]
pub struct UsageError {
    pub message: String,
    /// The line at fault, rendered for a terminal.
    pub snippet: Option<String>,
}

impl UsageError {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), snippet: None }
    }
}

impl fmt::Display for UsageError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        if let Some(snippet) = &self.snippet {
            write!(f, "\n{snippet}")?;
        }
        Ok(())
    }
}

impl std::error::Error for UsageError {}

/// A YAML file with its parameters interpolated.
#[derive(Clone)]
pub struct Document {
    pub path: PathBuf,
    pub text: String,
    /// The names and values of parameters that were given with `--set`. If a name is repeated, its last value wins.
    pub sets: Vec<(String, String)>,
    root: YamlNode,
}

impl Document {
    pub fn read(path: &Path, sets: &[(String, String)]) -> Result<Self, UsageError> {
        Self::parse(path, read_text(path)?, sets)
    }

    /// Like [`Self::read`], with `defaults` replacing the defaults in the file's `params`. For a name in `defaults` that
    /// is not a parameter, `unknown` builds the error from that name and a message.
    pub fn read_with_defaults(
        path: &Path,
        sets: &[(String, String)],
        defaults: &IndexMap<String, String>,
        unknown: impl Fn(&str, String) -> UsageError,
    ) -> Result<Self, UsageError> {
        let text = read_text(path)?;
        let mut root = tree::parse(&text).map_err(|error| render(path, &text, error))?;
        for (name, value) in defaults {
            params::set_default(&mut root, name, value).map_err(|message| unknown(name, message))?;
        }
        params::interpolate(&mut root, path, sets).map_err(|error| render_with_sets(path, &text, sets, error))?;
        Ok(Self { path: path.into(), text, sets: sets.to_vec(), root })
    }

    /// Reads only the pipeline's name. This works without the files and secrets that the rest of the manifest needs.
    pub fn read_name(path: &Path, sets: &[(String, String)]) -> Result<String, UsageError> {
        let text = read_text(path)?;
        let name = tree::parse(&text).and_then(|root| params::top_level_value(&root, "name", path, sets));
        name.map_err(|error| render(path, &text, error))
    }

    /// Parses the same text again, with more parameters set.
    pub fn with_params(&self, sets: &[(String, String)]) -> Result<Self, UsageError> {
        Self::parse(&self.path, self.text.clone(), &[&self.sets, sets].concat())
    }

    pub fn parse(path: &Path, text: String, sets: &[(String, String)]) -> Result<Self, UsageError> {
        let mut root = tree::parse(&text).map_err(|error| render(path, &text, error))?;
        params::interpolate(&mut root, path, sets).map_err(|error| render_with_sets(path, &text, sets, error))?;
        Ok(Self { path: path.into(), text, sets: sets.to_vec(), root })
    }

    /// Deserializes the whole document.
    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, UsageError> {
        let base = self.path.parent().unwrap_or(Path::new(""));
        T::deserialize(NodeDeserializer { node: &self.root, base }).map_err(|error| self.render(error))
    }

    /// An error about the value at a path of keys. In a list, an item is named by its text, or as `#0`, `#1` and so on.
    pub fn error(&self, path: &[&str], message: impl Into<String>) -> UsageError {
        self.render(YamlError::new(self.root.location_of(path), message))
    }

    /// An error in the SQL `text`, which is the value at `path`. The carets go in the manifest's own line if that has the
    /// whole text. Otherwise the text is shown below it.
    pub fn expression_error(&self, path: &[&str], text: &str, error: &ExprError) -> UsageError {
        let value = self.root.location_of(path);
        if let Some(mistake) = value.part_of(&self.text, text, &error.span) {
            return self.render(YamlError::new(mistake, &error.message));
        }
        let UsageError { message, snippet } = self.render(YamlError::new(value, &error.message));
        let lines: Vec<_> = snippet.into_iter().chain([error.underline(text)]).collect();
        UsageError { message, snippet: Some(lines.join("\n")) }
    }

    fn render(&self, error: YamlError) -> UsageError {
        render_with_sets(&self.path, &self.text, &self.sets, error)
    }
}

/// The quoted line shows `${name}` and not its value, so the message says when that value came from `--set`.
fn render_with_sets(path: &Path, text: &str, sets: &[(String, String)], mut error: YamlError) -> UsageError {
    if let Some(name) = error.location.and_then(|location| set_name_at(location, text, sets)) {
        error.message += &format!(" (from --set {name})");
    }
    render(path, text, error)
}

/// The name of the `--set` that gave the value at this location, or of the first that the text there refers to.
fn set_name_at<'a>(location: Location, text: &str, sets: &'a [(String, String)]) -> Option<&'a str> {
    let mut names = sets.iter().map(|(name, _)| name.as_str());
    if let Some(position) = location.set_position() {
        return names.nth(position);
    }
    let marked: String = location.line_in(text)?.chars().skip(location.column).take(location.width).collect();
    names.find(|name| marked.contains(&format!("${{{name}}}")))
}

/// Reads a file of bounded size, and normalizes its line endings to `\n`.
fn read_text(path: &Path) -> Result<String, UsageError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_MANIFEST_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| UsageError::new(format!("cannot read {}: {error}", path.display())))?;
    if bytes.len() as u64 > MAX_MANIFEST_BYTES {
        return Err(UsageError::new(format!("{} is larger than the limit of 1 MiB for a manifest", path.display())));
    }
    // `decode` honours a byte-order mark, so it also reads UTF-16 that has one.
    let (text, _, malformed) = encoding_rs::UTF_8.decode(&bytes);
    if malformed {
        let valid_prefix = text.split('\u{fffd}').next().unwrap_or_default();
        let line = valid_prefix.matches('\n').count() + 1;
        return Err(UsageError::new(format!("{}:{line} is not UTF-8; save the file as UTF-8", path.display())));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Turns an error into a message with a snippet that underlines the error's location, if it has one.
fn render(path: &Path, text: &str, error: YamlError) -> UsageError {
    let file = path.display().to_string();
    let message = printable(&error.message);
    let line = error.location.and_then(|location| location.line_in(text));
    let (Some(location), Some(line)) = (error.location, line) else {
        return UsageError::new(format!("{file}: {message}"));
    };
    let line = redact_secrets(line);
    let byte_at = |column: usize| line.char_indices().nth(column).map_or(line.len(), |(at, _)| at);
    let marked =
        AnnotationKind::Primary.span(byte_at(location.column)..byte_at(location.column + location.width.max(1)));
    let snippet = Snippet::source(&line).line_start(location.line).path(&file).annotation(marked);
    let rendered = Renderer::plain().render(&[Level::ERROR.primary_title("").element(snippet)]);
    // The first line of the rendering is its empty title.
    let snippet = rendered.split_once('\n').map(|(_, below)| below.to_owned());
    UsageError { message: message.into_owned(), snippet }
}

/// Masks the rest of a line from where a password may start. A `${…}` reference is no secret, and stays visible.
fn redact_secrets(line: &str) -> String {
    let lower = line.to_ascii_lowercase();
    let secret_values = ["password", "secret", "key.pem", "jaas", "sasl."].iter().filter_map(|word| {
        let key_start = lower.find(word)?;
        let separator = lower[key_start..].find([':', '='])?;
        Some(key_start + separator + 1)
    });
    let url_credentials = lower.find("://").filter(|at| lower[*at..].contains('@')).map(|at| at + "://".len());
    match secret_values.chain(url_credentials).min() {
        Some(start) if !line[start..].trim_start().starts_with("${") => format!("{}***", &line[..start]),
        _ => line.to_owned(),
    }
}

//! Interpolates `${…}` references to parameters, environment variables and files.
//!
//! References are replaced in the parsed values and not in the text, so that no value can change the YAML's structure.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use indexmap::IndexMap;
use streamhost_common::text::suggest;

use super::overrides;
use super::tree::{Content, Location, MAX_TEXT_BYTES, MapEntry, Scalar, YamlError, YamlNode};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Interpolates the value of one top-level key. Only the parameters and variables that this value uses need to be set.
pub fn top_level_value(
    root: &YamlNode,
    key: &str,
    manifest: &Path,
    sets: &[(String, String)],
) -> Result<String, YamlError> {
    let mut interpolator = Interpolator::new(manifest);
    for param in declared_params(root) {
        // A parameter that cannot be resolved matters only if the value refers to it.
        let _ = interpolator.declare(param, sets);
    }
    match root.entry(key).map(|entry| &entry.value) {
        Some(YamlNode { content: Content::Scalar(scalar), location }) => interpolator
            .expand_scalar(scalar)
            .map(|expanded| expanded.text)
            .map_err(|message| YamlError::new(*location, message)),
        _ => Err(YamlError::new(root.location_of(&[key]), format!("expected the key `{key}`, with a single value"))),
    }
}

fn declared_params(root: &YamlNode) -> &[MapEntry] {
    root.entry("params").map_or(&[], |params| params.value.entries())
}

/// Applies `sets` to the tree's `params` and to the keys that they name, and replaces every `${…}` in the tree.
/// `manifest` is the tree's file.
pub fn interpolate(root: &mut YamlNode, manifest: &Path, sets: &[(String, String)]) -> Result<(), YamlError> {
    let declared = declared_params(root);
    let is_param = |name: &str| declared.iter().any(|param| param.key == name);
    let paths: Vec<_> = sets.iter().enumerate().filter(|(_, (name, _))| !is_param(name)).collect();
    if let Some((_, (name, _))) = paths.iter().find(|(_, (name, _))| !overrides::is_path(name)) {
        let mut help = suggest(name, declared.iter().map(|param| param.key.as_str()));
        if !help.ends_with('?') {
            help += ". Other keys are set by their path, as in `sources.NAME.encoding`";
        }
        return Err(YamlError {
            message: format!("--set names `{name}`, which is not a parameter; {help}"),
            location: None,
        });
    }
    let mut interpolator = Interpolator::new(manifest);
    for param in declared {
        interpolator.declare(param, sets)?;
    }
    for entry in entries_mut(root) {
        if entry.key != "params" {
            interpolator.expand_node(&mut entry.value)?;
        }
    }
    for (position, (path, value)) in paths {
        overrides::apply(root, path, value, Location::of_set(position))?;
    }
    Ok(())
}

/// Replaces the default of a declared parameter with `text`, which is taken literally.
pub fn set_default(root: &mut YamlNode, name: &str, text: &str) -> Result<(), String> {
    let declared = entries_mut(root).iter_mut().find(|entry| entry.key == "params");
    let declared = declared.map(|params| entries_mut(&mut params.value)).unwrap_or_default();
    let Some(param) = declared.iter_mut().find(|param| param.key == name) else {
        let help = suggest(name, declared.iter().map(|param| param.key.as_str()));
        return Err(format!("the manifest has no parameter `{name}`; {help}"));
    };
    let default = Scalar { text: text.replace("${", "$${"), ..Scalar::default() };
    // An unquoted null would mean that the parameter has no default.
    param.value.content = Content::Scalar(Scalar { quoted: default.is_null(), ..default });
    Ok(())
}

fn entries_mut(node: &mut YamlNode) -> &mut [MapEntry] {
    if let Content::Map(entries) = &mut node.content { entries } else { &mut [] }
}

/// Reads the value of a `${file:…}` reference, without a byte-order mark or trailing line breaks. The file may hold a
/// secret, so no error quotes it.
fn read_file_value(path: &Path) -> io::Result<String> {
    let mut text = String::new();
    let bytes_read = File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_string(&mut text)?;
    if bytes_read as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than the limit of 1 MiB"));
    }
    match text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']) {
        "" => Err(io::Error::other("it is empty")),
        value => Ok(value.into()),
    }
}

struct Interpolator<'a> {
    /// The manifest's folder, against which `${file:…}` is resolved.
    folder: &'a Path,
    /// The parameters declared so far. A parameter's default can refer to those before it.
    params: IndexMap<String, Scalar>,
    expanded_bytes: usize,
}

impl<'a> Interpolator<'a> {
    fn new(manifest: &'a Path) -> Self {
        Self { folder: manifest.parent().unwrap_or(Path::new("")), params: IndexMap::new(), expanded_bytes: 0 }
    }

    /// Gives a parameter its value: the last one in `sets`, or else its default.
    fn declare(&mut self, param: &MapEntry, sets: &[(String, String)]) -> Result<(), YamlError> {
        let value = match (sets.iter().rfind(|(name, _)| *name == param.key), &param.value.content) {
            (Some((_, text)), _) => Scalar { text: text.clone(), quoted: false, is_external: true },
            (None, Content::Scalar(default)) if default.is_null() => {
                let message = format!("the parameter `{0}` has no default; give it with --set {0}=VALUE", param.key);
                return Err(YamlError::new(param.key_location, message));
            }
            (None, Content::Scalar(default)) => {
                self.expand_scalar(default).map_err(|message| YamlError::new(param.value.location, message))?
            }
            (None, _) => {
                return Err(YamlError::new(param.key_location, "expected a single value as the parameter's default"));
            }
        };
        self.params.insert(param.key.clone(), value);
        Ok(())
    }

    fn expand_node(&mut self, node: &mut YamlNode) -> Result<(), YamlError> {
        match &mut node.content {
            Content::Scalar(scalar) => {
                *scalar = self.expand_scalar(scalar).map_err(|message| YamlError::new(node.location, message))?
            }
            Content::List(items) => {
                for item in items {
                    self.expand_node(item)?;
                }
            }
            Content::Map(entries) => {
                for entry in entries {
                    self.expand_node(&mut entry.value)?;
                }
            }
        }
        Ok(())
    }

    /// Replaces each reference in a scalar. `$${` is the escape for a literal `${`.
    fn expand_scalar(&mut self, template: &Scalar) -> Result<Scalar, String> {
        let mut expanded = Scalar { text: String::new(), ..*template };
        let mut rest = template.text.as_str();
        while let Some((before, after)) = rest.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                expanded.text.extend([before, "${"]);
                rest = after;
                continue;
            }
            let (reference, after) =
                after.split_once('}').ok_or("this `${` has no `}`; write `$${` for the text itself")?;
            let value = self.resolve(reference)?;
            if expanded.text.is_empty() && before.is_empty() {
                expanded.is_external = value.is_external;
                // YAML's flow style forces quotes around a lone `${…}`, so those quotes say nothing about its type.
                expanded.quoted = if after.is_empty() { value.quoted } else { template.quoted };
            }
            self.expanded_bytes += value.text.len();
            if self.expanded_bytes > MAX_TEXT_BYTES {
                return Err("the parameters expand past the limit of 16 MiB".into());
            }
            expanded.text.extend([before, &value.text]);
            rest = after;
        }
        expanded.text.push_str(rest);
        Ok(expanded)
    }

    /// Looks up the text between `${` and `}`: a file, a parameter or an environment variable, in that order.
    fn resolve(&self, reference: &str) -> Result<Scalar, String> {
        let (name, default) = match reference.split_once(":-") {
            Some((name, default)) => (name, Some(default)),
            None => (reference, None),
        };
        if let Some(file) = name.strip_prefix("file:") {
            let path = self.folder.join(file);
            return match (read_file_value(&path), default) {
                // The value counts as quoted, because a password may look like a number or like null.
                (Ok(text), _) => Ok(Scalar { text, quoted: true, is_external: false }),
                (Err(error), Some(default)) if error.kind() == io::ErrorKind::NotFound => {
                    Ok(Scalar { text: default.into(), ..Scalar::default() })
                }
                (Err(error), _) => Err(format!("cannot read {}: {error}", path.display())),
            };
        }
        if let Some(param) = self.params.get(name) {
            return Ok(param.clone());
        }
        match (std::env::var(name).ok().filter(|value| !value.is_empty()), default) {
            (Some(text), _) => Ok(Scalar { text, quoted: false, is_external: true }),
            (None, Some(default)) => Ok(Scalar { text: default.into(), ..Scalar::default() }),
            (None, None) if name.contains(char::is_lowercase) => {
                let help = suggest(name, self.params.keys().map(String::as_str));
                Err(format!("`{name}` is neither a parameter nor set in the environment; {help}"))
            }
            (None, None) => {
                Err(format!("`{name}` is not set in the environment; set it, or write `${{{name}:-default}}`"))
            }
        }
    }
}

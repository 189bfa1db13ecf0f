//! The commands, flags, keys and words that the binary takes.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::Project;

pub fn of(project: &Project) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    add_flags(project, "", &mut names);
    for kind in ["manifest", "cases"] {
        let schema = project.run(&format!("schema {kind}")).stdout.parse().unwrap();
        add_keys(&schema, &schema, kind, &mut names);
    }
    names
}

fn add_flags(project: &Project, command: &str, names: &mut BTreeSet<String>) {
    let help = project.command(&format!("{command} -h")).env("COLUMNS", "500").exits_with(0).stdout;
    let options = help.lines().map(str::trim_start).filter(|line| line.starts_with('-'));
    for line in options {
        let flags = line.split([' ', ',']).filter(|word| !word.is_empty()).take_while(|word| word.starts_with('-'));
        names.extend(flags.map(|flag| format!("streamhost{command} {flag}")));
    }
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let inner = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    for name in inner.filter(|name| !["", "help"].contains(name)) {
        add_flags(project, &format!("{command} {name}"), names);
    }
}

fn add_keys(root: &Value, part: &Value, path: &str, names: &mut BTreeSet<String>) {
    names.extend(part["const"].as_str().map(|word| format!("{path}: {word}")));
    for (key, value) in part["properties"].as_object().into_iter().flatten() {
        names.insert(format!("{path}.{key}"));
        add_keys(root, value, &format!("{path}.{key}"), names);
    }
    if part["additionalProperties"].is_object() {
        add_keys(root, &part["additionalProperties"], &format!("{path}.*"), names);
    }
    let choices = ["allOf", "anyOf", "oneOf"].into_iter().filter_map(|list| part[list].as_array()).flatten();
    let named = part["$ref"].as_str().and_then(|pointer| root.pointer(&pointer[1..]));
    choices.chain(named).for_each(|other| add_keys(root, other, path, names));
}

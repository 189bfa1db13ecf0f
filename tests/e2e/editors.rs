//! `streamhost schema` and `streamhost completions`, as an editor and a shell use them.

use std::fs;

use crate::support::{Project, assert_contains, checkout};

/// What an independent validator says of some files.
fn validate(project: &Project, of: &str, files: &str, status: i32) -> String {
    project.write("schema.json", project.run(&format!("schema {of}")).stdout);
    project.program("", "check-jsonschema", &format!("--schemafile schema.json {files}")).exits_with(status).stdout
}

#[test]
#[ignore = "needs check-jsonschema"]
fn the_schemas_take_every_shipped_file() {
    let project = Project::new();
    project.run("new pipeline fresh");
    let folders = [project.path("manifests"), project.path("fresh"), checkout().join("benches/peers/streamhost")];
    let files = folders.iter().flat_map(|folder| fs::read_dir(folder).unwrap());
    let files = files.map(|file| file.unwrap().path().display().to_string()).filter(|file| file.ends_with(".yaml"));
    let (cases, manifests): (Vec<_>, Vec<_>) = files.partition(|file| file.ends_with(".test.yaml"));
    assert!(cases.len() >= 6 && manifests.len() >= 10, "{cases:?} {manifests:?}");

    validate(&project, "cases", &cases.join(" "), 0);
    validate(&project, "", &manifests.join(" "), 0);
    project.program("", "check-jsonschema", "--check-metaschema schema.json").exits_with(0);
    assert_contains(&project.read("fresh/pipeline.yaml"), "$schema=manifest.schema.json");
    assert_eq!(project.read("fresh/manifest.schema.json"), project.read("schema.json"));
}

#[test]
#[ignore = "needs check-jsonschema"]
fn the_schema_agrees_with_check() {
    let sound = "
        params: {needed: true, share: 0.9, ty: text, mode: append}
        mode: ${mode}
        kafka: {properties: {linger.ms: 5, enable.idempotence: true}}
        cluster:
        sources:
          calls:
            kafka: {topic: 2024}
            max_rejected: ${share}
            fields:
              at: time
              kind: ${ty}
              id: {type: integer, required: '${needed}', aliases: number}
            time: {field: at, delay: 0}
        steps: {once: {from: calls, dedupe: {key: id}}}
        sinks:
          out:
            from: once
            console:";
    let project = Project::empty();
    project.manifest(sound);
    project.run("check pipeline.yaml");
    validate(&project, "manifest", "pipeline.yaml", 0);

    for (right, wrong, place) in [
        ("delay: 0", "dealy: 0", "dealy"),
        ("at: time", "at: date", "$.sources.calls.fields.at"),
        ("'${needed}'", "maybe", "$.sources.calls.fields.id"),
        ("mode: ${mode}", "mode: upsert", "$.mode"),
        ("max_rejected: ${share}", "max_rejected: half", "$.sources.calls.max_rejected"),
        ("from: calls, ", "", "'from' is a required property"),
    ] {
        project.manifest(&sound.replace(right, wrong));
        project.command("check pipeline.yaml").exits_with(2);
        assert_contains(&validate(&project, "manifest", "pipeline.yaml", 1), place);
    }
}

#[test]
fn every_key_in_the_schemas_is_explained() {
    for of in ["manifest", "cases"] {
        let schema: serde_json::Value = Project::empty().run(&format!("schema {of}")).stdout.parse().unwrap();
        let parts = schema["definitions"].as_object().unwrap().values().chain([&schema]);
        let keys: Vec<_> = parts.filter_map(|part| part["properties"].as_object()).flatten().collect();
        let bare: Vec<_> = keys.iter().filter(|(_, key)| key.get("description").is_none()).collect();
        assert!(keys.len() > 5 && bare.is_empty(), "{bare:?}");
    }
}

#[test]
fn bash_completes_commands_and_flags() {
    let project = Project::empty();
    let ask = r#"
        COMP_WORDS=(streamhost "$@") COMP_CWORD=$#
        _streamhost streamhost "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        echo "${COMPREPLY[@]}""#;
    project.write("ask.bash", project.run("completions bash").stdout + ask);
    for (typed, offered) in [("rol", "rollback"), ("run --unt", "--until-end"), ("new ex", "example")] {
        assert_eq!(project.program("", "bash", &format!("ask.bash {typed}")).exits_with(0).stdout.trim(), offered);
    }
    assert_contains(
        &project.command("completions").env("SHELL", "/bin/zsh").exits_with(0).stdout,
        "#compdef streamhost",
    );
}

//! YAML's merge key, `<<`.

use serde_json::json;

use crate::support::Project;

/// Renames columns by a map into which `merge` is merged. The maps disagree on `a` and `b`.
fn renaming(merge: &str) -> Project {
    let project = Project::empty();
    project.manifest(&format!(
        "
        sources:
          rows: {{file: in.jsonl, fields: {{a: integer, b: integer, c: integer}}}}
        steps:
          one: {{from: rows, transform: {{plugin: select, settings: {{rename: &first {{a: first_a, b: first_b}}}}}}}}
          two: {{from: rows, transform: {{plugin: select, settings: {{rename: &second {{b: second_b, c: second_c}}}}}}}}
          merged:
            from: rows
            transform:
              plugin: select
              settings:
                rename:
                  <<: {merge}
                  a: own_a
        sinks:
          out: {{from: merged, console: }}
        "
    ));
    project.write_records("in.jsonl", [json!({"a": 1, "b": 2, "c": 3})]);
    project
}

#[test]
fn a_list_of_maps_is_merged_with_own_keys_first_and_then_earlier_maps() {
    let rows = renaming("[*first, *second]").run("run pipeline.yaml").rows();
    assert_eq!(rows, [json!({"own_a": 1, "first_b": 2, "second_c": 3})]);
    let rows = renaming("[*second, *first]").run("run pipeline.yaml").rows();
    assert_eq!(rows, [json!({"own_a": 1, "second_b": 2, "second_c": 3})]);
}

#[test]
fn what_cannot_be_merged_is_an_error_at_its_line() {
    for (merge, cause) in [
        ("first", "this one has a single value"),
        ("", "this one has no value"),
        ("[*first, second]", "item 2 of this list is not a map"),
        ("[[*first]]", "item 1 of this list is not a map"),
    ] {
        let outcome = renaming(merge).command("check pipeline.yaml").exits_with(2);
        outcome.says("`<<` merges a map or a list of maps").says(cause).says("pipeline.yaml:14:");
    }
}

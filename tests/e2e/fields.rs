//! From a record's fields to typed columns, and back to JSON.

use serde_json::json;

use crate::support::{Outcome, Project, column};

fn printed(zone: &str, fields: &str, records: &str) -> Outcome {
    let project = Project::new();
    project.write("in.jsonl", records);
    project.manifest(&format!(
        "
        timezone: {zone}
        sources:
          records:
            file: in.jsonl
            fields: {fields}
        sinks:
          all:
            from: records
            console:
        "
    ));
    project.run("run pipeline.yaml")
}

#[test]
fn every_type_is_read_and_written() {
    let record = json!({
        "t": " café \"x\" ", "i": 123_456_789_012_345_678_i64, "f": "3.5", "b": "TRUE",
        "at": "2024-03-15T18:00:00.25+01:00", "raw": "AP8=", "j": {"a": [1, null]},
    });
    let fields = "{t: text, i: integer, f: float, b: boolean, at: time, raw: bytes, j: json}";
    assert_eq!(
        printed("UTC", fields, &format!("{record}\n{{}}")).rows(),
        [
            json!({
                "t": "café \"x\"", "i": 123_456_789_012_345_678_i64, "f": 3.5, "b": true,
                "at": "2024-03-15T17:00:00.250Z", "raw": "AP8=", "j": {"a": [1, null]},
            }),
            json!({"t": null, "i": null, "f": null, "b": null, "at": null, "raw": null, "j": null}),
        ]
    );
}

#[test]
fn a_field_is_found_by_its_path_or_by_another_name() {
    let fields = "{speed: {type: float, path: car.radar.speed}, dotted: {type: text, name: car.id}}";
    let records = r#"{"car": {"id": "inner", "radar": {"speed": 51.5}}, "car.id": "outer"}
                     {"car": "parked"}"#;
    assert_eq!(
        printed("UTC", fields, records).rows(),
        [json!({"speed": 51.5, "dotted": "outer"}), json!({"speed": null, "dotted": null})]
    );
}

#[test]
fn a_time_that_names_no_zone_is_in_that_of_the_pipeline() {
    let records = r#"{"at": "2024-01-15 12:00:00"}
                     {"at": "07/15/2024 12:00:00 PM"}
                     {"at": "2024-01-15T12:00:00Z"}"#;
    assert_eq!(
        column(&printed("America/Chicago", "{at: time}", records).rows(), "at"),
        json!(["2024-01-15T18:00:00Z", "2024-07-15T17:00:00Z", "2024-01-15T12:00:00Z"])
    );
}

#[test]
fn a_time_can_have_a_pattern() {
    let run = printed("UTC", "{at: {type: time, pattern: '%d.%m.%Y %H:%M'}}", r#"{"at": "01.02.2024 03:04"}"#);
    assert_eq!(column(&run.rows(), "at"), json!(["2024-02-01T03:04:00Z"]));
}

//! A container whose root is read-only.

use serde_json::json;

use crate::support::{Project, Record, Topic};

#[test]
#[ignore = "needs Kafka"]
fn proto_files_compile_with_no_temporary_folder() {
    let topic = Topic::new(1);
    let project = Project::empty().with_kafka();
    project.write("inner.proto", "syntax = 'proto3'; message Inner { int32 n = 1; }");
    project.write("outer.proto", "syntax = 'proto3'; import 'inner.proto'; message Outer { Inner inner = 1; }");
    project.manifest(&format!(
        "
        sources:
          messages:
            kafka: {{topic: {topic}}}
            format: protobuf
            schema: outer.proto
            fields: {{n: {{type: integer, path: inner.n}}}}
        sinks:
          out: {{from: messages, console: }}
        "
    ));
    topic.send([Record::to(0, "\x0a\x02\x08\x07")]);
    // Not even root can make a folder inside a file.
    let unwritable = project.path("pipeline.yaml/tmp");
    let run = project.command("run pipeline.yaml --until-end").env("TMPDIR", unwritable.to_str().unwrap());
    assert_eq!(run.exits_with(0).rows(), [json!({"n": 7})]);
}

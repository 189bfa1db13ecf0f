//! What a plugin can reach, and what the host makes of a result or a file that breaks the rules.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::support::{Project, assert_contains, assert_same_rows, column, pick};

const RUN: &str = "run pipeline.yaml --output out";
const WASI: &str = "transform: {plugin: plugins/compiled/test-wasi.wasm, limits: {deadline: 500ms}}";
const MALFORMED: &str = "rule: {plugin: plugins/compiled/test-malformed.wasm, key: [k], limits: {memory: 16MiB}}";

/// One step, given a row for each act. Rows are a second apart, have one key, and are numbered by their line.
fn obeying(step: &str, acts: &[&str]) -> Project {
    let project = Project::new();
    let record = |(act, n): (&&str, i64)| json!({"n": n, "act": act, "k": "a", "at": 1_704_067_200 + n});
    project.write_records("in.jsonl", acts.iter().zip(1..).map(record));
    project.manifest(&format!(
        "
        sources:
          orders:
            file: in.jsonl
            fields: {{n: integer, act: text, k: text, at: time}}
            time: {{field: at, delay: 1h}}
        steps:
          obeyed:
            from: orders
            {step}
        sinks:
          all: {{from: obeyed, console: }}
        "
    ));
    project
}

/// Puts each act between good rows. It alone must be rejected, for its reason. Returns the rows written.
fn rejecting(step: &str, faults: &[(&str, &str)]) -> Vec<Value> {
    let acts: Vec<_> = faults.iter().flat_map(|(act, _)| ["pass", act, "pass"]).collect();
    let project = obeying(step, &acts);
    project.run(RUN);
    let mut rejected = project.rows("out/rejected.jsonl");
    rejected.sort_by_key(|rejection| rejection["offset"].as_i64());
    assert_eq!(column(&rejected, "offset"), (0..faults.len()).map(|fault| 3 * fault + 2).collect::<Value>());
    for (rejection, (act, reason)) in rejected.iter().zip(faults) {
        assert_eq!(rejection["row"]["act"], *act);
        assert_contains(rejection["reason"].as_str().unwrap(), reason);
    }
    let written = project.rows("out/all.jsonl");
    assert_eq!(written.len(), 2 * faults.len());
    written
}

fn findings(project: &Project) -> Value {
    project.run(RUN).says("rejected 0");
    column(&project.rows("out/all.jsonl"), "found")
}

#[test]
fn wasi_output_becomes_log_lines_under_the_name_of_the_step() {
    let acts = ["print one\ntw", "print o\nthree", "complain oh\ndear", "garble", "print \u{1b}[2Jno end"];
    let run = obeying(WASI, &acts).run("run pipeline.yaml");
    run.says("obeyed: one\nobeyed: two\nwarning: obeyed: oh\nobeyed: three\u{fffd}\n").says("warning: obeyed: dear\n");
    run.says("obeyed: \\u{1b}[2Jno end\n");
    assert_eq!(column(&run.rows(), "n"), json!([1, 2, 3, 4, 5]));
}

#[test]
fn wasi_has_no_environment_arguments_input_or_files() {
    let project = obeying(WASI, &["environment", "input", "open private.txt"]);
    project.write("private.txt", "not for plugins");
    assert_eq!(findings(&project), json!(["([], [], None)", "Err(StreamError::Closed)", "[]"]));
}

#[test]
fn wasi_has_no_network() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let project = obeying(WASI, &[&format!("connect {}", listener.local_addr().unwrap().port()), "udp"]);
    assert_eq!(findings(&project), json!([r#"Err("access-denied")"#, r#"Some("access-denied")"#]));
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn wasi_time_stands_still_and_its_random_numbers_repeat() {
    let project = obeying(WASI, &["clock", "sleep", "clock", "random 16", "random 16"]);
    let found = findings(&project);
    assert_eq!([&found[0], &found[1], &found[2]], ["(0, 0)", "[0]", "(0, 0)"]);
    assert_ne!(found[3], found[4]);
    assert_eq!(findings(&project), found);
}

#[test]
fn a_misuse_of_wasi_costs_only_its_row() {
    let faults = [
        ("abort line 7:\n  no such key", "after writing: line 7: no such key"),
        ("exit", "exited with status 1"),
        ("wait", "missed its deadline of 500ms"),
        ("hoard", "went over the limit of 1000 open WASI handles"),
        ("random 18446744073709551615", "went over the limit of 1048576 random bytes"),
        ("zeroes", "went over the limit of 65536 bytes in one write"),
    ];
    rejecting(WASI, &faults);
}

#[test]
fn a_flood_of_wasi_output_is_cut_short() {
    let endless_line = format!("flood {}", "x".repeat(4_000));
    let run = obeying(WASI, &["pass", &endless_line, "pass", "flood again\nand", "pass"]).run(RUN);
    run.says("obeyed: again").says("the rest are dropped").says("rejected 2, written 3");
    assert!(run.stderr.lines().count() < 10_000 && run.stderr.lines().all(|line| line.len() < 2_100));
}

#[test]
fn a_malformed_result_costs_its_row_and_leaves_no_trace_in_state() {
    let faults = [
        ("error", "failed: told to fail"),
        ("row count", "4294967295 rows of 3 columns where 1 rows of 3 were expected"),
        ("missing column", "of 2 columns"),
        ("extra column", "of 4 columns"),
        ("short column", "`when` that has 0 values for 1 rows"),
        ("long column", "`when` that has 2 values for 1 rows"),
        ("column type", "`seen` that does not hold integer values"),
        ("far time", "outside the years 1 to 9999"),
        ("far offset", "`word` that has offsets that do not fit"),
        ("spare bytes", "`word` that has offsets that do not fit"),
        ("bad text", "`word` that is not UTF-8"),
        ("far parent", "parents that are out of order or name no input row"),
        ("falling parents", "parents that are out of order"),
        ("missing parent", "where 0 rows of 3 were expected"),
        ("far rejection", "rejections that are out of order or name no input row"),
        ("repeated rejection", "rejections that are out of order"),
        ("rejected with output", "output for a row that it rejected"),
        ("missing state", "0 states where 1 were expected"),
        ("extra state", "2 states where 1 were expected"),
        ("far state offset", "states whose offsets do not fit"),
        ("bad string", "broke the plugin ABI: invalid utf-8"),
        ("outside memory", "broke the plugin ABI: list pointer/length out of bounds"),
        ("same bytes many times", "returned more than its memory limit of 16.0 MiB (`limits.memory`)"),
    ];
    let written = rejecting(MALFORMED, &faults);
    assert_eq!(column(&written, "seen"), (1..=written.len()).collect::<Value>());
}

#[test]
fn null_bits_past_the_last_row_are_ignored() {
    let run = obeying(MALFORMED, &["pass", "spare nulls", "pass"]).run("run pipeline.yaml");
    assert_eq!(column(&run.rows(), "seen"), json!([1, 2, 3]));
}

#[test]
fn kept_columns_count_towards_the_size_of_a_result() {
    let step = "transform: {plugin: plugins/compiled/test-faulty.wasm, keep: [k], limits: {memory: 16MiB}}";
    let project = obeying(step, &["pass", "swarm", "pass"]);
    project.run(RUN).says("rejected 0, written 100,002");
    project.write("in.jsonl", project.read("in.jsonl").replace("\"a\"", &format!("\"{}\"", "a".repeat(1_000))));
    let run = project.run("run pipeline.yaml");
    run.says("in.jsonl:2").says("returned more than its memory limit of 16.0 MiB");
    assert_eq!(column(&run.rows(), "n"), json!([1, 3]));
}

#[test]
fn an_aggregate_counts_every_row_once_but_the_one_that_it_failed_on() {
    let step = "window: {size: 1m, key: [k], plugin: plugins/compiled/test-sum.wasm, settings: {panic_on: 70}}";
    let project = obeying(step, &["pass"; 100]);
    project.run(RUN).says("told to panic on 70");
    assert_same_rows(pick(&project.rows("out/all.jsonl"), &["count", "sum"]), json!([[59, 1_770], [40, 3_210]]));
    assert_eq!(column(&project.rows("out/rejected.jsonl"), "offset"), json!([70]));
}

#[test]
fn a_rule_forgets_what_it_did_on_the_row_that_it_failed_on() {
    let step = "rule: {key: [k], plugin: plugins/compiled/test-running.wasm, settings: {panic_on: 3}}";
    let run = obeying(step, &["pass"; 5]).run("run pipeline.yaml");
    run.says("in.jsonl:3").says("told to panic on 3");
    assert_eq!(pick(&run.rows(), &["n", "total", "seen"]), json!([[1, 1, 1], [2, 3, 2], [4, 7, 3], [5, 12, 4]]));
}

#[test]
fn a_file_that_is_not_a_plugin_is_refused_with_the_reason() {
    let project = obeying("transform: {plugin: mine.wasm}", &["pass"]);
    project.command(RUN).exits_with(2).says("mine.wasm");
    let whole = fs::read(project.path("plugins/compiled/test-faulty.wasm")).unwrap();
    let unwritten_end = [&whole[..whole.len() / 2], &vec![0; whole.len() / 2]].concat();
    for (bytes, reason) in [
        (b"".as_slice(), "it is not WebAssembly"),
        (b"fn main() {}", "it is not WebAssembly"),
        (b"\0asm\x01\0\0\0", "a WebAssembly module, not a component"),
        (&whole[..8], "does not fit the interface streamhost:plugin@1"),
        (&whole[..whole.len() / 2], "damaged or only half written"),
        (&whole[..whole.len() - 1], "damaged or only half written"),
        (&unwritten_end, "damaged or only half written"),
    ] {
        project.write("mine.wasm", bytes);
        project.command(RUN).exits_with(2).says("mine.wasm is not a usable plugin").says(reason);
    }
    assert!(!project.path("out").exists());
}

/// The files of machine code under a folder, each with its inode. The cache's own notes have an extension.
fn cached(folder: &Path) -> Vec<(PathBuf, u64)> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let found = paths.flat_map(|path| match path.metadata() {
        Ok(metadata) if metadata.is_dir() => cached(&path),
        Ok(metadata) if !path.file_name().unwrap().to_str().unwrap().contains('.') => vec![(path, metadata.ino())],
        _ => vec![],
    });
    found.collect()
}

#[test]
fn compiled_code_is_kept_in_a_private_folder_and_used_again() {
    let project = obeying(MALFORMED, &["pass"]);
    let (home, folder) = (project.path("cache"), project.path("cache/streamhost/compiled"));
    let run = || project.command(RUN).env("XDG_CACHE_HOME", home.to_str().unwrap()).exits_with(0);
    run();
    assert_eq!(folder.metadata().unwrap().mode() & 0o777, 0o700);
    let first = cached(&folder);
    let [(file, _)] = first.as_slice() else { panic!("expected one file, found {first:?}") };
    // The link keeps the inode from being given to a new file.
    fs::hard_link(file, project.path("first")).unwrap();
    run();
    assert_eq!(cached(&folder), first);

    fs::write(file, "damaged").unwrap();
    run().says("written 1");
    assert_ne!(cached(&folder), first);

    fs::remove_file(file).unwrap();
    for open in [&folder, &home] {
        fs::set_permissions(open, Permissions::from_mode(0o777)).unwrap();
        run().says("not cached").says(&format!("can write to {};", open.canonicalize().unwrap().display()));
        assert_eq!(cached(&folder), []);
        fs::set_permissions(open, Permissions::from_mode(0o700)).unwrap();
    }
}

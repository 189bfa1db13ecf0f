//! Plugins written in Python, built by `streamhost build` and run by the real host.

use crate::support::{Project, assert_same_rows, python_fbi_rule};

/// Runs the Chicago pipeline with the Rust rule, then with the Python one, and gives the count of anomalies.
fn compare_fbi_rules(project: &Project, arguments: &str) -> usize {
    let run = |output: &str| {
        project.run(&format!("run manifests/chicago_crime.yaml --output {output} {arguments}")).says("rejected 0");
        // As text, so that the order of the columns counts too.
        project.read(&format!("{output}/anomalies.jsonl")).lines().map(String::from).collect::<Vec<_>>()
    };
    let from_rust = run("rust");
    std::fs::copy(python_fbi_rule(), project.path("plugins/compiled/chicago-anomaly.wasm")).unwrap();
    assert_same_rows(run("python"), from_rust.clone());
    from_rust.len()
}

#[test]
#[ignore = "needs componentize-py"]
fn the_fbi_rule_gives_the_rows_of_the_rust_one() {
    assert_eq!(compare_fbi_rules(&Project::new(), ""), 5);
    assert!(compare_fbi_rules(&Project::new(), "--set percent=25") > 5);
}

#[test]
#[ignore = "needs componentize-py and the real data"]
fn the_fbi_rule_gives_the_rows_of_the_rust_one_on_real_data() {
    let real = "--input data/chicago/crimes-2016.csv.gz --set iucr_codes=data/chicago/iucr_codes.csv --set percent=40";
    assert!(compare_fbi_rules(&Project::new().with_real_data(), real) > 0);
}

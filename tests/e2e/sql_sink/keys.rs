//! Upserts whose keys differ in their bytes, and are equal to the database.

use serde_json::{Value, json};

use super::copying;
use crate::support::{Postgres, Project, Table, assert_same_rows, column};

on_both!(the_last_of_two_equal_keys_wins_beside_a_null);

const UUID: &str = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";

/// Writes a row for each key, numbered from 0, and returns the numbers that stay.
fn upsert(table: &Table, column_type: &str, field_type: &str, keys: &[Value]) -> Value {
    let project = Project::new();
    table.execute(&format!("DROP TABLE IF EXISTS {table}; CREATE TABLE {table} (k {column_type} UNIQUE, n integer)"));
    copying(&project, table, &format!("{{k: {field_type}, n: integer}}"), "key: [k]");
    project.write_records("in.jsonl", keys.iter().enumerate().map(|(n, k)| json!({"k": k, "n": n})));
    project.run("run pipeline.yaml").says("rejected 0,");
    column(&table.rows(), "n")
}

#[test]
#[ignore = "starts a PostgreSQL"]
fn the_last_of_two_keys_that_postgresql_holds_equal_wins() {
    let server = Postgres::new();
    server.execute("CREATE EXTENSION citext");
    let table = Table::at(server.url());
    let other_uuid = UUID.replace('a', "b");
    for (column_type, field_type, [one, equal, other]) in [
        ("uuid", "text", [json!(UUID), json!(UUID.to_uppercase()), json!(other_uuid)]),
        ("citext", "text", [json!("ann"), json!("Ann"), json!("bob")]),
        ("char(4)", "text", [json!("ann"), json!("ann "), json!("bob")]),
        ("numeric(5, 2)", "float", [json!(1.001), json!(1.002), json!(2.0)]),
        ("timestamptz(0)", "time", ["00.1", "00.2", "05.0"].map(|second| json!(format!("2024-01-01T00:00:{second}Z")))),
    ] {
        let keys = [one.clone(), equal, other, one];
        assert_same_rows(upsert(&table, column_type, field_type, &keys), json!([2, 3]));
    }
}

/// A unique index does not see such keys as equal, so only the sink can.
fn the_last_of_two_equal_keys_wins_beside_a_null(project: &Project, table: &Table) {
    let column_type = if table.is_in_postgres() { "uuid" } else { "text COLLATE NOCASE" };
    table.execute(&format!("CREATE TABLE {table} (a {column_type}, b integer, n integer, UNIQUE (a, b))"));
    copying(project, table, "{a: text, b: integer, n: integer}", "key: [a, b]");
    let keys = [UUID.into(), UUID.replace('a', "b"), UUID.to_uppercase()];
    let with_null = keys.iter().enumerate().map(|(n, a)| json!({"a": a, "b": null, "n": n}));
    project.write_records("in.jsonl", with_null.chain([json!({"a": UUID, "b": 1, "n": 3})]));
    project.run("run pipeline.yaml");
    assert_same_rows(column(&table.rows(), "n"), json!([1, 2, 3]));
}

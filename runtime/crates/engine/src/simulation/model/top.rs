//! The naive model of a top.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde_json::Value;
use streamhost_data::time::Timestamp;

use super::windows::fixed_windows;
use super::{Model, ModelRow, time_text};
use crate::simulation::case::{Case, Window};
use crate::simulation::operators::TopCase;
use crate::simulation::world::Event;

impl Model {
    /// Sorts all rows of each window and key.
    pub(super) fn top(&mut self, name: &str, rows: Vec<ModelRow>, top: &TopCase, case: &Case) {
        let mut groups = BTreeMap::<String, Vec<ModelRow>>::new();
        for mut row in rows {
            if let Some(Window::Fixed { unit, size, slide }) = top.window {
                let assignment = fixed_windows(&row, unit, size, slide, case);
                if assignment.is_late {
                    self.late.push((name.into(), row.origin));
                    continue;
                }
                row.values.insert("window_start".into(), time_text(assignment.windows[0].start).into());
            }
            let window = if top.window == Some(Window::All) { vec![] } else { vec!["window_start", "window_end"] };
            let group = Value::Object(row.only(&[&window[..], &top.key].concat()));
            groups.entry(group.to_string()).or_default().push(row);
        }
        for mut rows in groups.into_values() {
            rows.sort_by_cached_key(|row| (Reverse(row.number(top.by)), leading_columns(row)));
            for (index, row) in rows.iter().enumerate() {
                let first_tied = rows.iter().position(|other| other.number(top.by) == row.number(top.by)).unwrap();
                let place = 1 + if top.ties { first_tied } else { index };
                if place > top.n {
                    self.events.insert(Event::Outranked);
                    break;
                }
                let mut values = row.values.clone();
                values.insert("place".into(), place.into());
                self.rows.push(ModelRow { values, origin: None, ..*row });
            }
        }
    }
}

/// The first columns of a record or of a window's result, which break ties. A null comes last.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct LeadingColumns {
    id: Option<i64>,
    bounds: [Option<Timestamp>; 2],
    key_is_null: bool,
    key: Option<String>,
}

fn leading_columns(row: &ModelRow) -> LeadingColumns {
    let key = row.values.get("k").or(row.values.get("g")).and_then(Value::as_str).map(String::from);
    let id = row.values.get("id").and_then(Value::as_i64);
    LeadingColumns { id, bounds: row.window_bounds(), key_is_null: key.is_none(), key }
}

//! The naive model of a window step.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use jiff::ToSpan;
use jiff::civil::{Date, DateTime, date};
use jiff::tz::TimeZone;
use serde_json::{Value, json};
use streamhost_data::time::{Duration, Timestamp};

use super::{Model, ModelRow, Values, object, time_text};
use crate::simulation::case::{Case, Unit, Window};
use crate::simulation::world::Event;

/// One window of one key.
struct WindowTotals {
    start: Timestamp,
    end: Timestamp,
    numbers: Vec<i64>,
}

/// The windows that a row belongs to, and whether it came too late for them.
pub(super) struct Assignment {
    pub windows: Vec<Range<Timestamp>>,
    pub is_late: bool,
}

impl Model {
    pub(super) fn window(
        &mut self,
        name: &str,
        mut rows: Vec<ModelRow>,
        shape: Window,
        case: &Case,
        key: &[&str],
        panic_on: Option<i64>,
    ) {
        let mut keys = BTreeMap::<String, Vec<WindowTotals>>::new();
        let is_session = matches!(shape, Window::Session { .. });
        rows.sort_by_key(|row| row.time);
        for row in rows {
            let n = row.number("n");
            let assignment = match shape {
                Window::Fixed { unit, size, slide } => fixed_windows(&row, unit, size, slide, case),
                Window::Session { gap } => {
                    Assignment { windows: vec![row.time..row.time + gap], is_late: row.time < row.watermark }
                }
                Window::All => Assignment { windows: vec![Timestamp::MIN..Timestamp::MAX], is_late: false },
            };
            if assignment.is_late {
                self.late.push((name.into(), row.origin));
                continue;
            }
            if panic_on == Some(n) {
                self.rejected.push((name.into(), row.origin));
                continue;
            }
            let windows = keys.entry(Value::Object(row.only(key)).to_string()).or_default();
            for Range { start, end } in assignment.windows {
                match windows
                    .iter_mut()
                    .find(|window| if is_session { start < window.end } else { start == window.start })
                {
                    Some(window) => {
                        window.end = end;
                        window.numbers.push(n);
                    }
                    None => windows.push(WindowTotals { start, end, numbers: vec![n] }),
                }
            }
        }
        for (key, windows) in keys {
            for WindowTotals { start, end, numbers } in windows {
                let sum: i64 = numbers.iter().sum();
                let count = if case.counts_distinct { BTreeSet::from_iter(&numbers).len() } else { numbers.len() };
                self.events.extend((count < numbers.len()).then_some(Event::ValueCountedOnce));
                let mut values = match shape {
                    Window::All => Values::new(),
                    _ => object(json!({"window_start": time_text(start), "window_end": time_text(end)})),
                };
                values.extend(object(key.parse().unwrap()));
                values.extend(object(json!({"count": count, "sum": sum})));
                self.rows.push(ModelRow {
                    values,
                    origin: None,
                    time: end - Duration::from_micros(1),
                    watermark: Timestamp::MIN,
                });
            }
        }
    }
}

/// Assigns a row to tumbling or sliding windows. The row is late if its pane had closed when it arrived.
pub(super) fn fixed_windows(row: &ModelRow, unit: Unit, size: i64, slide: i64, case: &Case) -> Assignment {
    let zone = TimeZone::get(case.zone).unwrap();
    let offset = if case.offsets_windows { unit.offset() } else { Duration::ZERO };
    let instant = |local: DateTime| Timestamp::from_jiff(zone.to_timestamp(local).unwrap());
    let start_on = |day: Date| instant(DateTime::from(day) + offset.as_secs().seconds());
    let start_of = |number: i64| match unit {
        Unit::Second => instant(date(1970, 1, 1).into()) + offset + Duration::from_secs(number),
        Unit::Day => start_on(date(1970, 1, 1) + number.days()),
        Unit::Week => start_on(date(1969, 12, 29) + number.weeks()),
        Unit::Month => start_on(date(1970, 1, 1) + number.months()),
    };
    let longest_seconds = match unit {
        Unit::Second => 1,
        Unit::Day => 86_400,
        Unit::Week => 7 * 86_400,
        Unit::Month => 31 * 86_400,
    };
    // Finds the unit that holds the row, counting up from an underestimate.
    let mut number = ((row.time - start_of(0)).as_secs() / longest_seconds) - 1;
    while start_of(number + 1) <= row.time {
        number += 1;
    }
    let starts = (0..=size / slide).map(|back| (number / slide - back) * slide).filter(|start| number < start + size);
    let pane = (1..=slide).rev().find(|pane| slide % pane == 0 && size % pane == 0).unwrap();
    Assignment {
        windows: starts.map(|start| start_of(start)..start_of(start + size)).collect(),
        is_late: start_of((number / pane + 1) * pane) <= row.watermark,
    }
}

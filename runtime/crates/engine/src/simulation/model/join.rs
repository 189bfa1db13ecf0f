//! The naive model of a join.

use streamhost_data::time::{Duration, Timestamp};

use super::{Model, ModelRow};
use crate::simulation::second_source::{JoinCase, JoinKind};
use crate::simulation::world::Event;

impl Model {
    /// Compares every row with every partner.
    pub(super) fn join(&mut self, name: &str, rows: &[ModelRow], partners: &[ModelRow], join: &JoinCase) {
        let is_late = |row: &&ModelRow| row.time < row.watermark;
        self.late.extend(rows.iter().chain(partners).filter(is_late).map(|row| (name.into(), row.origin)));
        let rows: Vec<_> = rows.iter().filter(|row| !is_late(row)).collect();
        let partners: Vec<_> = partners.iter().filter(|row| !is_late(row)).collect();
        let is_near = |row: &ModelRow, partner: &ModelRow| {
            !row.values["k"].is_null()
                && row.values["k"] == partner.values["k"]
                && join.before.is_none_or(|before| partner.time >= row.time - before)
                && join.after.is_none_or(|after| partner.time <= row.time + after)
        };
        let matches = |row: &ModelRow, partner: &ModelRow| {
            is_near(row, partner)
                && join.condition_reads.is_none_or(|own| (row.number(own) + partner.number("id")) % 3 == 0)
        };
        if rows.iter().any(|row| partners.iter().any(|partner| is_near(row, partner) && !matches(row, partner))) {
            self.events.insert(Event::PairRuledOut);
        }
        let joined =
            |row: Option<&ModelRow>, partner: Option<&ModelRow>, timed_by: &ModelRow, wait: Option<Duration>| {
                let mut values = row.map(|row| row.values.clone()).unwrap_or_default();
                values.extend(partner.map(|partner| ("partner".into(), partner.values[join.field].clone())));
                values.extend(partner.map(|partner| ("partner_k".into(), partner.values["k"].clone())));
                let time = wait.map_or(Timestamp::MAX, |wait| timed_by.time + wait);
                ModelRow { values, origin: timed_by.origin, time, watermark: Timestamp::MIN }
            };

        for &row in &rows {
            let found: Vec<_> = partners.iter().copied().filter(|partner| matches(row, partner)).collect();
            if found.is_empty() && join.kind != JoinKind::Inner {
                self.rows.push(joined(Some(row), None, row, join.after));
                self.events.insert(Event::Unmatched);
            }
            for partner in found.into_iter().filter(|_| join.kind != JoinKind::Anti) {
                let later = std::cmp::max_by_key(row, partner, |row| (row.time, row.origin));
                self.rows.push(joined(Some(row), Some(partner), later, Some(Duration::ZERO)));
                self.events.insert(Event::Pair);
            }
        }
        for &partner in partners.iter().filter(|_| join.kind == JoinKind::Full) {
            if !rows.iter().any(|row| matches(row, partner)) {
                self.rows.push(joined(None, Some(partner), partner, join.before));
            }
        }
    }
}

//! The naive model of a join with `latest`.

use serde_json::Value;
use streamhost_data::time::Timestamp;

use super::{Model, ModelRow};
use crate::simulation::case::{Case, TOMBSTONE, Timing};
use crate::simulation::second_source::{JoinCase, JoinKind};
use crate::simulation::world::Event;

impl Model {
    /// Replays, for each row, all changes to its key that apply by the row's time.
    pub(super) fn latest(
        &mut self,
        name: &str,
        rows: Vec<ModelRow>,
        partners: &[ModelRow],
        join: &JoinCase,
        case: &Case,
    ) {
        let is_table = case.sources[1].timing == Timing::Arrival;
        let tombstones = if case.second_steps.is_empty() { self.tombstones.clone() } else { Vec::new() };
        let mut changes: Vec<_> = partners.iter().chain(&tombstones).collect();
        let applies_at = |change: &ModelRow| if is_table { Timestamp::MIN } else { change.time.max(change.watermark) };
        let age = |change: &ModelRow| ((!is_table).then_some(change.time), change.origin);
        changes.sort_by_key(|change| (applies_at(change), age(change)));

        for mut row in rows {
            if !is_table && row.time < row.watermark {
                self.late.push((name.into(), row.origin));
                continue;
            }
            let mut partner: Option<&ModelRow> = None;
            let own_key = &row.values["k"];
            for change in changes.iter().filter(|change| !own_key.is_null() && change.values["k"] == *own_key) {
                if applies_at(change) <= row.time && partner.is_none_or(|partner| age(partner) <= age(change)) {
                    let is_tombstone = change.values["act"] == TOMBSTONE;
                    self.events.extend((is_tombstone && partner.is_some()).then_some(Event::PartnerRemoved));
                    partner = (!is_tombstone).then_some(change);
                }
            }
            let meets_condition = |partner: &&ModelRow| {
                join.condition_reads.is_none_or(|own| (row.number(own) + partner.number("id")) % 3 == 0)
            };
            let partner = partner.filter(meets_condition);
            self.events
                .extend(partner.map(|_| if is_table { Event::PairedWithTable } else { Event::PairedWithLatest }));
            let is_emitted = match join.kind {
                JoinKind::Inner => partner.is_some(),
                JoinKind::Anti => partner.is_none(),
                JoinKind::Left | JoinKind::Full => true,
            };
            if is_emitted {
                let field = |name: &str| partner.map_or(Value::Null, |partner| partner.values[name].clone());
                row.values.extend([("partner".into(), field("id")), ("partner_k".into(), field("k"))]);
                self.rows.push(ModelRow { watermark: if is_table { row.watermark } else { Timestamp::MIN }, ..row });
            }
        }
    }
}

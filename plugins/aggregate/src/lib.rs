//! The built-in aggregate `aggregate`: counts, sums and other summaries, chosen by settings.
//!
//! A group's state has one tally for each measure. Every tally is exactly the same whatever the order in which its
//! rows were added and merged, and so are the results.

mod distinct;
mod histogram;
mod settings;
mod sum;
mod tally;
#[cfg(test)]
mod tests;

use streamhost_sdk::Result;
use streamhost_sdk::raw::{self, Batch, Builder, Field, Identity, Kind, Packed, Partials, Plugin, Shape, Value};

use settings::{Measure, Report, Settings};
use tally::Tally;

struct Aggregate {
    shape: Shape,
    measures: Vec<Measure>,
    /// One for each column that is written.
    reports: Vec<Report>,
}

impl Aggregate {
    /// Merges each run of states, and hands it on.
    fn each_run(&self, states: &Packed, runs: &[u32], mut take: impl FnMut(&[Tally]) -> Result<()>) -> Result<()> {
        let decode = |index: u32| -> Result<Vec<Tally>> {
            let tallies: Vec<Tally> = raw::decode_state(states.get(index as usize))?;
            let (expected, found) = (self.measures.len(), tallies.len());
            if found != expected {
                return Err(format!("expected a state of {expected} tallies, found {found}").into());
            }
            Ok(tallies)
        };
        let mut start = 0;
        for &end in runs {
            let mut merged = decode(start)?;
            for index in start + 1..end {
                merged.iter_mut().zip(decode(index)?).try_for_each(|(tally, other)| tally.merge(other))?;
            }
            take(&merged)?;
            start = end;
        }
        Ok(())
    }
}

impl Plugin for Aggregate {
    fn describe() -> Identity {
        Identity {
            kind: Kind::Aggregate,
            name: env!("CARGO_PKG_NAME").into(),
            version: env!("CARGO_PKG_VERSION").into(),
            settings: raw::setting_names::<Settings>(),
        }
    }

    fn configure(settings: &str, input: &[Field]) -> Result<(Self, Shape)> {
        let aggregate = raw::parse_settings::<Settings>(settings)?.resolve(input)?;
        let shape = aggregate.shape.clone();
        Ok((aggregate, shape))
    }

    fn add(&self, rows: &Batch, groups: &[u32], group_count: u32) -> Result<Partials> {
        let (readers, width) = (rows.readers(&self.shape.reads)?, self.measures.len());
        let empty = self.measures.iter().map(|measure| measure.empty.clone());
        let mut tallies: Vec<Tally> = empty.cycle().take(width * group_count as usize).collect();
        for (place, Measure { column, stamp, filter, .. }) in self.measures.iter().enumerate() {
            for (row, &group) in groups.iter().enumerate() {
                if filter.as_ref().is_none_or(|filter| filter.passes(&readers, row)) {
                    // Counting rows is counting a column that is never null.
                    let value = column.map_or(Value::Boolean(true), |column| readers[column].get(row));
                    let stamp = stamp.map_or([0; 3], |stamp| stamp.map(|column| number(readers[column].get(row))));
                    tallies[group as usize * width + place].add(value, stamp);
                }
            }
        }
        let mut states = Packed::default();
        tallies.chunks(width).try_for_each(|state| states.push_state(&state))?;
        Ok(Partials { states, rejections: Vec::new() })
    }

    fn merge(&self, states: &Packed, runs: &[u32]) -> Result<Packed> {
        let mut merged = Packed::default();
        self.each_run(states, runs, |state| merged.push_state(&state))?;
        Ok(merged)
    }

    fn finish(&self, states: &Packed, runs: &[u32]) -> Result<Batch> {
        let mut rows = Builder::new(&self.shape.writes, runs.len());
        self.each_run(states, runs, |state| {
            let columns = self.reports.iter().zip(&self.shape.writes);
            let row = columns.map(|(report, field)| state[report.measure].result(report.reading, field));
            rows.push(row.collect::<Result<Vec<_>>>()?);
            Ok(())
        })?;
        Ok(rows.finish())
    }
}

fn number(value: Value) -> i64 {
    match value {
        Value::Integer(number) | Value::Time(streamhost_sdk::Time(number)) => number,
        _ => i64::MIN,
    }
}

raw::export!(Aggregate);

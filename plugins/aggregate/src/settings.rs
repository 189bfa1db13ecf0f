//! Turns settings into what is tallied, and what is reported from the tallies.

use conditions::{Columns, Filter, suggest};
use serde::Deserialize;
use serde_json::{Map, Value as Json};
use streamhost_sdk::raw::{ColumnType, Field, Shape};

use crate::Aggregate;
use crate::tally::{Reading, Tally};

const STATE_VERSION: u32 = 1;

const FUNCTIONS: [&str; 10] =
    ["count", "count_where", "sum", "mean", "min", "max", "first", "last", "approx_distinct", "approx_percentile"];
const OPTIONS: [&str; 2] = ["where", "percent"];

#[derive(Deserialize)]
pub struct Settings {
    columns: Map<String, Json>,
}

/// What one tally of the state is fed with. Columns are places among those that are read.
pub struct Measure {
    pub empty: Tally,
    pub column: Option<usize>,
    /// Event time, partition and offset.
    pub stamp: Option<[usize; 3]>,
    pub filter: Option<Filter>,
    /// All that the tally's meaning depends on, and nothing else.
    meaning: String,
}

pub struct Report {
    pub measure: usize,
    pub reading: Reading,
}

impl Settings {
    pub fn resolve(self, input: &[Field]) -> Result<Aggregate, String> {
        if self.columns.is_empty() {
            return Err("`columns`: expected at least one, such as `rows: count`".into());
        }
        let mut columns = Columns::new(input);
        let (mut measures, mut readings, mut writes) = (Vec::new(), Vec::new(), Vec::new());
        for (name, json) in &self.columns {
            let planned = Call::parse(json).and_then(|call| call.plan(&mut columns));
            let (measure, reading, column_type) = planned.map_err(|cause| format!("`columns.{name}`: {cause}"))?;
            readings.push((measure.meaning.clone(), reading));
            measures.push(measure);
            writes.push(Field::new(name, column_type));
        }
        // So columns share a tally where they can, and the state outlives a change of their names or order.
        measures.sort_unstable_by(|a, b| a.meaning.cmp(&b.meaning));
        measures.dedup_by(|a, b| a.meaning == b.meaning);
        let place = |meaning: String| measures.partition_point(|measure| measure.meaning < meaning);
        let reports = readings.into_iter().map(|(meaning, reading)| Report { measure: place(meaning), reading });
        let reports = reports.collect();
        let state_layout = Vec::from_iter(measures.iter().map(|measure| measure.meaning.as_str())).join("; ");
        let shape = Shape { reads: columns.reads, writes, state_version: STATE_VERSION, state_layout };
        Ok(Aggregate { shape, measures, reports })
    }
}

/// One entry of `columns`, as it was written.
#[derive(Default)]
struct Call<'a> {
    function: &'a str,
    column: Option<&'a str>,
    filter: Option<&'a Json>,
    percent: Option<&'a Json>,
}

fn unknown(name: &str) -> String {
    let help = match name {
        "avg" | "average" => "did you mean `mean`?".into(),
        "median" => "use `approx_percentile` with `percent: 50`".into(),
        _ => suggest(name, FUNCTIONS.into_iter().chain(OPTIONS)),
    };
    format!("there is no function or option `{name}`; {help}")
}

impl<'a> Call<'a> {
    fn parse(json: &'a Json) -> Result<Self, String> {
        let expected = || format!("expected `count`, or one function and its column as in `{{sum: n}}`, found {json}");
        let keys = match json {
            Json::String(name) if name == "count" => return Ok(Self { function: "count", ..Self::default() }),
            Json::Object(keys) => keys,
            _ => return Err(expected()),
        };
        let mut functions = keys.iter().filter(|(key, _)| !OPTIONS.contains(&key.as_str()));
        if let Some((name, _)) = functions.clone().find(|(key, _)| !FUNCTIONS.contains(&key.as_str())) {
            return Err(unknown(name));
        }
        let (Some((function, operand)), None) = (functions.next(), functions.next()) else { return Err(expected()) };
        let (filter, percent) = (keys.get("where"), keys.get("percent"));
        match (function.as_str(), operand) {
            ("count_where", _) if filter.is_some() => {
                Err("`count_where` holds its conditions, and takes no `where`".into())
            }
            ("count_where", _) => Ok(Self { function: "count", column: None, filter: Some(operand), percent }),
            (function, Json::String(column)) => Ok(Self { function, column: Some(column), filter, percent }),
            _ => Err(format!("expected the name of a column after `{function}`, found {operand}")),
        }
    }

    fn reading(&self) -> Result<Reading, String> {
        match (self.function, self.percent) {
            ("approx_percentile", percent) => match percent.and_then(Json::as_f64) {
                Some(percent @ 0.0..=100.0) => Ok(Reading::Percentile(percent)),
                _ => Err("`approx_percentile` needs a `percent` from 0 to 100".into()),
            },
            (_, Some(_)) => Err("only `approx_percentile` takes a `percent`".into()),
            ("mean", _) => Ok(Reading::Mean),
            _ => Ok(Reading::Plain),
        }
    }

    fn plan(self, columns: &mut Columns) -> Result<(Measure, Reading, ColumnType), String> {
        use ColumnType::{Float, Integer};
        let read = self.column.map(|name| columns.read(name)).transpose()?;
        let (function, name) = (self.function, self.column.unwrap_or_default());
        let input = read.map_or(Integer, |(_, column_type)| column_type);
        let (kept, empty, output) = match (function, input) {
            ("count", _) => (function, Tally::Count(0), Integer),
            ("sum", Integer) => (function, Tally::Integers(0, 0), Integer),
            ("mean", Integer) => ("sum", Tally::Integers(0, 0), Float),
            ("sum" | "mean", Float) => ("sum", Tally::Floats(0, Default::default()), Float),
            ("min", _) => (function, Tally::Min(None), input),
            ("max", _) => (function, Tally::Max(None), input),
            ("first", _) => (function, Tally::First(None), input),
            ("last", _) => (function, Tally::Last(None), input),
            ("approx_distinct", _) => (function, Tally::Distinct(Default::default()), Integer),
            ("approx_percentile", Integer | Float) => (function, Tally::Histogram(Default::default()), Float),
            _ => return Err(format!("`{function}` needs an integer or float column, and `{name}` is {input}")),
        };
        let stamp = match empty {
            Tally::First(_) | Tally::Last(_) => {
                Some([columns.read("@time")?.0, columns.read("@partition")?.0, columns.read("@offset")?.0])
            }
            _ => None,
        };
        let filter = self.filter.map(|json| Filter::new(json, columns)).transpose()?;
        let of = read.map(|_| format!(" of {input} {name:?}")).unwrap_or_default();
        let only = filter.as_ref().map(|filter| format!(" where {filter}")).unwrap_or_default();
        let (column, meaning) = (read.map(|(place, _)| place), format!("{kept}{of}{only}"));
        Ok((Measure { empty, column, stamp, filter, meaning }, self.reading()?, output))
    }
}

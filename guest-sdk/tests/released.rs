//! Every public item of the SDK, used as a plugin written against a release may use it. Add to this file, and change
//! nothing in it: what stops compiling here would stop compiling for users.

use serde::{Deserialize, Serialize};
use streamhost_sdk::raw::{
    self, Batch, Builder, ColumnType, Field, Identity, Kind, Output, Packed, Partials, Plugin, Reader, Rejection,
    Shape, Value, Verdicts,
};
use streamhost_sdk::{Error, OldState, Result, Row, Time};

#[derive(Row)]
struct Everything<'a> {
    #[row(name = "@time")]
    at: Time,
    text: &'a str,
    string: Option<String>,
    integer: i64,
    float: Option<f64>,
    boolean: bool,
    slice: &'a [u8],
    bytes: Option<Vec<u8>>,
}

#[derive(Default, Serialize, Deserialize, Row)]
struct Total {
    n: i64,
}

#[derive(Deserialize)]
struct Settings {
    by: i64,
}

fn from_old(old: OldState) -> Result<Total> {
    Ok(Total { n: old.decode::<i64>()? + i64::from(old.version()) })
}

mod a_transform {
    use super::*;

    #[streamhost_sdk::transform]
    fn copy<'a>(row: Everything<'a>, settings: &'a Settings) -> Result<Vec<Everything<'a>>, Error> {
        streamhost_sdk::debug!("{}", settings.by);
        streamhost_sdk::info!("{}", row.at.0);
        streamhost_sdk::warn!("a warning");
        streamhost_sdk::error!("an error");
        Ok(vec![row])
    }
}

mod an_aggregate {
    use super::*;

    #[streamhost_sdk::aggregate(state_version = 2, migrate = from_old)]
    impl Total {
        fn add(&mut self, row: Total, settings: &Settings) {
            self.n += row.n * settings.by;
        }

        fn merge(&mut self, other: Self) {
            self.n += other.n;
        }

        fn finish(self) -> Self {
            self
        }
    }
}

mod a_rule {
    use super::*;

    #[streamhost_sdk::rule(state_version = 2, migrate = from_old)]
    fn running(row: Total, total: &mut Total, settings: &Settings) -> Option<Total> {
        total.n += row.n * settings.by;
        Some(Total { n: total.n })
    }
}

struct Raw;

impl Plugin for Raw {
    fn describe() -> Identity {
        Identity {
            kind: Kind::Rule,
            name: "raw".into(),
            version: "1".into(),
            settings: raw::setting_names::<Settings>(),
        }
    }

    fn configure(settings: &str, input: &[Field]) -> Result<(Self, Shape)> {
        let _: Settings = raw::parse_settings(settings)?;
        let Shape { reads, writes, .. } = Shape::stateless(input.into(), Vec::new());
        Ok((Self, Shape { reads, writes, state_version: 1, state_layout: raw::state_layout::<Total>()? }))
    }
}

raw::export!(Raw);

fn number() -> [Field; 1] {
    [Field { name: "n".into(), column_type: ColumnType::Integer }]
}

fn numbers(values: &[i64]) -> Batch {
    let mut builder = Builder::new(&number(), values.len());
    values.iter().for_each(|n| builder.push([Value::Integer(*n)]));
    builder.finish()
}

#[test]
fn a_transform_of_0_1_0_runs() -> Result<()> {
    let (plugin, shape) = a_transform::GeneratedPlugin::configure(r#"{"by": 2}"#, &[])?;
    let value = |field: &Field| match field.column_type {
        ColumnType::Text => Value::Text("a"),
        ColumnType::Integer => Value::Integer(1),
        ColumnType::Float => Value::Float(0.5),
        ColumnType::Boolean => Value::Boolean(true),
        ColumnType::Time => Value::Time(Time(7)),
        ColumnType::Bytes => Value::Bytes(b"b"),
    };
    let mut builder = Builder::new(&shape.reads, 2);
    builder.push(shape.reads.iter().map(value));
    builder.push(shape.reads.iter().map(|_| Value::Null));
    let Output { rows, parents, rejections } = plugin.transform(&builder.finish())?;
    let readers: Vec<Reader> = rows.readers(&shape.writes)?;
    assert_eq!((rows.rows, parents, readers[0].get(0)), (1, vec![0], Value::Time(Time(7))));
    assert!(matches!(&rejections[..], [Rejection { row: 1, reason }] if reason.contains("null")));
    assert_eq!(a_transform::GeneratedPlugin::describe().kind, Kind::Transform);
    Ok(())
}

#[test]
fn an_aggregate_of_0_1_0_runs() -> Result<()> {
    let (plugin, shape) = an_aggregate::GeneratedPlugin::configure(r#"{"by": 2}"#, &[])?;
    let Partials { states, rejections } = plugin.add(&numbers(&[1, 2]), &[0, 1], 2)?;
    assert!(rejections.is_empty() && !states.is_empty() && states.len() == 2);
    assert_eq!(plugin.finish(&plugin.merge(&states, &[2])?, &[1])?, numbers(&[6]));
    assert_eq!(an_aggregate::GeneratedPlugin::describe().kind, Kind::Aggregate);
    // A plugin that is compiled again must find its stored state as it left it.
    assert_eq!((shape.state_layout.as_str(), states.get(1)), ("{n}(i64)", &[8][..]));
    Ok(())
}

#[test]
fn a_rule_of_0_1_0_runs() -> Result<()> {
    let (plugin, _) = a_rule::GeneratedPlugin::configure(r#"{"by": 2}"#, &[])?;
    let mut old = Packed::default();
    old.push_state(&10_i64)?;
    old.push(&[]);
    let Verdicts { output, states } = plugin.judge(&numbers(&[1, 1]), &[0, 1], &plugin.migrate(1, &old)?)?;
    assert_eq!(output.rows, numbers(&[13, 2]));
    assert_eq!(states.iter().map(raw::decode_state).collect::<Result<Vec<i64>>>()?, [13, 2]);
    assert_eq!(from_old(OldState::new(1, &10_i64)?)?.n, 11);
    assert_eq!(Raw::configure(r#"{"by": 2}"#, &[Field::new("n", ColumnType::Integer)])?.1.reads, number());
    Ok(())
}

mod with_decimals {
    use streamhost_sdk::Decimal;

    use super::*;

    #[derive(Row)]
    struct Price {
        price: Option<Decimal<2>>,
    }

    #[streamhost_sdk::transform]
    fn double(row: Price) -> Price {
        Price { price: row.price.map(|price| price * 2) }
    }

    #[test]
    fn a_decimal_is_exact() {
        let prices = ["19.99", "5.01", "4.35"].map(|text| text.parse::<Decimal<2>>().unwrap());
        let total: Decimal<2> = prices.into_iter().sum();
        assert_eq!((total - Decimal(2940)).to_string(), "-0.05");
        assert_eq!(double(Price { price: Some(-total) }).price, Some(Decimal(-5870)));
        assert!("0.001".parse::<Decimal<2>>().is_err());
    }
}

//! A transform that misbehaves as each row's `act` says, to test the sandbox.

use std::hint::black_box;

use serde::Deserialize;
use streamhost_sdk::{Result, Row, info, transform};

/// About a millisecond of dependent shifts and multiplications. A plugin has no clock to ask.
const SLOW_ROUNDS: u32 = 600_000;

#[derive(Row)]
struct Order<'a> {
    n: i64,
    act: Option<&'a str>,
}

#[derive(Row, Clone, Debug, PartialEq)]
struct Number {
    n: i64,
}

#[derive(Default, Deserialize)]
struct Settings {
    /// The act for every row, in place of its own.
    always: Option<String>,
}

// `black_box` keeps the optimiser from removing work that has no result.
#[transform]
fn obey(Order { n, act }: Order, settings: &Settings) -> Result<Vec<Number>> {
    match settings.always.as_deref().or(act).unwrap_or_default() {
        "panic" => panic!("told to panic on {n}"),
        "loop" => loop {
            black_box(n);
        },
        // The blocks are left untouched, so that the memory limit is reached well before any deadline.
        "allocate" => loop {
            black_box(Vec::<u8>::with_capacity(1 << 20).leak());
        },
        "overflow" => _ = black_box(recurse(0)),
        "reject" => return Err(format!("told to reject {n}").into()),
        "flood" => (0..1_000_000).for_each(|line| info!("flood line {line}")),
        "slow" => _ = black_box((0..SLOW_ROUNDS).fold(n, |x, _| (x ^ (x >> 29)).wrapping_mul(0x2545_f491_4f6c_dd1d))),
        "drop" => return Ok(vec![]),
        "twice" => return Ok(vec![Number { n }; 2]),
        "swarm" => return Ok(vec![Number { n }; 100_000]),
        _ => {}
    }
    Ok(vec![Number { n }])
}

fn recurse(depth: u64) -> u64 {
    if black_box(true) { black_box(recurse(depth + 1)) } else { depth }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn harmless_acts_give_their_number_of_rows() {
        for (act, rows) in [(None, 1), (Some("other"), 1), (Some("slow"), 1), (Some("drop"), 0), (Some("twice"), 2)] {
            assert_eq!(obey(Order { n: 7, act }, &Settings::default()).unwrap(), vec![Number { n: 7 }; rows]);
        }
    }

    #[test]
    fn the_setting_overrides_the_row() {
        let settings = Settings { always: Some("reject".into()) };
        assert_eq!(obey(Order { n: 7, act: Some("drop") }, &settings).unwrap_err().to_string(), "told to reject 7");
    }
}

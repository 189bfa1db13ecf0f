//! A transform turns each row into one row, several or none. As a step of a manifest:
//!
//! ```yaml
//! cleaned:
//!   from: readings
//!   transform:
//!     plugin: {{wasm}}
//!     settings: {highest: 150}
//! ```

use serde::Deserialize;
use streamhost_sdk::{Result, Row, transform};

/// The columns that it reads. An `Option` takes null.
#[derive(Row)]
struct Reading<'a> {
    sensor: &'a str,
    celsius: Option<f64>,
}

/// The columns that it writes.
#[derive(Row, Debug, PartialEq)]
struct Clean<'a> {
    sensor: &'a str,
    celsius: f64,
}

#[derive(Deserialize)]
struct Settings {
    highest: f64,
}

/// `None` drops the row. `Err` keeps it with the rejected rows, beside the reason.
#[transform]
fn clean(reading: Reading, settings: &Settings) -> Result<Option<Clean>> {
    let sensor = reading.sensor;
    match reading.celsius {
        Some(celsius) if celsius > settings.highest => {
            Err(format!("{celsius} degrees is more than a sensor can measure").into())
        }
        Some(celsius) => Ok(Some(Clean { sensor, celsius })),
        None => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cleaned(celsius: Option<f64>) -> Result<Option<f64>> {
        let sensor = "pump";
        let row = clean(Reading { sensor, celsius }, &Settings { highest: 150.0 })?;
        Ok(row.map(|row| row.celsius))
    }

    #[test]
    fn passes_on_only_what_was_measured() {
        assert_eq!(cleaned(Some(71.5)).unwrap(), Some(71.5));
        assert_eq!(cleaned(None).unwrap(), None);
        assert!(cleaned(Some(999.0)).is_err());
    }
}

use serde::Deserialize;
use streamhost_sdk::raw::{parse_settings, setting_names};

use crate::error;

#[derive(Debug, PartialEq, Deserialize)]
struct Settings {
    percent: f64,
    #[serde(default, rename = "days")]
    spans: Vec<u32>,
}

#[test]
fn names_are_spelt_as_serde_does() {
    assert_eq!(setting_names::<Settings>(), ["percent", "days"]);
}

#[test]
fn defaults_apply() {
    assert_eq!(parse_settings::<Settings>(r#"{"percent": 60}"#).unwrap(), Settings { percent: 60.0, spans: vec![] });
}

#[test]
fn errors_name_the_setting() {
    for (json, message) in [
        ("{}", "missing setting `percent`"),
        (r#"{"percent": "high"}"#, r#"setting `percent`: invalid type: string "high", expected f64"#),
        (r#"{"percent": 1, "days": [1, -2]}"#, "setting `days[1]`: invalid value: integer `-2`, expected u32"),
    ] {
        assert_eq!(error(parse_settings::<Settings>(json)), message);
    }
}

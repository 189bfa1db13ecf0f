//! Counts the crimes of each window and key, and those with an arrest, with domestic violence, and on the FBI index.
#![forbid(unsafe_code)]

use serde::{Deserialize, Serialize};
use streamhost_sdk::{Row, aggregate};

#[derive(Row)]
struct Crime<'a> {
    arrest: Option<bool>,
    domestic: Option<bool>,
    index_code: Option<&'a str>,
}

#[derive(Default, Serialize, Deserialize, Row, Debug, PartialEq)]
struct Stats {
    total_crimes: i64,
    crimes_with_arrest: i64,
    domestic_violence_crimes: i64,
    fbi_index_crimes: i64,
}

#[aggregate]
impl Stats {
    fn add(&mut self, crime: Crime) {
        self.total_crimes += 1;
        self.crimes_with_arrest += i64::from(crime.arrest == Some(true));
        self.domestic_violence_crimes += i64::from(crime.domestic == Some(true));
        self.fbi_index_crimes += i64::from(crime.index_code == Some("I"));
    }

    fn merge(&mut self, other: Self) {
        self.total_crimes += other.total_crimes;
        self.crimes_with_arrest += other.crimes_with_arrest;
        self.domestic_violence_crimes += other.domestic_violence_crimes;
        self.fbi_index_crimes += other.fbi_index_crimes;
    }

    fn finish(self) -> Self {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_each_kind_across_panes() {
        let (mut first, mut second) = (Stats::default(), Stats::default());
        first.add(Crime { arrest: Some(false), domestic: Some(false), index_code: Some("N") });
        first.add(Crime { arrest: Some(true), domestic: Some(false), index_code: Some("I") });
        second.add(Crime { arrest: Some(true), domestic: Some(true), index_code: Some("I") });
        second.add(Crime { arrest: Some(false), domestic: Some(false), index_code: Some("I") });
        first.merge(second);
        let all = Stats { total_crimes: 4, crimes_with_arrest: 2, domestic_violence_crimes: 1, fbi_index_crimes: 3 };
        assert_eq!(first.finish(), all);
    }

    #[test]
    fn what_is_unknown_counts_only_in_the_total() {
        let mut stats = Stats::default();
        stats.add(Crime { arrest: None, domestic: None, index_code: None });
        assert_eq!(stats.finish(), Stats { total_crimes: 1, ..Stats::default() });
    }
}

//! Counts how often a letter occurs in a bid's `extra`.
#![forbid(unsafe_code)]

use serde::Deserialize;
use streamhost_sdk::{Row, transform};

#[derive(Row)]
struct Bid<'a> {
    extra: &'a str,
}

#[derive(Row)]
struct Count {
    letters: i64,
}

#[derive(Deserialize)]
struct Settings {
    letter: char,
}

#[transform]
fn count_letter(bid: Bid, settings: &Settings) -> Count {
    Count { letters: bid.extra.chars().filter(|&letter| letter == settings.letter).count() as i64 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(letter: char, extra: &str) -> i64 {
        count_letter(Bid { extra }, &Settings { letter }).letters
    }

    #[test]
    fn only_the_letter_in_its_own_case_counts() {
        assert_eq!(count('c', "Cocci"), 2);
        assert_eq!(count('c', ""), 0);
    }

    #[test]
    fn a_letter_may_take_several_bytes() {
        assert_eq!(count('ç', "ça, c'est çà"), 2);
    }
}

//! Cleans a police call, so that stray spaces do not split a count or miss a radio code.
#![forbid(unsafe_code)]

use streamhost_sdk::{Result, Row, transform};

#[derive(Row, Debug, PartialEq)]
struct Call<'a> {
    crime_id: Option<&'a str>,
    original_crime_type_name: Option<&'a str>,
    disposition: Option<&'a str>,
}

/// A call with no type or disposition still counts, under null. One with no id cannot be told from a repeat.
#[transform]
fn clean(call: Call) -> Result<Call> {
    Ok(Call {
        crime_id: Some(tidy(call.crime_id).ok_or("expected a crime_id, found none")?),
        original_crime_type_name: tidy(call.original_crime_type_name),
        disposition: tidy(call.disposition),
    })
}

#[inline(always)]
fn tidy(text: Option<&str>) -> Option<&str> {
    match text?.as_bytes() {
        // `trim` decodes characters, which is much slower than this check.
        [first, .., last] if first.is_ascii_graphic() && last.is_ascii_graphic() => text,
        _ => text.map(str::trim).filter(|text| !text.is_empty()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trims_text_and_makes_blanks_null() {
        let call = Call { crime_id: Some(" 17"), original_crime_type_name: Some("Lost Dog "), disposition: Some(" ") };
        let tidy = Call { crime_id: Some("17"), original_crime_type_name: Some("Lost Dog"), disposition: None };
        assert_eq!(clean(call).unwrap(), tidy);
    }

    #[test]
    fn rejects_a_call_with_no_id() {
        let call = Call { crime_id: Some(""), original_crime_type_name: None, disposition: Some("HAN") };
        assert_eq!(clean(call).unwrap_err().to_string(), "expected a crime_id, found none");
    }
}

//! Reads numbers and booleans from text. Integers never pass through a float, so every digit survives.

use streamhost_data::decimal::{self, DecimalText};

/// A parse error: a description of what was expected, such as "an integer".
type Expected = &'static str;

#[inline]
pub fn integer(text: &[u8]) -> Result<i64, Expected> {
    // Spreadsheets and data frames write whole numbers as `6.0`.
    let digits = text.strip_suffix(b".0").unwrap_or(text);
    // Up to 18 digits cannot overflow.
    if (1..=18).contains(&digits.len()) && digits.iter().all(u8::is_ascii_digit) {
        return Ok(digits.iter().fold(0, |number, digit| number * 10 + i64::from(digit - b'0')));
    }
    let too_large = "an integer that fits in 64 bits";
    let scaled = DecimalText::parse(text).ok_or("an integer")?.scaled(0).ok_or(too_large)?;
    let integer = i64::try_from(scaled.truncated).map_err(|_| too_large)?;
    if scaled.is_exact { Ok(integer) } else { Err("an integer, with no fraction") }
}

/// Reads the unscaled value of a decimal. No digit is ever rounded away.
#[inline]
pub fn decimal(text: &[u8], scale: u8) -> Result<i128, Expected> {
    let too_large = "a decimal of at most 38 digits";
    let scaled = DecimalText::parse(text).ok_or("a number")?.scaled(scale.into()).ok_or(too_large)?;
    let unscaled = decimal::fitting(scaled.truncated).ok_or(too_large)?;
    if scaled.is_exact { Ok(unscaled) } else { Err("a number with no more decimals than the field's `scale`") }
}

/// Reads `bytes[..length]` if it is digits, perhaps followed by `.0`, and has at most 8 bytes. `bytes` must reach further
/// for that. No branch depends on the length, which the processor could not predict.
#[inline(always)]
pub fn short_integer(bytes: &[u8], length: usize) -> Option<i64> {
    const POINT_ZERO: u64 = u16::from_le_bytes([b'.' ^ b'0', 0]) as u64;

    let digits = digit_values(bytes, length)?;
    let has_point_zero = (digits >> 48 == POINT_ZERO) & (length > 2);
    combine_digits(digits << (16 * u32::from(has_point_zero)))
}

/// Reads `bytes[..length]` if it is 9 to 16 digits.
#[inline(always)]
pub fn long_integer(bytes: &[u8], length: usize) -> Option<i64> {
    let head_length = length.checked_sub(8)?;
    let head = combine_digits(digit_values(bytes, head_length)?)?;
    let tail = combine_digits(digit_values(&bytes[head_length..], 8)?)?;
    Some(head * 100_000_000 + tail)
}

/// Turns each of up to 8 digits into its value. The last moves to the top byte, which leaves zeros before the first.
#[inline(always)]
fn digit_values(bytes: &[u8], length: usize) -> Option<u64> {
    const ZEROS: u64 = u64::from_le_bytes([b'0'; 8]);

    let word = u64::from_le_bytes(*bytes.first_chunk().filter(|_| (1..=8).contains(&length))?);
    Some((word ^ ZEROS) << (8 * (8 - length)))
}

/// The number that [`digit_values`] spell, unless one of them is above 9.
#[inline(always)]
fn combine_digits(digits: u64) -> Option<i64> {
    const HIGH_NIBBLES: u64 = u64::from_le_bytes([0xf0; 8]);
    const SIXES: u64 = u64::from_le_bytes([6; 8]);

    if (digits | digits.wrapping_add(SIXES)) & HIGH_NIBBLES != 0 {
        return None;
    }
    let pairs = (digits.wrapping_mul(10) + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs.wrapping_mul(100) + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some(i64::from((fours as u32) * 10_000 + (fours >> 32) as u32))
}

/// Reads `bytes[..length]` if it is `true` or `false` in any letter case, without branching on which. `bytes` must have
/// at least 8 bytes for that.
#[inline(always)]
pub fn true_or_false(bytes: &[u8], length: usize) -> Option<bool> {
    const TRUE: u64 = u64::from_le_bytes(*b"\0\0\0\0true");
    const FALSE: u64 = u64::from_le_bytes(*b"\0\0\0false");

    let lower_case =
        u64::from_le_bytes(*bytes.first_chunk().filter(|_| (4..=5).contains(&length))?) | u64::from_le_bytes([0x20; 8]);
    let is_true = length == 4;
    (lower_case << (8 * (8 - length)) == std::hint::select_unpredictable(is_true, TRUE, FALSE)).then_some(is_true)
}

#[inline]
pub fn float(text: &[u8]) -> Result<f64, Expected> {
    if let Some(number) = short_float(text) {
        return Ok(number);
    }
    let number: f64 = str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or("a number")?;
    if number.is_finite() { Ok(number) } else { Err("a finite number") }
}

/// The fast path for floats. A number of up to 15 digits and its power of ten are both exact as floats, so one
/// division rounds correctly.
#[inline]
fn short_float(text: &[u8]) -> Option<f64> {
    let (sign, text) = text.strip_prefix(b"-").map_or((1.0, text), |text| (-1.0, text));
    if text.len() > 15 || !text.first()?.is_ascii_digit() {
        return None;
    }
    let mut digits = 0i64;
    // `None` until the decimal point.
    let mut divisor = None;
    for byte in text {
        match byte {
            b'0'..=b'9' => {
                digits = digits * 10 + i64::from(byte - b'0');
                divisor = divisor.map(|power| power * 10);
            }
            b'.' if divisor.is_none() => divisor = Some(1i64),
            _ => return None,
        }
    }
    Some(sign * digits as f64 / divisor.unwrap_or(1) as f64)
}

#[inline]
pub fn boolean(text: &[u8]) -> Result<bool, Expected> {
    let is_among = |words: [&str; 5]| words.iter().any(|word| text.eq_ignore_ascii_case(word.as_bytes()));
    if is_among(["true", "1", "t", "yes", "y"]) {
        Ok(true)
    } else if is_among(["false", "0", "f", "no", "n"]) {
        Ok(false)
    } else {
        Err("true or false")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floats_agree_with_the_standard_library() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text: Vec<u8> =
                (0..random.usize(..19)).map(|_| b"01234567890123456789..-"[random.usize(..23)]).collect();
            let expected = str::from_utf8(&text).unwrap().parse::<f64>().ok();
            assert_eq!(float(&text).ok().map(f64::to_bits), expected.map(f64::to_bits), "{}", text.escape_ascii());
        }
    }

    #[test]
    fn the_shortcuts_agree_with_the_rules() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut taken = 0;
        for _ in 0..50_000 {
            let parts = ["0", "1", "9", "42", "705", ".0", ".", "-", ":", "/", "tRue", "False", "\u{e9}", "e"];
            let padded: String = (0..10).map(|_| parts[random.usize(..parts.len()) >> random.u8(..2)]).collect();
            let length = random.usize(1..10);
            let text = &padded.as_bytes()[..length];
            if let Some(number) = short_integer(padded.as_bytes(), length) {
                assert_eq!(Ok(number), integer(text), "{padded}");
                taken += 1;
            }
            assert_eq!(true_or_false(padded.as_bytes(), length), boolean(text).ok().filter(|_| length > 1), "{padded}");
        }
        assert!(taken > 5_000);
    }

    #[test]
    fn integers_are_exact() {
        for (text, number) in [
            ("010", 10),
            ("16.0", 16),
            ("+1.5e1", 15),
            ("1200e-2", 12),
            ("0e2000000000", 0),
            ("123456789012345679.000", 123_456_789_012_345_679),
            ("-9223372036854775808", i64::MIN),
        ] {
            assert_eq!(integer(text.as_bytes()), Ok(number), "{text}");
        }
        for text in ["", "-", ".", "1e", "1.5", "1e-9", "1,000", "9223372036854775808", "1e2000000000", "NaN"] {
            assert!(integer(text.as_bytes()).is_err(), "{text}");
        }
    }
}

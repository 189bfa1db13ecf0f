//! Reads numbers that have a decimal comma or marks between their thousands, such as `16,0` and `1,234.5`.
//!
//! Most such numbers can mean only one thing. The exception is a single mark before exactly three digits: `1,250` is a
//! fraction in Berlin and a whole number in London. The manifest or the rest of the file must settle that.

/// Marks that can only stand between thousands: three kinds of space, and two of apostrophe.
const GROUP_MARKS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// The mark before a number's fraction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DecimalMark {
    Point,
    Comma,
}

/// What a number's own text says about the decimal mark.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Evidence {
    /// It has neither a point nor a comma.
    None,
    Shows(DecimalMark),
    /// Its one mark could be the decimal mark, or stand between thousands.
    Ambiguous(DecimalMark),
}

impl DecimalMark {
    pub fn of(mark: char) -> Option<Self> {
        match mark {
            '.' => Some(Self::Point),
            ',' => Some(Self::Comma),
            _ => None,
        }
    }

    pub fn as_char(self) -> char {
        match self {
            Self::Point => '.',
            Self::Comma => ',',
        }
    }

    pub fn other(self) -> Self {
        match self {
            Self::Point => Self::Comma,
            Self::Comma => Self::Point,
        }
    }
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_first_group(text: &str) -> bool {
    (1..=3).contains(&text.len()) && is_digits(text) && !text.starts_with('0')
}

pub fn evidence(text: &str) -> Evidence {
    let unsigned = text.trim_start_matches(['-', '+']);
    let last_mark = unsigned.char_indices().rev().find_map(|(at, mark)| Some((at, DecimalMark::of(mark)?)));
    let Some((at, mark)) = last_mark else { return Evidence::None };
    let before = &unsigned[..at];
    let after = &unsigned[at + 1..];
    if before.contains(mark.as_char()) {
        Evidence::Shows(mark.other())
    } else if is_first_group(before) && after.len() == 3 && is_digits(after) {
        Evidence::Ambiguous(mark)
    } else {
        Evidence::Shows(mark)
    }
}

/// Appends the number with a decimal point and no other marks. Returns `None` if a mark is out of place. Whether the
/// result is a number at all is left to its parser.
pub fn write_plain(text: &str, decimal: DecimalMark, thousands: Option<char>, out: &mut Vec<u8>) -> Option<()> {
    let unsigned = text.trim_start_matches(['-', '+']);
    out.extend_from_slice(&text.as_bytes()[..text.len() - unsigned.len()]);
    let (whole, fraction) = match unsigned.split_once(decimal.as_char()) {
        Some((whole, fraction)) => (whole, Some(fraction)),
        None => (unsigned, None),
    };
    let is_group_mark = |mark: char| match thousands {
        Some(thousands) if !GROUP_MARKS.contains(&thousands) => mark == thousands,
        _ => mark == decimal.other().as_char() || GROUP_MARKS.contains(&mark),
    };
    let mut groups = whole.split(is_group_mark).peekable();
    let first = groups.next()?;
    if first.contains(['.', ',']) || (groups.peek().is_some() && !is_first_group(first)) {
        return None;
    }
    out.extend_from_slice(first.as_bytes());
    while let Some(group) = groups.next() {
        // In India, all groups but the last have two digits.
        let shortest = if groups.peek().is_some() { 2 } else { 3 };
        if !(shortest..=3).contains(&group.len()) || !is_digits(group) {
            return None;
        }
        out.extend_from_slice(group.as_bytes());
    }
    if let Some(fraction) = fraction {
        out.push(b'.');
        out.extend_from_slice(fraction.as_bytes());
    }
    Some(())
}

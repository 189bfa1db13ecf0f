//! Paths into nested JSON, such as `items[0].qty`. A path is a list of segments: names, and indexes in brackets.

/// Splits a path at its dots, and before each index. Brackets around anything but digits are part of a name.
pub fn parse_path(text: &str) -> Vec<String> {
    let mut segments = Vec::new();
    for mut name in text.split('.') {
        let first = segments.len();
        while let Some(open) = name.rfind('[').filter(|open| *open > 0 && index_in(&name[*open..]).is_some()) {
            segments.insert(first, name[open..].to_owned());
            name = &name[..open];
        }
        segments.insert(first, name.to_owned());
    }
    segments
}

/// The reverse of [`parse_path`].
pub fn path_text(segments: &[String]) -> String {
    let mut text = String::new();
    for (position, segment) in segments.iter().enumerate() {
        if position > 0 && index_in(segment).is_none() {
            text.push('.');
        }
        text.push_str(segment);
    }
    text
}

/// The index, if the segment is one.
pub fn index_in(segment: &str) -> Option<usize> {
    let digits = segment.strip_prefix('[')?.strip_suffix(']')?;
    digits.parse().ok().filter(|_| digits.bytes().all(|byte| byte.is_ascii_digit()))
}

//! Compares output with what a page shows of it.

const ANY: &str = "...";

/// Spaces that end a line, and blank lines at either end, do not count: a page cannot show them.
pub fn matches(shown: &str, printed: &str) -> bool {
    lines_match(&lines(shown), &lines(printed))
}

fn lines(text: &str) -> Vec<&str> {
    text.trim_end().lines().map(str::trim_end).skip_while(|line| line.is_empty()).collect()
}

fn lines_match(shown: &[&str], printed: &[&str]) -> bool {
    match (shown, printed) {
        ([], _) => printed.is_empty(),
        ([ANY, rest @ ..], _) => (0..=printed.len()).any(|skipped| lines_match(rest, &printed[skipped..])),
        ([line, rest @ ..], [first, others @ ..]) => line_matches(line, first) && lines_match(rest, others),
        (_, []) => false,
    }
}

fn line_matches(shown: &str, printed: &str) -> bool {
    let Some((start, rest)) = shown.split_once(ANY) else { return shown == printed };
    let Some(tail) = printed.strip_prefix(start) else { return false };
    (0..=tail.len()).filter_map(|skipped| tail.get(skipped..)).any(|tail| line_matches(rest, tail))
}

#[test]
fn only_dots_stand_for_other_text() {
    assert!(matches("a\nb\n", "\na \r\nb"));
    assert!(matches("read 3 in ... s\n...\nend", "read 3 in 0.25 s\nx\ny\nend"));
    assert!(!matches("a", "a\nb"));
    assert!(!matches("a\nb", "b\na"));
    assert!(!matches("read 3 in ... s", "read 4 in 0.25 s"));
    assert!(!matches("a ... c", "a b\nb c"));
    assert!(!matches("...\na", ""));
}

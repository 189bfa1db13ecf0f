//! Tells from its first line whether a file is CSV, which delimiter it has, and what its columns are.

use anyhow::{Result, bail};

use super::rows::Rows;
use super::{Framer, Recognised};
use crate::decode::csv::syntax;
use crate::decode::{Columns, FieldSpec, Format, Layout, Spec};
use crate::text::{excerpt, list, nearest};

const MOST_TITLE_LINES: usize = 20;

pub enum Verdict {
    Csv(Recognised),
    NotCsv,
    TooEarly,
}

/// The first line, as it reads with one delimiter.
struct FirstLine {
    columns: Columns,
    /// How many of its cells are names that the manifest has.
    known: usize,
    framer: Rows,
    used: usize,
}

impl FirstLine {
    /// `None` if the text has no whole line.
    fn read(text: &[u8], is_all: bool, delimiter: u8, known: &[String]) -> Option<Self> {
        let mut framer = Rows::new(delimiter);
        let step = framer.next(text, is_all).ok()?;
        let names = names(&text[step.record?.0], delimiter, known);
        let known = names.iter().filter(|name| known.contains(name)).count();
        Some(Self { columns: Columns { names, delimiter }, known, framer, used: step.used })
    }

    /// A spreadsheet pads a title with empty cells.
    fn is_record_of(&self, listed: &Columns) -> bool {
        let cells = &self.columns.names;
        cells.len() == listed.names.len() && cells.iter().filter(|cell| !cell.is_empty()).count() >= cells.len().min(2)
    }
}

/// The first line is a header if any of its cells is a name that the manifest has.
pub fn recognise(text: &[u8], is_all: bool, spec: &Spec) -> Result<Verdict> {
    let listed = match &spec.format {
        Format::Csv(columns) => Some(columns),
        _ => None,
    };
    let mut known: Vec<_> = spec.fields.iter().filter_map(FieldSpec::flat_name).collect();
    known.extend(listed.iter().flat_map(|listed| listed.names.clone()));
    let delimiters: Vec<_> = listed.map(|listed| listed.delimiter).into_iter().chain(Columns::DELIMITERS).collect();
    let read = |text| delimiters.iter().map(|&delimiter| FirstLine::read(text, is_all, delimiter, &known)).collect();
    let Some::<Vec<_>>(readings) = read(text) else {
        return Ok(if is_all { Verdict::NotCsv } else { Verdict::TooEarly });
    };
    if let Some(listed) = listed.filter(|listed| !listed.names.is_empty())
        && readings.iter().all(|first| first.known == 0)
    {
        // A title would hide a header, whose order need not be the manifest's. So look on, up to the first record.
        let (mut readings, mut rest, mut delimiter) = (readings, text, listed.delimiter);
        for _ in 0..MOST_TITLE_LINES {
            if let Some(header) = readings.iter().find(|line| line.known > 1) {
                let header = excerpt(rest[..header.used].trim_ascii());
                bail!("expected the header `{header}` to be the first line; remove what is above it");
            }
            if let Some(record) = readings.iter().find(|line| line.is_record_of(listed)) {
                delimiter = record.columns.delimiter;
                break;
            }
            rest = &rest[readings[0].used..];
            match read(rest) {
                Some(next) => readings = next,
                None if is_all => break,
                None => return Ok(Verdict::TooEarly),
            }
        }
        return Ok(csv(Rows::new(delimiter), Columns { delimiter, ..listed.clone() }, 0));
    }
    // Of equals, the last is taken.
    let best = readings.into_iter().rev().max_by_key(|first| (first.known, first.columns.names.len()));
    let Some(first) = best else { return Ok(Verdict::NotCsv) };
    let Err(error) = check(&first, spec) else { return Ok(csv(first.framer, first.columns, first.used)) };
    // It may yet be JSON Lines whose first line is broken.
    match text[first.used..].trim_ascii_start().first() {
        None if !is_all => Ok(Verdict::TooEarly),
        Some(b'{') => Ok(Verdict::NotCsv),
        _ if listed.is_none() && first.known == 0 && first.columns.names.len() < 2 => Ok(Verdict::NotCsv),
        _ => Err(error),
    }
}

fn csv(framer: Rows, columns: Columns, skipped_bytes: usize) -> Verdict {
    Verdict::Csv(Recognised { framer: Box::new(framer), layout: Layout::of_file(Format::Csv(columns)), skipped_bytes })
}

/// The cells of a line. One that differs from a known name only in letter case becomes that name, unless another
/// cell is exactly it.
fn names(line: &[u8], delimiter: u8, known: &[String]) -> Vec<String> {
    let (mut cells, mut unescaped) = (Vec::new(), Vec::new());
    if syntax::split(line, delimiter, &mut cells).is_err() {
        return Vec::new();
    }
    let mut name = |cell: &syntax::Cell| {
        String::from_utf8_lossy(cell.text(line, &mut unescaped).unwrap_or_default()).trim().to_owned()
    };
    let written: Vec<_> = cells.iter().map(&mut name).collect();
    let unmatched = known.iter().filter(|name| !written.contains(name));
    let unmatched: Vec<_> = unmatched.map(|name| (name.to_lowercase(), name)).collect();
    let respell = |name: &String| {
        let lower = name.to_lowercase();
        let meant = unmatched.iter().find(|(other, _)| *other == lower && !known.contains(name));
        meant.map_or(name, |(_, meant)| meant).clone()
    };
    written.iter().map(respell).collect()
}

/// Each file of a folder is checked, or one with other names would give nulls unseen.
fn check(header: &FirstLine, spec: &Spec) -> Result<()> {
    let names = &header.columns.names;
    let found = || list(names.iter().take(30).map(|name| excerpt(name.as_bytes())));
    for (field, name) in spec.fields.iter().filter_map(|field| Some((field, field.flat_name()?))) {
        let times = names.iter().filter(|own| **own == name).count();
        if times > 1 {
            bail!("the header has the column `{name}` more than once; rename all but the one that is meant");
        }
        if times == 1 || (field.optional && header.known > 0) {
            continue;
        }
        let help = match nearest(&name, names.iter().map(String::as_str)) {
            Some(near) => format!("did you mean `{}`?", excerpt(near.as_bytes())),
            None => format!("it has {}.", found()),
        };
        let otherwise = match header.known {
            0 => "CSV with no header needs a source with `format: csv` and `columns`",
            _ => "If some files lack the field, give it `optional: true`",
        };
        bail!("the first line, read as a header of CSV, has no column `{name}`; {help} {otherwise}");
    }
    Ok(())
}

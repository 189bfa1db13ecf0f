//! A rule that counts each key's rows, then spoils its result as a row's `act` says.

use streamhost_sdk::raw::{
    self, Batch, Builder, Column, ColumnType, Field, Identity, Kind, Output, Packed, Plugin, Rejection, Shape, Value,
    Values, Verdicts,
};
use streamhost_sdk::{Result, Time};

struct Counter(Shape);

impl Plugin for Counter {
    fn describe() -> Identity {
        Identity { kind: Kind::Rule, name: "test-malformed".into(), version: "0.1.0".into(), settings: vec![] }
    }

    fn configure(_: &str, _: &[Field]) -> Result<(Self, Shape)> {
        let writes = [("seen", ColumnType::Integer), ("word", ColumnType::Text), ("when", ColumnType::Time)];
        let shape = Shape {
            reads: vec![Field::new("act", ColumnType::Text)],
            writes: writes.map(|(name, column_type)| Field::new(name, column_type)).into(),
            state_version: 1,
            state_layout: "a byte for each row seen".into(),
        };
        Ok((Self(shape.clone()), shape))
    }

    fn judge(&self, rows: &Batch, groups: &[u32], states: &Packed) -> Result<Verdicts> {
        let mut counts: Vec<_> = states.iter().map(<[u8]>::len).collect();
        let mut out = Builder::new(&self.0.writes, groups.len());
        for group in groups {
            let count = &mut counts[*group as usize];
            *count += 1;
            out.push([Value::Integer(*count as i64), Value::Text("é"), Value::Time(Time(0))]);
        }
        let output = Output { rows: out.finish(), parents: (0..rows.rows).collect(), rejections: vec![] };
        let mut verdicts = Verdicts { output, states: Packed::default() };
        counts.into_iter().for_each(|count| verdicts.states.push(&vec![0; count]));
        let acts = &rows.readers(&self.0.reads)?[0];
        for row in 0..groups.len() {
            if let Value::Text(act) = acts.get(row) {
                spoil(&mut verdicts, act, row)?;
            }
        }
        Ok(verdicts)
    }
}

raw::export!(Counter);

fn spoil(Verdicts { output, states }: &mut Verdicts, act: &str, row: usize) -> Result<()> {
    let Output { rows: Batch { rows, columns }, parents, rejections } = output;
    let rejection = |row: usize| Rejection { row: row as u32, reason: "no".into() };
    let [seen, word, when] = columns.as_mut_slice() else { return Ok(()) };
    let (Values::Blobs(words), Values::Integers(times)) = (&mut word.values, &mut when.values) else { return Ok(()) };
    match act {
        "error" => return Err("told to fail".into()),
        "row count" => *rows = u32::MAX,
        "missing column" => columns.truncate(2),
        "extra column" => columns.push(Column { nulls: vec![], values: Values::Integers(vec![0; *rows as usize]) }),
        "short column" => times.clear(),
        "long column" => times.push(0),
        "column type" => seen.values = Values::Floats(vec![0.0; *rows as usize]),
        "far time" => times[row] = i64::MAX,
        "far offset" => words.ends[row] = u32::MAX,
        "spare bytes" => words.data.push(b'x'),
        "bad text" => words.data[2 * row] = 0xff,
        "spare nulls" => {
            seen.nulls = (0..64).map(|byte| 0xff_u8.unbounded_shl(rows.saturating_sub(8 * byte))).collect()
        }
        "far parent" => parents[row] = *rows,
        "falling parents" => parents.extend([1, 0]),
        "missing parent" => parents.clear(),
        "far rejection" => rejections.push(rejection(usize::MAX)),
        "repeated rejection" => rejections.extend([rejection(row), rejection(row)]),
        "rejected with output" => rejections.push(rejection(row)),
        "missing state" => *states = Packed::default(),
        "extra state" => states.push(b"x"),
        "far state offset" => states.ends[0] = u32::MAX,
        // SAFETY: none of these three is sound, which is their purpose. The host throws the instance away
        // before it can use or free them.
        "bad string" => {
            rejections.push(Rejection { row: 0, reason: unsafe { String::from_utf8_unchecked(vec![0xff]) } })
        }
        "outside memory" => states.data = unsafe { Vec::from_raw_parts(vec![0].leak().as_mut_ptr(), 1 << 30, 1 << 30) },
        "same bytes many times" => {
            let bytes = vec![b'x'; 1 << 20].leak();
            let reason = || unsafe { String::from_raw_parts(bytes.as_ptr().cast_mut(), bytes.len(), bytes.len()) };
            rejections.extend((0..100_000).map(|row| Rejection { row, reason: reason() }));
        }
        _ => {}
    }
    Ok(())
}

//! Encodes the head, the file that holds all of a checkpoint except the state.
//!
//! In order, it has a magic string, the format number, the metadata as JSON, the outbox in postcard, and a checksum.

use std::io;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use streamhost_data::row::{read_blob, take, write_blob};
use streamhost_data::{Batch, SinkShape, append_postcard};
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::stored_batch::StoredBatch;
use super::{CommittedChangelog, Metadata, format_1};

const MAGIC: [u8; 10] = *b"streamhost";
/// The format number, which covers the head, the changelog, and the layout of each step's state.
const FORMAT: u32 = 2;
/// A head is written in parts of about this size.
const PART_BYTES: usize = 256 << 10;

/// One sink's rows of one epoch. They are stored in postcard, which has no field names, so changing any type in here
/// changes the checkpoint format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UnsentRows<Rows = Batch> {
    pub sink: String,
    pub shape: SinkShape,
    pub batches: Vec<Rows>,
}

impl UnsentRows {
    fn load(UnsentRows { sink, shape, batches }: UnsentRows<StoredBatch>) -> Self {
        Self { sink, shape, batches: batches.into_iter().map(Batch::from).collect() }
    }

    /// Whether the key and every batch fit the schema.
    fn is_valid(&self) -> bool {
        let fields = &self.shape.schema.0;
        let fits_schema = |batch: &Batch| {
            batch.columns.len() == fields.len()
                && batch.columns.iter().zip(fields).all(|(column, field)| column.check(field.ty, batch.len()).is_ok())
        };
        self.shape.key.iter().all(|column| *column < fields.len()) && self.batches.iter().all(fits_schema)
    }
}

/// A decoded head.
pub struct Head {
    pub meta: Metadata,
    pub changelog: Option<CommittedChangelog>,
    pub outbox: Vec<UnsentRows>,
}

#[derive(Serialize, Deserialize)]
struct HeadJson {
    meta: Metadata,
    log: Option<CommittedChangelog>,
}

pub enum DecodeError {
    NewerFormat(u32),
    /// Says what is wrong, as the rest of a sentence about the file.
    Damaged(String),
}

/// Encodes a head, and gives `write` its bytes a part at a time, so that a large outbox is not in memory twice.
pub fn encode(
    meta: &Metadata,
    log: Option<&CommittedChangelog>,
    outbox: &[UnsentRows],
    mut write: impl FnMut(&[u8]) -> io::Result<()>,
) -> Result<()> {
    let mut part = [&MAGIC[..], &FORMAT.to_le_bytes()].concat();
    let json = serde_json::to_vec(&HeadJson { meta: meta.clone(), log: log.cloned() })?;
    write_blob(&json, &mut part);
    let mut digest = Xxh3::new();
    // In postcard, a list is its length followed by its items, and a struct is its fields in order.
    append_postcard(&outbox.len(), &mut part)?;
    for UnsentRows { sink, shape, batches } in outbox {
        append_postcard(&(sink, shape, batches.len()), &mut part)?;
        for batch in batches {
            append_postcard(&StoredBatch::from(batch), &mut part)?;
            if part.len() >= PART_BYTES {
                digest.update(&part);
                write(&part)?;
                part.clear();
            }
        }
    }
    digest.update(&part);
    part.extend(digest.digest().to_le_bytes());
    Ok(write(&part)?)
}

pub fn decode(bytes: &[u8]) -> Result<Head, DecodeError> {
    let damaged = |cause: &str| DecodeError::Damaged(cause.into());
    let (mut body, checksum) = bytes.split_last_chunk().ok_or_else(|| damaged("is cut short"))?;
    if xxh3_64(body).to_le_bytes() != *checksum {
        return Err(damaged("does not match its checksum"));
    }
    let magic = take(&mut body);
    let format = take(&mut body).map(u32::from_le_bytes);
    match (magic, format) {
        (Some(MAGIC), Some(1..=FORMAT)) => {}
        (Some(MAGIC), Some(format)) if format > FORMAT => return Err(DecodeError::NewerFormat(format)),
        _ => return Err(damaged("is not a checkpoint")),
    }
    let json = read_blob(&mut body).ok_or_else(|| damaged("is cut short"))?;
    let HeadJson { mut meta, log } =
        serde_json::from_slice(json).map_err(|error| damaged(&format!("cannot be understood: {error}")))?;
    let outbox = if format == Some(1) { format_1::import_outbox(body, &mut meta) } else { decode_outbox(body) };
    let outbox = outbox.map_err(|_| damaged("has an outbox that cannot be understood"))?;
    if !outbox.iter().all(UnsentRows::is_valid) {
        return Err(damaged("has rows that do not fit their columns"));
    }
    Ok(Head { meta, changelog: log, outbox })
}

fn decode_outbox(bytes: &[u8]) -> postcard::Result<Vec<UnsentRows>> {
    let stored: Vec<UnsentRows<StoredBatch>> = postcard::from_bytes(bytes)?;
    Ok(stored.into_iter().map(UnsentRows::load).collect())
}

#[test]
fn a_head_that_is_written_in_parts_has_its_whole_outbox() {
    use streamhost_data::time::Timestamp;
    use streamhost_data::{Field, Mode, RowKind, Schema, Stamp, Type, Values};

    let stamps = vec![Stamp::derived(Timestamp::EPOCH); 5000];
    let batch = Batch::new(vec![Values::Integers((0..5000).collect())], stamps, RowKind::Final);
    let shape = SinkShape { schema: Schema(vec![Field::new("n", Type::Integer)]), key: Vec::new(), mode: Mode::Append };
    let outbox = ["one", "other"].map(|sink| UnsentRows {
        sink: sink.into(),
        shape: shape.clone(),
        batches: vec![batch.clone(); 40],
    });
    let mut parts = Vec::new();
    let write = |part: &[u8]| {
        parts.push(part.to_vec());
        Ok(())
    };
    encode(&Metadata::default(), None, &outbox, write).unwrap();
    assert!(parts.len() > 2);
    let head = parts.concat();
    assert_eq!(decode(&head).ok().unwrap().outbox, outbox);
}

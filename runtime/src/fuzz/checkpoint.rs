//! The fuzz target for checkpoints.
//!
//! The input is the head file's JSON, the outbox and the changelog, with [`SEPARATOR`] between them. The target adds
//! the checksums itself, because no fuzzer would get them right.

use std::io;

use streamhost_data::row::{self, write_blob};
use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, Field, Mode, RowKind, Schema, SinkShape, Stamp};
use streamhost_state::checkpoint::{
    CheckpointStore, Disk, Metadata, SourceSnapshot, StepSnapshot, StoredBatch, UnsentRows,
};
use streamhost_state::{KeyHash, Slot, Store, replay};
use xxhash_rust::xxh3::xxh3_64;

use super::{check_column, plugin};

const SEPARATOR: &[u8] = b"~~~~";
/// A placeholder in the JSON for the changelog's checksum.
const CHECKSUM: &str = "CHECKSUM";
/// Each input is read as a checkpoint of each of these formats.
const FORMATS: [u32; 2] = [1, 2];
const STEP: &str = "step";

/// A read-only state folder, in which every file except the head reads as the changelog.
struct ReadOnlyDisk {
    head: Vec<u8>,
    changelog: Vec<u8>,
}

impl Disk for ReadOnlyDisk {
    fn place(&self) -> String {
        "memory".into()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        let content = if name == "checkpoint" { &self.head } else { &self.changelog };
        Ok(Some(content.clone()))
    }

    fn write(&mut self, _: &str, _: &[&[u8]], _: bool) -> io::Result<()> {
        panic!("loading wrote a file")
    }

    fn sync(&mut self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn rename(&mut self, _: &str, _: &str) -> io::Result<()> {
        panic!("loading renamed a file")
    }

    fn remove(&mut self, _: &str) -> io::Result<()> {
        panic!("loading removed a file")
    }

    fn sync_folder(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Splits at the first separator. Without one, the second half is empty.
fn split_at_separator(bytes: &[u8]) -> (&[u8], &[u8]) {
    match memchr::memmem::find(bytes, SEPARATOR) {
        Some(at) => (&bytes[..at], &bytes[at + SEPARATOR.len()..]),
        None => (bytes, &[]),
    }
}

pub fn run(bytes: &[u8]) -> bool {
    FORMATS.map(|format| load(format, bytes)).contains(&true)
}

fn load(format: u32, bytes: &[u8]) -> bool {
    let (json, rest) = split_at_separator(bytes);
    let (outbox, changelog) = split_at_separator(rest);
    let json = String::from_utf8_lossy(json).replace(CHECKSUM, &format!("{:016x}", xxh3_64(changelog)));
    let mut head = [&b"streamhost"[..], &format.to_le_bytes()].concat();
    write_blob(json.as_bytes(), &mut head);
    head.extend(outbox);
    head.extend(xxh3_64(&head).to_le_bytes());

    let disk = ReadOnlyDisk { head, changelog: changelog.into() };
    let Ok(Some(checkpoint)) = CheckpointStore::new(Box::new(disk)).load() else { return false };
    for UnsentRows { shape, batches, .. } in &checkpoint.outbox {
        for batch in batches {
            for (column, field) in batch.columns.iter().zip(&shape.schema.0) {
                check_column(column, field.ty, batch.len());
            }
        }
    }
    let mut stores = vec![Store::default(); 3];
    let replayed = checkpoint.changes(STEP).all(|changes| replay(changes, &mut stores).is_some());
    for (_, table) in stores.iter().flat_map(Store::tables) {
        for entry in 0..table.len() {
            assert_eq!(table.find(table.hash(entry), table.key(entry)), Some(entry));
            let mut value = table.value(entry);
            while row::decode(&mut value).is_some() {}
        }
    }
    replayed && stores.iter().any(|store| store.entries() > 0)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut meta = Metadata::default();
    meta.sources.insert("source".into(), SourceSnapshot::default());
    meta.steps.insert(
        STEP.into(),
        StepSnapshot {
            watermark: Timestamp::from_micros(1),
            entries: 2,
            layout: streamhost_state::checkpoint::SavedLayout::Format1(Default::default()),
            format: None,
        },
    );
    let json =
        serde_json::json!({ "meta": meta, "log": { "file": "state-1", "length": 1 << 20, "checksum": CHECKSUM } });

    let (types, columns) = plugin::columns();
    let schema = Schema(types.into_iter().map(|ty| Field::new(ty.to_string(), ty)).collect());
    let batch = Batch::new(columns, vec![Stamp::derived(Timestamp::EPOCH); 2], RowKind::Final);
    let shape = SinkShape { schema, key: vec![0], mode: Mode::Append };
    let format_2 = UnsentRows { sink: "sink".into(), shape: shape.clone(), batches: vec![StoredBatch::from(&batch)] };
    let format_1 = UnsentRows { sink: "sink".into(), shape, batches: vec![batch] };
    let outboxes = [postcard::to_stdvec(&vec![format_1]), postcard::to_stdvec(&vec![format_2])];

    let mut store = Store::default();
    let mut changes = Vec::new();
    for (at, key) in [(0, b"a"), (0, b"b"), (1, b"c")] {
        store.table(Slot { space: 0, at }).put(KeyHash::of(key), key, &[5, 1, b'x', 2]);
    }
    store.save(true, 0, 1, &mut changes);
    store.table(Slot { space: 0, at: 0 }).delete(KeyHash::of(b"a"), b"a");
    store.take(Slot { space: 0, at: 1 });
    store.save(false, 0, 1, &mut changes);
    let mut changelog = Vec::new();
    write_blob(STEP.as_bytes(), &mut changelog);
    changelog.extend((changes.len() as u64).to_le_bytes());
    changelog.extend(changes);

    outboxes.map(|outbox| [json.to_string().into_bytes(), outbox.unwrap(), changelog.clone()].join(SEPARATOR)).into()
}

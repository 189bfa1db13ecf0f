//! Changes the files of a partition's log while its broker is stopped.

use std::fmt::Display;
use std::fs;
use std::path::PathBuf;

use super::Servers;

/// A record batch in a partition's log.
pub struct LogBatch {
    position: usize,
    pub first_offset: i64,
    pub is_marker: bool,
}

fn first_segment(servers: &Servers, topic: &impl Display) -> PathBuf {
    servers.path(&format!("kafka/data/{topic}-0/00000000000000000000.log"))
}

/// Cuts the first partition of a topic on a stopped broker, from the batch that `choose` picks to the end.
pub fn cut_log(servers: &Servers, topic: impl Display, choose: impl FnOnce(&[LogBatch]) -> &LogBatch) {
    const CONTROL_BATCH_FLAG: u8 = 0x20;

    let log = fs::read(first_segment(servers, &topic)).unwrap();
    let mut batches = Vec::new();
    let mut position = 0;
    while let Some(header) = log.get(position..position + 23) {
        let first_offset = i64::from_be_bytes(header[..8].try_into().unwrap());
        batches.push(LogBatch { position, first_offset, is_marker: header[22] & CONTROL_BATCH_FLAG != 0 });
        position += 12 + u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize;
    }
    replace_log(servers, topic, &log[..choose(&batches).position]);
}

/// Makes these bytes the whole log of a topic's first partition.
pub fn replace_log(servers: &Servers, topic: impl Display, log: &[u8]) {
    let segment = first_segment(servers, &topic);
    fs::write(&segment, log).unwrap();

    // Without these, the broker works out its indexes and its producers' state from the log, as after a crash.
    for path in fs::read_dir(segment.parent().unwrap()).unwrap().map(|entry| entry.unwrap().path()) {
        if path.extension().is_some_and(|kind| kind == "snapshot" || kind.to_string_lossy().ends_with("index")) {
            fs::remove_file(path).unwrap();
        }
    }
    for name in [".kafka_cleanshutdown", "recovery-point-offset-checkpoint"] {
        let _ = fs::remove_file(servers.path("kafka/data").join(name));
    }
}

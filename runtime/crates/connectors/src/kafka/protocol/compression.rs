//! Decompresses the records of a batch, up to a limit on their size.

use std::io::Read;

use anyhow::{Context, Result, ensure};

/// Java's producers wrap snappy blocks in the framing of xerial's library, which starts with these bytes.
const XERIAL_MAGIC: &[u8] = b"\x82SNAPPY\0";
/// The magic bytes and two version numbers.
const XERIAL_HEADER_BYTES: usize = 16;

#[derive(Clone, Copy, Debug)]
pub enum Codec {
    Gzip,
    Snappy,
    Lz4,
    Zstd,
}

impl Codec {
    pub fn from_id(id: u16) -> Option<Self> {
        match id {
            1 => Some(Self::Gzip),
            2 => Some(Self::Snappy),
            3 => Some(Self::Lz4),
            4 => Some(Self::Zstd),
            _ => None,
        }
    }

    /// Appends at most `max_bytes` to `out`, and fails if there are more. After a failure, `out` may have grown.
    pub fn decompress(self, compressed: &[u8], max_bytes: usize, out: &mut Vec<u8>) -> Result<()> {
        match self {
            Self::Gzip => read_bounded(flate2::bufread::MultiGzDecoder::new(compressed), max_bytes, out),
            Self::Snappy => snappy(compressed, max_bytes, out),
            Self::Lz4 => lz4(compressed, max_bytes, out),
            Self::Zstd => read_bounded(zstd::Decoder::with_buffer(compressed)?, max_bytes, out),
        }
    }
}

fn read_bounded(decoder: impl Read, max_bytes: usize, out: &mut Vec<u8>) -> Result<()> {
    let expanded_bytes = decoder.take(max_bytes as u64 + 1).read_to_end(out)?;
    ensure!(expanded_bytes <= max_bytes, "it expands past the limit");
    Ok(())
}

fn lz4(mut frames: &[u8], max_bytes: usize, out: &mut Vec<u8>) -> Result<()> {
    let limit = out.len() + max_bytes;
    // A decoder stops at the end of one frame.
    while !frames.is_empty() {
        read_bounded(lz4_flex::frame::FrameDecoder::new(&mut frames), limit - out.len(), out)?;
    }
    Ok(())
}

fn snappy(compressed: &[u8], max_bytes: usize, out: &mut Vec<u8>) -> Result<()> {
    let limit = out.len() + max_bytes;
    if !compressed.starts_with(XERIAL_MAGIC) {
        return snappy_block(compressed, limit, out);
    }
    let mut blocks = compressed.get(XERIAL_HEADER_BYTES..).context("its snappy header is cut off")?;
    while !blocks.is_empty() {
        let (length, rest) = blocks.split_first_chunk().context("a snappy block is cut off")?;
        let (block, rest) =
            rest.split_at_checked(u32::from_be_bytes(*length) as usize).context("a snappy block is cut off")?;
        snappy_block(block, limit, out)?;
        blocks = rest;
    }
    Ok(())
}

/// Appends one raw block, unless `out` would then have more than `limit` bytes.
fn snappy_block(block: &[u8], limit: usize, out: &mut Vec<u8>) -> Result<()> {
    let start = out.len();
    let expanded_bytes = snap::raw::decompress_len(block)?;
    ensure!(expanded_bytes <= limit - start, "it expands past the limit");
    out.resize(start + expanded_bytes, 0);
    snap::raw::Decoder::new().decompress(block, &mut out[start..])?;
    Ok(())
}

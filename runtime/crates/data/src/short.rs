//! Fast paths for copying, comparing and hashing short byte strings.
//!
//! They use fixed-size loads and stores. That avoids a call to `memcpy` or `memcmp`, and most branches on the length,
//! which the CPU cannot predict.

/// How many bytes a fast path handles at once. A buffer with this much to spare always takes it.
pub const BLOCK_BYTES: usize = 32;

/// Appends `bytes[..length]` to `out`. The fast path copies a whole block and truncates, so pass a slice that extends
/// past `length` where possible.
#[inline(always)]
pub fn append(out: &mut Vec<u8>, bytes: &[u8], length: usize) {
    match bytes.first_chunk::<BLOCK_BYTES>() {
        Some(block) if length <= BLOCK_BYTES => {
            let end = out.len() + length;
            out.extend_from_slice(block);
            out.truncate(end);
        }
        _ => out.extend_from_slice(&bytes[..length]),
    }
}

/// Equivalent to `out.copy_from_slice(bytes)`.
#[inline(always)]
pub fn copy(out: &mut [u8], bytes: &[u8]) {
    // Four overlapping pieces of `N` bytes cover any string of `N` to `4 * N` bytes.
    #[inline(always)]
    fn copy_pieces<const N: usize>(out: &mut [u8], bytes: &[u8]) {
        let last = bytes.len() - N;
        for at in [0, N.min(last), (2 * N).min(last), last] {
            out[at..][..N].copy_from_slice(&bytes[at..][..N]);
        }
    }
    assert_eq!(out.len(), bytes.len());
    match bytes.len() {
        8..=32 => copy_pieces::<8>(out, bytes),
        1 => out[0] = bytes[0],
        2..8 => copy_pieces::<2>(out, bytes),
        0 => {}
        _ => out.copy_from_slice(bytes),
    }
}

/// Equivalent to `out.extend_from_slice(bytes)`, for a slice that has no more bytes after it to offer to [`append`].
#[inline(always)]
pub fn extend(out: &mut Vec<u8>, bytes: &[u8]) {
    // A buffer must not grow only for the sake of a whole block.
    if bytes.len() > BLOCK_BYTES || out.capacity() - out.len() < BLOCK_BYTES {
        return out.extend_from_slice(bytes);
    }
    let start = out.len();
    out.extend_from_slice(&[0; BLOCK_BYTES]);
    out.truncate(start + bytes.len());
    copy(&mut out[start..], bytes);
}

/// Writes `bytes[..length]` at the start of `out`, and may overwrite up to a block. As with [`append`], pass slices that
/// extend past `length` where possible.
#[inline(always)]
pub(crate) fn overwrite(out: &mut [u8], bytes: &[u8], length: usize) {
    match (out.first_chunk_mut::<BLOCK_BYTES>(), bytes.first_chunk()) {
        (Some(out), Some(block)) if length <= BLOCK_BYTES => *out = *block,
        _ => out[..length].copy_from_slice(&bytes[..length]),
    }
}

/// Equivalent to `a[..length] == b[..length]`. If both slices extend far enough, no branch depends on a short length.
#[inline(always)]
pub(crate) fn starts_same(a: &[u8], b: &[u8], length: usize) -> bool {
    match (a.first_chunk::<BLOCK_BYTES>(), b.first_chunk::<BLOCK_BYTES>()) {
        (Some(a), Some(b)) if length <= BLOCK_BYTES => {
            let difference = |index| (word_at(a, index) ^ word_at(b, index)) & word_at(prefix_mask(length), index);
            (0..BLOCK_BYTES / 8).fold(0, |bits, index| bits | difference(index)) == 0
        }
        _ => a[..length] == b[..length],
    }
}

/// Equivalent to `bytes[..length].is_ascii()`. If `bytes` extends far enough, no branch depends on a short length.
#[inline(always)]
pub fn is_ascii(bytes: &[u8], length: usize) -> bool {
    const HIGH_BITS: u64 = u64::from_le_bytes([0x80; 8]);
    match bytes.first_chunk::<BLOCK_BYTES>() {
        Some(block) if length <= BLOCK_BYTES => {
            let word = |index| word_at(block, index) & word_at(prefix_mask(length), index);
            (0..BLOCK_BYTES / 8).fold(0, |bits, index| bits | word(index)) & HIGH_BITS == 0
        }
        _ => bytes[..length].is_ascii(),
    }
}

/// `bytes[..length]` and its length as one number, if it has at most 15 bytes and `bytes` has at least 16.
#[inline(always)]
pub fn as_word(bytes: &[u8], length: usize) -> Option<u128> {
    let word = u128::from_le_bytes(*bytes.first_chunk().filter(|_| length < 16)?);
    let mask = u128::from_le_bytes(*prefix_mask(length).first_chunk()?);
    Some(word & mask | (length as u128) << 120)
}

/// A block whose first `length` bytes have all bits set, and whose other bytes are zero.
#[inline(always)]
fn prefix_mask(length: usize) -> &'static [u8] {
    static MASKS: [[u8; BLOCK_BYTES]; 2] = [[0xff; BLOCK_BYTES], [0; BLOCK_BYTES]];
    &MASKS.as_flattened()[BLOCK_BYTES - length..][..BLOCK_BYTES]
}

/// A hash of `bytes[..length]` for a table that lives no longer than a batch. A short string takes no branch on its
/// length, if `bytes` extends far enough.
#[inline(always)]
pub(crate) fn quick_hash(bytes: &[u8], length: usize) -> u64 {
    let mut padded = [0; BLOCK_BYTES];
    let block = match bytes.first_chunk::<BLOCK_BYTES>() {
        _ if length > BLOCK_BYTES => return xxhash_rust::xxh3::xxh3_64(&bytes[..length]),
        Some(block) => block,
        None => {
            padded[..length].copy_from_slice(&bytes[..length]);
            &padded
        }
    };
    let word = |index: usize| word_at(block, index) & word_at(prefix_mask(length), index);
    hash_pair(word(0), word(1)) ^ hash_pair(word(2), word(3)).rotate_left(29)
}

/// Mixes two words with one wide multiplication.
#[inline(always)]
pub fn hash_pair(one: u64, other: u64) -> u64 {
    let product = u128::from(one ^ 0x243f_6a88_85a3_08d3) * u128::from(other ^ 0x9e37_79b9_7f4a_7c15);
    product as u64 ^ (product >> 64) as u64
}

#[inline(always)]
fn word_at(bytes: &[u8], index: usize) -> u64 {
    u64::from_le_bytes(bytes.as_chunks().0[index])
}

/// Equivalent to `a == b`.
#[inline(always)]
pub fn same(a: &[u8], b: &[u8]) -> bool {
    // The first and last `N` bytes together cover any string of `N` to `2 * N` bytes.
    fn same_ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        (a.first_chunk::<N>() == b.first_chunk()) & (a.last_chunk::<N>() == b.last_chunk())
    }
    a.len() == b.len()
        && match a.len() {
            4..8 => same_ends::<4>(a, b),
            8..16 => same_ends::<8>(a, b),
            16..=32 => same_ends::<16>(a, b),
            _ => a == b,
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_plain_slices() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5_000 {
            let bytes: Vec<u8> = (0..random.usize(1..80)).map(|_| random.u8(..)).collect();
            let length = random.usize(..=bytes.len());
            let mut out = vec![7];
            append(&mut out, &bytes, length);
            assert_eq!(out, [&[7], &bytes[..length]].concat());
            extend(&mut out, &bytes[..length]);
            assert_eq!(out, [&[7], &bytes[..length], &bytes[..length]].concat());
            let mut other = bytes.clone();
            other[random.usize(..bytes.len())] ^= random.u8(..2);
            assert_eq!(same(&bytes, &other), bytes == other);
            assert_eq!(starts_same(&bytes, &other, length), bytes[..length] == other[..length]);
            assert_eq!(quick_hash(&bytes, length), quick_hash(&bytes[..length], length));
            assert_eq!(same(&bytes, &out), bytes == out);
            let mut text: Vec<u8> = bytes.iter().map(|byte| byte & 0x7f).collect();
            text[random.usize(..bytes.len())] |= 0x80;
            assert_eq!(is_ascii(&text, length), text[..length].is_ascii());
        }
    }
}

//! Appends short byte strings without `memory.copy`, which is a call into the host and costs more than such a copy.

const BLOCK_BYTES: usize = 32;

/// Equivalent to `out.extend_from_slice(bytes)`.
#[inline(always)]
pub fn extend(out: &mut Vec<u8>, bytes: &[u8]) {
    // The first and last `N` bytes together cover any string of `N` to `2 * N` bytes.
    #[inline(always)]
    fn extend_by_ends<const N: usize>(out: &mut Vec<u8>, bytes: &[u8]) {
        let last = bytes.len() - N;
        let last_at = out.len() + last;
        out.extend_from_slice(&bytes[..N]);
        out.truncate(last_at);
        out.extend_from_slice(&bytes[last..][..N]);
    }
    match bytes.len() {
        0 => {}
        1 => out.push(bytes[0]),
        2..4 => extend_by_ends::<2>(out, bytes),
        4..8 => extend_by_ends::<4>(out, bytes),
        8..16 => extend_by_ends::<8>(out, bytes),
        16..=BLOCK_BYTES => extend_by_ends::<16>(out, bytes),
        _ => out.extend_from_slice(bytes),
    }
}

#[test]
fn agrees_with_a_plain_copy_at_every_length() {
    let bytes: Vec<u8> = (1..=40).collect();
    for length in 0..=bytes.len() {
        let mut out = vec![0];
        extend(&mut out, &bytes[..length]);
        assert_eq!(out[1..], bytes[..length]);
    }
}

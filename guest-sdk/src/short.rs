//! Appends short byte strings without `memory.copy`, which is a call into the host and costs more than such a copy.

use std::mem::MaybeUninit;

const BLOCK_BYTES: usize = 32;

/// Equivalent to `out.extend_from_slice(bytes)`.
#[inline(always)]
pub fn extend(out: &mut Vec<u8>, bytes: &[u8]) {
    // The first and last `N` bytes together cover any string of `N` to `2 * N` bytes.
    #[inline(always)]
    fn copy_ends<const N: usize>(room: &mut [MaybeUninit<u8>], bytes: &[u8]) {
        for at in [0, bytes.len() - N] {
            // SAFETY: the caller passes `N` bytes or more, and `room` is as long as `bytes`.
            unsafe { room.as_mut_ptr().add(at).copy_from_nonoverlapping(bytes.as_ptr().add(at).cast(), N) };
        }
    }
    let Some(room) = out.spare_capacity_mut().get_mut(..bytes.len()).filter(|_| bytes.len() <= BLOCK_BYTES) else {
        return extend_slowly(out, bytes);
    };
    match bytes.len() {
        8..=16 => copy_ends::<8>(room, bytes),
        17.. => copy_ends::<16>(room, bytes),
        4..8 => copy_ends::<4>(room, bytes),
        2..4 => copy_ends::<2>(room, bytes),
        1 => copy_ends::<1>(room, bytes),
        0 => {}
    }
    // SAFETY: that many bytes of the spare capacity have been written.
    unsafe { out.set_len(out.len() + bytes.len()) };
}

#[inline(never)]
fn extend_slowly(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend_from_slice(bytes);
}

#[test]
fn agrees_with_a_plain_copy_at_every_length() {
    let bytes: Vec<u8> = (1..=40).collect();
    for length in 0..=bytes.len() {
        for spare in [0, 7, 64] {
            let mut out = vec![0];
            out.reserve_exact(spare);
            extend(&mut out, &bytes[..length]);
            assert_eq!(out[1..], bytes[..length]);
        }
    }
}

//! Checks of whole buffers that are far faster in WebAssembly than the standard library's.
//!
//! The host looks at its deadline in every turn of a loop, so each turn here takes a whole block, with no branch inside.

/// Equivalent to `bytes.is_ascii()`.
pub fn is_ascii(bytes: &[u8]) -> bool {
    const HIGH_BITS: u64 = u64::from_le_bytes([0x80; 8]);

    let (blocks, rest) = bytes.as_chunks::<128>();
    let set_bits =
        |block: &[u8; 128]| block.as_chunks().0.iter().fold(0, |bits, word| bits | u64::from_le_bytes(*word));
    blocks.iter().all(|block| set_bits(block) & HIGH_BITS == 0) && rest.is_ascii()
}

/// Equivalent to `numbers.is_sorted()`.
pub fn is_sorted(mut numbers: &[u32]) -> bool {
    const PAIRS: usize = 16;

    while let Some(block) = numbers.first_chunk::<{ PAIRS + 1 }>() {
        if (0..PAIRS).fold(false, |falls, index| falls | (block[index] > block[index + 1])) {
            return false;
        }
        numbers = &numbers[PAIRS..];
    }
    numbers.is_sorted()
}

#[test]
fn a_flaw_is_found_at_any_place() {
    let rising = Vec::from_iter(1..300);
    assert!(is_sorted(&rising) && is_sorted(&[7; 40]) && is_ascii(&[0x7f; 300]));
    for place in 1..rising.len() {
        let mut numbers = rising.clone();
        numbers[place] = 0;
        assert!(!is_sorted(&numbers), "{place}");
        let mut bytes = [b'a'; 300];
        bytes[place - 1] = 0x80;
        assert!(!is_ascii(&bytes), "{place}");
    }
}

//! Hints that bring memory into the processor's cache before it is read.

pub const LINE_BYTES: usize = 64;

/// Asks for the cache line that holds `items[index]`, and does not wait for it. The index may be out of bounds.
#[inline(always)]
pub fn prefetch<T>(items: &[T], index: usize) {
    let _address = items.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has this instruction. It takes any address, and changes nothing that can be read.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(_address.cast());
    }
}

/// Like [`prefetch`], for all of these bytes.
#[inline]
pub fn prefetch_bytes(bytes: &[u8]) {
    for at in (0..bytes.len()).step_by(LINE_BYTES) {
        prefetch(bytes, at);
    }
}

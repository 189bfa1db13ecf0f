//! The memory allocator: mimalloc, except that on Linux each large block is a mapping of its own.
//!
//! mimalloc keeps free memory for a while, to reuse it. Large blocks, such as a state table that has been outgrown or a
//! checkpoint's copy of the state, are seldom reused in that time, and would add a third to a pipeline's peak memory. A
//! mapping goes back to the system at once, and grows without being copied.

#[cfg(not(target_os = "linux"))]
pub use mimalloc::MiMalloc as Allocator;

#[cfg(target_os = "linux")]
pub use self::linux::Allocator;

#[cfg(target_os = "linux")]
mod linux {
    use std::alloc::{GlobalAlloc, Layout};
    use std::ffi::c_void;
    use std::ptr;

    use mimalloc::MiMalloc;

    /// This is more than the buffers of a batch, which come and go too often to be mapped each time.
    const MIN_MAPPED_BYTES: usize = 8 << 20;
    /// A mapping is aligned to a page, and no page is smaller than this.
    const MAX_MAPPED_ALIGNMENT: usize = 4096;

    pub struct Allocator;

    #[inline(always)]
    fn is_mapped(layout: Layout) -> bool {
        layout.size() >= MIN_MAPPED_BYTES && layout.align() <= MAX_MAPPED_ALIGNMENT
    }

    fn null_on_failure(mapping: *mut c_void) -> *mut u8 {
        if mapping == libc::MAP_FAILED { ptr::null_mut() } else { mapping.cast() }
    }

    /// Maps this many zeroed bytes.
    #[cold]
    fn map(bytes: usize) -> *mut u8 {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new anonymous mapping, at an address that the system chooses, touches no memory that is in use.
        let mapping =
            unsafe { libc::mmap(ptr::null_mut(), bytes, access, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0) };
        if mapping != libc::MAP_FAILED {
            // SAFETY: this is only advice, which mimalloc also gives for its memory. It does nothing in a process that has
            // turned huge pages off.
            unsafe { libc::madvise(mapping, bytes, libc::MADV_HUGEPAGE) };
        }
        null_on_failure(mapping)
    }

    // SAFETY: a block's layout is the same in every call about it, so it is always given back to where it came from.
    // Each call passes on the guarantees that `GlobalAlloc` requires of its own caller.
    unsafe impl GlobalAlloc for Allocator {
        #[inline]
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            if is_mapped(layout) { map(layout.size()) } else { unsafe { MiMalloc.alloc(layout) } }
        }

        #[inline]
        unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
            if is_mapped(layout) { map(layout.size()) } else { unsafe { MiMalloc.alloc_zeroed(layout) } }
        }

        #[inline]
        unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
            if is_mapped(layout) {
                unsafe { libc::munmap(block.cast(), layout.size()) };
            } else {
                unsafe { MiMalloc.dealloc(block, layout) };
            }
        }

        #[inline]
        unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
            let new_layout = unsafe { Layout::from_size_align_unchecked(new_size, layout.align()) };
            match (is_mapped(layout), is_mapped(new_layout)) {
                (false, false) => unsafe { MiMalloc.realloc(block, layout, new_size) },
                (true, true) => null_on_failure(unsafe {
                    libc::mremap(block.cast(), layout.size(), new_size, libc::MREMAP_MAYMOVE)
                }),
                _ => {
                    let moved = unsafe { self.alloc(new_layout) };
                    if !moved.is_null() {
                        unsafe { moved.copy_from_nonoverlapping(block, layout.size().min(new_size)) };
                        unsafe { self.dealloc(block, layout) };
                    }
                    moved
                }
            }
        }
    }

    #[test]
    fn a_block_keeps_its_bytes_and_alignment_as_it_moves_between_the_heap_and_a_mapping() {
        const LARGE: usize = MIN_MAPPED_BYTES;
        for alignment in [1, MAX_MAPPED_ALIGNMENT, 4 * MAX_MAPPED_ALIGNMENT] {
            let mut layout = Layout::from_size_align(LARGE, alignment).unwrap();
            let mut block = unsafe { Allocator.alloc_zeroed(layout) };
            let mut filling = 0;
            for size in [3 * LARGE + 1, LARGE, LARGE - 1, 100, LARGE + 1] {
                let kept = size.min(layout.size());
                block = unsafe { Allocator.realloc(block, layout, size) };
                layout = Layout::from_size_align(size, alignment).unwrap();
                assert!(!block.is_null() && block.addr().is_multiple_of(alignment));
                assert!(unsafe { std::slice::from_raw_parts(block, kept) } == vec![filling; kept], "{size}");
                filling += 1;
                unsafe { block.write_bytes(filling, size) };
            }
            unsafe { Allocator.dealloc(block, layout) };
        }
    }
}

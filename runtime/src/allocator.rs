//! The memory allocator: mimalloc, except that on Linux each large block is a mapping of its own.
//!
//! mimalloc keeps free memory for a while, to reuse it. Large blocks, such as a state table that has been outgrown or a
//! checkpoint's copy of the state, are seldom reused in that time, and would add a third to a pipeline's peak memory. A
//! mapping goes back to the system at once, and grows without being copied.

#[cfg(not(target_os = "linux"))]
pub use mimalloc::MiMalloc as Allocator;

#[cfg(not(target_os = "linux"))]
pub fn defer_huge_pages() {}

#[cfg(target_os = "linux")]
pub use self::linux::{Allocator, defer_huge_pages};

#[cfg(target_os = "linux")]
mod linux {
    use std::alloc::{GlobalAlloc, Layout};
    use std::ffi::c_void;
    use std::ptr;
    use std::sync::atomic::{AtomicBool, Ordering};

    use mimalloc::MiMalloc;
    use rustix::thread::{disable_transparent_huge_pages, transparent_huge_pages_are_disabled};

    /// This is more than the buffers of a batch, which come and go too often to be mapped each time.
    const MIN_MAPPED_BYTES: usize = 8 << 20;
    /// A mapping is aligned to a page, and no page is smaller than this.
    const MAX_MAPPED_ALIGNMENT: usize = 4096;

    /// Only a large state needs a block of this size.
    const MIN_HUGE_PAGE_BLOCK_BYTES: usize = 128 << 20;

    static HUGE_PAGES_ARE_DEFERRED: AtomicBool = AtomicBool::new(false);

    pub struct Allocator;

    /// Turns transparent huge pages off until the process has a large state.
    ///
    /// With huge pages, each thread holds megabytes that it hardly uses, which is much of a small pipeline's memory.
    /// Without them, a large state spends a fifth of the CPU time on page faults and on translating addresses.
    pub fn defer_huge_pages() {
        // If whoever started the process has turned them off, they stay off.
        if transparent_huge_pages_are_disabled() == Ok(false) && disable_transparent_huge_pages(true).is_ok() {
            HUGE_PAGES_ARE_DEFERRED.store(true, Ordering::Relaxed);
        }
    }

    fn allow_huge_pages_for(block_bytes: usize) {
        if block_bytes >= MIN_HUGE_PAGE_BLOCK_BYTES && HUGE_PAGES_ARE_DEFERRED.swap(false, Ordering::Relaxed) {
            let _ = disable_transparent_huge_pages(false);
        }
    }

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
        allow_huge_pages_for(bytes);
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
                (true, true) => {
                    allow_huge_pages_for(new_size);
                    null_on_failure(unsafe {
                        libc::mremap(block.cast(), layout.size(), new_size, libc::MREMAP_MAYMOVE)
                    })
                }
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
    fn deferred_huge_pages_come_back_with_a_very_large_block() {
        let were_disabled = transparent_huge_pages_are_disabled();
        defer_huge_pages();
        let layout = Layout::from_size_align(MIN_MAPPED_BYTES, 1).unwrap();
        let block = unsafe { Allocator.alloc(layout) };
        assert_eq!(transparent_huge_pages_are_disabled(), Ok(true));

        let block = unsafe { Allocator.realloc(block, layout, MIN_HUGE_PAGE_BLOCK_BYTES) };
        assert_eq!(transparent_huge_pages_are_disabled(), were_disabled);
        unsafe { Allocator.dealloc(block, Layout::from_size_align(MIN_HUGE_PAGE_BLOCK_BYTES, 1).unwrap()) };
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

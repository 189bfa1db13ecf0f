//! Reuses the large buffers that records are fetched into.
//!
//! The allocator returns free memory to the system, and each page of a new buffer then costs a page fault.

use std::collections::VecDeque;
use std::sync::Mutex;

use bytes::Bytes;
use streamhost_common::sync::lock;

/// The allocator reuses smaller buffers well enough.
const MIN_POOLED_BYTES: usize = 256 << 10;
/// A pooled buffer's size is a multiple of this.
const SIZE_STEP_BYTES: usize = 64 << 10;
const MAX_FREE_BYTES: usize = 8 << 20;

/// The free buffers of the whole process, oldest first.
static FREE: Mutex<VecDeque<Vec<u8>>> = Mutex::new(VecDeque::new());

/// Frees the buffers that are not in use. Call it when there is no backlog to fetch.
pub fn release_free_buffers() {
    lock(&FREE).clear();
}

/// A buffer that goes back to the pool when it is dropped. It starts with the bytes of an earlier use.
pub struct PooledBuffer {
    bytes: Vec<u8>,
    length: usize,
}

impl PooledBuffer {
    pub fn new(length: usize) -> Self {
        if length < MIN_POOLED_BYTES {
            return Self { bytes: vec![0; length], length };
        }
        let size = length.next_multiple_of(SIZE_STEP_BYTES);
        let fits = |buffer: &Vec<u8>| (size..=size + size / 4).contains(&buffer.len());
        let mut free = lock(&FREE);
        let reused = free.iter().rposition(fits).and_then(|newest| free.remove(newest));
        drop(free);
        Self { bytes: reused.unwrap_or_else(|| vec![0; size]), length }
    }

    pub fn as_mut_slice(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.length]
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for PooledBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl Drop for PooledBuffer {
    fn drop(&mut self) {
        if !(MIN_POOLED_BYTES..=MAX_FREE_BYTES).contains(&self.length) {
            return;
        }
        let mut free = lock(&FREE);
        free.push_back(std::mem::take(&mut self.bytes));
        while free.iter().map(Vec::len).sum::<usize>() > MAX_FREE_BYTES {
            free.pop_front();
        }
    }
}

#[test]
fn a_buffer_in_use_is_never_given_out_and_the_free_ones_are_bounded() {
    let filled = |byte: u8| {
        let mut buffer = PooledBuffer::new(MIN_POOLED_BYTES + usize::from(byte));
        buffer.as_mut_slice().fill(byte);
        buffer.freeze()
    };
    let kept = filled(1).slice(10..20);
    let others: Vec<_> = (2..50).map(filled).collect();
    assert_eq!(others[0], vec![2; MIN_POOLED_BYTES + 2]);
    drop(others);
    assert!(lock(&FREE).iter().map(Vec::len).sum::<usize>() <= MAX_FREE_BYTES);
    assert_eq!(filled(7), vec![7; MIN_POOLED_BYTES + 7]);
    assert_eq!(kept, vec![1; 10]);
}

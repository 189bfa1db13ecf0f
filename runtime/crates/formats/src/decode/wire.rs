//! The primitives that the binary encodings of Avro and Protobuf share: varints, zigzag integers and runs of bytes.

use anyhow::{Context, Result};
use streamhost_data::varint::unzigzag;

const ENDS_TOO_SOON: &str = "the value ends too soon";
const MAX_VARINT_BYTES: usize = 10;

/// A cursor over an encoded value. The methods that start with `try_` are for callers that need no reason for a failure.
#[derive(Clone, Copy)]
pub struct WireReader<'a> {
    remaining: &'a [u8],
}

impl<'a> WireReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { remaining: bytes }
    }

    pub fn remaining(&self) -> &'a [u8] {
        self.remaining
    }

    pub fn is_empty(&self) -> bool {
        self.remaining.is_empty()
    }

    #[inline(always)]
    pub fn try_take(&mut self, length: u64) -> Option<&'a [u8]> {
        self.remaining.split_off(..usize::try_from(length).ok()?)
    }

    #[inline(always)]
    pub fn try_array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.try_take(N as u64)?.try_into().ok()
    }

    /// Returns `None` if the number is cut off, or longer than 64 bits.
    #[inline(always)]
    pub fn try_varint(&mut self) -> Option<u64> {
        let first = *self.remaining.split_off_first()?;
        if first < 0x80 {
            return Some(first.into());
        }
        let mut number = u64::from(first & 0x7f);
        let mut shift = 7;
        while shift < u64::BITS {
            let byte = *self.remaining.split_off_first()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
            shift += 7;
        }
        None
    }

    /// Reads a signed integer, which is a varint in zigzag encoding.
    #[inline(always)]
    pub fn try_zigzag(&mut self) -> Option<i64> {
        self.try_varint().map(unzigzag)
    }

    pub fn take(&mut self, length: u64) -> Result<&'a [u8]> {
        self.try_take(length).context(ENDS_TOO_SOON)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.try_array().context(ENDS_TOO_SOON)
    }

    pub fn varint(&mut self) -> Result<u64> {
        let is_long_enough = self.remaining.len() >= MAX_VARINT_BYTES;
        self.try_varint().context(if is_long_enough { "a number is longer than 64 bits" } else { ENDS_TOO_SOON })
    }

    pub fn zigzag(&mut self) -> Result<i64> {
        self.varint().map(unzigzag)
    }
}

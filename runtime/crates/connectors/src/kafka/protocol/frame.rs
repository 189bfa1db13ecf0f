//! Lets the `kafka-protocol` crate decode a response straight from the socket.
//!
//! Each partition's records are then read into a buffer of their own. They are not copied again, and a partition that
//! is read slowly keeps no other partition's memory in use.

use std::io::{self, BufRead, Read};
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use bytes::{Buf, Bytes, TryGetError};
use kafka_protocol::messages::ResponseHeader;
use kafka_protocol::protocol::buf::{ByteBuf, NotEnoughBytesError};
use kafka_protocol::protocol::{Decodable, HeaderVersion};

use super::buffer_pool::PooledBuffer;

/// The crate allocates room for as many items as an array claims, if that many bytes remain. A frame therefore never
/// admits to more than this, which is far more than any response has topics, partitions or aborted transactions.
const MAX_ARRAY_ITEMS: usize = 1 << 18;

/// Reads one response of at most `max_bytes`, which must answer the request with this correlation id.
pub fn read_response<R: Decodable + HeaderVersion>(
    stream: &mut impl BufRead,
    version: i16,
    correlation_id: i32,
    max_bytes: usize,
) -> Result<R> {
    let mut size = [0; 4];
    stream.read_exact(&mut size).map_err(explain)?;
    let size = u32::from_be_bytes(size) as usize;
    ensure!(size <= max_bytes, "a response of {size} bytes is larger than `receive.message.max.bytes`");
    let mut frame = Frame { stream, unread_bytes: size, failure: None };
    let decoded = ResponseHeader::decode(&mut frame, R::header_version(version)).and_then(|header| {
        ensure!(header.correlation_id == correlation_id, "it answers another request");
        R::decode(&mut frame, version)
    });
    if decoded.is_ok() {
        frame.advance(frame.unread_bytes);
    }
    match frame.failure {
        Some(error) => Err(explain(error)),
        None => decoded.context("the broker's response is malformed"),
    }
}

fn explain(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => anyhow::anyhow!("the broker closed the connection"),
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => anyhow::anyhow!("the broker did not answer in time"),
        _ => error.into(),
    }
}

/// The unread part of one response. [`Buf`] cannot report an I/O error, so after one the frame acts as if it had ended.
struct Frame<'a, S> {
    stream: &'a mut S,
    unread_bytes: usize,
    failure: Option<io::Error>,
}

impl<S: BufRead> Frame<'_, S> {
    fn read_with(&mut self, length: usize, read: impl FnOnce(&mut S) -> io::Result<()>) {
        let outcome = match self.unread_bytes.checked_sub(length) {
            Some(rest) => {
                self.unread_bytes = rest;
                read(self.stream)
            }
            None => Err(io::Error::other("the broker's response is cut short")),
        };
        if let Err(error) = outcome {
            self.unread_bytes = 0;
            self.failure.get_or_insert(error);
        }
    }
}

fn expect_length(found: u64, expected: usize) -> io::Result<()> {
    if found == expected as u64 { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

impl<S: BufRead> Buf for Frame<'_, S> {
    fn remaining(&self) -> usize {
        self.unread_bytes.min(MAX_ARRAY_ITEMS)
    }

    /// Nothing can be read through a shared reference. With no chunk, every getter copies its bytes instead.
    fn chunk(&self) -> &[u8] {
        &[]
    }

    fn advance(&mut self, length: usize) {
        self.read_with(length, |stream| {
            expect_length(io::copy(&mut stream.take(length as u64), &mut io::sink())?, length)
        });
    }

    fn copy_to_slice(&mut self, out: &mut [u8]) {
        self.read_with(out.len(), |stream| stream.read_exact(out));
    }

    fn try_copy_to_slice(&mut self, out: &mut [u8]) -> Result<(), TryGetError> {
        self.copy_to_slice(out);
        if self.failure.is_some() { Err(TryGetError { requested: out.len(), available: 0 }) } else { Ok(()) }
    }

    fn try_get_u8(&mut self) -> Result<u8, TryGetError> {
        let mut byte = [0];
        self.try_copy_to_slice(&mut byte).map(|()| byte[0])
    }

    fn try_get_i8(&mut self) -> Result<i8, TryGetError> {
        self.try_get_u8().map(u8::cast_signed)
    }
}

impl<S: BufRead> ByteBuf for Frame<'_, S> {
    /// Only the decoders of requests and of record batches peek, and neither is given a frame.
    fn peek_bytes(&mut self, _: Range<usize>) -> Bytes {
        self.failure.get_or_insert(io::ErrorKind::Unsupported.into());
        Bytes::new()
    }

    fn get_bytes(&mut self, length: usize) -> Bytes {
        let mut bytes = Bytes::new();
        self.read_with(length, |stream| {
            let mut buffer = PooledBuffer::new(length);
            stream.read_exact(buffer.as_mut_slice())?;
            bytes = buffer.freeze();
            Ok(())
        });
        bytes
    }

    fn try_get_bytes(&mut self, length: usize) -> Result<Bytes, NotEnoughBytesError> {
        let bytes = self.get_bytes(length);
        if self.failure.is_some() { Err(NotEnoughBytesError) } else { Ok(bytes) }
    }
}

//! Serializes values onto the end of a buffer, which the caller reuses from one value to the next.

use serde::Serialize;

use crate::short;

/// Appends a value in postcard.
#[inline]
pub fn append_postcard(value: &impl Serialize, out: &mut Vec<u8>) -> postcard::Result<()> {
    postcard::serialize_with_flavor(value, Appender(out))
}

/// Lets postcard append to a buffer. Most of what it appends is the few bytes of a number.
struct Appender<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Appender<'_> {
    type Output = ();

    #[inline(always)]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        short::extend(self.0, bytes);
        Ok(())
    }

    #[inline(always)]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

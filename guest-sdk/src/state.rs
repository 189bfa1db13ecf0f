//! State as the host keeps it: postcard, and never empty, since empty means "no state".

use std::any::type_name;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;

/// Stands for a value that postcard writes as nothing, such as a struct with no fields.
const PADDING: u8 = 0;

/// Lets postcard append to a buffer.
struct Appender<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Appender<'_> {
    type Output = ();

    #[inline(always)]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        crate::short::extend(self.0, bytes);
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

/// Appends the encoding of a state, which is at least one byte, to `bytes`.
#[inline]
pub fn encode_state<S: Serialize>(state: &S, bytes: &mut Vec<u8>) -> Result<()> {
    let start = bytes.len();
    postcard::serialize_with_flavor(state, Appender(bytes))
        .map_err(|error| format!("cannot encode the state `{}`: {error}", type_name::<S>()))?;
    if bytes.len() == start {
        bytes.push(PADDING);
    }
    Ok(())
}

/// Reads what [`Packed::push_state`](crate::raw::Packed::push_state) wrote. Bytes left over are an error, as they mean that the type is another.
#[inline(always)]
pub fn decode_state<S: DeserializeOwned>(bytes: &[u8]) -> Result<S> {
    match postcard::take_from_bytes(bytes) {
        Ok((state, rest)) if rest.is_empty() || bytes == [PADDING] => Ok(state),
        outcome => Err(not_a_state(type_name::<S>(), bytes, outcome.map(|(_, rest)| rest)).into()),
    }
}

/// `outcome` is the bytes that were left over, or postcard's error.
#[cold]
fn not_a_state(type_name: &str, bytes: &[u8], outcome: postcard::Result<&[u8]>) -> String {
    let cause = match outcome {
        Ok(rest) => format!("{} left over", rest.len()),
        Err(error) => error.to_string().to_lowercase(),
    };
    format!("expected a state of type `{type_name}`, found {} bytes that are not one: {cause}", bytes.len())
}

/// A state that another version of the plugin stored. A `migrate` function is given one.
#[derive(Clone, Debug)]
pub struct OldState {
    version: u32,
    bytes: Vec<u8>,
}

impl OldState {
    /// Stores `state` as a plugin with that `state_version` would, to test a migration.
    pub fn new<S: Serialize>(version: u32, state: &S) -> Result<Self> {
        let mut bytes = Vec::new();
        encode_state(state, &mut bytes)?;
        Ok(Self { version, bytes })
    }

    pub(crate) fn stored(version: u32, bytes: &[u8]) -> Self {
        Self { version, bytes: bytes.to_vec() }
    }

    /// The `state_version` that stored it. After a rollback this is higher than the plugin's own.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// Reads it as `S`, which must have the old state's field types in the same order.
    pub fn decode<S: DeserializeOwned>(&self) -> Result<S> {
        decode_state(&self.bytes)
    }
}

//! The loops between a batch and an author's function for one row. They are generic so that the function inlines.

pub mod aggregate;
pub mod cell;
pub mod row;
pub mod rule;
pub mod timers;
pub mod transform;

use std::fmt::Display;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::raw::{DecimalColumns, Packed, Shape, decode_state, state_layout};
use crate::state::encode_state;
use crate::{Error, OldState, Result};
use row::{Row, fields};

pub fn shape<In: Row, Out: Row>() -> Shape {
    Shape::stateless(fields::<In>(), fields::<Out>())
}

pub fn decimal_columns<In: Row, Out: Row>() -> DecimalColumns {
    DecimalColumns { reads: In::SCALES.into(), writes: Out::SCALES.into() }
}

pub fn stateful_shape<In: Row, Out: Row, S>(state_version: u32) -> Result<Shape>
where
    S: Default + Serialize + DeserializeOwned,
{
    let state_layout = state_layout::<S>()?;
    // A state that cannot be read back should fail before the first record, not when its window closes.
    let mut bytes = Vec::new();
    encode_state(&S::default(), &mut bytes)?;
    decode_state::<S>(&bytes).map_err(|error| format!("the default state cannot be read back: {error}"))?;
    Ok(Shape { state_version, state_layout, ..shape::<In, Out>() })
}

pub fn migrate<S: Serialize, E: Display>(
    from_version: u32,
    states: &Packed,
    convert: impl Fn(OldState) -> Result<S, E>,
) -> Result<Packed> {
    let mut converted = Packed::default();
    for bytes in states.iter() {
        if bytes.is_empty() {
            converted.push(&[]);
            continue;
        }
        let state = convert(OldState::stored(from_version, bytes))
            .map_err(|error| format!("cannot migrate state of version {from_version}: {error:#}"))?;
        converted.push_state(&state)?;
    }
    Ok(converted)
}

pub fn no_migration(from_version: u32, state_version: u32) -> Error {
    format!(
        "expected state of version {state_version}, found version {from_version}, and the plugin cannot convert it; \
         name a function for that with `migrate = ...` in its attribute"
    )
    .into()
}

fn check_group_for_each_row(groups: &[u32], rows: u32) -> Result<()> {
    if groups.len() != rows as usize {
        return Err(format!("expected a group for each of {rows} rows, found {}", groups.len()).into());
    }
    Ok(())
}

#[cold]
fn no_such_group(group: u32, group_count: usize) -> Error {
    format!("expected a group below {group_count}, found {group}").into()
}

//! Imports checkpoints of format 1, which release 0.1.0 wrote.

use std::collections::BTreeMap;

use streamhost_data::SinkProgress;
use streamhost_data::time::Period;

use super::{Metadata, UnsentRows};
use crate::layout::{StateKind, StateLayout, Windows, describe_change};

/// A layout as format 1 stored it: English text for each aspect. That text cannot always be parsed, as when a time
/// field is named `arrival`. So the plan's layout is put into the same words, and the two texts are compared.
pub type LayoutText = BTreeMap<String, String>;

/// Reads an outbox of format 1. Its batches are stored as they are, and all belong to the checkpoint's own epoch.
pub(super) fn import_outbox(bytes: &[u8], meta: &mut Metadata) -> postcard::Result<Vec<UnsentRows>> {
    let outbox: Vec<UnsentRows> = postcard::from_bytes(bytes)?;
    for unsent in &outbox {
        if let Some(sink) = meta.sinks.get_mut(&unsent.sink) {
            sink.unsent_epochs.push(Some(SinkProgress { epoch: meta.epoch, run: meta.run.clone() }));
        }
    }
    Ok(outbox)
}

/// The text that release 0.1.0 stored for a layout. Its wording must never change.
pub fn layout_text(layout: &StateLayout) -> LayoutText {
    let time = ("time", layout.time_field.as_deref().unwrap_or("arrival").to_owned());
    let (kind, aspects) = match &layout.kind {
        StateKind::Dedupe => ("dedupe", vec![time]),
        StateKind::Window { windows } => ("window", vec![time, ("window", windows_text(windows))]),
        StateKind::Rule { input } => ("rule", vec![time, ("input", input.to_string())]),
        StateKind::SentUpdates { columns, target } => {
            ("changes", vec![("columns", columns.to_string()), ("target", target.clone())])
        }
        StateKind::Table { columns } => {
            ("changes", vec![("columns", columns.to_string()), ("mode", "complete".into())])
        }
        _ => ("a kind that release 0.1.0 lacked", Vec::new()),
    };
    let common = [("kind", kind.to_owned()), ("key", layout.key.to_string())];
    common.into_iter().chain(aspects).map(|(aspect, text)| (aspect.into(), text)).collect()
}

fn windows_text(windows: &Windows) -> String {
    match windows {
        Windows::Fixed { offset: Some(offset), .. } => format!("windows with an offset of {offset}"),
        Windows::Fixed { size, slide, zone, offset: None } => {
            let sliding = if slide == size { String::new() } else { format!(" every {slide}") };
            format!("windows of {size}{sliding} in {zone}")
        }
        Windows::Sessions { gap } => format!("sessions with a gap of {}", Period::Fixed(*gap)),
        Windows::All => "one window over all time".into(),
    }
}

/// Describes the first way in which `new` differs from a saved layout, if it does.
pub(super) fn layout_change(saved: &LayoutText, new: &StateLayout) -> Option<String> {
    let new = layout_text(new);
    let aspects = saved.keys().chain(new.keys()).map(String::as_str);
    let aspect = std::iter::once("kind").chain(aspects).find(|aspect| saved.get(*aspect) != new.get(*aspect))?;
    let then = saved.get(aspect).map_or("", String::as_str);
    let now = new.get(aspect).map_or("", String::as_str);
    Some(describe_change(aspect, then, now))
}

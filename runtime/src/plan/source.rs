//! Plans the source: where it reads, what it takes from a record, and how it tells the time.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use indexmap::IndexMap;
use jiff::tz::TimeZone;

use super::{check_name, check_properties, format, one_of};
use crate::data::{Field, Origin, Type};
use crate::decode::{self, FieldSpec, Place, Spec};
use crate::manifest::{self, Document, FieldOrType, FilePath, Invalid, Manifest, Part};
use crate::schema::Schemas;
use crate::source::{Start, Topic};
use crate::text::suggest;
use crate::time::{HOUR, Rules, SECOND};

/// Each has clients and threads of its own.
const MOST_TOPICS: usize = 32;

#[derive(Clone)]
pub struct SourcePlan {
    pub name: String,
    pub feed: Feed,
    pub sample: Option<PathBuf>,
    pub spec: Arc<Spec>,
    /// For a topic of Avro or Protobuf.
    pub schemas: Option<Schemas>,
    /// The column of event time. Without one, a record's time is when it is read.
    pub time: Option<usize>,
    pub rules: Rules,
    pub max_rejected: f64,
}

#[derive(Clone, PartialEq)]
pub enum Feed {
    Topic(Topic),
    File(PathBuf),
}

impl Feed {
    pub fn topic(&self) -> Option<&Topic> {
        if let Self::Topic(topic) = self { Some(topic) } else { None }
    }

    pub fn topic_of(&self, origin: Origin) -> Option<&str> {
        self.topic()?.names().nth(origin.topic)
    }
}

pub(super) fn plan(document: &Document, manifest: &Manifest, zone: &TimeZone) -> Result<SourcePlan, Invalid> {
    let (name, source) =
        manifest.sources.first().ok_or_else(|| document.error(&["sources"], "expected a source here"))?;
    if let Some((second, _)) = manifest.sources.get_index(1) {
        return Err(
            document.error(&["sources", second], "a pipeline has one source; run a second pipeline for this one")
        );
    }
    let error = |keys: &[&str], message: String| document.error(&[&["sources", name], keys].concat(), message);
    check_name(document, &["sources", name], name)?;
    one_of(document, &["sources", name], &[("kafka", source.kafka.is_some()), ("file", source.file.is_some())])?;
    let feed = match (&source.kafka, &source.file) {
        (Some(kafka), _) => {
            let topics = topic_names(&kafka.topic).map_err(|message| error(&["kafka", "topic"], message))?;
            check_properties(document, &["sources", name, "kafka", "properties"], &kafka.properties)?;
            let start = match kafka.start.as_deref() {
                None | Some("earliest") => Start::Earliest,
                Some("latest") => Start::Latest,
                Some(time) => Start::Time(decode::parse_time(time, zone).map_err(|_| {
                    error(&["kafka", "start"], format!("expected `earliest`, `latest` or a time, found `{time}`"))
                })?),
            };
            Feed::Topic(Topic { name: topics, start, properties: kafka.properties.clone() })
        }
        (None, file) => {
            Feed::File(existing(file.as_ref()).map_err(|message| error(&["file"], message))?.unwrap_or_default())
        }
    };
    let mut fields = fields(document, &["sources", name, "fields"], &source.fields)?;
    if fields.is_empty() {
        return Err(error(&["fields"], "expected at least one field here".into()));
    }
    for field in &mut fields {
        if let (Place::Topic(names), Feed::Topic(topic)) = (&mut field.place, &feed) {
            names.extend(topic.names().map(String::from));
        }
    }
    fields.iter_mut().for_each(|field| field.decimal_comma = source.decimal_comma);
    let mut rules = Rules { delay: 0, max_jump: HOUR, idle_after: 30 * SECOND, follow_clock: false };
    let mut time_column = None;
    if let Some(time) = &source.time {
        let wanted = &time.field;
        let column = source.fields.get_index_of(wanted).ok_or_else(|| {
            let help = suggest(wanted, source.fields.keys().map(String::as_str));
            error(&["time", "field"], format!("there is no field `{wanted}`; {help}"))
        })?;
        if fields[column].field.ty != Type::Time {
            return Err(error(&["fields", wanted], format!("`{wanted}` holds event time, so its type must be `time`")));
        }
        (fields[column].required, time_column) = (true, Some(column));
        rules = Rules {
            delay: time.delay.0,
            max_jump: time.max_jump.map_or(time.delay.0.max(rules.max_jump), |length| length.0),
            idle_after: time.idle_after.map_or(rules.idle_after, |length| length.0),
            follow_clock: time.follow_clock,
        };
    }
    let max_rejected = source.max_rejected.unwrap_or(0.5);
    if !(0.0..=1.0).contains(&max_rejected) {
        return Err(error(&["max_rejected"], format!("expected a share from 0 to 1, found {max_rejected}")));
    }
    let format = format::format(source, &fields).map_err(|(keys, message)| error(&keys, message))?;
    let encoding = source.encoding.as_deref().map(format::encoding).transpose();
    let encoding = encoding.map_err(|message| error(&["encoding"], message))?;
    Ok(SourcePlan {
        name: name.clone(),
        feed,
        sample: existing(source.sample.as_ref()).map_err(|message| error(&["sample"], message))?,
        spec: Arc::new(Spec { fields, format, encoding, zone: zone.clone() }),
        schemas: super::schemas::of_source(document, manifest, name, source)?,
        time: time_column,
        rules,
        max_rejected,
    })
}

/// In order, so that listing them in another changes nothing.
fn topic_names(text: &str) -> Result<String, String> {
    let names: std::collections::BTreeSet<_> = text.split(',').map(str::trim).collect();
    if names.len() > MOST_TOPICS {
        return Err(format!("there are more than the limit of {MOST_TOPICS} topics"));
    }
    names.iter().try_for_each(|name| super::sinks::check_topic(name))?;
    Ok(Vec::from_iter(names).join(","))
}

/// The path of a file that must be there.
pub(super) fn existing(file: Option<&FilePath>) -> Result<Option<PathBuf>, String> {
    let Some(FilePath { path, .. }) = file else { return Ok(None) };
    must_exist(path).map(|()| Some(path.clone()))
}

/// The error has the nearest name in the same folder.
pub fn must_exist(path: &Path) -> Result<(), String> {
    if path.exists() {
        return Ok(());
    }
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref());
    let beside = folder.read_dir().into_iter().flatten().flatten();
    let beside: Vec<_> = beside.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let near = crate::text::nearest(&name, beside.iter().map(String::as_str));
    let unbuilt = path.extension().filter(|ending| *ending == "wasm").map(|_| "; `streamhost build` makes it".into());
    let help = near.map(|near| format!("; did you mean `{near}`?")).or(unbuilt).unwrap_or_default();
    Err(format!("there is no file {}{help}", path.display()))
}

pub(super) fn fields(
    document: &Document,
    path: &[&str],
    fields: &IndexMap<String, FieldOrType>,
) -> Result<Vec<FieldSpec>, Invalid> {
    let planned = fields.iter().map(|(name, field)| match field {
        FieldOrType::Type(ty) => Ok(plain_field(name, *ty)),
        FieldOrType::Field(field) => detailed_field(document, &[path, &[name]].concat(), name, field),
    });
    let planned = planned.collect::<Result<Vec<_>, _>>()?;
    for (name, field) in fields.keys().zip(&planned) {
        let Place::Path(own) = &field.place else { continue };
        for alias in &field.aliases {
            let aliased = [&own[..own.len() - 1], std::slice::from_ref(alias)].concat();
            if let Some(other) = planned.iter().find(|other| other.place != field.place && other.is_along(&aliased)) {
                let message = format!("`{alias}` is also a name of the field `{}`", other.field.name);
                return Err(document.error(&[path, &[name, "aliases"]].concat(), message));
            }
        }
    }
    Ok(planned)
}

pub(super) fn plain_field(name: &str, ty: Type) -> FieldSpec {
    FieldSpec::new(Field::new(name, ty), Place::Path(vec![name.into()]))
}

fn detailed_field(
    document: &Document,
    path: &[&str],
    name: &str,
    field: &manifest::Field,
) -> Result<FieldSpec, Invalid> {
    let error = |key: &str, message: String| document.error(&[path, &[key]].concat(), message);
    let places = [
        ("name", field.name.is_some()),
        ("path", field.path.is_some()),
        ("from", field.from.is_some()),
        ("header", field.header.is_some()),
    ];
    if places.iter().any(|(_, given)| *given) {
        one_of(document, path, &places)?;
    }
    let (place, types): (_, &[Type]) = match (field.from, &field.header, &field.path) {
        (Some(Part::Value), ..) => (Place::Value, &[]),
        (Some(Part::Key), ..) => (Place::Key, &[]),
        (Some(Part::Headers), ..) => (Place::Headers, &[Type::Json, Type::Text]),
        (Some(Part::Topic), ..) => (Place::Topic(Vec::new()), &[Type::Text]),
        (Some(Part::Partition), ..) => (Place::Partition, &[Type::Integer]),
        (Some(Part::Offset), ..) => (Place::Offset, &[Type::Integer]),
        (Some(Part::Timestamp), ..) => (Place::Timestamp, &[Type::Time]),
        (None, Some(header), _) => (Place::Header(header.clone()), &[]),
        (None, None, Some(nested)) => (Place::Path(nested.split('.').map(String::from).collect()), &[]),
        (None, None, None) => (Place::Path(vec![field.name.as_deref().unwrap_or(name).into()]), &[]),
    };
    if let Some(expected) = types.first().filter(|_| !types.contains(&field.ty)) {
        return Err(error("type", format!("expected `{expected}` for this part of a record, found `{}`", field.ty)));
    }
    if field.pattern.is_some() && field.ty != Type::Time {
        return Err(error("pattern", "only a time has a pattern".into()));
    }
    if !field.aliases.is_empty() && !matches!(place, Place::Path(_)) {
        return Err(error("aliases", "only a field inside the value has aliases".into()));
    }
    let (required, optional, pattern) = (field.required, field.optional, field.pattern.clone());
    Ok(FieldSpec { place, aliases: field.aliases.clone(), required, optional, pattern, ..plain_field(name, field.ty) })
}

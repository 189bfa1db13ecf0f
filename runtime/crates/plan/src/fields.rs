//! Plans the fields of a source or a lookup table: the type of each field, and where in a record it is found.

use indexmap::IndexMap;
use streamhost_data::decimal::MAX_DIGITS;
use streamhost_data::{Field, Type};
use streamhost_formats::{FieldLocation, FieldSpec, Spelling, TimeUnit, parse_path};

use crate::checks::one_of;
use crate::manifest::{self, Document, FieldOrType, Part, Unit, UsageError};

/// Plans the fields that the manifest lists at `path`, keeping their order.
pub(super) fn plan_fields(
    document: &Document,
    path: &[&str],
    fields: &IndexMap<String, FieldOrType>,
    spelling: &Spelling,
) -> Result<Vec<FieldSpec>, UsageError> {
    let mut specs = Vec::new();
    for (name, field) in fields {
        let path = [path, &[name]].concat();
        let spec = match field {
            FieldOrType::Type(ty) => {
                plain_field(name, column_type(*ty, None).map_err(|message| document.error(&path, message))?)
            }
            FieldOrType::Field(field) => detailed_field(document, &path, name, field)?,
        };
        specs.push(FieldSpec { spelling: spelling.clone(), ..spec });
    }
    for (name, spec) in fields.keys().zip(&specs) {
        check_aliases(spec, &specs).map_err(|message| document.error(&[path, &[name, "aliases"]].concat(), message))?;
    }
    Ok(specs)
}

/// The keys of a source or a lookup that say how its values are written.
pub(super) struct SpellingKeys<'a> {
    pub decimal_comma: bool,
    pub thousands: Option<&'a str>,
    pub nulls: &'a [String],
    pub trim: Option<bool>,
}

impl SpellingKeys<'_> {
    /// An error is about the key `thousands`.
    pub fn plan(self) -> Result<Spelling, &'static str> {
        let thousands = match self.thousands.map(str::parse::<char>) {
            None => None,
            Some(Ok(',')) if self.decimal_comma => {
                return Err("with `decimal_comma`, a comma cannot be between thousands");
            }
            Some(Ok(mark)) if !mark.is_alphanumeric() && !['-', '+'].contains(&mark) => Some(mark),
            Some(_) => return Err(r#"expected one mark in quotes, such as ".", "," or " ""#),
        };
        let keeps_spaces = self.trim == Some(false);
        Ok(Spelling { decimal_comma: self.decimal_comma, thousands, nulls: self.nulls.into(), keeps_spaces })
    }
}

fn column_type(ty: manifest::Type, scale: Option<u32>) -> Result<Type, &'static str> {
    Ok(match (ty, scale) {
        (manifest::Type::Decimal, None) => return Err("a decimal needs a `scale`, as in `{type: decimal, scale: 2}`"),
        (manifest::Type::Decimal, Some(scale)) => {
            let scale = u8::try_from(scale).ok().filter(|scale| *scale <= MAX_DIGITS);
            Type::Decimal { scale: scale.ok_or("expected a scale from 0 to 38")? }
        }
        (_, Some(_)) => return Err("only a decimal has a scale"),
        (manifest::Type::Text, None) => Type::Text,
        (manifest::Type::Integer, None) => Type::Integer,
        (manifest::Type::Float, None) => Type::Float,
        (manifest::Type::Boolean, None) => Type::Boolean,
        (manifest::Type::Time, None) => Type::Time,
        (manifest::Type::Bytes, None) => Type::Bytes,
        (manifest::Type::Json, None) => Type::Json,
    })
}

fn time_unit(unit: Unit) -> TimeUnit {
    match unit {
        Unit::Days => TimeUnit::Days,
        Unit::Spreadsheet => TimeUnit::SpreadsheetDays,
        Unit::S => TimeUnit::Seconds,
        Unit::Ms => TimeUnit::Millis,
        Unit::Us => TimeUnit::Micros,
        Unit::Ns => TimeUnit::Nanos,
    }
}

/// Checks that none of a field's aliases collides with a name of another field.
fn check_aliases(spec: &FieldSpec, all: &[FieldSpec]) -> Result<(), String> {
    let FieldLocation::Path(segments) = &spec.location else { return Ok(()) };
    for alias in &spec.aliases {
        // An alias replaces only the last segment of a nested path.
        let mut aliased = segments[..segments.len() - 1].to_vec();
        aliased.push(alias.clone());
        if let Some(other) = all.iter().find(|other| other.location != spec.location && other.matches_path(&aliased)) {
            return Err(format!("`{alias}` is also a name of the field `{}`", other.field.name));
        }
    }
    Ok(())
}

/// A top-level field of the value that has the same name as its column.
pub(super) fn plain_field(name: &str, ty: Type) -> FieldSpec {
    FieldSpec::new(Field::new(name, ty), FieldLocation::Path(vec![name.into()]))
}

fn detailed_field(
    document: &Document,
    path: &[&str],
    name: &str,
    field: &manifest::Field,
) -> Result<FieldSpec, UsageError> {
    let error = |key: &str, message: String| document.error(&[path, &[key]].concat(), message);
    let location_keys = [
        ("name", field.name.is_some()),
        ("path", field.path.is_some()),
        ("from", field.from.is_some()),
        ("header", field.header.is_some()),
    ];
    if location_keys.iter().any(|(_, given)| *given) {
        one_of(document, path, &location_keys)?;
    }
    let ty = column_type(field.ty, field.scale).map_err(|message| error("scale", message.into()))?;
    if let Some(allowed) = field.from.and_then(allowed_types)
        && !allowed.contains(&ty)
    {
        let expected = allowed[0];
        return Err(error("type", format!("expected `{expected}` for this part of a record, found `{ty}`")));
    }
    let location = location_of(name, field);
    if let Some((key, message)) = misplaced_option(field, ty, &location) {
        return Err(error(key, message.into()));
    }
    Ok(FieldSpec {
        location,
        aliases: field.aliases.clone(),
        required: field.required,
        optional: field.optional,
        pattern: field.pattern.clone(),
        unit: field.unit.map(time_unit),
        lenient: field.lenient,
        binary: field.binary,
        ..plain_field(name, ty)
    })
}

/// The first of a field's keys that does not fit its other keys, and why.
fn misplaced_option(
    field: &manifest::Field,
    ty: Type,
    location: &FieldLocation,
) -> Option<(&'static str, &'static str)> {
    let has_pattern = field.pattern.is_some();
    let has_unit = field.unit.is_some();
    Some(match location {
        _ if has_pattern && ty != Type::Time => ("pattern", "only a time has a pattern"),
        _ if field.pattern.as_ref().is_some_and(|pattern| !pattern.contains('%')) => {
            ("pattern", "expected a `strftime` pattern: for dd/MM/yyyy HH:mm:ss, write \"%d/%m/%Y %H:%M:%S\"")
        }
        _ if has_unit && ty != Type::Time => ("unit", "only a time has a unit"),
        _ if has_unit && has_pattern => ("unit", "a time has either a `unit` or a `pattern`"),
        _ if field.lenient && field.required => ("lenient", "a required field cannot become null"),
        _ if field.binary && matches!(ty, Type::Bytes | Type::Json) => {
            ("binary", "a binary integer needs a type such as `integer`")
        }
        FieldLocation::Key | FieldLocation::Header(_) if field.aliases.is_empty() => return None,
        _ if field.binary => ("binary", "only a key or a header can be binary"),
        FieldLocation::Path(_) => return None,
        _ if !field.aliases.is_empty() => ("aliases", "only a field inside the value has aliases"),
        _ => return None,
    })
}

fn location_of(name: &str, field: &manifest::Field) -> FieldLocation {
    if let Some(part) = field.from {
        match part {
            Part::Value => FieldLocation::Value,
            Part::Key => FieldLocation::Key,
            Part::Headers => FieldLocation::Headers,
            // The topic names are filled in when the source is planned.
            Part::Topic => FieldLocation::Topic(Vec::new()),
            Part::Partition => FieldLocation::Partition,
            Part::Offset => FieldLocation::Offset,
            Part::Timestamp => FieldLocation::Timestamp,
        }
    } else if let Some(header) = &field.header {
        FieldLocation::Header(header.clone())
    } else if let Some(nested) = &field.path {
        FieldLocation::Path(parse_path(nested))
    } else {
        FieldLocation::Path(vec![field.name.as_deref().unwrap_or(name).into()])
    }
}

/// The types that a part of a Kafka record can be read as, with the usual one first. `None` allows every type.
fn allowed_types(part: Part) -> Option<&'static [Type]> {
    match part {
        Part::Value | Part::Key => None,
        Part::Headers => Some(&[Type::Json, Type::Text]),
        Part::Topic => Some(&[Type::Text]),
        Part::Partition | Part::Offset => Some(&[Type::Integer]),
        Part::Timestamp => Some(&[Type::Time]),
    }
}

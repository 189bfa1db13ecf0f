//! Describes how a type is encoded, by watching what its `Deserialize` asks for.
//!
//! One pass cannot see a whole type: it takes one variant of each enum, and ends early where the type recurs or
//! refuses a made-up value. So passes add to one tree, each steering round what is known, until one learns nothing.
//!
//! Hosts store the text beside the state. It must stay the same for the same type in every release of this crate.

use std::any::type_name;
use std::fmt;

use serde::de::value::{Error, U32Deserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, Error as _, Visitor};

/// Text that changes when the encoding of `S` does, such as `{count,last}(i64,option(str))`.
///
/// It holds the names of fields and variants, so that two fields of one type cannot trade places unseen, but no name
/// of a type. It is an error if `S` needs a self-describing format.
pub fn state_layout<S: DeserializeOwned>() -> crate::Result<String> {
    let (mut root, mut trace) = (Node::default(), Trace::default());
    while !root.explored {
        // The tree is the result; the value, or the failure to make one, is not.
        let _ = trace.visit(&mut root, |tracer| S::deserialize(tracer));
    }
    if trace.needs_self_description {
        let name = type_name::<S>();
        return Err(format!(
            "expected a state of fixed layout, found `{name}`, which holds an untagged or internally tagged enum, \
             a flattened field or a JSON value; use plain structs and enums"
        )
        .into());
    }
    Ok(root.to_string())
}

/// The label of a wrapper that adds nothing to the encoding.
const NEWTYPE: &str = "newtype";

#[derive(Default)]
struct Node {
    label: String,
    children: Vec<Node>,
    /// A visit has found nothing new here or below.
    explored: bool,
    /// The last visit made no value.
    failed: bool,
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.children[..] {
            [] => f.write_str(&self.label),
            [inner] if self.label == NEWTYPE => inner.fmt(f),
            children => {
                let children: Vec<_> = children.iter().map(Node::to_string).collect();
                write!(f, "{}({})", self.label, children.join(","))
            }
        }
    }
}

#[derive(Default)]
struct Trace {
    /// Rises whenever the tree changes.
    changes: usize,
    /// The label and Rust type of each enclosing value. Type names differ between compilers, so are only compared.
    ancestors: Vec<(String, &'static str)>,
    needs_self_description: bool,
}

impl Trace {
    fn visit<T>(&mut self, node: &mut Node, make: impl FnOnce(Tracer) -> Result<T, Error>) -> Result<T, Error> {
        let before = self.changes;
        let value = make(Tracer { node, trace: self });
        node.failed = value.is_err();
        if self.changes == before && !node.explored {
            node.explored = true;
            self.changes += 1;
        }
        value
    }
}

struct Tracer<'a> {
    node: &'a mut Node,
    trace: &'a mut Trace,
}

impl Tracer<'_> {
    fn child<T>(&mut self, index: usize, make: impl FnOnce(Tracer) -> Result<T, Error>) -> Result<T, Error> {
        if self.node.children.len() <= index {
            self.node.children.resize_with(index + 1, Node::default);
            self.trace.changes += 1;
        }
        self.trace.visit(&mut self.node.children[index], make)
    }

    /// Whether a container should hold an item this time. Once that is known, empty is the value least likely to fail.
    fn wants_item(&self) -> bool {
        self.node.children.is_empty() || self.node.children.iter().any(|child| !child.explored)
    }

    /// Enters a value that holds others, unless it is already inside one of its own type.
    fn nest<T>(self, label: &str, make: impl FnOnce(Tracer) -> Result<T, Error>) -> Result<T, Error> {
        let Self { node, trace } = self;
        let identity = (label.to_owned(), type_name::<T>());
        if let Some(at) = trace.ancestors.iter().position(|ancestor| *ancestor == identity) {
            node.label = format!("^{}", trace.ancestors.len() - at);
            return Err(Error::custom("the type recurs"));
        }
        node.label = label.to_owned();
        trace.ancestors.push(identity);
        let value = make(Tracer { node, trace });
        trace.ancestors.pop();
        value
    }

    fn product<'de, V: Visitor<'de>>(self, label: &str, len: usize, visitor: V) -> Result<V::Value, Error> {
        self.nest(label, |tracer| visitor.visit_seq(Items { tracer, next: 0, len }))
    }
}

macro_rules! leaves {
    ($($method:ident $label:literal $visit:ident($($sample:expr)?);)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.node.label = $label.to_owned();
            visitor.$visit($($sample)?)
        }
    )*};
}

impl<'de> Deserializer<'de> for Tracer<'_> {
    type Error = Error;

    // Numbers are 1 so that the `NonZero` types take them.
    leaves! {
        deserialize_bool "bool" visit_bool(false);
        deserialize_i8 "i8" visit_i8(1);
        deserialize_i16 "i16" visit_i16(1);
        deserialize_i32 "i32" visit_i32(1);
        deserialize_i64 "i64" visit_i64(1);
        deserialize_i128 "i128" visit_i128(1);
        deserialize_u8 "u8" visit_u8(1);
        deserialize_u16 "u16" visit_u16(1);
        deserialize_u32 "u32" visit_u32(1);
        deserialize_u64 "u64" visit_u64(1);
        deserialize_u128 "u128" visit_u128(1);
        deserialize_f32 "f32" visit_f32(1.0);
        deserialize_f64 "f64" visit_f64(1.0);
        deserialize_char "char" visit_char('1');
        deserialize_str "str" visit_borrowed_str("1");
        deserialize_string "str" visit_borrowed_str("1");
        deserialize_bytes "bytes" visit_borrowed_bytes(b"");
        deserialize_byte_buf "bytes" visit_borrowed_bytes(b"");
        deserialize_unit "unit" visit_unit();
    }

    serde::forward_to_deserialize_any!(identifier ignored_any);

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        self.trace.needs_self_description = true;
        Err(Error::custom("postcard does not describe itself"))
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        self.nest(NEWTYPE, |mut tracer| tracer.child(0, |inner| visitor.visit_newtype_struct(inner)))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.nest("option", |mut tracer| {
            if tracer.wants_item() { tracer.child(0, |inner| visitor.visit_some(inner)) } else { visitor.visit_none() }
        })
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let len = usize::from(self.wants_item());
        self.product("seq", len, visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let len = usize::from(self.wants_item());
        self.nest("map", |tracer| visitor.visit_map(Items { tracer, next: 0, len }))
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        self.product("tuple", len, visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(self, _: &str, len: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_tuple(len, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(self, _: &str, fields: &[&str], visitor: V) -> Result<V::Value, Error> {
        self.product(&format!("{{{}}}", fields.join(",")), fields.len(), visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, variants: &[&str], visitor: V) -> Result<V::Value, Error> {
        self.nest(&format!("<{}>", variants.join("|")), |mut tracer| {
            let seen = &tracer.node.children;
            let index = (0..variants.len())
                .find(|&index| seen.get(index).is_none_or(|variant| !variant.explored))
                .or_else(|| seen.iter().position(|variant| !variant.failed))
                .ok_or_else(|| Error::custom("no variant can be made"))?;
            tracer.child(index, |tracer| visitor.visit_enum(Variant { tracer, index: index as u32 }))
        })
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

struct Items<'a> {
    tracer: Tracer<'a>,
    next: usize,
    len: usize,
}

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, Error> {
        if self.next == self.len {
            return Ok(None);
        }
        self.next += 1;
        self.tracer.child(self.next - 1, |item| seed.deserialize(item)).map(Some)
    }
}

impl<'de> de::MapAccess<'de> for Items<'_> {
    type Error = Error;

    fn next_key_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, Error> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<T::Value, Error> {
        self.tracer.child(1, |value| seed.deserialize(value))
    }
}

struct Variant<'a> {
    tracer: Tracer<'a>,
    index: u32,
}

impl<'de> de::EnumAccess<'de> for Variant<'_> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<(T::Value, Self), Error> {
        Ok((seed.deserialize(U32Deserializer::new(self.index))?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        de::Deserialize::deserialize(self.tracer)
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value, Error> {
        seed.deserialize(self.tracer)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        self.tracer.deserialize_tuple(len, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: &'static [&'static str], visitor: V) -> Result<V::Value, Error> {
        self.tracer.deserialize_struct("", fields, visitor)
    }
}

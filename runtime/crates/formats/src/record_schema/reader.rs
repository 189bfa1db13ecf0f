//! Finds the cells of the declared fields in Avro and Protobuf values, without translating the values to JSON.
//!
//! A **projection** is a schema that has been compiled against the declared paths. It must give what the JSON would.
//! Where it cannot be sure of that, and for every value that is malformed, it gives up, and the JSON decides.

use std::ops::Range;
use std::sync::Arc;

use streamhost_data::{Type, short};

use super::{ChunkSchemas, RecordSchema, split_prefix};
use crate::avro::AvroProjection;
use crate::decode::cell::{Cell, Token, TokenKind};
use crate::decode::wire::WireReader;
use crate::decode::{Block, DecodeSpec, FieldLocation};
use crate::json::{self, JsonWriter, PathWalker};
use crate::protobuf::ProtobufProjection;

const MAX_CACHED_PROJECTIONS: usize = 64;
/// A schema that is recursive, or nested deeper or larger than this, is not projected.
const MAX_DEPTH: usize = 16;
const MAX_TYPES: usize = 10_000;

/// Reads values with the projections of their schemas.
pub struct SchemaReader {
    paths: DeclaredPaths,
    /// The most recently used comes first.
    projections: Vec<CachedProjection>,
    /// The fields that have the same path as an earlier one.
    repeats: Vec<RepeatedPath>,
}

struct RepeatedPath {
    column: usize,
    first_column: usize,
}

struct CachedProjection {
    /// What the values start with: a registry's prefix and Protobuf's message indexes, where they have those.
    prefix: Vec<u8>,
    /// The schema that the projection was compiled from. A decoder has one source, in which an id has one schema.
    schema: Arc<RecordSchema>,
    projection: Option<Projection>,
}

enum Projection {
    Avro(AvroProjection),
    Protobuf(ProtobufProjection),
}

/// The tree of the declared paths.
pub struct DeclaredPaths {
    tree: PathWalker,
    /// The node of each field that has a path.
    field_nodes: Vec<usize>,
    /// Whether a field has the type `json`, which takes a value's JSON text.
    wants_json: bool,
}

impl DeclaredPaths {
    /// The block's column for the first field whose path ends at this node.
    fn first_column_of(&self, node: usize) -> Option<usize> {
        self.field_nodes.iter().position(|field_node| *field_node == node)
    }
}

/// A place in the tree of declared paths, at which one type of a schema is compiled.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    paths: &'a DeclaredPaths,
    /// `None` inside a part of the value that no path leads into.
    node: Option<usize>,
    depth: usize,
    types_left: &'a std::cell::Cell<usize>,
}

impl<'a> Place<'a> {
    /// The column of the block that takes a scalar at this place, if a field ends here.
    pub fn column(self) -> Option<usize> {
        self.paths.first_column_of(self.node?)
    }

    /// Whether a path goes on below this place. A string here may hold JSON, which no projection reads.
    pub fn leads_further(self) -> bool {
        self.node.is_some_and(|node| !self.paths.tree.children(node).is_empty())
    }

    /// Counts one more type. Returns `None` if the schema is too large.
    pub fn visit(self) -> Option<()> {
        self.types_left.set(self.types_left.get().checked_sub(1)?);
        Some(())
    }

    /// The places of a record's members, in their order. Returns `None` if a field takes the record as a whole.
    pub fn members<'n>(self, names: impl Iterator<Item = &'n str>) -> Option<Vec<Self>> {
        if self.column().is_some() || self.depth == MAX_DEPTH {
            return None;
        }
        let nodes = match self.node {
            Some(parent) => self.paths.tree.nodes_of_members(parent, names),
            None => names.map(|_| None).collect(),
        };
        Some(nodes.into_iter().map(|node| Self { node, depth: self.depth + 1, ..self }).collect())
    }

    /// The place of the items of an array or a map. Returns `None` if a path leads to it.
    pub fn items(self) -> Option<Self> {
        (self.node.is_none() && self.depth < MAX_DEPTH).then_some(Self { depth: self.depth + 1, ..self })
    }
}

/// Where a projection puts what it finds in one value.
pub struct Findings<'a> {
    /// The chunk's data, of which the value is a part.
    data: &'a [u8],
    block: &'a mut Block,
    /// How many more items of arrays and maps may be read. A few bytes of Avro can describe a billion nulls.
    pub items_left: usize,
}

impl Findings<'_> {
    #[inline(always)]
    pub fn set(&mut self, column: Option<usize>, cell: Cell) {
        if let Some(column) = column {
            *self.block.cell(column) = cell;
        }
    }

    /// Takes a string, which must be a part of the value. Returns `None` if it is not UTF-8.
    #[inline(always)]
    pub fn set_string(&mut self, column: Option<usize>, text: &[u8]) -> Option<()> {
        let start = text.as_ptr().addr().wrapping_sub(self.data.as_ptr().addr());
        if !short::is_ascii(self.data.get(start..)?, text.len()) {
            simdutf8::basic::from_utf8(text).ok()?;
        }
        self.set(column, Cell::InPlace(Token::new(TokenKind::String, start..start + text.len())));
        Some(())
    }

    /// Takes a scalar of a rare type as the JSON that `write` gives for it.
    pub fn set_json(
        &mut self,
        column: Option<usize>,
        write: impl FnOnce(&mut JsonWriter<'_>) -> anyhow::Result<()>,
    ) -> Option<()> {
        let scratch = &mut self.block.scratch;
        let start = scratch.len();
        write(&mut JsonWriter::new(scratch, 0)).ok()?;
        match column {
            Some(column) => *self.block.cell(column) = json::cell_at(scratch, start)?.in_scratch(),
            None => scratch.truncate(start),
        }
        Some(())
    }
}

impl SchemaReader {
    pub fn new(spec: &DecodeSpec) -> Self {
        let (tree, field_nodes) = PathWalker::of_fields(spec);
        let has_path = |location: &FieldLocation| matches!(location, FieldLocation::Path(_));
        let wants_json = spec.fields.iter().any(|field| has_path(&field.location) && field.field.ty == Type::Json);
        let paths = DeclaredPaths { tree, field_nodes, wants_json };
        let repeats = paths.field_nodes.iter().enumerate().filter_map(|(column, node)| {
            let first_column = paths.first_column_of(*node).filter(|first| *first != column)?;
            Some(RepeatedPath { column, first_column })
        });
        Self { repeats: repeats.collect(), paths, projections: Vec::new() }
    }

    /// Finds the cells of the value at this range of `data`. Returns false if the value has to be translated to JSON.
    #[inline]
    pub fn read(&mut self, schemas: &ChunkSchemas, data: &[u8], value: Range<usize>, block: &mut Block) -> bool {
        let value = &data[value];
        let is_for_value = |cached: &CachedProjection| cached.prefix.iter().eq(value.iter().take(cached.prefix.len()));
        match self.projections.iter().position(is_for_value) {
            Some(0) => {}
            Some(index) => self.projections[..=index].rotate_right(1),
            None => {
                let Some(compiled) = self.compile(schemas, value) else { return false };
                self.projections.truncate(MAX_CACHED_PROJECTIONS - 1);
                self.projections.insert(0, compiled);
            }
        }
        let CachedProjection { prefix, schema, projection } = &self.projections[0];
        block.cells().for_each(|cell| *cell = Cell::Missing);
        let mut findings = Findings { data, block, items_left: value.len() };
        let body = &value[prefix.len()..];
        let outcome = match (projection, &**schema) {
            (Some(Projection::Avro(projection)), RecordSchema::Avro(schema)) => {
                projection.read(schema, body, &mut findings)
            }
            (Some(Projection::Protobuf(projection)), RecordSchema::Protobuf(schema, _)) => {
                projection.read(schema, body, &mut findings)
            }
            _ => None,
        };
        for repeat in &self.repeats {
            *block.cell(repeat.column) = *block.cell(repeat.first_column);
        }
        outcome.is_some()
    }

    /// Compiles the projection for values that start as this one does. Returns `None` if the value has no usable schema.
    #[cold]
    fn compile(&self, schemas: &ChunkSchemas, value: &[u8]) -> Option<CachedProjection> {
        let (schema, rest) = match schemas {
            ChunkSchemas::File(schema) => (schema, value),
            ChunkSchemas::Registry(by_id) => {
                let (id, rest) = split_prefix(value)?;
                (by_id.get(&id)?.as_ref().ok()?, rest)
            }
        };
        let mut wire = WireReader::new(rest);
        let types_left = MAX_TYPES.into();
        let root = Place { paths: &self.paths, node: Some(PathWalker::ROOT), depth: 0, types_left: &types_left };
        let projection = match &**schema {
            RecordSchema::Avro(avro) => AvroProjection::compile(avro, root).map(Projection::Avro),
            RecordSchema::Protobuf(protobuf, message) => {
                let message = message.clone().or_else(|| protobuf.read_message_indexes(&mut wire).ok())?;
                ProtobufProjection::compile(protobuf, &message, root).map(Projection::Protobuf)
            }
            RecordSchema::Json => None,
        };
        let prefix = value[..value.len() - wire.remaining().len()].to_vec();
        Some(CachedProjection {
            prefix,
            schema: schema.clone(),
            projection: projection.filter(|_| !self.paths.wants_json),
        })
    }
}

//! Walks a record along the tree of declared paths, and records where their values are.

use std::ops::Range;

use super::member_prefix::MemberPrefix;
use super::strings::unescape;
use super::syntax::{self, Expected, ObjectItem, SyntaxError, ValueKind};
use crate::decode::names::matches_name_or_alias;
use crate::decode::path::{index_in, parse_path};
use crate::decode::{DecodeSpec, FieldLocation};

/// The most members of one object whose prefixes are cached.
const MAX_CACHED_PREFIXES: usize = 1024;

/// Checks the syntax of a record and finds the values of the declared paths, in one pass.
pub struct PathWalker {
    /// The tree of declared paths. Nodes refer to each other by their index here.
    nodes: Vec<PathNode>,
    /// Whether a path has led into a string in the last record, which may hold JSON.
    pub has_met_string: bool,
    unescaped: Vec<u8>,
}

/// One segment of a declared path.
#[derive(Default)]
struct PathNode {
    name: String,
    /// The array index that the name stands for, if it is one.
    index: Option<usize>,
    aliases: Vec<String>,
    children: Vec<usize>,
    /// The prefix of each member of the last object seen at this node, in order. All but the first include a comma.
    prefixes: Vec<MemberPrefix>,
    /// The kind and byte range of this node's value in the current record.
    found: Option<(ValueKind, Range<usize>)>,
    /// Whether the value in `found` was under exactly this node's name. It has no meaning while `found` is `None`.
    is_exact: bool,
}

/// The node that a member's name matches. An exact match wins over an alias or a match in another letter case.
#[derive(Clone, Copy)]
pub struct NameMatch {
    node: usize,
    is_exact: bool,
}

impl PathWalker {
    pub const ROOT: usize = 0;

    /// A walker of the fields that have a path, and the node of each of those.
    pub fn of_fields(spec: &DecodeSpec) -> (Self, Vec<usize>) {
        let mut walker = Self { nodes: vec![PathNode::default()], has_met_string: false, unescaped: Vec::new() };
        let mut field_nodes = Vec::new();
        for field in &spec.fields {
            if let FieldLocation::Path(path) = &field.location {
                field_nodes.push(walker.declare(path, &field.aliases));
            }
        }
        (walker, field_nodes)
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    pub fn children(&self, node: usize) -> &[usize] {
        &self.nodes[node].children
    }

    /// Whether a declared path leads into the value that starts at this index of the record that was last walked.
    pub fn has_paths_into(&self, start: usize) -> bool {
        let mut parents = self.nodes.iter().filter(|node| !node.children.is_empty());
        parents.any(|node| node.found.as_ref().is_some_and(|(_, range)| range.start == start))
    }

    /// The node that a walk would give each member's value to, in an object at `parent` that has these members.
    pub fn nodes_of_members<'a>(&self, parent: usize, names: impl Iterator<Item = &'a str>) -> Vec<Option<usize>> {
        let matches: Vec<_> = names.map(|name| match_name(&self.nodes, parent, name.as_bytes())).collect();
        let mut nodes = vec![None; matches.len()];
        for &child in &self.nodes[parent].children {
            let candidates = matches.iter().enumerate().filter_map(|(member, matched)| Some((member, (*matched)?)));
            let last_best =
                candidates.filter(|(_, matched)| matched.node == child).max_by_key(|(_, matched)| matched.is_exact);
            if let Some((member, _)) = last_best {
                nodes[member] = Some(child);
            }
        }
        nodes
    }

    /// Adds a path to the tree, and returns its node.
    fn declare(&mut self, path: &[String], aliases: &[String]) -> usize {
        let mut last = Self::ROOT;
        for name in path {
            last = match child(&self.nodes, last, name.as_bytes()) {
                Some(node) => node,
                None => self.add_child(last, name),
            };
        }
        self.nodes[last].aliases.extend_from_slice(aliases);
        last
    }

    fn add_child(&mut self, parent: usize, name: &str) -> usize {
        let node = self.nodes.len();
        self.nodes.push(PathNode { name: name.into(), index: index_in(name), ..PathNode::default() });
        self.nodes[parent].children.push(node);
        node
    }

    /// Checks the object that the bytes start with, and returns the index after it.
    #[inline]
    pub fn walk(&mut self, bytes: &[u8]) -> Result<usize, SyntaxError> {
        for node in &mut self.nodes {
            node.found = None;
        }
        self.has_met_string = false;
        let at = syntax::skip_whitespace(bytes, 0);
        if bytes.get(at) != Some(&b'{') {
            return Err(SyntaxError { at, expected: Expected::Value });
        }
        self.object(bytes, at, 0, Self::ROOT)
    }

    /// Walks the JSON at `bytes[start..]`, which a node's string holds. If that is not JSON, the node's children have no
    /// values.
    pub fn walk_inside(&mut self, node: usize, bytes: &[u8], start: usize) {
        let string = self.nodes[node].found.clone();
        let start = syntax::skip_whitespace(bytes, start);
        let end = self.parent_value(bytes, start, 0, node).map(|(end, _)| syntax::skip_whitespace(bytes, end));
        if end.ok() != Some(bytes.len()) {
            self.clear_values(node);
        }
        self.nodes[node].found = string;
    }

    /// The kind and byte range of a node's value in the record that was last walked.
    #[inline]
    pub fn found(&self, node: usize) -> Option<(ValueKind, Range<usize>)> {
        self.nodes[node].found.clone()
    }

    fn object(&mut self, bytes: &[u8], open: usize, depth: usize, node: usize) -> Result<usize, SyntaxError> {
        // The prefixes are moved out of the node, so that the loop need not look them up again after it changes a node.
        let mut prefixes = std::mem::take(&mut self.nodes[node].prefixes);
        let end = self.members(bytes, open, depth, node, &mut prefixes);
        self.nodes[node].prefixes = prefixes;
        end
    }

    #[inline(always)]
    fn members(
        &mut self,
        bytes: &[u8],
        open: usize,
        depth: usize,
        parent: usize,
        prefixes: &mut Vec<MemberPrefix>,
    ) -> Result<usize, SyntaxError> {
        let depth = syntax::enter_container(open, depth)?;
        let mut at = open + 1;
        let mut index = 0;
        loop {
            let (start, node) = match prefixes.get(index) {
                Some(prefix) if prefix.matches_at(bytes, at) => (at + prefix.length, prefix.node),
                _ if bytes.get(at) == Some(&b'}') => return Ok(at + 1),
                _ => match syntax::next_member(bytes, at, index == 0)? {
                    ObjectItem::Closed { end } => return Ok(end),
                    ObjectItem::Member { name, name_kind, value_start } => {
                        let node = self.match_name(parent, &bytes[name], name_kind);
                        cache_prefix(prefixes, index, &bytes[at..value_start], node);
                        (value_start, node)
                    }
                },
            };
            index += 1;
            // There may be more whitespace before the value than the cached prefix had.
            let start = if bytes.get(start) == Some(&b'"') { start } else { syntax::skip_whitespace(bytes, start) };
            // Skip a member that is not declared, or that matches loosely where an exact match was already found.
            let has_exact_match = |node: &PathNode| node.found.is_some() && node.is_exact;
            let Some(NameMatch { node, is_exact }) =
                node.filter(|matched| matched.is_exact || !has_exact_match(&self.nodes[matched.node]))
            else {
                at = syntax::value(bytes, start, depth)?.0;
                continue;
            };
            at = self.node_value(bytes, start, depth, node)?;
            self.nodes[node].is_exact = is_exact;
        }
    }

    /// Checks a node's value and records where it is. Returns the index after it.
    #[inline(always)]
    fn node_value(&mut self, bytes: &[u8], start: usize, depth: usize, node: usize) -> Result<usize, SyntaxError> {
        let (end, kind) = if self.nodes[node].children.is_empty() {
            syntax::value(bytes, start, depth)?
        } else {
            self.parent_value(bytes, start, depth, node)?
        };
        self.nodes[node].found = Some((kind, start..end));
        Ok(end)
    }

    /// Reads the value of a node that has children.
    #[inline(never)]
    fn parent_value(
        &mut self,
        bytes: &[u8],
        at: usize,
        depth: usize,
        node: usize,
    ) -> Result<(usize, ValueKind), SyntaxError> {
        // If two members have the same name the last one wins, so the values found inside the first must be cleared.
        if self.nodes[node].found.is_some() {
            self.clear_values(node);
        }
        match bytes.get(at) {
            Some(b'{') => Ok((self.object(bytes, at, depth, node)?, ValueKind::Container)),
            Some(b'[') => Ok((self.array(bytes, at, depth, node)?, ValueKind::Container)),
            first => {
                self.has_met_string |= first == Some(&b'"');
                syntax::value(bytes, at, depth)
            }
        }
    }

    fn array(&mut self, bytes: &[u8], open: usize, depth: usize, parent: usize) -> Result<usize, SyntaxError> {
        let depth = syntax::enter_container(open, depth)?;
        let mut indexes = 0..;
        syntax::each_item(bytes, open, |start| {
            let index = indexes.next();
            match self.nodes[parent].children.iter().copied().find(|child| self.nodes[*child].index == index) {
                Some(node) => self.node_value(bytes, start, depth, node),
                None => Ok(syntax::value(bytes, start, depth)?.0),
            }
        })
    }

    fn clear_values(&mut self, node: usize) {
        self.nodes[node].found = None;
        for index in 0..self.nodes[node].children.len() {
            self.clear_values(self.nodes[node].children[index]);
        }
    }

    #[inline(never)]
    fn match_name(&mut self, parent: usize, quoted: &[u8], kind: ValueKind) -> Option<NameMatch> {
        let name = match kind {
            ValueKind::EscapedString => unescape(quoted, &mut self.unescaped),
            _ => &quoted[1..quoted.len() - 1],
        };
        match_name(&self.nodes, parent, name)
    }
}

/// A name such as `service.name` or `items[0]` also matches the node that it leads to as a path.
fn match_name(nodes: &[PathNode], parent: usize, name: &[u8]) -> Option<NameMatch> {
    if let Some(node) = child(nodes, parent, name) {
        return Some(NameMatch { node, is_exact: true });
    }
    let name = str::from_utf8(name).ok()?;
    let loose_child = |parent: usize, name: &str| {
        let matches = |child: &usize| matches_name_or_alias(name, &nodes[*child].name, &nodes[*child].aliases);
        nodes[parent].children.iter().copied().find(matches)
    };
    let descendant = || parse_path(name).iter().try_fold(parent, |node, segment| loose_child(node, segment));
    let node = loose_child(parent, name).or_else(|| name.contains(['.', '[']).then(descendant)?)?;
    Some(NameMatch { node, is_exact: false })
}

fn child(nodes: &[PathNode], parent: usize, name: &[u8]) -> Option<usize> {
    nodes[parent].children.iter().copied().find(|child| nodes[*child].name.as_bytes() == name)
}

#[inline(never)]
fn cache_prefix(prefixes: &mut Vec<MemberPrefix>, index: usize, bytes: &[u8], node: Option<NameMatch>) {
    if let Some(prefix) = prefixes.get_mut(index) {
        *prefix = MemberPrefix::new(bytes, node);
    } else if index < MAX_CACHED_PREFIXES {
        prefixes.push(MemberPrefix::new(bytes, node));
    }
}

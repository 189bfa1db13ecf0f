//! Follows paths into JSON that a record holds in a string, as Debezium's MongoDB connector writes `after`.

use super::reader::cell_of;
use super::strings::unescape;
use super::syntax::ValueKind;
use super::walk::PathWalker;
use crate::decode::Block;

/// Walks each string that a path leads into, and sets the cells of the fields that it has. `record` is what the walker
/// has just walked. The strings' contents go into the block's scratch buffer.
#[cold]
pub fn read_embedded(walker: &mut PathWalker, record: &[u8], field_nodes: &[usize], block: &mut Block) {
    // For each node, whether its value was found in the scratch buffer. A node's parent always comes before it.
    let mut is_in_scratch = vec![false; walker.node_count()];
    let mut contents = Vec::new();
    for node in 0..walker.node_count() {
        let mut children_are_in_scratch = is_in_scratch[node];
        if let Some((ValueKind::String | ValueKind::EscapedString, range)) = walker.found(node)
            && !walker.children(node).is_empty()
        {
            let quoted = if is_in_scratch[node] { &block.scratch[range] } else { &record[range] };
            unescape(quoted, &mut contents);
            let start = block.scratch.len();
            block.scratch.extend_from_slice(&contents);
            walker.walk_inside(node, &block.scratch, start);
            children_are_in_scratch = true;
        }
        for &child in walker.children(node) {
            is_in_scratch[child] = children_are_in_scratch;
        }
    }
    for (cell, &node) in block.cells().zip(field_nodes) {
        if let Some((kind, range)) = walker.found(node).filter(|_| is_in_scratch[node]) {
            *cell = cell_of(kind, range).in_scratch();
        }
    }
}

//! How far a document may grow in each dimension. `docs/security.md` states the same figures.
//!
//! The parser compares each attribute with those before it, and searches the declarations in scope
//! for each name. Canonicalisation repeats namespaces on each element, and walks the nodes beside the
//! root once for each of them. Within these limits all of that is linear.

/// The size of a document in each dimension, or the most that it may be.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Extent {
    pub bytes: usize,
    pub depth: usize,
    pub elements: usize,
    /// Elements, pieces of text, CDATA sections, comments and processing instructions.
    pub nodes: usize,
    pub nodes_outside_root: usize,
    /// Namespace declarations included.
    pub attributes: usize,
    /// Namespace declarations aside: they count as in scope.
    pub attributes_per_element: usize,
    /// Those that an inner one hides included.
    pub namespaces_in_scope: usize,
    pub name_length: usize,
    pub namespace_length: usize,
    pub value_length: usize,
    /// Every `&`.
    pub references: usize,
    /// Every carriage return and `]`. Each takes the parser off its fast path.
    pub returns_and_brackets: usize,
}

/// Room for a Response with thousands of values, each with its own declarations, and for a mebibyte
/// of base64 whose lines end in `&#13;`.
pub const MESSAGE: Extent = Extent {
    bytes: 1 << 20,
    depth: 100,
    elements: 10_000,
    nodes: 25_000,
    nodes_outside_root: 100,
    attributes: 20_000,
    attributes_per_element: 32,
    namespaces_in_scope: 32,
    name_length: 128,
    namespace_length: 256,
    value_length: 8 << 10,
    references: 20_000,
    returns_and_brackets: 50_000,
};

/// Wide, since one entity past a limit refuses its whole aggregate.
pub const METADATA: Extent = Extent {
    bytes: 512 << 20,
    depth: 100,
    elements: 5_000_000,
    nodes: 15_000_000,
    nodes_outside_root: 100,
    attributes: 10_000_000,
    attributes_per_element: 128,
    namespaces_in_scope: 256,
    name_length: 256,
    namespace_length: 512,
    value_length: 1 << 20,
    references: 10_000_000,
    returns_and_brackets: 20_000_000,
};

impl Extent {
    /// Names the first dimension that is past its limit.
    pub fn require_within(&self, limits: &Self) -> Result<(), String> {
        let check = |size: usize, limit: usize, what: &str| {
            if size > limit { Err(format!("more than {limit} {what}")) } else { Ok(()) }
        };
        check(self.bytes, limits.bytes, "bytes")?;
        check(self.depth, limits.depth, "levels of depth")?;
        check(self.elements, limits.elements, "elements")?;
        check(self.nodes, limits.nodes, "nodes")?;
        check(self.nodes_outside_root, limits.nodes_outside_root, "nodes outside the root element")?;
        check(self.attributes_per_element, limits.attributes_per_element, "attributes on one element")?;
        check(self.namespaces_in_scope, limits.namespaces_in_scope, "namespace declarations in scope")?;
        check(self.attributes, limits.attributes, "attributes and namespace declarations")?;
        check(self.name_length, limits.name_length, "bytes in a name")?;
        check(self.namespace_length, limits.namespace_length, "bytes in a namespace URI")?;
        check(self.value_length, limits.value_length, "bytes in an attribute value")?;
        check(self.references, limits.references, "character and entity references")?;
        check(self.returns_and_brackets, limits.returns_and_brackets, "carriage returns and `]`")
    }

    /// What these limits leave for a document that was encrypted inside `outer`.
    pub fn remaining_after(&self, outer: &Self) -> Self {
        Self {
            elements: self.elements.saturating_sub(outer.elements),
            nodes: self.nodes.saturating_sub(outer.nodes),
            attributes: self.attributes.saturating_sub(outer.attributes),
            ..*self
        }
    }
}

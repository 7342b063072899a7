//! Holds the scan and the limits against the tree that the parser really builds. Compiled only for the
//! tests and the `xml` fuzz target.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a panic is how a fault is reported")]

use uppsala::{NodeId, NodeKind};

use super::limits::{self, Extent};
use super::scan::{self, Fault};
use super::{Document, parser};

/// `unit` this many times, each with its number in place of `$`.
pub fn repeated(unit: &str, count: usize) -> String {
    (0..count).map(|number| unit.replace('$', &number.to_string())).collect()
}

/// Whether this is accepted as a message. Panics if its tree is then past a limit.
pub fn accepted_within_limits(text: &str) -> bool {
    let Ok(document) = Document::parse_message(text) else { return false };
    extent_of(&document.tree).require_within(&limits::MESSAGE).unwrap();
    true
}

/// Whether the parser takes this. Panics if the scan then refuses it or counts too little.
pub fn scanned_as_parsed(text: &str) -> bool {
    let scanned = match scan::measure(text, &limits::METADATA) {
        Err(Fault::Excess(_)) => return false,
        other => other,
    };
    let Ok(tree) = parser().parse(text) else { return false };
    let scanned = scanned.unwrap_or_else(|fault| panic!("{fault:?} in {text:?}"));
    let built = extent_of(&tree);
    assert_eq!(built.require_within(&scanned), Ok(()), "{text:?}");
    let exact = |extent: Extent| {
        [extent.depth, extent.elements, extent.attributes, extent.namespaces_in_scope, extent.name_length]
    };
    assert_eq!(exact(built), exact(scanned), "{text:?}");
    true
}

/// References and line ends leave no trace in a tree, so they count as none.
fn extent_of(tree: &uppsala::Document<'_>) -> Extent {
    let mut extent = Extent { bytes: tree.input_text().len(), ..Extent::default() };
    extent.nodes_outside_root = tree.children_iter(tree.root()).count() - 1;
    add_children(tree, tree.root(), 1, 0, &mut extent);
    extent
}

fn add_children(
    tree: &uppsala::Document<'_>,
    parent: NodeId,
    depth: usize,
    outer: usize,
    extent: &mut Extent,
) {
    for id in tree.children_iter(parent) {
        extent.nodes += 1;
        let Some(NodeKind::Element(element)) = tree.node_kind(id) else { continue };
        let in_scope = outer + element.namespace_declarations.len();
        extent.elements += 1;
        extent.depth = extent.depth.max(depth);
        extent.attributes += element.attributes.len() + element.namespace_declarations.len();
        extent.attributes_per_element = extent.attributes_per_element.max(element.attributes.len());
        extent.namespaces_in_scope = extent.namespaces_in_scope.max(in_scope);
        extent.name_length = extent.name_length.max(element.name.prefixed_name().len());
        for attribute in &element.attributes {
            extent.name_length = extent.name_length.max(attribute.name.prefixed_name().len());
            extent.value_length = extent.value_length.max(attribute.value.len());
        }
        for (prefix, uri) in &element.namespace_declarations {
            let name = if prefix.is_empty() { "xmlns".len() } else { "xmlns:".len() + prefix.len() };
            extent.name_length = extent.name_length.max(name);
            extent.namespace_length = extent.namespace_length.max(uri.len());
        }
        add_children(tree, id, depth + 1, in_scope, extent);
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::testing::for_seeds;

    /// The limit that a shape grows against, and the document that is this far along.
    type Shape = (fn(&Extent) -> usize, &'static str, fn(usize) -> String);

    const SHAPES: [Shape; 17] = [
        (|limits| limits.bytes, "bytes", |size| format!("<a>{}</a>", "x".repeat(size - 7))),
        (|limits| limits.depth, "levels of depth", |size| "<a>".repeat(size) + &"</a>".repeat(size)),
        (|limits| limits.elements, "elements", |size| inside(&"<a/>".repeat(size - 1))),
        (|limits| limits.nodes, "nodes", |size| inside(&"<!---->".repeat(size - 1))),
        (|limits| limits.nodes, "nodes", |size| inside(&"<?p?>".repeat(size - 1))),
        (|limits| limits.nodes, "nodes", |size| inside(&"<![CDATA[x]]>".repeat(size - 1))),
        (|limits| limits.nodes_outside_root, "nodes outside", |size| "<?p?>".repeat(size) + "<a/>"),
        (
            |limits| limits.attributes,
            "attributes and",
            |size| {
                inside(&(tag(&repeated(" a$=''", 10)).repeat(size / 10) + &tag(" a=''").repeat(size % 10)))
            },
        ),
        (|limits| limits.attributes_per_element, "attributes on", |size| tag(&repeated(" a$='>'", size))),
        (|limits| limits.namespaces_in_scope, "namespace", |size| tag(&repeated(" xmlns:p$='u'", size))),
        (
            |limits| limits.namespaces_in_scope,
            "namespace",
            |size| {
                "<a xmlns='u' xmlns:p='u' xmlns:q='u'>".repeat(size / 3)
                    + &tag(&repeated(" xmlns:p$='u'", size % 3))
                    + &"</a>".repeat(size / 3)
            },
        ),
        (|limits| limits.name_length, "bytes in a name", |size| format!("<{}/>", "a".repeat(size))),
        (|limits| limits.name_length, "bytes in a name", |size| tag(&format!(" {}=''", "a".repeat(size)))),
        (
            |limits| limits.namespace_length,
            "bytes in a namespace",
            |size| tag(&format!(" xmlns='{}'", "u".repeat(size))),
        ),
        (|limits| limits.value_length, "bytes in an attr", |size| tag(&format!(" a='{}'", "v".repeat(size)))),
        (|limits| limits.references, "character", |size| inside(&"&#13;".repeat(size))),
        (
            |limits| limits.returns_and_brackets,
            "carriage",
            |size| inside(&("\r".repeat(size / 2) + &"]".repeat(size - size / 2))),
        ),
    ];

    fn inside(content: &str) -> String {
        format!("<a>{content}</a>")
    }

    fn tag(attributes: &str) -> String {
        format!("<a{attributes}/>")
    }

    #[test]
    fn each_limit_on_a_message_holds_exactly_and_is_named() {
        for (limit, name, grown) in SHAPES {
            let limit = limit(&limits::MESSAGE);
            assert!(accepted_within_limits(&grown(limit)), "{name}");
            let detail = Document::parse_message(&grown(limit + 1)).err().unwrap().detail;
            assert!(detail.starts_with(&format!("more than {limit} {name}")), "{name}: {detail}");
        }
    }

    #[test]
    fn metadata_has_wider_limits_of_its_own() {
        for (limit, name, grown) in SHAPES {
            let wide = limit(&limits::METADATA);
            let size = if wide > 1 << 20 { limit(&limits::MESSAGE) + 1 } else { wide };
            assert!(Document::parse(&grown(size)).is_ok(), "{name}");
            assert!(size < wide || Document::parse(&grown(size + 1)).is_err(), "{name}");
        }
    }

    /// Knows nothing of the dimensions: it repeats any piece of syntax in any place.
    #[test]
    fn however_a_message_is_grown_its_tree_stays_within_the_limits() {
        let places = ["@<a/>", "<a@/>", "<a b='@'/>", "<a xmlns='@'/>", "<a>@</a>", "<a/>@"];
        let units =
            [" a$=''", " xmlns:p$='u'", "x", "&lt;", "<a/>", "<a b='' c='' d=''/>", "x<!---->", "<?p?>"];
        let mut outcomes = [0, 0];
        for place in places {
            for unit in units {
                for count in [3, 300, 9_000, 15_000] {
                    let accepted = accepted_within_limits(&place.replace('@', &repeated(unit, count)));
                    outcomes[usize::from(accepted)] += 1;
                }
            }
        }
        assert!(outcomes.iter().all(|&count| count > 20), "{outcomes:?}");
    }

    #[test]
    fn the_scan_counts_what_the_parser_builds_whatever_hides_in_the_markup() {
        let mut damaged_but_parsed = 0;
        for_seeds(|rng| {
            let prolog = ["", "\u{feff}", "<?xml version='1.0' encoding=\"UTF-16\"?>", "<!-- <a> -->\n"];
            let text = prolog[rng.usize(..4)].to_owned() + &element(rng, 3);
            assert!(scanned_as_parsed(&text), "{text:?}");
            for _ in 0..10 {
                let mut damaged = text.clone();
                damaged.insert_str(text.floor_char_boundary(rng.usize(..text.len())), &decoys(rng, &[]));
                damaged_but_parsed += usize::from(scanned_as_parsed(&damaged));
            }
        });
        assert!(damaged_but_parsed > 100, "{damaged_but_parsed}");
    }

    #[test]
    fn a_limit_holds_in_a_tag_that_never_ends() {
        let open = format!("<a{} b", repeated(" a$=''", 40_000));
        assert!(Document::parse_message(&open).err().unwrap().detail.contains("attributes on one element"));
    }

    #[test]
    fn malformed_markup_is_described_by_the_parser() {
        for text in ["<a>\n<b c></a>", "<a>\n<b c='></a>", "<a/>\n</a>", "\n<!DOCTYPE a><a/>", "<a><!-- x"] {
            let expected = parser().parse(text).err().unwrap().to_string();
            assert_eq!(Document::parse_message(text).err().unwrap().detail, expected);
        }
    }

    fn element(rng: &mut Rng, depth: usize) -> String {
        let name = ["a", "é", "xmlnsx", "long-name.1"][rng.usize(..4)];
        let mut xml = format!("<{name}");
        for number in 0..rng.usize(..4) {
            let space = [" ", "\t", "\r\n"][rng.usize(..3)];
            let kind = ["b", "xmlns:p", "xmlns", "xml:c"][rng.usize(..4)];
            let quote = ["'", "\""][rng.usize(..2)];
            let value = decoys(rng, &["<", quote]);
            xml += &format!("{space}{kind}{number}{space}={space}{quote}u{value}{quote}");
        }
        if depth == 0 || rng.u8(..4) == 0 {
            return xml + "/>";
        }
        xml += ">";
        for _ in 0..rng.usize(..5) {
            xml += &match rng.u8(..6) {
                0 => format!("<!--{} -->", decoys(rng, &["--"])),
                1 => format!("<?p {}?>", decoys(rng, &["?"])),
                2 => format!("<![CDATA[{}]]>", decoys(rng, &["]"])),
                3 => decoys(rng, &["<", "]"]),
                _ => element(rng, depth - 1),
            };
        }
        format!("{xml}</{name} >")
    }

    /// Pieces that look like markup, less those that hold something `barred`.
    fn decoys(rng: &mut Rng, barred: &[&str]) -> String {
        let all = "<a>|</a>|<a b='|/>|>|'|\"|<!--|-->|<?p |?>|<![CDATA[|]]>|&lt;|&#34;| xmlns='u'|=|é|\u{85}";
        let allowed: Vec<_> =
            all.split('|').filter(|piece| !barred.iter().any(|bar| piece.contains(bar))).collect();
        (0..rng.usize(1..4)).map(|_| allowed[rng.usize(..allowed.len())]).collect()
    }
}

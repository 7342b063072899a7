//! Limits the work that verifying a signature can cause.
//!
//! The library canonicalises all that every signature covers before it looks at a key. These checks
//! run first, on signatures of the right shape. They can only refuse; the library still decides.

use bergshamra::c14n::{C14nMode, canonicalize_doc};
use bergshamra::xml::NodeSet;

use super::signature::{EXCLUSIVE, changed, shape};
use super::{Document, Node, Verifier, ns};
use crate::base::error::{Refusal, Result};
use crate::base::text::from_base64;

/// Each listed prefix is looked up at each element.
pub fn require_short_prefix_lists(signed_info: Node<'_>) -> Result<()> {
    let is_long = |list: &str| list.len() > MAX_PREFIX_LIST || list.split_whitespace().count() > MAX_PREFIXES;
    if signed_info.subtree().filter_map(|node| node.attribute("PrefixList")).any(is_long) {
        return Err(shape(format_args!(
            "a PrefixList has more than {MAX_PREFIXES} prefixes or {MAX_PREFIX_LIST} bytes"
        )));
    }
    Ok(())
}

/// For a signature in a message, which covers `covered`.
pub fn screen(
    verifier: Verifier<'_>,
    document: &Document<'_>,
    signature: Node<'_>,
    covered: Node<'_>,
) -> Result<()> {
    // Canonical XML 1.1 joins these anew at each level. SAML has no use for them.
    let has_base = |node: Node<'_>| {
        node.tree.element(node.id).is_some_and(|element| element.get_attribute_ns(ns::XML, "base").is_some())
    };
    if std::iter::successors(Some(signature), |node| node.parent()).any(has_base) {
        return Err(shape("an element round the signature has an xml:base"));
    }
    if document.extent.bytes <= SMALL_BYTES && document.extent.elements <= SMALL_ELEMENTS {
        return Ok(());
    }
    if signature.range().len() > SMALL_BYTES || signature.subtree().count() > SMALL_ELEMENTS {
        return Err(shape(format_args!(
            "the Signature has more than {SMALL_ELEMENTS} elements or {SMALL_BYTES} bytes"
        )));
    }
    let info = signature.exactly_one(ns::DSIG, "SignedInfo")?;
    check_signed_info(verifier, signature, info)?;
    check_digest(document, signature, info.exactly_one(ns::DSIG, "Reference")?, covered)
}

/// After this the transforms are the partner's own, though anyone may have copied them.
fn check_signed_info(verifier: Verifier<'_>, signature: Node<'_>, info: Node<'_>) -> Result<()> {
    let form = Canonicalization::named_by(info.exactly_one(ns::DSIG, "CanonicalizationMethod")?)?;
    let canonical = form.apply(info, &NodeSet::tree_without_comments(info.id, info.tree))?;
    let algorithm = info.exactly_one(ns::DSIG, "SignatureMethod")?.required_attribute("Algorithm")?;
    verifier.detached(algorithm, &canonical, &binary(signature, "SignatureValue")?)
}

fn check_digest(
    document: &Document<'_>,
    signature: Node<'_>,
    reference: Node<'_>,
    covered: Node<'_>,
) -> Result<()> {
    let after_enveloped = reference.exactly_one(ns::DSIG, "Transforms")?.elements().nth(1);
    let form =
        after_enveloped.map(Canonicalization::named_by).transpose()?.unwrap_or(Canonicalization::DEFAULT);
    let per_element =
        if form.is_exclusive { form.prefixes.len() } else { document.extent.namespaces_in_scope };
    if per_element * document.extent.elements > MAX_NAMESPACE_LOOKUPS {
        return Err(shape(format_args!(
            "canonicalising would look up more than {MAX_NAMESPACE_LOOKUPS} namespaces"
        )));
    }

    let tree = covered.tree;
    let mut nodes = match reference.attribute("URI").unwrap_or_default() {
        "" => NodeSet::all_without_comments(tree),
        _ => NodeSet::tree_without_comments(covered.id, tree),
    };
    nodes.remove_id(signature.id);
    for id in tree.descendants(signature.id) {
        nodes.remove_id(id);
    }
    let canonical = form.apply(covered, &nodes)?;
    if canonical.len() > MAX_CANONICAL {
        return Err(shape(format_args!("the canonical form has more than {MAX_CANONICAL} bytes")));
    }
    let algorithm = reference.exactly_one(ns::DSIG, "DigestMethod")?.required_attribute("Algorithm")?;
    let digest = bergshamra::crypto::digest::digest(algorithm, &canonical).map_err(shape)?;
    if digest == binary(reference, "DigestValue")? { Ok(()) } else { Err(changed(covered)) }
}

/// A canonicalisation method with its parameters.
struct Canonicalization<'a> {
    mode: C14nMode,
    is_exclusive: bool,
    prefixes: Vec<&'a str>,
}

impl<'a> Canonicalization<'a> {
    /// XML Signature 4.4.3.2.
    const DEFAULT: Self = Self { mode: C14nMode::Inclusive, is_exclusive: false, prefixes: Vec::new() };

    fn named_by(method: Node<'a>) -> Result<Self> {
        let algorithm = method.required_attribute("Algorithm")?;
        let lists = method.elements().filter(|child| child.name() == "InclusiveNamespaces");
        let list = lists.filter_map(|child| child.attribute("PrefixList")).next();
        Ok(Self {
            mode: C14nMode::from_uri(algorithm).ok_or_else(|| shape("the canonical form is unknown"))?,
            is_exclusive: algorithm.starts_with(EXCLUSIVE),
            prefixes: list.unwrap_or_default().split_whitespace().collect(),
        })
    }

    fn apply(&self, within: Node<'_>, nodes: &NodeSet) -> Result<Vec<u8>> {
        canonicalize_doc(within.tree, self.mode, Some(nodes), &self.prefixes).map_err(shape)
    }
}

fn binary(parent: Node<'_>, name: &'static str) -> Result<Vec<u8>> {
    from_base64(&parent.exactly_one(ns::DSIG, name)?.text())
        .ok_or_else(|| Refusal::invalid("signature", format_args!("the {name} is not base64")))
}

/// A message up to this size is cheap whatever it holds, so an ordinary login is verified only once.
const SMALL_BYTES: usize = 32 << 10;
const SMALL_ELEMENTS: usize = 256;
const MAX_PREFIXES: usize = 64;
const MAX_PREFIX_LIST: usize = 512;
const MAX_NAMESPACE_LOOKUPS: usize = 50_000;
const MAX_CANONICAL: usize = 2 << 20;

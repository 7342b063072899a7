//! A second opinion from libxml2 and libxmlsec1, which share no code with our own XML stack.

use samael::crypto::{CertificateDer, Crypto, CryptoProvider, ReduceMode};

use crate::base::error::{Refusal, Result};
use crate::crypto::xml::{Document, Node, Verifier, ns};

/// Requires that libxmlsec1 finds every signature of `text` valid, and that the bytes it digested hold
/// `covered` exactly as we read it. Runs only on text whose signatures have passed our shape checks.
pub fn confirm(text: &str, covered: Node<'_>, verifier: Verifier<'_>) -> Result<()> {
    let refuse = |detail: &dyn std::fmt::Display| Refusal::invalid("second-verifier", detail);
    // The text is UTF-8 by now, whatever it declares.
    let text = text.trim_start();
    let text =
        text.strip_prefix("<?xml ").and_then(|rest| rest.split_once("?>")).map_or(text, |(_, rest)| rest);
    // One key at a time, since a key of the wrong type is an error there and not a mismatch.
    let attempts = verifier.certificates.iter().map(|certificate| {
        let key = CertificateDer::from(certificate.der().to_vec());
        Crypto::reduce_xml_to_signed(text, &[key], ReduceMode::PreDigest)
    });
    let reduced = attempts.reduce(Result::or).ok_or_else(|| refuse(&"there is no key"))?;
    let reduced = reduced
        .map_err(|error| refuse(&format_args!("libxmlsec1 does not accept the signature: {error:?}")))?;
    let document = Document::parse(&reduced).map_err(|refusal| refuse(&refusal))?;
    match document.root().subtree().find(|node| node.is(ns::ASSERTION, covered.name())) {
        Some(theirs) if theirs.reads_like(covered) => Ok(()),
        _ => Err(refuse(&"libxmlsec1 finds other content signed than we do")),
    }
}

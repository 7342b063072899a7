//! Verifies XML signatures, in the one shape that SAML Core 5.4 allows.

use std::sync::Arc;

use aws_lc_rs::signature::ParsedPublicKey;
use bergshamra::dsig::verify::{verify_all_document_with_source, verify_document_with_source};
use bergshamra::{DsigContext, KeysManager, VerifyResult};
use kryptering::{HashAlgorithm, SignatureAlgorithm};

use super::{Document, Node, ns, screening};
use crate::base::error::{Kind, Refusal, Result};
use crate::crypto::keys::Certificate;

/// An element whose own signature was verified with a trusted key.
#[derive(Clone, Copy)]
pub struct Signed<'a>(Node<'a>);

impl<'a> Signed<'a> {
    pub fn node(self) -> Node<'a> {
        self.0
    }
}

/// The keys of one partner. A key inside the message is never used.
#[derive(Clone, Copy)]
pub struct Verifier<'a> {
    pub certificates: &'a [Certificate],
    pub allow_sha1: bool,
}

impl Verifier<'_> {
    /// Verifies every signature of a protocol message; one bad signature refuses it all.
    pub fn message<'d>(self, document: &'d Document<'d>) -> Result<Vec<Signed<'d>>> {
        let signatures: Vec<_> =
            document.root().subtree().filter(|node| node.is(ns::DSIG, "Signature")).collect();
        match signatures.len() {
            0 => return Ok(Vec::new()),
            1 | 2 => {}
            count => return Err(shape(format_args!("expected at most 2 signatures, got {count}"))),
        }
        let covered =
            signatures.iter().map(|&signature| self.check_shape(signature)).collect::<Result<Vec<_>>>()?;
        for (&signature, &parent) in signatures.iter().zip(&covered) {
            screening::screen(self, document, signature, parent)?;
        }
        let results = verify_all_document_with_source(
            &self.context(&signatures),
            &document.tree,
            Some(document.text()),
        )
        .map_err(|error| self.failure(error))?;
        if results.len() != covered.len() {
            return Err(shape("the verifier saw other signatures than were checked"));
        }
        results.into_iter().zip(covered).map(|(result, parent)| self.proof(result, parent)).collect()
    }

    /// Verifies the signature of a metadata document's root. Signatures further in are not run.
    pub fn root<'d>(self, document: &'d Document<'d>) -> Result<Signed<'d>> {
        let first = document.root().subtree().find(|node| node.is(ns::DSIG, "Signature"));
        let signature = first.filter(|signature| signature.parent() == Some(document.root()));
        let signature =
            signature.ok_or_else(|| Refusal::invalid("unsigned", "the document is not signed"))?;
        let root = self.check_shape(signature)?;
        let result =
            verify_document_with_source(&self.context(&[signature]), &document.tree, Some(document.text()));
        self.proof(result.map_err(|error| self.failure(error))?, root)
    }

    /// Verifies a signature over plain bytes, as the Redirect binding makes it.
    pub fn detached(self, algorithm: &str, message: &[u8], signature: &[u8]) -> Result<()> {
        self.check_algorithm(algorithm, &SIGNATURE_METHODS, &SHA1_SIGNATURE_METHODS)?;
        let method = bergshamra::crypto::sign::from_uri(algorithm).map_err(|error| self.failure(error))?;
        let mut keys =
            self.certificates.iter().filter_map(|c| c.verification_key()?.to_signing_key().ok()?);
        if keys.any(|key| method.verify(&key, message, signature).unwrap_or(false)) {
            return Ok(());
        }
        Err(self.failure("the signature does not match"))
    }

    /// The library would follow references to files and run XPath or XSLT, so nothing but the plain
    /// enveloped form may reach it. Returns the element that the signature must cover.
    fn check_shape<'d>(self, signature: Node<'d>) -> Result<Node<'d>> {
        let parent = signature.parent().ok_or_else(|| shape("the signature stands alone"))?;
        parent.exactly_one(ns::DSIG, "Signature")?;
        require_sequence(signature, &["SignedInfo", "SignatureValue", "KeyInfo"])?;
        if signature.exactly_one(ns::DSIG, "SignatureValue")?.elements().next().is_some() {
            return Err(shape("SignatureValue holds an element"));
        }
        let info = signature.exactly_one(ns::DSIG, "SignedInfo")?;
        require_sequence(info, &["CanonicalizationMethod", "SignatureMethod", "Reference"])?;
        // The library finds attributes by local name, so `x:URI` would outrank the URI checked here.
        let qualified = |node: Node<'_>| {
            let attributes = node.tree.element(node.id).map(|element| element.attributes.as_slice());
            attributes.unwrap_or_default().iter().any(|attribute| attribute.name.prefix.is_some())
        };
        if info.subtree().any(qualified) {
            return Err(shape("SignedInfo has an attribute with a namespace"));
        }
        screening::require_short_prefix_lists(info)?;
        let algorithm =
            |node: Node<'d>, name| node.exactly_one(ns::DSIG, name)?.required_attribute("Algorithm");
        self.check_algorithm(algorithm(info, "CanonicalizationMethod")?, &CANONICAL_FORMS, &[])?;
        self.check_algorithm(
            algorithm(info, "SignatureMethod")?,
            &SIGNATURE_METHODS,
            &SHA1_SIGNATURE_METHODS,
        )?;

        let reference = info.exactly_one(ns::DSIG, "Reference")?;
        require_sequence(reference, &["Transforms", "DigestMethod", "DigestValue"])?;
        self.check_algorithm(algorithm(reference, "DigestMethod")?, &DIGESTS, &[SHA1_DIGEST])?;
        let uri = reference.attribute("URI").unwrap_or_default();
        let names_parent =
            uri.strip_prefix('#').is_some_and(|id| !id.contains('(') && parent.attribute("ID") == Some(id));
        if !(names_parent || uri.is_empty() && parent.parent().is_none()) {
            let expected = format!("#{}", parent.attribute("ID").unwrap_or_default());
            return Err(Refusal::mismatch("signature-reference", expected, uri));
        }
        let transforms = reference.exactly_one(ns::DSIG, "Transforms")?;
        require_sequence(transforms, &["Transform"; 4])?;
        let steps: Vec<_> =
            transforms.elements().map(|step| step.attribute("Algorithm").unwrap_or_default()).collect();
        match steps.as_slice() {
            [ENVELOPED] => Ok(parent),
            [ENVELOPED, form] if CANONICAL_FORMS.contains(form) => Ok(parent),
            _ => Err(Refusal::mismatch("signature-transforms", [ENVELOPED, EXCLUSIVE], steps)),
        }
    }

    fn check_algorithm(self, algorithm: &str, accepted: &[&str], with_sha1: &[&str]) -> Result<()> {
        if accepted.contains(&algorithm) || self.allow_sha1 && with_sha1.contains(&algorithm) {
            return Ok(());
        }
        if with_sha1.contains(&algorithm) {
            let remedy = "ask the partner for SHA-256, or allow it (`allow_sha1 = true`, --allow-sha1)";
            return Err(Refusal::invalid("sha1", format_args!("{algorithm} uses SHA-1; {remedy}")));
        }
        Err(Refusal::mismatch("signature-algorithm", accepted, algorithm))
    }

    fn context(self, signatures: &[Node<'_>]) -> DsigContext {
        let method = |signature: &Node<'_>| {
            let method = signature.child(ns::DSIG, "SignedInfo")?.child(ns::DSIG, "SignatureMethod")?;
            Some(method.attribute("Algorithm")? == RSA_SHA256)
        };
        let mut keys = KeysManager::new();
        let context = if signatures.iter().all(|signature| method(signature) == Some(true)) {
            let parsed =
                RsaSha256(self.certificates.iter().filter_map(Certificate::rsa_sha256_key).collect());
            DsigContext::new(keys).with_hsm_verifier(Box::new(parsed))
        } else {
            keys.add_keys(self.certificates.iter().filter_map(Certificate::verification_key).cloned());
            DsigContext::new(keys)
        };
        context.with_trusted_keys_only(true).with_require_reference_digests(true)
    }

    fn proof<'d>(self, result: VerifyResult, parent: Node<'d>) -> Result<Signed<'d>> {
        let references = match result {
            VerifyResult::Valid { references, .. } => references,
            VerifyResult::Invalid { reason } if reason.starts_with("Reference digest") => {
                return Err(changed(parent));
            }
            VerifyResult::Invalid { reason } => return Err(self.failure(reason.trim_end_matches(" (HSM)"))),
        };
        match references.as_slice() {
            [only]
                if only.digest_verified && (only.uri.is_empty() || only.resolved_node == Some(parent.id)) =>
            {
                Ok(Signed(parent))
            }
            _ => Err(shape("the signature covers another element than its parent")),
        }
    }

    fn failure(self, cause: impl std::fmt::Display) -> Refusal {
        let describe = |certificate: &Certificate| match certificate.weakness() {
            Some(weakness) => format!("{} ({weakness})", certificate.fingerprint()),
            None => certificate.fingerprint(),
        };
        let trusted: Vec<_> = self.certificates.iter().map(describe).collect();
        Refusal::invalid(
            "signature",
            format_args!("{cause}; expected one of the keys [{}]", trusted.join(", ")),
        )
    }
}

/// The usual method, with keys that stay parsed. The library refuses any other method beside it.
struct RsaSha256(Vec<Arc<ParsedPublicKey>>);

impl kryptering::Verifier for RsaSha256 {
    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::RsaPkcs1v15(HashAlgorithm::Sha256)
    }

    fn verify(&self, data: &[u8], signature: &[u8]) -> kryptering::Result<bool> {
        Ok(self.0.iter().any(|key| key.verify_sig(data, signature).is_ok()))
    }
}

/// The children must come in this order, and may stop early.
fn require_sequence(parent: Node<'_>, names: &[&str]) -> Result<()> {
    let mut expected = names.iter();
    match parent.elements().find(|child| !expected.next().is_some_and(|name| child.is(ns::DSIG, name))) {
        Some(other) => Err(shape(format_args!("{} may not hold {} there", parent.name(), other.name()))),
        None => Ok(()),
    }
}

pub(super) fn changed(covered: Node<'_>) -> Refusal {
    Refusal::new(
        Kind::Altered,
        "signature",
        format_args!("the {} was changed after it was signed", covered.name()),
    )
}

pub(super) fn shape(detail: impl std::fmt::Display) -> Refusal {
    Refusal::invalid("signature-shape", detail)
}

pub const RSA_SHA256: &str = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256";
pub(super) const ENVELOPED: &str = "http://www.w3.org/2000/09/xmldsig#enveloped-signature";
pub(super) const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
pub(super) const SHA1_DIGEST: &str = "http://www.w3.org/2000/09/xmldsig#sha1";
pub(super) const SHA256_DIGEST: &str = "http://www.w3.org/2001/04/xmlenc#sha256";
const DIGESTS: [&str; 3] = [
    SHA256_DIGEST,
    "http://www.w3.org/2001/04/xmldsig-more#sha384",
    "http://www.w3.org/2001/04/xmlenc#sha512",
];
const CANONICAL_FORMS: [&str; 5] = [
    EXCLUSIVE,
    "http://www.w3.org/2001/10/xml-exc-c14n#WithComments",
    "http://www.w3.org/TR/2001/REC-xml-c14n-20010315",
    "http://www.w3.org/TR/2001/REC-xml-c14n-20010315#WithComments",
    "http://www.w3.org/2006/12/xml-c14n11",
];
const SIGNATURE_METHODS: [&str; 6] = [
    RSA_SHA256,
    "http://www.w3.org/2001/04/xmldsig-more#rsa-sha384",
    "http://www.w3.org/2001/04/xmldsig-more#rsa-sha512",
    "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha256",
    "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha384",
    "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha512",
];
const SHA1_SIGNATURE_METHODS: [&str; 1] = ["http://www.w3.org/2000/09/xmldsig#rsa-sha1"];

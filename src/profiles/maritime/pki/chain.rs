//! Paths from a client certificate to a trusted authority, and other issuers' CRLs.

use std::collections::{BTreeMap, HashSet};

use rustls::pki_types::{CertificateDer, UnixTime};
use x509_parser::prelude::{
    CertificateRevocationList, DistributionPointName, FromDer, GeneralName, ParsedExtension,
};

use super::{REASONS, Revocation, parse};
use crate::base::clock::{self, Time};
use crate::base::error::{Kind, Refusal, Result};
use crate::base::text::from_base64;
use crate::crypto::keys::Certificate;

/// Trusted authorities.
pub struct TrustStore {
    anchors: Vec<Certificate>,
    /// A sub-CA beside its root is an intermediate, not an anchor, so that the root can revoke it.
    sub_authorities: Vec<Certificate>,
}

impl TrustStore {
    pub fn new(trusted: &[Certificate]) -> Self {
        let (sub_authorities, anchors) =
            trusted.iter().cloned().partition(|one| trusted.iter().any(|other| is_signed_by(one, other)));
        Self { anchors, sub_authorities }
    }

    /// The path from the first of `presented` up to and including an anchor.
    pub fn path(&self, presented: &[Certificate], now: Time) -> Result<Vec<Certificate>> {
        let (leaf, sent) = presented.split_first().ok_or_else(|| refuse("no certificate was presented"))?;
        if let Some(weakness) = leaf.weakness() {
            return Err(refuse(weakness));
        }
        let anchors: Vec<_> = self.anchors.iter().filter(|anchor| now < anchor.not_after).collect();
        let others = self.intermediates(sent)?;
        let leaf_der = CertificateDer::from(leaf.der());
        let intermediates: Vec<_> = others.iter().map(|other| CertificateDer::from(other.der())).collect();
        let anchor_ders: Vec<_> = anchors.iter().map(|anchor| CertificateDer::from(anchor.der())).collect();
        let trusted: Vec<_> =
            anchor_ders.iter().filter_map(|anchor| webpki::anchor_from_trusted_cert(anchor).ok()).collect();
        let time = UnixTime::since_unix_epoch(std::time::Duration::from_secs(now.timestamp().unsigned_abs()));
        let usage = webpki::KeyUsage::client_auth();
        let end = webpki::EndEntityCert::try_from(&leaf_der).map_err(refuse)?;
        let path = end
            .verify_for_usage(
                webpki::ALL_VERIFICATION_ALGS,
                &trusted,
                &intermediates,
                time,
                usage,
                None,
                None,
            )
            .map_err(|error| refuse(in_words(&error)))?;

        let between = path
            .intermediate_certificates()
            .filter_map(|used| others.iter().copied().find(|other| other.der() == used.der().as_ref()));
        let is_anchor = |anchor: &&&Certificate| {
            anchor
                .public_key_info()
                .is_some_and(|info| info.ends_with(&path.anchor().subject_public_key_info))
        };
        let anchor = anchors.iter().find(is_anchor).ok_or_else(|| refuse("the path has no anchor"))?;
        Ok(std::iter::once(leaf).chain(between).chain([*anchor]).cloned().collect())
    }

    /// Those that were sent and are new to us, then our own. Four authorities of one name could be
    /// chained in 64 ways, each of which would cost a signature check.
    fn intermediates<'a>(&'a self, sent: &'a [Certificate]) -> Result<Vec<&'a Certificate>> {
        let mut intermediates = Vec::new();
        let mut subjects = HashSet::new();
        for certificate in sent {
            let is_known = self.anchors.contains(certificate) || self.sub_authorities.contains(certificate);
            if is_known || intermediates.contains(&certificate) {
                continue;
            }
            let is_new_subject = subjects.insert(parse(certificate)?.subject().as_raw().to_vec());
            if !is_new_subject {
                return Err(refuse("two authorities in the chain have the same subject"));
            }
            intermediates.push(certificate);
        }
        intermediates.extend(&self.sub_authorities);
        Ok(intermediates)
    }
}

/// [`TrustStore::path`], for authorities that are used once.
pub fn build(presented: &[Certificate], trusted: &[Certificate], now: Time) -> Result<Vec<Certificate>> {
    TrustStore::new(trusted).path(presented, now)
}

fn is_signed_by(child: &Certificate, parent: &Certificate) -> bool {
    let Ok(child) = parse(child) else { return false };
    let Ok(parent) = parse(parent) else { return false };
    child.public_key() != parent.public_key()
        && child.issuer() == parent.subject()
        && child.verify_signature(Some(parent.public_key())).is_ok()
}

fn in_words(error: &webpki::Error) -> String {
    let day =
        |time: &UnixTime| clock::format(clock::from_unix(time.as_secs().cast_signed()).unwrap_or_default());
    match error {
        webpki::Error::CertExpired { not_after, .. } => format!("it expired on {}", day(not_after)),
        webpki::Error::CertNotValidYet { not_before, .. } => {
            format!("it is not valid before {}", day(not_before))
        }
        webpki::Error::UnknownIssuer => "its issuer is not trusted".into(),
        other => other.to_string(),
    }
}

/// A CRL whose signature holds.
pub struct Crl {
    next_update: Option<Time>,
    /// By serial number.
    pub revoked: BTreeMap<Vec<u8>, Revocation>,
}

impl Crl {
    /// Reads DER or PEM.
    pub fn read(bytes: &[u8], issuer: &Certificate) -> Result<Self> {
        let der = crl_der(bytes);
        let issuer = parse(issuer)?;
        let (_, list) = CertificateRevocationList::from_der(&der).map_err(|_| refuse("not a CRL"))?;
        list.verify_signature(issuer.public_key())
            .map_err(|_| refuse("the CRL is not signed by the certificate's issuer"))?;
        // A delta CRL or one of limited scope marks itself critical, and does not tell the whole story.
        if list.extensions().iter().any(|extension| extension.critical) {
            return Err(refuse("the CRL is partial"));
        }
        let entry = |entry: &x509_parser::prelude::RevokedCertificate<'_>| {
            let reason = REASONS
                .iter()
                .find(|(_, code)| entry.reason_code().is_some_and(|(_, given)| given.0 == *code as u8));
            let at = clock::from_unix(entry.revocation_date.timestamp()).unwrap_or_default();
            (
                entry.user_certificate.to_bytes_be(),
                Revocation { at, reason: reason.map_or("unspecified", |(name, _)| name).into() },
            )
        };
        let next_update = list.next_update().and_then(|time| clock::from_unix(time.timestamp()));
        Ok(Self { next_update, revoked: list.iter_revoked_certificates().map(entry).collect() })
    }

    pub fn next_update(&self) -> Option<Time> {
        self.next_update
    }

    /// Returns when it ends.
    pub fn require_current(&self, now: Time) -> Result<Time> {
        self.next_update.filter(|next| now < *next).ok_or_else(|| refuse("the issuer's CRL is out of date"))
    }

    pub fn require_unlisted(&self, certificate: &Certificate, now: Time) -> Result<()> {
        self.require_current(now)?;
        self.revoked.get(&parse(certificate)?.serial.to_bytes_be()).map_or(Ok(()), |how| Err(revoked(how)))
    }
}

pub fn crl_der(bytes: &[u8]) -> Vec<u8> {
    let text = crate::base::text::decode(bytes.to_vec()).unwrap_or_default();
    text.split_once("X509 CRL-----")
        .and_then(|(_, rest)| from_base64(rest.split("-----").next()?))
        .unwrap_or_else(|| bytes.to_vec())
}

/// Where a certificate says that its issuer's CRL is.
pub fn crl_address(certificate: &Certificate) -> Option<String> {
    parse(certificate).ok()?.extensions().iter().find_map(|extension| {
        let ParsedExtension::CRLDistributionPoints(points) = extension.parsed_extension() else {
            return None;
        };
        let Some(DistributionPointName::FullName(names)) = &points.first()?.distribution_point else {
            return None;
        };
        names
            .iter()
            .find_map(|name| if let GeneralName::URI(uri) = name { Some((*uri).to_owned()) } else { None })
    })
}

pub fn revoked(how: &Revocation) -> Refusal {
    Refusal::new(
        Kind::Unauthenticated,
        "certificate-revoked",
        format_args!("revoked on {} as {}", clock::format(how.at), how.reason),
    )
    .shown_as("error_certificate")
}

pub fn refuse(detail: impl std::fmt::Display) -> Refusal {
    Refusal::new(Kind::Unauthenticated, "certificate", detail).shown_as("error_certificate")
}

//! One certificate authority: signs certificates and CRLs.

use std::collections::BTreeMap;

use rcgen::{CertificateParams, CustomExtension, Issuer, KeyIdMethod, KeyPair, SerialNumber};
use serde::{Deserialize, Serialize};
use time::OffsetDateTime;
use x509_parser::prelude::{FromDer, ParsedExtension, X509Certificate};

use super::profile::Holder;
use super::{der, fault};
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::base::secret::random_bytes;
use crate::crypto::keys::Certificate;

pub struct Authority {
    /// The UID of its subject.
    pub alias: String,
    pub certificate: Certificate,
    /// What it had revoked before it was imported, by serial number.
    pub inherited: BTreeMap<Vec<u8>, Revocation>,
    pub(super) issuer: Issuer<'static, KeyPair>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Revocation {
    pub at: Time,
    /// One of [`REASONS`].
    pub reason: String,
}

/// As MIR spells them, with their codes of RFC 5280 5.3.1.
pub const REASONS: [(&str, rcgen::RevocationReason); 10] = {
    use rcgen::RevocationReason::*;
    [
        ("unspecified", Unspecified),
        ("keycompromise", KeyCompromise),
        ("cacompromise", CaCompromise),
        ("affiliationchanged", AffiliationChanged),
        ("superseded", Superseded),
        ("cessationofoperation", CessationOfOperation),
        ("certificatehold", CertificateHold),
        ("removefromcrl", RemoveFromCrl),
        ("privilegewithdrawn", PrivilegeWithdrawn),
        ("aacompromise", AaCompromise),
    ]
};

impl Authority {
    pub fn new(certificate: Certificate, key_pem: &str) -> Result<Self, String> {
        let key = KeyPair::from_pem(key_pem).map_err(|_| "no unencrypted PEM private key")?;
        let parsed = parse(&certificate).map_err(|refusal| refusal.detail)?;
        if parsed.public_key().subject_public_key.data != key.public_key_raw() || !parsed.is_ca() {
            return Err("the key is not that of this certificate, or it is no CA".into());
        }
        if ![&rcgen::PKCS_ECDSA_P384_SHA384, &rcgen::PKCS_ECDSA_P256_SHA256].contains(&key.algorithm()) {
            return Err("a CA's key must be P-384 or P-256".into());
        }
        let kinds: Vec<_> =
            parsed.subject().iter_attributes().map(|attribute| attribute.attr_type()).collect();
        if kinds.iter().collect::<std::collections::HashSet<_>>().len() < kinds.len() {
            return Err(
                "its subject repeats an attribute, which fedgate cannot write as an issuer's name".into()
            );
        }
        let alias = Holder::read(&parsed).mrn;
        let issuer =
            Issuer::from_ca_cert_der(&certificate.der().into(), key).map_err(|error| error.to_string())?;
        Ok(Self { alias, certificate, inherited: BTreeMap::new(), issuer })
    }

    /// `base` is where `crl/ALIAS` and `ocsp/ALIAS` are served.
    pub fn issue(
        &self,
        holder: &Holder,
        public_key_info: &[u8],
        base: &str,
        validity: std::ops::Range<Time>,
    ) -> Result<Certificate> {
        let key = rcgen::SubjectPublicKeyInfo::from_der(public_key_info).map_err(fault)?;
        let mut parameters = self.parameters(&format!("{base}/crl/{}", self.alias), validity)?;
        parameters.distinguished_name = holder.subject();
        let ocsp = der::value(0x86, &[format!("{base}/ocsp/{}", self.alias).as_bytes()]);
        let extensions = [
            (&[2, 5, 29, 17][..], holder.alternative_names()),
            (&[2, 5, 29, 14], Some(der::value(der::OCTETS, &[&parameters.key_identifier(&key)]))),
            (
                &[1, 3, 6, 1, 5, 5, 7, 1, 1],
                Some(der::sequence(&[&der::sequence(&[super::ocsp::ACCESS_METHOD, &ocsp])])),
            ),
        ];
        parameters.custom_extensions = extensions
            .into_iter()
            .filter_map(|(oid, value)| Some(CustomExtension::from_oid_content(oid, value?)))
            .collect();
        Certificate::from_der(parameters.signed_by(&key, &self.issuer).map_err(fault)?.der().to_vec())
            .map_err(fault)
    }

    /// What every certificate of this authority has. None outlives it.
    pub(super) fn parameters(
        &self,
        crl_url: &str,
        validity: std::ops::Range<Time>,
    ) -> Result<CertificateParams> {
        if self.certificate.not_after <= validity.start {
            return Err(fault(format_args!(
                "the authority {} has expired; see `fedgate pki add-ca`",
                self.alias
            )));
        }
        let mut parameters = dated(validity.start..validity.end.min(self.certificate.not_after))?;
        parameters.use_authority_key_identifier_extension = true;
        parameters.crl_distribution_points = vec![rcgen::CrlDistributionPoint { uris: vec![crl_url.into()] }];
        Ok(parameters)
    }

    /// In DER. `revoked` holds serial numbers as bytes.
    pub fn crl(
        &self,
        revoked: &BTreeMap<Vec<u8>, Revocation>,
        number: u64,
        validity: std::ops::Range<Time>,
    ) -> Result<Vec<u8>> {
        let entry = |(serial, revocation): (&Vec<u8>, &Revocation)| {
            Ok(rcgen::RevokedCertParams {
                serial_number: SerialNumber::from_slice(serial),
                revocation_time: moment(revocation.at)?,
                reason_code: revocation.code(),
                invalidity_date: None,
            })
        };
        let identifier = parse(&self.certificate)?.extensions().iter().find_map(|extension| match extension
            .parsed_extension()
        {
            ParsedExtension::SubjectKeyIdentifier(identifier) => {
                Some(KeyIdMethod::PreSpecified(identifier.0.to_vec()))
            }
            _ => None,
        });
        let parameters = rcgen::CertificateRevocationListParams {
            this_update: moment(validity.start)?,
            next_update: moment(validity.end)?,
            crl_number: number.into(),
            issuing_distribution_point: None,
            revoked_certs: revoked.iter().map(entry).collect::<Result<_>>()?,
            key_identifier_method: identifier.unwrap_or(KeyIdMethod::Sha256),
        };
        Ok(parameters.signed_by(&self.issuer).map_err(fault)?.der().to_vec())
    }
}

impl Revocation {
    /// RFC 5280 has `unspecified` left out.
    pub(super) fn code(&self) -> Option<rcgen::RevocationReason> {
        REASONS.iter().skip(1).find(|(name, _)| *name == self.reason).map(|(_, code)| *code)
    }
}

/// With a random positive serial number of 159 bits.
pub(super) fn dated(validity: std::ops::Range<Time>) -> Result<CertificateParams> {
    let (mut parameters, mut serial) = (CertificateParams::default(), random_bytes::<20>());
    serial[0] = serial[0] & 0x7f | 0x40;
    parameters.serial_number = Some(SerialNumber::from_slice(&serial));
    (parameters.not_before, parameters.not_after) = (moment(validity.start)?, moment(validity.end)?);
    Ok(parameters)
}

pub fn parse(certificate: &Certificate) -> Result<X509Certificate<'_>> {
    X509Certificate::from_der(certificate.der()).map(|(_, parsed)| parsed).map_err(fault)
}

fn moment(time: Time) -> Result<OffsetDateTime> {
    OffsetDateTime::from_unix_timestamp(time.timestamp()).map_err(fault)
}

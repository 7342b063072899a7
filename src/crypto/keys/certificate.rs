//! A certificate as SAML uses it: a wrapper round a public key, trusted because metadata lists it.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use aws_lc_rs::signature::{ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256};
use x509_parser::prelude::{FromDer, X509Certificate};
use x509_parser::public_key::PublicKey;

use crate::base::clock::{self, Time};
use crate::base::secret::sha256;
use crate::base::{files, text};

#[derive(Clone)]
pub struct Certificate {
    der: Box<[u8]>,
    pub not_after: Time,
    /// Absent for other kinds of key.
    pub rsa_bits: Option<usize>,
    /// Made on first use: most keys of a large federation are never needed.
    key: OnceLock<Option<Box<bergshamra::Key>>>,
    rsa_sha256_key: OnceLock<Option<Arc<ParsedPublicKey>>>,
}

impl Certificate {
    pub fn from_der(der: Vec<u8>) -> Result<Self, String> {
        let (_, parsed) = X509Certificate::from_der(&der).map_err(|_| "not an X.509 certificate")?;
        let rsa_bits = match parsed.public_key().parsed() {
            Ok(PublicKey::RSA(key)) => {
                let mut significant = key.modulus.iter().skip_while(|&&byte| byte == 0);
                significant.next().map(|first| 8 - first.leading_zeros() as usize + 8 * significant.count())
            }
            _ => None,
        };
        let not_after = clock::from_unix(parsed.validity().not_after.timestamp()).unwrap_or_default();
        Ok(Self {
            der: der.into(),
            not_after,
            rsa_bits,
            key: OnceLock::new(),
            rsa_sha256_key: OnceLock::new(),
        })
    }

    pub fn from_base64(encoded: &str) -> Result<Self, String> {
        Self::from_der(text::from_base64(encoded).ok_or("a certificate is not valid base64")?)
    }

    /// Every certificate of a PEM text, at any line width; or one in bare base64.
    pub fn from_pem(pem: &str) -> Result<Vec<Self>, String> {
        let blocks: Vec<&str> = pem.split("-----BEGIN CERTIFICATE-----").skip(1).collect();
        if blocks.is_empty() {
            return Ok(vec![Self::from_base64(pem).map_err(|_| "holds no certificate")?]);
        }
        blocks
            .iter()
            .map(|block| Self::from_base64(block.split("-----").next().unwrap_or_default()))
            .collect()
    }

    /// Reads PEM, bare base64 or DER.
    pub fn read_all(path: &Path) -> Result<Vec<Self>, String> {
        let read = || match files::read(path, files::SMALL)? {
            der if der.starts_with(&[0x30, 0x82]) => Ok(vec![Self::from_der(der)?]),
            bytes => Self::from_pem(&text::decode(bytes)?),
        };
        read().map_err(|problem: String| format!("{}: {problem}", path.display()))
    }

    pub fn der(&self) -> &[u8] {
        &self.der
    }

    pub fn public_key_info(&self) -> Option<&[u8]> {
        X509Certificate::from_der(&self.der).ok().map(|(_, parsed)| parsed.tbs_certificate.subject_pki.raw)
    }

    pub fn verification_key(&self) -> Option<&bergshamra::Key> {
        let load = || bergshamra::keys::loader::load_spki_der(self.public_key_info()?).ok().map(Box::new);
        self.key.get_or_init(load).as_deref()
    }

    /// Kept parsed, where [`Self::verification_key`] is parsed again at each use.
    pub fn rsa_sha256_key(&self) -> Option<Arc<ParsedPublicKey>> {
        let parse = || ParsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, self.public_key_info()?).ok();
        self.rsa_sha256_key.get_or_init(|| parse().map(Arc::new)).clone()
    }

    /// Why this key cannot be used, if it is too short.
    pub fn weakness(&self) -> Option<String> {
        let bits = self.rsa_bits.filter(|&bits| bits < 2048)?;
        Some(format!("the RSA key has {bits} bits and at least 2048 are needed"))
    }

    /// Set from 30 days before the certificate ends. We go on using its key, but partners may not.
    pub fn expiry_warning(&self, now: Time) -> Option<String> {
        let verb = if self.not_after < now { "expired" } else { "expires" };
        (self.not_after < now + chrono::TimeDelta::days(30))
            .then(|| format!("a certificate {verb} on {}", self.not_after.date_naive()))
    }

    pub fn to_pem(&self) -> String {
        text::to_pem("CERTIFICATE", &self.der)
    }

    /// SHA-256, as `openssl x509 -fingerprint -sha256` prints it.
    pub fn fingerprint(&self) -> String {
        sha256(&self.der).as_ref().iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(":")
    }
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.der == other.der
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.fingerprint())
    }
}

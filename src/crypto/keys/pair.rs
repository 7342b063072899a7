//! Private keys, each parsed once.

use std::sync::Arc;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{OaepAlgorithm, OaepPrivateDecryptingKey, PrivateDecryptingKey};
use aws_lc_rs::signature::{self, EcdsaKeyPair, KeyPair, RsaKeyPair};
use chrono::Datelike;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;

use super::Certificate;
use crate::base::clock::Time;
use crate::base::error::{Refusal, Result};
use crate::base::secret::{sha256, to_base64url};

/// Signs SAML messages and RS256 tokens.
#[derive(Clone)]
pub struct SigningKey {
    pair: Arc<RsaKeyPair>,
    pub certificate: Certificate,
    pub id: String,
}

/// Signs ES256 tokens.
pub struct EcKey {
    pair: EcdsaKeyPair,
    pub id: String,
}

pub struct DecryptionKey {
    private: OaepPrivateDecryptingKey,
    pub certificate: Certificate,
}

impl SigningKey {
    /// Reads a private key and its certificate from one PEM text.
    pub fn from_pem(pem: &str) -> Result<Self, String> {
        let (pair, certificate) = rsa_pair(pem)?;
        Ok(Self { id: key_id(pair.public_key().as_ref()), pair: Arc::new(pair), certificate })
    }

    /// RSA PKCS#1 v1.5 with SHA-256.
    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        let mut signature = vec![0; self.pair.public_modulus_len()];
        let signed =
            self.pair.sign(&signature::RSA_PKCS1_SHA256, &SystemRandom::new(), message, &mut signature);
        signed.map(|()| signature).map_err(|_| Refusal::unavailable("keys", "RSA signing failed"))
    }

    pub fn modulus_and_exponent(&self) -> (Vec<u8>, Vec<u8>) {
        let public = self.pair.public_key();
        (
            public.modulus().big_endian_without_leading_zero().to_vec(),
            public.exponent().big_endian_without_leading_zero().to_vec(),
        )
    }
}

impl EcKey {
    pub fn from_pem(pem: &str) -> Result<Self, String> {
        let pair = EcdsaKeyPair::from_pkcs8(&signature::ECDSA_P256_SHA256_FIXED_SIGNING, &pkcs8(pem)?)
            .map_err(|error| format!("not a P-256 key: {error}"))?;
        Ok(Self { id: key_id(pair.public_key().as_ref()), pair })
    }

    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        let signed = self.pair.sign(&SystemRandom::new(), message);
        signed
            .map(|signature| signature.as_ref().to_vec())
            .map_err(|_| Refusal::unavailable("keys", "ECDSA signing failed"))
    }

    pub fn coordinates(&self) -> (Vec<u8>, Vec<u8>) {
        let point = self.pair.public_key().as_ref().iter().copied();
        (point.clone().skip(1).take(32).collect(), point.skip(33).collect())
    }
}

impl DecryptionKey {
    pub fn from_pem(pem: &str) -> Result<Self, String> {
        let (_, certificate) = rsa_pair(pem)?;
        let private = PrivateDecryptingKey::from_pkcs8(&pkcs8(pem)?).map_err(|error| error.to_string())?;
        Ok(Self {
            private: OaepPrivateDecryptingKey::new(private).map_err(|error| error.to_string())?,
            certificate,
        })
    }

    pub fn decrypt(
        &self,
        padding: &'static OaepAlgorithm,
        wrapped: &[u8],
        label: Option<&[u8]>,
    ) -> Option<Vec<u8>> {
        let mut buffer = vec![0; self.private.min_output_size()];
        self.private.decrypt(padding, wrapped, &mut buffer, label).ok().map(|key| key.to_vec())
    }
}

/// A new RSA-2048 key and a self-signed certificate for ten years, as one PEM text.
pub fn generate_rsa(common_name: &str, now: Time) -> Result<String, String> {
    let generate = || {
        let key = rcgen::KeyPair::generate_rsa_for(&rcgen::PKCS_RSA_SHA256, rcgen::RsaKeySize::_2048)?;
        let mut parameters = rcgen::CertificateParams::default();
        parameters.distinguished_name.push(rcgen::DnType::CommonName, common_name);
        parameters.not_before = rcgen::date_time_ymd(now.year() - 1, 12, 31);
        parameters.not_after = rcgen::date_time_ymd(now.year() + 10, 12, 31);
        Ok(key.serialize_pem() + &parameters.self_signed(&key)?.pem())
    };
    generate().map_err(|error: rcgen::Error| format!("a key could not be made: {error}"))
}

pub fn generate_ec() -> Result<String, String> {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256);
    key.map(|key| key.serialize_pem()).map_err(|error| format!("a key could not be made: {error}"))
}

fn rsa_pair(pem: &str) -> Result<(RsaKeyPair, Certificate), String> {
    let pair = RsaKeyPair::from_pkcs8(&pkcs8(pem)?)
        .map_err(|error| format!("not an RSA key of at least 2048 bits: {error}"))?;
    let belongs = |certificate: &Certificate| {
        certificate.public_key_info().is_some_and(|info| info.ends_with(pair.public_key().as_ref()))
    };
    let certificate = Certificate::from_pem(pem)?.into_iter().find(belongs);
    Ok((pair, certificate.ok_or("the certificate is not that of the private key")?))
}

fn pkcs8(pem: &str) -> Result<Vec<u8>, String> {
    match PrivateKeyDer::from_pem_slice(pem.as_bytes()) {
        Ok(PrivateKeyDer::Pkcs8(key)) => Ok(key.secret_pkcs8_der().to_vec()),
        _ => Err("no unencrypted PKCS#8 private key; convert it with `openssl pkey`".into()),
    }
}

fn key_id(public_key: &[u8]) -> String {
    to_base64url(sha256(public_key)).chars().take(16).collect()
}

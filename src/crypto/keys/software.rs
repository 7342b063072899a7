//! Signers whose private key is in this process's memory, parsed once.

use std::sync::Arc;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, EcdsaKeyPair, KeyPair, RsaKeyPair};

use crate::base::error::{Refusal, Result};
use crate::crypto::signer::{Algorithm, Signer};

pub fn rsa(pkcs8: &[u8]) -> Result<Arc<dyn Signer>, String> {
    let pair = RsaKeyPair::from_pkcs8(pkcs8)
        .map_err(|error| format!("not an RSA key of at least 2048 bits: {error}"))?;
    Ok(Arc::new(Rsa(pair)))
}

pub fn es256(pkcs8: &[u8]) -> Result<Arc<dyn Signer>, String> {
    let pair = EcdsaKeyPair::from_pkcs8(&signature::ECDSA_P256_SHA256_FIXED_SIGNING, pkcs8)
        .map_err(|error| format!("not a P-256 key: {error}"))?;
    Ok(Arc::new(Es256(pair)))
}

/// For certificates and CRLs. `None` unless the key is P-256, P-384 or RSA.
pub fn x509(pair: rcgen::KeyPair) -> Option<Arc<dyn Signer>> {
    let supported = [
        (&rcgen::PKCS_RSA_SHA256, Algorithm::RsaPkcs1Sha256),
        (&rcgen::PKCS_ECDSA_P256_SHA256, Algorithm::EcdsaP256Sha256Der),
        (&rcgen::PKCS_ECDSA_P384_SHA384, Algorithm::EcdsaP384Sha384Der),
    ];
    let (_, algorithm) = supported.into_iter().find(|(theirs, _)| *theirs == pair.algorithm())?;
    Some(Arc::new(X509 { pair, algorithm }))
}

struct Rsa(RsaKeyPair);

impl Signer for Rsa {
    fn algorithm(&self) -> Algorithm {
        Algorithm::RsaPkcs1Sha256
    }

    fn public_key(&self) -> &[u8] {
        self.0.public_key().as_ref()
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        let mut signature = vec![0; self.0.public_modulus_len()];
        self.0
            .sign(&signature::RSA_PKCS1_SHA256, &SystemRandom::new(), message, &mut signature)
            .map_err(|_| Refusal::unavailable("keys", "RSA signing failed"))?;
        Ok(signature)
    }
}

struct Es256(EcdsaKeyPair);

impl Signer for Es256 {
    fn algorithm(&self) -> Algorithm {
        Algorithm::EcdsaP256Sha256Fixed
    }

    fn public_key(&self) -> &[u8] {
        self.0.public_key().as_ref()
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        let signature = self
            .0
            .sign(&SystemRandom::new(), message)
            .map_err(|_| Refusal::unavailable("keys", "ECDSA signing failed"))?;
        Ok(signature.as_ref().to_vec())
    }
}

struct X509 {
    pair: rcgen::KeyPair,
    algorithm: Algorithm,
}

impl Signer for X509 {
    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    fn public_key(&self) -> &[u8] {
        self.pair.public_key_raw()
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        rcgen::SigningKey::sign(&self.pair, message).map_err(|error| Refusal::unavailable("keys", error))
    }
}

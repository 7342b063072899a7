//! Certificate signing requests, of which only the public key is used.

use aws_lc_rs::signature::{ECDSA_P256_SHA512_ASN1, ECDSA_P384_SHA512_ASN1, UnparsedPublicKey};
use x509_parser::objects::{oid_registry, oid2sn};
use x509_parser::prelude::{FromDer, X509CertificationRequest};
use x509_parser::public_key::PublicKey;

use crate::base::error::{Refusal, Result};
use crate::base::text::{self, from_base64};

/// The SubjectPublicKeyInfo of a PEM request whose key is strong enough and signed it.
pub fn public_key(pem: &[u8], allow_rsa: bool) -> Result<Vec<u8>> {
    let refuse = |detail: &dyn std::fmt::Display| Refusal::invalid("csr", detail);
    if pem.len() > MAX_REQUEST {
        return Err(refuse(&format_args!("a certificate request may have at most {MAX_REQUEST} bytes")));
    }
    let pem = text::decode(pem.to_vec()).map_err(|problem| refuse(&problem))?;
    let der = pem
        .split_once("CERTIFICATE REQUEST-----")
        .and_then(|(_, rest)| from_base64(rest.split("-----").next()?))
        .unwrap_or_default();
    let (_, request) = X509CertificationRequest::from_der(&der)
        .map_err(|_| refuse(&"the body is not a PEM certificate request"))?;
    let name = |oid| oid2sn(oid, oid_registry()).map_or_else(|_| oid.to_id_string(), String::from);
    let key = &request.certification_request_info.subject_pki;
    let signature = name(&request.signature_algorithm.algorithm);
    if ["md2", "md4", "md5", "sha1"].iter().any(|hash| signature.to_lowercase().contains(hash))
        || signature == ECDSA_WITH_SHA1
    {
        return Err(refuse(&format_args!(
            "the request is signed with the weak algorithm {signature}; use SHA-256 or better"
        )));
    }
    let curve = key
        .algorithm
        .parameters
        .as_ref()
        .and_then(|parameters| parameters.as_oid().ok())
        .map(|oid| oid.to_id_string());
    let problem = match key.parsed() {
        Ok(PublicKey::EC(_)) if matches!(curve.as_deref(), Some(P256 | P384)) => None,
        Ok(PublicKey::EC(point)) => Some(format!(
            "an EC key of about {} bits on curve {}",
            point.key_size(),
            curve.as_deref().unwrap_or_default()
        )),
        Ok(PublicKey::RSA(rsa)) if allow_rsa && rsa.key_size() >= 2048 => None,
        Ok(PublicKey::RSA(rsa)) => Some(format!("an RSA key of {} bits", rsa.key_size())),
        _ => Some(format!("a key of type {}", name(&key.algorithm.algorithm))),
    };
    if let Some(problem) = problem {
        let rsa = if allow_rsa { ", or RSA of 2048 bits or more" } else { "" };
        return Err(refuse(&format_args!("{problem} is not accepted; use EC P-384 or P-256{rsa}")));
    }
    // x509-parser lacks ECDSA with SHA-512.
    let algorithm =
        if curve.as_deref() == Some(P384) { &ECDSA_P384_SHA512_ASN1 } else { &ECDSA_P256_SHA512_ASN1 };
    let with_sha512 = || {
        UnparsedPublicKey::new(algorithm, &key.subject_public_key.data)
            .verify(request.certification_request_info.raw, &request.signature_value.data)
    };
    request.verify_signature().or_else(|_| with_sha512()).map_err(|_| {
        refuse(&format_args!("the request's {signature} signature does not verify with its key"))
    })?;
    Ok(key.raw.to_vec())
}

/// Room for RSA-8192 with OpenSSL's text before it, in UTF-16.
const MAX_REQUEST: usize = 32 << 10;
const ECDSA_WITH_SHA1: &str = "1.2.840.10045.4.1";
const P256: &str = "1.2.840.10045.3.1.7";
const P384: &str = "1.3.132.0.34";

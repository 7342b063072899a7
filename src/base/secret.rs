//! Random values, digests, and secrets that must not reach a log.

use std::fmt;

use aws_lc_rs::{constant_time, digest, rand};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;

use crate::base::text::to_hex;

/// A configured password or client secret.
#[derive(Clone, Deserialize, PartialEq)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("(secret)")
    }
}

/// 160 random bits (SAML Core 1.3.4) in hex, which needs no escaping anywhere.
pub fn random_id() -> String {
    to_hex(&random_bytes::<20>())
}

pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    if rand::fill(&mut bytes).is_err() {
        // Without randomness nothing that we issue would be safe.
        std::process::abort();
    }
    bytes
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> digest::Digest {
    digest::digest(&digest::SHA256, bytes.as_ref())
}

/// SHA-256 in base64url, as PKCE writes it.
pub fn hashed(text: &str) -> String {
    to_base64url(sha256(text))
}

/// Joins values so that no two lists give the same bytes.
pub fn framed<'a>(parts: impl Iterator<Item = &'a &'a str> + Clone) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(parts.clone().map(|part| 8 + part.len()).sum());
    for part in parts {
        bytes.extend((part.len() as u64).to_be_bytes());
        bytes.extend(part.as_bytes());
    }
    bytes
}

/// Compares in a time that reveals neither content nor length.
pub fn same(a: &str, b: &str) -> bool {
    constant_time::verify_slices_are_equal(sha256(a).as_ref(), sha256(b).as_ref()).is_ok()
}

pub fn to_base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn from_base64url(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// 128 bits that depend on every part, in hex.
pub fn short_digest(parts: &[&str]) -> String {
    to_hex(sha256(framed(parts.iter())).as_ref().get(..16).unwrap_or_default())
}

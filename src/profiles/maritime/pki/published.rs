//! One of our own CRLs, ready to be sent.

use bytes::Bytes;

use super::der::{self, SEQUENCE};
use crate::base::secret::sha256;
use crate::base::text::{to_hex, to_pem};

pub struct PublishedCrl {
    pub der: Bytes,
    pub pem: Bytes,
    /// A digest of what is signed. ECDSA signatures differ each time, so two nodes agree only on this.
    pub digest: String,
}

impl PublishedCrl {
    pub fn new(der: Vec<u8>) -> Self {
        let signed = der::content(&der, SEQUENCE).and_then(|parts| der::content(parts, SEQUENCE));
        let digest = to_hex(sha256(signed.unwrap_or(&der)).as_ref());
        Self { pem: to_pem("X509 CRL", &der).into(), der: der.into(), digest }
    }
}

//! The domain's one symmetric secret, from which subjects are derived and state is sealed.

use std::path::Path;

use aws_lc_rs::{aead, hmac};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::error::{Refusal, Result};
use crate::base::files;
use crate::base::secret::{framed, from_base64url, random_bytes, to_base64url};

#[derive(Clone)]
pub struct MasterKey(hmac::Key);

impl MasterKey {
    pub fn open(keys_dir: &Path) -> Result<Self, String> {
        let path = keys_dir.join("master.key");
        let fault = |problem: &dyn std::fmt::Display| format!("{}: {problem}", path.display());
        if !path.exists() {
            let content = format!("{FORMAT}{}\n", to_base64url(random_bytes::<32>()));
            files::create_once(&path, content.as_bytes()).map_err(|error| fault(&error))?;
        }
        let content = files::read_text(&path, files::SMALL).map_err(|problem| fault(&problem))?;
        let bytes =
            content.trim().strip_prefix(FORMAT).and_then(from_base64url).filter(|bytes| bytes.len() == 32);
        let bytes =
            bytes.ok_or_else(|| fault(&"is damaged or from a newer fedgate; restore it from a backup"))?;
        Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, &bytes)))
    }

    /// A value that depends on every part and cannot be computed without the key. The first part
    /// names the purpose.
    pub fn derive(&self, parts: &[&str]) -> hmac::Tag {
        self.derive_within(&[], parts)
    }

    /// [`Self::derive`] of both lists joined.
    pub fn derive_within(&self, purpose: &[&str], parts: &[&str]) -> hmac::Tag {
        hmac::sign(&self.0, &framed(purpose.iter().chain(parts)))
    }

    /// Encrypts a value so that it opens only in the same context.
    pub fn seal(&self, context: &[&str], value: &impl Serialize) -> Result<Vec<u8>> {
        self.encrypt(context, JSON, |plain| serde_json::to_writer(plain, value).is_ok())
    }

    /// Smaller and quicker, as it names no fields. So the type's fields must keep their order, and
    /// a new one goes last, with a default.
    pub fn seal_compact(&self, context: &[&str], value: &impl Serialize) -> Result<Vec<u8>> {
        self.encrypt(context, MESSAGE_PACK, |plain| rmp_serde::encode::write(plain, value).is_ok())
    }

    pub fn unseal<T: DeserializeOwned>(&self, context: &[&str], sealed: &[u8]) -> Option<T> {
        let plain = self.decrypt(context, sealed)?;
        match sealed.first() {
            Some(&MESSAGE_PACK) => rmp_serde::from_slice(&plain).ok(),
            _ => serde_json::from_slice(&plain).ok(),
        }
    }

    pub fn decrypt(&self, context: &[&str], sealed: &[u8]) -> Option<Vec<u8>> {
        let (&version, rest) = sealed.split_first()?;
        let (salt, body) = rest.split_at_checked(SALT)?;
        let (key, mut body) = (self.single_use_key(version, context, salt)?, body.to_vec());
        let length = key.open_in_place(zero_nonce(), aead::Aad::empty(), &mut body).ok()?.len();
        body.truncate(length);
        Some(body)
    }

    fn encrypt(
        &self,
        context: &[&str],
        version: u8,
        write: impl FnOnce(&mut Vec<u8>) -> bool,
    ) -> Result<Vec<u8>> {
        let (salt, mut sealed) = (random_bytes::<SALT>(), Vec::with_capacity(USUAL_SIZE));
        sealed.push(version);
        sealed.extend(salt);
        let encrypt = || {
            let key = self.single_use_key(version, context, &salt).filter(|_| write(&mut sealed))?;
            let tag =
                key.seal_in_place_separate_tag(zero_nonce(), aead::Aad::empty(), sealed.get_mut(1 + SALT..)?);
            sealed.extend(tag.ok()?.as_ref());
            Some(sealed)
        };
        encrypt().ok_or_else(|| Refusal::unavailable("keys", "a value could not be sealed"))
    }

    /// A key for each message lifts GCM's limit of 2^32 random nonces, which a busy gateway would reach.
    fn single_use_key(&self, version: u8, context: &[&str], salt: &[u8]) -> Option<aead::LessSafeKey> {
        let purpose = match version {
            JSON => "seal",
            MESSAGE_PACK => "seal-2",
            _ => return None,
        };
        let key = self.derive_within(&[purpose, &to_base64url(salt)], context);
        aead::UnboundKey::new(&aead::AES_256_GCM, key.as_ref()).ok().map(aead::LessSafeKey::new)
    }
}

fn zero_nonce() -> aead::Nonce {
    aead::Nonce::assume_unique_for_key([0; aead::NONCE_LEN])
}

const FORMAT: &str = "fedgate-master-key-v1:";
/// The first byte of a sealed value.
const JSON: u8 = 1;
const MESSAGE_PACK: u8 = 2;
const SALT: usize = 16;
const USUAL_SIZE: usize = 1024;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{awkward_text, for_seeds};

    #[test]
    fn a_seal_opens_only_whole_and_in_its_context() {
        let folder = tempfile::tempdir().unwrap();
        let (key, reopened) =
            (MasterKey::open(folder.path()).unwrap(), MasterKey::open(folder.path()).unwrap());
        for_seeds(|rng| {
            let text = awkward_text(rng);
            let seal = if rng.bool() { MasterKey::seal } else { MasterKey::seal_compact };
            let mut sealed = seal(&key, &["a", "b"], &text).unwrap();
            assert_eq!(reopened.unseal(&["a", "b"], &sealed), Some(text));
            assert_eq!(key.unseal::<String>(&["ab"], &sealed), None);
            let position = rng.usize(..sealed.len());
            sealed[position] ^= 1 << rng.u8(..8);
            assert_eq!(key.unseal::<String>(&["a", "b"], &sealed), None);
        });
        let mut relabelled = key.seal(&[], &7).unwrap();
        relabelled[0] = MESSAGE_PACK;
        assert_eq!(key.unseal::<u8>(&[], &relabelled), None);
    }
}

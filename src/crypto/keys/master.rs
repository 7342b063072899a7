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

/// How the plain text of a sealed value is encoded. Its number is the value's first byte.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SealFormat {
    Json = 1,
    /// MessagePack with fields by position.
    Positional = 2,
    /// MessagePack with fields by name.
    Named = 3,
}

impl SealFormat {
    const ALL: [Self; 3] = [Self::Json, Self::Positional, Self::Named];

    /// Goes into the key, so that a value cannot be passed off as one of another format.
    fn purpose(self) -> &'static str {
        match self {
            Self::Json => "seal",
            Self::Positional => "seal-2",
            Self::Named => "seal-3",
        }
    }
}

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

    /// Encrypts a value as JSON, so that it opens only in the same context.
    pub fn seal(&self, context: &[&str], value: &impl Serialize) -> Result<Vec<u8>> {
        let plain = serde_json::to_vec(value).map_err(|_| not_sealed())?;
        self.encrypt(SealFormat::Json, context, &plain)
    }

    pub fn unseal<T: DeserializeOwned>(&self, context: &[&str], sealed: &[u8]) -> Option<T> {
        let (SealFormat::Json, plain) = self.decrypt(context, sealed)? else { return None };
        serde_json::from_slice(&plain).ok()
    }

    /// Gives the format's number, a salt, and `plain` under AES-256-GCM.
    pub fn encrypt(&self, format: SealFormat, context: &[&str], plain: &[u8]) -> Result<Vec<u8>> {
        let salt = random_bytes::<SALT>();
        let key = self.single_use_key(format, context, &salt).ok_or_else(not_sealed)?;
        let mut sealed = Vec::with_capacity(1 + SALT + plain.len() + aead::MAX_TAG_LEN);
        sealed.push(format as u8);
        sealed.extend(salt);
        sealed.extend(plain);
        let body = sealed.get_mut(1 + SALT..).ok_or_else(not_sealed)?;
        let tag = key
            .seal_in_place_separate_tag(zero_nonce(), aead::Aad::empty(), body)
            .map_err(|_| not_sealed())?;
        sealed.extend(tag.as_ref());
        Ok(sealed)
    }

    pub fn decrypt(&self, context: &[&str], sealed: &[u8]) -> Option<(SealFormat, Vec<u8>)> {
        let (&number, rest) = sealed.split_first()?;
        let format = SealFormat::ALL.into_iter().find(|format| *format as u8 == number)?;
        let (salt, body) = rest.split_at_checked(SALT)?;
        let key = self.single_use_key(format, context, salt)?;
        let mut plain = body.to_vec();
        let length = key.open_in_place(zero_nonce(), aead::Aad::empty(), &mut plain).ok()?.len();
        plain.truncate(length);
        Some((format, plain))
    }

    /// A key for each message lifts GCM's limit of 2^32 random nonces, which a busy gateway would reach.
    fn single_use_key(&self, format: SealFormat, context: &[&str], salt: &[u8]) -> Option<aead::LessSafeKey> {
        let key = self.derive_within(&[format.purpose(), &to_base64url(salt)], context);
        aead::UnboundKey::new(&aead::AES_256_GCM, key.as_ref()).ok().map(aead::LessSafeKey::new)
    }
}

fn not_sealed() -> Refusal {
    Refusal::unavailable("keys", "a value could not be sealed")
}

fn zero_nonce() -> aead::Nonce {
    aead::Nonce::assume_unique_for_key([0; aead::NONCE_LEN])
}

const FORMAT: &str = "fedgate-master-key-v1:";
const SALT: usize = 16;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{awkward_text, for_seeds};

    #[test]
    fn a_seal_opens_only_whole_and_in_its_context() {
        let folder = tempfile::tempdir().unwrap();
        let key = MasterKey::open(folder.path()).unwrap();
        let reopened = MasterKey::open(folder.path()).unwrap();
        for_seeds(|rng| {
            let text = awkward_text(rng);
            let format = SealFormat::ALL[rng.usize(..3)];
            let mut sealed = key.encrypt(format, &["a", "b"], text.as_bytes()).unwrap();
            assert_eq!(reopened.decrypt(&["a", "b"], &sealed), Some((format, text.into())));
            assert_eq!(key.decrypt(&["ab"], &sealed), None);
            let position = rng.usize(..sealed.len());
            sealed[position] ^= 1 << rng.u8(..8);
            assert_eq!(key.decrypt(&["a", "b"], &sealed), None);
        });
    }

    #[test]
    fn a_seal_opens_only_in_its_own_format() {
        let folder = tempfile::tempdir().unwrap();
        let key = MasterKey::open(folder.path()).unwrap();
        assert_eq!(key.unseal(&[], &key.seal(&[], &7).unwrap()), Some(7));
        for format in SealFormat::ALL {
            let mut sealed = key.encrypt(format, &[], b"7").unwrap();
            assert_eq!(key.unseal::<u8>(&[], &sealed).is_some(), format == SealFormat::Json);
            for number in 0..5 {
                sealed[0] = number;
                assert_eq!(key.decrypt(&[], &sealed).is_some(), number == format as u8);
            }
        }
    }
}

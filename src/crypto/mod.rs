//! Authenticated encryption under a pool's master key, and the wrapping of that key.
//!
//! The master key encrypts nothing itself. Each page, log entry and pack gets a random salt, from which
//! HKDF-SHA256 derives a key for AES-256-GCM. Nothing that is stored can stand in for the salt: after a
//! crash, or in a copy of the pool, the same slots, pack keys and positions get other contents.
//!
//! A key that is derived from a stored salt can only decrypt. `docs/encryption.md` has the whole design.

mod key;
#[cfg(test)]
pub(crate) mod ledger;

use std::sync::Arc;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::{hkdf, hmac};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub(crate) use key::{KeyCost, KeySource, KeyUse, Secret, WrappedKey};

use crate::disk::Host;

pub(crate) type Salt = [u8; 16];
pub(crate) type Tag = [u8; 16];
pub(crate) type Mac = [u8; 32];
type KeyBytes = Zeroizing<[u8; 32]>;

/// What a key is for. It is part of the derivation, so one kind of record cannot pass for another.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Pack = 1,
    Page = 2,
    LogEntry = 3,
    Superblock = 4,
    MasterKey = 5,
}

/// What is needed, beside the master key, to decrypt a message that has a key to itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Seal {
    pub salt: Salt,
    pub tag: Tag,
}

pub(crate) struct Cipher {
    master: KeyBytes,
    expander: hkdf::Prk,
    host: Arc<dyn Host>,
}

pub(crate) struct DecryptingKey(LessSafeKey);

/// A key with a new salt.
pub(crate) struct EncryptingKey {
    pub salt: Salt,
    pub decrypting: DecryptingKey,
    #[cfg(test)]
    bytes: KeyBytes,
}

pub(crate) fn fill_randomly(host: &dyn Host, bytes: &mut [u8]) {
    for part in bytes.chunks_mut(8) {
        part.copy_from_slice(&host.random().to_le_bytes()[..part.len()]);
    }
}

fn nonce(number: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&number.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl Cipher {
    /// With a new master key.
    pub(crate) fn generate(host: &Arc<dyn Host>) -> Cipher {
        let mut master = KeyBytes::default();
        fill_randomly(&**host, &mut *master);
        Cipher::new(master, host)
    }

    fn new(master: KeyBytes, host: &Arc<dyn Host>) -> Cipher {
        // The key is uniformly random, so HKDF's first step is not needed (RFC 5869, section 3.3).
        let expander = hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, &*master);
        Cipher { master, expander, host: host.clone() }
    }

    fn derive(&self, purpose: Purpose, salt: &[u8]) -> KeyBytes {
        let (info, mut key) = ([b"cascadefs", &[purpose as u8][..], salt], KeyBytes::default());
        let expanded = self.expander.expand(&info, &AES_256_GCM).and_then(|it| it.fill(&mut *key));
        expanded.expect("HKDF gives 32 bytes");
        key
    }

    pub(crate) fn new_key(&self, purpose: Purpose) -> EncryptingKey {
        let mut salt = Salt::default();
        fill_randomly(&*self.host, &mut salt);
        let bytes = self.derive(purpose, &salt);
        EncryptingKey {
            salt,
            decrypting: DecryptingKey::new(&bytes),
            #[cfg(test)]
            bytes,
        }
    }

    pub(crate) fn key(&self, purpose: Purpose, salt: &Salt) -> DecryptingKey {
        DecryptingKey::new(&self.derive(purpose, salt))
    }

    /// Encrypts `message` under a key of its own, and binds it to `place`.
    pub(crate) fn seal(&self, purpose: Purpose, place: &[u8], message: &mut [u8]) -> Seal {
        let key = self.new_key(purpose);
        Seal { salt: key.salt, tag: key.encrypt(0, place, message) }
    }

    /// Decrypts what `seal` made. False if anything differs, and `message` is then of no use.
    #[must_use]
    pub(crate) fn open(
        &self,
        purpose: Purpose,
        place: &[u8],
        seal: &Seal,
        message: &mut [u8],
    ) -> bool {
        self.key(purpose, &seal.salt).decrypt(0, place, &seal.tag, message)
    }

    fn mac_key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, &*self.derive(Purpose::Superblock, &[]))
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Mac {
        hmac::sign(&self.mac_key(), message).as_ref().try_into().expect("SHA-256 has 32 bytes")
    }

    pub(crate) fn has_signed(&self, message: &[u8], mac: &Mac) -> bool {
        hmac::verify(&self.mac_key(), message, mac).is_ok()
    }
}

impl DecryptingKey {
    fn new(bytes: &KeyBytes) -> DecryptingKey {
        let key = UnboundKey::new(&AES_256_GCM, &**bytes).expect("the key has 32 bytes");
        DecryptingKey(LessSafeKey::new(key))
    }

    #[must_use]
    pub(crate) fn decrypt(&self, number: u64, place: &[u8], tag: &Tag, message: &mut [u8]) -> bool {
        let (nonce, place) = (nonce(number), Aad::from(place));
        self.0.open_in_place_separate_tag(nonce, place, (*tag).into(), message, 0..).is_ok()
    }
}

impl EncryptingKey {
    /// No `number` may be given twice.
    pub(crate) fn encrypt(&self, number: u64, place: &[u8], message: &mut [u8]) -> Tag {
        #[cfg(test)]
        ledger::note(*self.bytes, number, &[place, message]);
        let tag =
            self.decrypting.0.seal_in_place_separate_tag(nonce(number), Aad::from(place), message);
        tag.ok().and_then(|tag| tag.as_ref().try_into().ok()).expect("no message has 64 GiB")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::Machine;

    #[test]
    fn a_message_opens_only_unchanged_in_its_place_for_its_purpose_and_pool() {
        let host: Arc<dyn Host> = Arc::new(Machine);
        let (cipher, mut stored) = (Cipher::generate(&host), *b"a name");
        let seal = cipher.seal(Purpose::Page, b"here", &mut stored);
        let open = |cipher: &Cipher, purpose, place: &[u8], mut message: [u8; 6]| {
            cipher.open(purpose, place, &seal, &mut message).then_some(message)
        };
        assert_ne!(&stored, b"a name");
        assert_eq!(open(&cipher, Purpose::Page, b"here", stored), Some(*b"a name"));
        assert_eq!(open(&cipher, Purpose::Page, b"here", stored.map(|byte| byte ^ 1)), None);
        assert_eq!(open(&cipher, Purpose::Page, b"there", stored), None);
        assert_eq!(open(&cipher, Purpose::LogEntry, b"here", stored), None);
        assert_eq!(open(&Cipher::generate(&host), Purpose::Page, b"here", stored), None);
    }
}

//! The operator's key, and the master key as it is stored under that.

use std::fmt;
use std::sync::Arc;

use argon2::{Algorithm, Argon2, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Cipher, KeyBytes, Purpose, Salt, Seal, fill_randomly};
use crate::disk::{Host, PoolId};
use crate::error::{Error, Result};

const SHORTEST_KEY: usize = 8;

/// The operator's key or passphrase. Both are treated alike, since a file may hold a weak one too.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Secret(Zeroizing<Vec<u8>>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum KeyUse {
    Unlock,
    /// It is about to become a pool's key, so it is asked for twice.
    Set,
}

/// Where the operator's key comes from. It is asked only once the disks show that it is needed.
pub(crate) trait KeySource: Send + Sync {
    fn key(&self, key_use: KeyUse) -> Result<Secret>;
    /// What to call it in a message, such as "the passphrase".
    fn name(&self) -> String;
    /// Whether the operator expects encryption, so that a pool without it must be refused.
    fn is_required(&self) -> bool {
        true
    }
}

/// The parameters of Argon2id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct KeyCost {
    kibibytes: u32,
    passes: u32,
    lanes: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct WrappedKey {
    cost: KeyCost,
    salt: Salt,
    seal: Seal,
    encrypted: [u8; 32],
}

impl Secret {
    /// One line end is dropped, so that a file, a command and the keyboard can give the same key.
    pub(crate) fn new(mut bytes: Zeroizing<Vec<u8>>) -> Secret {
        if bytes.pop_if(|last| *last == b'\n').is_some() {
            bytes.pop_if(|last| *last == b'\r');
        }
        Secret(bytes)
    }

    /// 256 random bits, as a line of hexadecimal.
    pub(crate) fn generate_line(host: &dyn Host) -> Zeroizing<Vec<u8>> {
        let mut line = Zeroizing::new(vec![b'\n'; 65]);
        fill_randomly(host, &mut line[..64]);
        line[..64].iter_mut().for_each(|it| *it = b"0123456789abcdef"[usize::from(*it % 16)]);
        line
    }

    /// Whether a file of this size could hold it.
    pub(crate) fn fits(&self, size: u64) -> bool {
        size.checked_sub(self.0.len() as u64).is_some_and(|line_end| line_end <= 2)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

impl KeySource for Secret {
    fn key(&self, _: KeyUse) -> Result<Secret> {
        Ok(self.clone())
    }

    fn name(&self) -> String {
        "the key".into()
    }
}

impl KeyCost {
    /// The second recommendation of RFC 9106, which fits the least `memory`.
    pub(crate) const USUAL: KeyCost = KeyCost { kibibytes: 64 << 10, passes: 3, lanes: 4 };
    #[cfg(any(test, fuzzing))]
    pub(crate) const LEAST: KeyCost = KeyCost { kibibytes: 8, passes: 1, lanes: 1 };
    /// The parameters are read before anything can vouch for them.
    const MOST: KeyCost = KeyCost { kibibytes: 256 << 10, passes: 8, lanes: 16 };

    /// `None` if the cost is not one that a pool may have.
    fn stretch(self, secret: &Secret, salt: &Salt) -> Result<Option<KeyBytes>> {
        let (KeyCost { kibibytes, passes, lanes }, most) = (self, KeyCost::MOST);
        let is_bearable =
            kibibytes <= most.kibibytes && passes <= most.passes && lanes <= most.lanes;
        let Some(Ok(params)) = is_bearable.then(|| Params::new(kibibytes, passes, lanes, None))
        else {
            return Ok(None);
        };
        let (argon2, mut key) =
            (Argon2::new(Algorithm::Argon2id, Version::V0x13, params), KeyBytes::default());
        argon2.hash_password_into(&secret.0, salt, &mut *key).map(|()| Some(key)).map_err(|error| {
            Error::Unavailable(format!(
                "cannot use the key, which takes {} MiB of memory: {error}",
                kibibytes >> 10
            ))
        })
    }
}

impl Cipher {
    pub(crate) fn wrap(&self, pool: PoolId, secret: &Secret, cost: KeyCost) -> Result<WrappedKey> {
        if secret.0.len() < SHORTEST_KEY {
            return Err(Error::Refused(format!(
                "a key or passphrase needs at least {SHORTEST_KEY} bytes; `cascadefs key generate` \
                 makes a good one"
            )));
        }
        let (mut salt, mut encrypted) = (Salt::default(), *self.master);
        fill_randomly(&*self.host, &mut salt);
        let failed = |why: &str| Error::Unavailable(format!("cannot use the key: {why}"));
        let stretched =
            cost.stretch(secret, &salt)?.ok_or_else(|| failed("its cost is out of range"))?;
        let place = pool.0.to_le_bytes();
        let seal =
            Cipher::new(stretched, &self.host).seal(Purpose::MasterKey, &place, &mut encrypted);
        let wrapped = WrappedKey { cost, salt, seal, encrypted };
        // One bad bit of memory here would lose the whole pool.
        match wrapped.unwrap(pool, secret, &self.host)? {
            Some(again) if again.master == self.master => Ok(wrapped),
            _ => Err(failed("it gave two different results; test this machine's memory")),
        }
    }
}

impl WrappedKey {
    /// `None` if `secret` is the wrong one.
    pub(crate) fn unwrap(
        &self,
        pool: PoolId,
        secret: &Secret,
        host: &Arc<dyn Host>,
    ) -> Result<Option<Cipher>> {
        let Some(stretched) = self.cost.stretch(secret, &self.salt)? else { return Ok(None) };
        let wrapper = Cipher::new(stretched, host);
        let mut master = Zeroizing::new(self.encrypted);
        let is_right =
            wrapper.open(Purpose::MasterKey, &pool.0.to_le_bytes(), &self.seal, &mut *master);
        Ok(is_right.then(|| Cipher::new(master, host)))
    }
}

#[cfg(any(test, fuzzing))]
impl From<&str> for Secret {
    fn from(text: &str) -> Secret {
        Secret::new(Zeroizing::new(text.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::Machine;

    #[test]
    fn only_the_right_key_and_pool_unwrap_and_no_huge_cost_is_paid() {
        let host: Arc<dyn Host> = Arc::new(Machine);
        let (cipher, pool) = (Cipher::generate(&host), PoolId(1));
        let wrapped = cipher.wrap(pool, &"open sesame\n".into(), KeyCost::LEAST).unwrap();
        let master = |it: &WrappedKey, pool, key: &str| {
            Some(it.unwrap(pool, &key.into(), &host).unwrap()?.master)
        };
        assert!(master(&wrapped, pool, "open sesame\r\n") == Some(cipher.master.clone()));
        assert!(master(&wrapped, pool, "open sesamE").is_none());
        assert!(master(&wrapped, PoolId(2), "open sesame").is_none());
        for cost in [
            KeyCost { kibibytes: u32::MAX, ..KeyCost::LEAST },
            KeyCost { passes: u32::MAX, ..KeyCost::LEAST },
            KeyCost { lanes: u32::MAX, ..KeyCost::LEAST },
        ] {
            assert!(master(&WrappedKey { cost, ..wrapped.clone() }, pool, "open sesame").is_none());
        }
        assert!(cipher.wrap(pool, &"short".into(), KeyCost::LEAST).is_err());
    }
}

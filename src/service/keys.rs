//! Unlocks an encrypted pool, and changes its key.

use std::sync::Arc;

use super::survey::ProbedDisk;
use super::{Access, Opening, Service};
use crate::crypto::{Cipher, KeyUse, Secret, WrappedKey};
use crate::error::{Error, Result};
use crate::meta::Superblock;
use crate::pool::Env;

pub(crate) const NOT_ENCRYPTED: &str = "this pool is not encrypted, and only a new pool can be; \
    nothing was changed\n  \
    Take [encryption] out of its config, or leave out --key-file. To encrypt its files, \
    `cascadefs send` a snapshot to `cascadefs receive` on a new pool that has [encryption].";

/// The contents of a new key file.
pub(crate) fn generate_key() -> zeroize::Zeroizing<Vec<u8>> {
    Secret::generate_line(&crate::disk::Machine)
}

pub(super) struct Unlocked {
    pub cipher: Arc<Cipher>,
    secret: Secret,
    /// What the secret has opened, which may be from a disk that is behind.
    opened: WrappedKey,
}

/// Gets the master key from headers that nothing has vouched for yet. `None` if the pool is plain, or
/// has no superblock.
pub(super) fn unlock(
    env: &Env,
    opening: &Opening,
    disks: &[ProbedDisk],
) -> Result<Option<Unlocked>> {
    let mut superblocks: Vec<_> = disks.iter().flat_map(|it| &it.header.superblock).collect();
    superblocks.sort_by_key(|superblock| std::cmp::Reverse(superblock.checkpoint_id));
    let Some(pool) = superblocks.first().map(|superblock| superblock.pool) else { return Ok(None) };
    let mut keys = Vec::new();
    for key in superblocks.iter().flat_map(|superblock| &superblock.keys) {
        keys.extend((!keys.contains(&key)).then_some(key));
    }
    // One disk's word must not come before that of the others.
    keys.sort_by_cached_key(|key| superblocks.iter().filter(|it| !it.keys.contains(key)).count());
    let source = match &opening.key {
        Some(source) if keys.is_empty() && source.is_required() => {
            return Err(Error::Refused(NOT_ENCRYPTED.into()));
        }
        _ if keys.is_empty() => return Ok(None),
        Some(source) => source,
        None => {
            return Err(Error::Refused(
                "this pool is encrypted, and no key was given; nothing was changed\n  \
                 Add [encryption] to the config, with key_file or key_command, or with neither to be \
                 asked for the passphrase."
                    .into(),
            ));
        }
    };
    let secret = source.key(KeyUse::Unlock)?;
    for key in keys {
        if let Some(cipher) = key.unwrap(pool, &secret, &env.host)? {
            return Ok(Some(Unlocked { cipher: cipher.into(), secret, opened: key.clone() }));
        }
    }
    Err(Error::Refused(format!("{} is wrong for this pool; nothing was changed", source.name())))
}

impl Unlocked {
    /// Refuses a key that has been replaced. It would stop working on the day when the last disk that
    /// has it catches up, which is no day to find that out. A rescue may use any.
    pub(super) fn check_is_current(
        &self,
        env: &Env,
        opening: &Opening,
        newest: &Superblock,
    ) -> Result<()> {
        if opening.access == Access::Salvage || newest.keys.contains(&self.opened) {
            return Ok(());
        }
        for key in &newest.keys {
            if key.unwrap(newest.pool, &self.secret, &env.host)?.is_some() {
                return Ok(());
            }
        }
        let name = opening.key.as_ref().map(|source| source.name()).unwrap_or_default();
        Err(Error::Refused(format!(
            "{name} has been replaced by `cascadefs key change`; give the new one; nothing was changed"
        )))
    }
}

impl Service {
    /// Returns the paths of the members that are away or behind, and so keep the old key for now.
    pub(crate) fn change_key(&self, new: &Secret) -> Result<Vec<String>> {
        let Some(cipher) = &self.pool.cipher else {
            return Err(Error::Refused("this pool is not encrypted, so it has no key".into()));
        };
        self.prepare_command()?;
        let wrapped = cipher.wrap(self.pool.id, new, self.pool.env.tuning.key_cost)?;
        self.store.lock_mirrors().change_key(wrapped)?;
        log::info!("the pool's key has been changed");
        let (in_sync, records) = (self.store.in_sync(), self.pool.roster().records);
        let behind = records.iter().filter(|record| !in_sync.contains(&record.id));
        Ok(behind
            .map(|record| record.path.get().map_or("a disk".into(), crate::text::escape))
            .collect())
    }
}

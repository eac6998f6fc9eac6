//! `key generate` and `key change`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::commands::out_of_turn;
use super::config::Config;
use super::control::{Outcome, Request};
use super::key_source::{KeyOrigin, KeyReader, forbid_core_dumps};
use super::reach::Target;
use super::{Context, Exit, Result, fail, paths, show};
use crate::mountinfo::Mount;
use crate::service::{KeySource, KeyUse, generate_key};
use crate::text::escape;

pub(super) fn generate(path: &Path) -> Result<Exit> {
    let writing = format!("cannot write a key to {}", escape(path));
    forbid_core_dumps()?;
    let mut file = match File::options().write(true).create_new(true).mode(0o600).open(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            return fail(format!("{writing}: it exists, and may be the only key of a pool"));
        }
        opened => opened.context(&writing)?,
    };
    let folder = paths::absolute(path)?.with_file_name("");
    let written = file.write_all(&generate_key()).and_then(|()| file.sync_all());
    let written = written.and_then(|()| File::open(folder)?.sync_all());
    written.inspect_err(|_| drop(fs::remove_file(path))).context(&writing)?;
    show::print(&format!(
        "Wrote a new key to {}. Keep a copy off this machine: nothing can be read without it.\n",
        escape(path)
    ))?;
    Ok(Exit::Done)
}

/// Whether `file` is in the pool that is mounted at `dir`. A bind mount gives it another path, but
/// the same device.
fn is_in_mount(file: &Path, dir: &Path) -> bool {
    let is_pool = |mount: &Mount| mount.point == dir && mount.kind.starts_with("fuse");
    let pool = Mount::all().into_iter().rfind(is_pool);
    paths::real(file).starts_with(dir)
        || pool.is_some_and(|pool| file.metadata().is_ok_and(|file| file.dev() == pool.device))
}

/// The path that `file` has under one of `disks`, if it is reached through a bind mount of that.
fn path_on_disk(file: &Path, disks: &[PathBuf]) -> Option<PathBuf> {
    let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
    let known = paths::probe(disks, identity);
    file.ancestors().find_map(|folder| {
        let own = identity(folder)?;
        let at = known.iter().position(|disk| disk.flatten() == Some(own))?;
        Some(disks[at].join(file.strip_prefix(folder).ok()?))
    })
}

pub(super) fn change(
    config: &Config,
    file: Option<PathBuf>,
    command: Option<String>,
) -> Result<Exit> {
    let (origin, setting) = match (file, command) {
        (Some(path), _) => {
            let path = paths::absolute(&path)?;
            let setting = format!("set key_file = \"{}\"", escape(&path));
            (KeyOrigin::File(path), setting)
        }
        (_, Some(text)) => {
            let origin = KeyOrigin::Command { text, folder: config.folder().into() };
            (origin, "set key_command to that command".into())
        }
        _ => (KeyOrigin::Passphrase, "take key_file and key_command out".into()),
    };
    // The new key is asked for only if there is one to change. A daemon needs no present key for that.
    let target = Target::of(config)?;
    let answer = target.perform("key", &Request::Status((&config.layout).into()))?;
    let Outcome::Status(status) = answer.outcome else { return out_of_turn() };
    if !status.encrypted {
        return fail("this pool is not encrypted, so it has no key");
    }
    if let (KeyOrigin::File(path), Some(dir)) = (&origin, &answer.mount_point)
        && is_in_mount(path, dir)
    {
        return fail(format!(
            "{} is inside the pool that it would lock; move it out",
            escape(path)
        ));
    }
    if let KeyOrigin::File(path) = &origin {
        config.check_key_is_apart(&paths::real(path))?;
        if let Some(alias) = path_on_disk(&paths::real(path), &config.layout.disks) {
            config.check_key_is_apart(&alias)?;
        }
        config.key_warning_for(path).iter().for_each(|warning| show::warning(warning));
    }
    let new = KeyReader::new(origin.clone()).key(KeyUse::Set)?;
    let Outcome::KeyChanged { behind } = target.perform("key", &Request::ChangeKey(new))?.outcome
    else {
        return out_of_turn();
    };
    for disk in behind {
        show::warning(&format!(
            "{disk} is away or behind, and has the old key until it has caught up"
        ));
    }
    let mut text = "The key is changed.".to_owned();
    if config.encryption.as_ref() != Some(&origin) {
        text += &format!(" Now {setting} under [encryption] in {}.", escape(&config.path));
    }
    text += "\nThis does not revoke a key that has leaked: with any old disk or copy, it still opens \
             everything.\nFor that, `cascadefs send` the files into a new pool.\n";
    show::print(&text).map(|()| Exit::Done)
}

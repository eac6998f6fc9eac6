//! Turns the ways in which `mount` and `umount` call a helper into our own command line.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Parser;

use super::{Result, fail, remount};

/// Mounts a cascadefs pool for mount(8)
#[derive(Parser)]
struct Mount {
    /// The pool's config
    config: PathBuf,
    /// The mount point
    dir: PathBuf,
    /// Mount options
    #[arg(short)]
    options: Vec<String>,
    /// Check the config and mount nothing
    #[arg(short)]
    fake: bool,
    /// Pass over unknown options
    #[arg(short)]
    sloppy: bool,
    #[command(flatten)]
    common: Common,
}

/// Unmounts a cascadefs pool for umount(8), and waits until it is released
#[derive(Parser)]
struct Unmount {
    /// The mount point
    dir: PathBuf,
    /// Detach even if in use
    #[arg(short)]
    lazy: bool,
    /// Cut off the programs that use it
    #[arg(short)]
    force: bool,
    #[arg(short, hide = true)]
    remount_read_only: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Common {
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true)]
    verbose: bool,
    #[arg(short, hide = true)]
    type_name: Option<OsString>,
    #[arg(short = 'N', hide = true)]
    namespace: Option<OsString>,
}

impl Common {
    fn check(&self) -> Result<()> {
        match self.namespace {
            Some(_) => fail("-N is not supported; enter the namespace with nsenter instead"),
            None => Ok(()),
        }
    }
}

/// Returns `words` as they are, unless they are a call to a helper.
///
/// The package links `mount.fuse.cascadefs` and `umount.fuse.cascadefs` to the binary. Without the
/// links, FUSE's own helper runs `cascadefs CONFIG DIR -o OPTS`.
pub(super) fn translate(words: Vec<OsString>) -> Result<Vec<OsString>> {
    let name = words.first().and_then(|word| Path::new(word).file_name());
    let name = name.map(OsStr::as_bytes).unwrap_or_default();
    if name.starts_with(b"umount.") {
        let call = Unmount::parse_from(&words);
        call.common.check()?;
        let mut words = vec!["cascadefs".into(), "unmount".into()];
        words.extend(call.lazy.then(|| "--lazy".into()));
        words.extend(call.force.then(|| "--force".into()));
        words.extend(["--".into(), call.dir.into()]);
        return Ok(words);
    }
    let starts_with_path = words.get(1).is_some_and(|word| word.as_bytes().starts_with(b"/"));
    let is_helper = name.starts_with(b"mount.") || (starts_with_path && words.len() > 2);
    if !is_helper {
        return Ok(words);
    }

    let call = Mount::parse_from(&words);
    call.common.check()?;
    let mut words = vec!["cascadefs".into(), "--config".into(), call.config.into()];
    if call.fake {
        words.push("check".into());
        return Ok(words);
    }
    words.push("mount".into());
    // In an fstab, `defaults` includes these, and `mount` passes on only their opposites.
    if rustix::process::geteuid().is_root() {
        words.push("-odev,suid".into());
    }
    for option in call.options.iter().flat_map(|list| list.split(',')) {
        if !option.is_empty() && (!call.sloppy || remount::check_options(option).is_ok()) {
            words.push(format!("-o{option}").into());
        }
    }
    words.extend(["--".into(), call.dir.into()]);
    Ok(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn translated(line: &str) -> String {
        let words = translate(line.split(' ').map(OsString::from).collect()).unwrap();
        words.join(OsStr::new(" ")).into_string().unwrap().replace(" -odev,suid", "")
    }

    #[test]
    fn calls_from_mount_and_umount_become_commands() {
        for (call, command) in [
            (
                "/sbin/mount.fuse.cascadefs /p.toml /m -n -o rw,nodev",
                "--config /p.toml mount -orw -onodev -- /m",
            ),
            ("cascadefs /p.toml /m -s -o ro,bogus", "--config /p.toml mount -oro -- /m"),
            ("mount.fuse.cascadefs /p.toml /m -f", "--config /p.toml check"),
            ("/sbin/umount.fuse.cascadefs /m -l -t fuse.cascadefs", "unmount --lazy -- /m"),
            ("/sbin/umount.fuse.cascadefs /m -f", "unmount --force -- /m"),
            ("cascadefs mount /m", "mount /m"),
        ] {
            assert_eq!(translated(call), format!("cascadefs {command}"));
        }
    }
}

//! The options of `mount -o`.

use fuser::{MountOption, SessionACL};

/// Each option that sets a flag of the kernel's, the one that clears it, and the flag.
const FLAGS: [(&str, &str, MountOption); 7] = [
    ("ro", "rw", MountOption::RO),
    ("dev", "nodev", MountOption::Dev),
    ("suid", "nosuid", MountOption::Suid),
    ("noexec", "exec", MountOption::NoExec),
    ("noatime", "atime", MountOption::NoAtime),
    ("sync", "async", MountOption::Sync),
    ("dirsync", "nodirsync", MountOption::DirSync),
];

/// Options that are meant for `mount` or `systemd`, or that ask for what holds anyway.
const PASSED_OVER: &str = "defaults auto noauto nofail _netdev user users nouser owner group \
    comment relatime norelatime nodiratime diratime lazytime nolazytime default_permissions \
    nonempty acl user_xattr";

/// What the operator asked of a mount. Of two options that conflict, the later one counts.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct MountOptions {
    pub(super) flags: Vec<MountOption>,
    pub(super) acl: SessionACL,
    /// Write even without a majority of the disks.
    pub degraded: bool,
}

impl MountOptions {
    /// Reads a list with commas between the options.
    pub(crate) fn parse(list: &str) -> Result<Self, String> {
        let mut options = Self::default();
        for option in list.split(',').map(str::trim).filter(|option| !option.is_empty()) {
            options.add(option)?;
        }
        Ok(options)
    }

    /// Gives back a list that [`Self::parse`] accepts.
    pub(crate) fn check(list: &str) -> Result<String, String> {
        Self::parse(list).map(|_| list.to_owned())
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.flags.contains(&MountOption::RO)
    }

    pub(crate) fn set_read_only(&mut self) {
        self.set(MountOption::RO, true);
    }

    fn set(&mut self, flag: MountOption, on: bool) {
        self.flags.retain(|other| *other != flag);
        self.flags.extend(on.then_some(flag));
    }

    fn add(&mut self, option: &str) -> Result<(), String> {
        if let Some((on, _, flag)) = FLAGS.iter().find(|(on, off, _)| [*on, *off].contains(&option))
        {
            self.set(flag.clone(), option == *on);
            return Ok(());
        }
        let name = option.split_once('=').map_or(option, |(name, _)| name);
        match option {
            "allow_other" => self.acl = SessionACL::All,
            "allow_root" => self.acl = SessionACL::RootAndOwner,
            "degraded" => self.degraded = true,
            "remount" => return Err("a pool cannot be remounted; unmount it first".into()),
            _ if name.starts_with("x-") || name.starts_with("X-") => {}
            _ if PASSED_OVER.split(' ').any(|known| known == name) => {}
            _ => {
                return Err("unknown mount option; choose from ro, allow_other, allow_root, dev, \
                    suid, noexec, noatime, sync, dirsync and degraded"
                    .into());
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_later_option_counts_and_those_of_an_fstab_are_passed_over() {
        let list = "dev,suid,ro,defaults,nofail,x-systemd.after=a.mount,user=me,nodev,rw,degraded";
        let flags = vec![MountOption::Suid];
        let expected = MountOptions { flags, acl: SessionACL::Owner, degraded: true };
        assert_eq!(MountOptions::parse(list), Ok(expected));
        assert!(MountOptions::parse("ro,alow_other").is_err());
    }
}

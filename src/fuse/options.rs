//! The options of `mount -o`.

use fuser::{MountOption, SessionACL};
use rustix::mount::MountFlags;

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
    nonempty acl user_xattr user_id group_id seclabel";

/// The options that give files their SELinux labels.
const CONTEXTS: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];

/// What the operator asked of a mount. Of two options that conflict, the later one counts.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct MountOptions {
    pub(super) flags: Vec<MountOption>,
    pub(super) acl: SessionACL,
    /// Flags that fuser cannot set, so that they are added once the mount exists.
    pub(super) late_flags: Vec<MountFlags>,
    /// SELinux options, each as `name=label`.
    pub(super) contexts: Vec<String>,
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

    fn set_late(&mut self, flag: MountFlags, on: bool) {
        self.late_flags.retain(|other| *other != flag);
        self.late_flags.extend(on.then_some(flag));
    }

    /// All the flags, as mount(2) takes them.
    pub(super) fn kernel_flags(&self) -> MountFlags {
        let mut all: MountFlags = self.late_flags.iter().copied().collect();
        let has = |flag| self.flags.contains(&flag);
        all.set(MountFlags::RDONLY, has(MountOption::RO));
        all.set(MountFlags::NODEV, !has(MountOption::Dev));
        all.set(MountFlags::NOSUID, !has(MountOption::Suid));
        all.set(MountFlags::NOEXEC, has(MountOption::NoExec));
        all.set(MountFlags::NOATIME, has(MountOption::NoAtime));
        all.set(MountFlags::SYNCHRONOUS, has(MountOption::Sync));
        all.set(MountFlags::DIRSYNC, has(MountOption::DirSync));
        all
    }

    fn add_context(&mut self, name: &str, option: &str) -> Result<(), String> {
        let label = option.split_once('=').map_or("", |(_, label)| label);
        let quoted = label.strip_prefix('"').and_then(|label| label.strip_suffix('"'));
        let label = quoted.unwrap_or(label);
        if label.is_empty() || label.contains(['"', '\\']) {
            return Err(format!("`{name}=` takes an SELinux label that has no comma in it"));
        }
        let prefix = format!("{name}=");
        self.contexts.retain(|other| !other.starts_with(&prefix));
        self.contexts.push(prefix + label);
        Ok(())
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
            "nosymfollow" => self.set_late(MountFlags::NOSYMFOLLOW, true),
            "symfollow" => self.set_late(MountFlags::NOSYMFOLLOW, false),
            "strictatime" => self.set_late(MountFlags::STRICTATIME, true),
            "nostrictatime" => self.set_late(MountFlags::STRICTATIME, false),
            _ if CONTEXTS.contains(&name) => self.add_context(name, option)?,
            _ if name.starts_with("x-") || name.starts_with("X-") => {}
            _ if PASSED_OVER.split(' ').any(|known| known == name) => {}
            _ => {
                return Err("unknown mount option; choose from ro, allow_other, allow_root, dev, \
                    suid, noexec, noatime, nosymfollow, sync, dirsync, context= and degraded"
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
        let expected = MountOptions { flags, degraded: true, ..MountOptions::default() };
        assert_eq!(MountOptions::parse(list), Ok(expected));
        assert!(MountOptions::parse("ro,alow_other").is_err());
    }

    #[test]
    fn selinux_labels_are_unquoted_and_one_with_a_comma_is_refused() {
        let options = MountOptions::parse(r#"context=a:b:c,fscontext=f,context="u:r:t:s0""#);
        assert_eq!(options.unwrap().contexts, ["fscontext=f", "context=u:r:t:s0"]);
        let refusal = MountOptions::parse(r#"context="u:r:t:s0:c1,c2""#).unwrap_err();
        assert!(refusal.contains("no comma"), "{refusal}");
    }
}

//! The thread that made a request. The kernel sends only its user, main group and id, so its other
//! groups, its capabilities and its signals are looked up in `/proc` when they matter.

use fuser::Request;

/// A look at more open files than this would cost as much as a commit to a fast disk.
const MOST_FILES: usize = 128;

const CAP_FOWNER: u32 = 3;
const CAP_FSETID: u32 = 4;
const CAP_LINUX_IMMUTABLE: u32 = 9;

#[derive(Clone, Copy)]
pub(super) struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    /// This is 0 for the kernel, and for a thread outside the daemon's PID namespace.
    thread: u32,
}

/// The text of a thread's `status` file, or of another with named fields.
struct Status(String);

impl Status {
    fn numbers(&self, name: &str) -> impl Iterator<Item = u32> {
        self.field(name).split_whitespace().filter_map(|number| number.parse().ok())
    }

    fn has_bit(&self, name: &str, bit: u32) -> bool {
        u128::from_str_radix(self.field(name).trim(), 16).is_ok_and(|mask| mask >> bit & 1 == 1)
    }

    fn field(&self, name: &str) -> &str {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or("")
    }
}

impl Caller {
    pub(super) fn of(request: &Request) -> Caller {
        Caller { uid: request.uid(), gid: request.gid(), thread: request.pid() }
    }

    /// Whether a signal is ending it. The kernel turns a fatal signal into SIGKILL for each thread.
    pub(super) fn is_dying(&self) -> bool {
        self.status().is_some_and(|status| status.has_bit("SigPnd", libc::SIGKILL as u32 - 1))
    }

    /// Whether it is in the group, or has the privilege to set setgid as if it were.
    pub(super) fn counts_as_in_group(&self, gid: u32) -> bool {
        let Some(status) = self.own_status() else {
            return self.gid == Some(gid) || self.uid == Some(0);
        };
        self.gid == Some(gid)
            || status.numbers("Groups").any(|group| group == gid)
            || (status.has_bit("CapEff", CAP_FSETID)
                && (self.is_in_our_namespace() || self.maps(gid)))
    }

    /// Whether it may change the mode of a file that `owner` owns.
    pub(super) fn counts_as_owner(&self, owner: u32) -> bool {
        self.uid == Some(owner) || self.has_capability(CAP_FOWNER)
    }

    /// Whether it may change a file's contents and leave setuid and setgid on. Under overlayfs a
    /// request bears the ids of whoever mounted that, so the thread's own rights count as well.
    pub(super) fn may_keep_setid_bits(&self) -> bool {
        self.has_capability(CAP_FSETID)
            && self.status().is_none_or(|status| status.has_bit("CapEff", CAP_FSETID))
    }

    /// Whether it may make a file immutable or append-only, or undo that.
    pub(super) fn may_protect(&self) -> bool {
        self.has_capability(CAP_LINUX_IMMUTABLE)
    }

    /// Whether it has any file open with `O_SYNC` or `O_DSYNC`, or that cannot be told cheaply.
    pub(super) fn may_write_synchronously(&self) -> bool {
        let open = std::fs::read_dir(format!("/proc/{}/fdinfo", self.thread));
        let open: Vec<_> = open.into_iter().flatten().take(MOST_FILES).collect();
        let is_plain = |entry: &std::io::Result<std::fs::DirEntry>| {
            let info = Status(std::fs::read_to_string(entry.as_ref().ok()?.path()).ok()?);
            Some(i32::from_str_radix(info.field("flags").trim(), 8).ok()? & libc::O_DSYNC == 0)
        };
        !(1..MOST_FILES).contains(&open.len()) || open.iter().any(|it| is_plain(it) != Some(true))
    }

    fn has_capability(&self, capability: u32) -> bool {
        self.own_status().map_or(self.uid == Some(0), |status| {
            status.has_bit("CapEff", capability) && self.is_in_our_namespace()
        })
    }

    /// Anyone can have every capability in a user namespace of their own, where it means little.
    fn is_in_our_namespace(&self) -> bool {
        self.read("uid_map") == std::fs::read_to_string("/proc/self/uid_map").ok()
    }

    /// Whether the group exists in its user namespace.
    fn maps(&self, gid: u32) -> bool {
        self.read("gid_map").unwrap_or_default().lines().any(|line| {
            let range: Vec<u64> = line.split_whitespace().flat_map(str::parse).collect();
            matches!(range[..], [_, first, count] if (first..first + count).contains(&gid.into()))
        })
    }

    /// Its status, unless it acts under another's ids, as the threads of an NFS server do.
    fn own_status(&self) -> Option<Status> {
        self.status().filter(|status| status.numbers("Uid").nth(3) == self.uid)
    }

    fn status(&self) -> Option<Status> {
        self.read("status").map(Status)
    }

    fn read(&self, file: &str) -> Option<String> {
        let bytes = std::fs::read(format!("/proc/{}/{file}", self.thread)).ok()?;
        Some(String::from_utf8_lossy(&bytes).into_owned())
    }
}

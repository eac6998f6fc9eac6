//! What travels on the control channel: one line for each message, a version and then JSON.

use std::ffi::OsString;
use std::io::{self, BufRead, ErrorKind, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::code::Choice;
use crate::service::compact::Compacted;
use crate::service::import::{Import, Imported};
use crate::service::{
    HistoryEvent, IoReport, Layout, Pause, Rebuilt, ReshapePlan, Scrubbed, Secret, SnapshotInfo,
    SnapshotList, Status,
};

use crate::text::escape;

/// The start of every message. It changes when an older binary could not follow.
const VERSION: &[u8] = b"cascadefs/1 ";

/// A message, and the most bytes that it may take.
pub(crate) trait Message: Serialize + DeserializeOwned {
    const MAX_BYTES: u64;
}

/// What a command asks of the pool. Paths are `OsString`s, since they need not be UTF-8.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Status(WireLayout),
    FullStatus(WireLayout),
    Rebuild {
        layout: WireLayout,
        force: bool,
    },
    Scrub,
    PlanReshape(WireLayout),
    Reshape(WireLayout),
    Extract {
        to: OsString,
    },
    ExtractSnapshot {
        to: OsString,
        name: String,
    },
    CreateSnapshot(Option<String>),
    ListSnapshots {
        full: bool,
    },
    DeleteSnapshots(Vec<String>),
    Rollback(String),
    Diff {
        old: String,
        new: Option<String>,
        json: bool,
    },
    Send {
        name: String,
        since: Option<String>,
    },
    Receive,
    /// Nothing but to open the pool, and to create it if every disk is blank.
    CreatePool,
    Import(Import),
    ChangeKey(Secret),
    Administer(Admin),
    /// Report how the closing of the pool ends, whenever that is.
    AwaitRelease,
}

/// What an operator asks from day to day.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Admin {
    History,
    IoReport,
    Offline(OsString),
    Online(OsString),
    Pause(Pause),
    /// Have the daemon read its config again.
    Reload,
    Compact {
        path: Option<OsString>,
        merge: bool,
    },
}

impl Request {
    pub(crate) fn has_key(&self) -> bool {
        matches!(self, Request::ChangeKey(_) | Request::Import(Import { key: Some(_), .. }))
    }

    pub(crate) fn has_min_n(&self) -> bool {
        use Request::{FullStatus, PlanReshape, Rebuild, Reshape, Status};
        matches!(self, Status(layout) | FullStatus(layout) | PlanReshape(layout) | Reshape(layout) | Rebuild { layout, .. } if layout.code.min_n.is_some())
    }

    /// The command behind it, for the history, if it changes anything. No key is ever part of that.
    pub(crate) fn as_command(&self) -> Option<String> {
        let flag = |is_set: bool, flag| if is_set { flag } else { "" };
        let words = match self {
            Request::Rebuild { force, .. } => format!("rebuild {}", flag(*force, "--force")),
            Request::Scrub => "scrub".into(),
            Request::Reshape(_) => "reshape".into(),
            Request::CreateSnapshot(name) => {
                format!("snapshot create {}", escape(name.as_deref().unwrap_or("")))
            }
            Request::DeleteSnapshots(names) => {
                format!("snapshot delete {}", escape(names.join(" ")))
            }
            Request::Rollback(name) => format!("snapshot rollback {}", escape(name)),
            Request::Receive => "receive".into(),
            Request::Import(import) if !import.is_dry_run => {
                format!("import {}", flag(import.is_move, "--move"))
            }
            Request::ChangeKey(_) => "key change".into(),
            Request::Administer(Admin::Offline(disk)) => format!("offline {}", escape(disk)),
            Request::Administer(Admin::Online(disk)) => format!("online {}", escape(disk)),
            Request::Administer(Admin::Pause(Pause::Nothing)) => "resume".into(),
            Request::Administer(Admin::Pause(pause)) => {
                format!("pause {}", flag(*pause == Pause::Repair, "--repair"))
            }
            Request::Administer(Admin::Compact { path, merge }) => {
                format!(
                    "compact {}{}",
                    flag(*merge, "--merge "),
                    escape(path.clone().unwrap_or_default())
                )
            }
            _ => return None,
        };
        Some(format!("cascadefs {}", words.trim_end()))
    }

    /// Whether it reads the command's stdin or writes its stdout.
    pub(crate) fn uses_pipe(&self) -> bool {
        matches!(self, Request::Diff { .. } | Request::Send { .. } | Request::Receive)
    }

    /// Whether it is short and changes nothing, so that any holder of the pool can answer it.
    pub(crate) fn is_question(&self) -> bool {
        use Request::{FullStatus, ListSnapshots, PlanReshape, Status};
        matches!(self, Status(_) | FullStatus(_) | PlanReshape(_) | ListSnapshots { .. })
            || matches!(self, Request::Administer(Admin::History | Admin::IoReport | Admin::Reload))
    }

    pub(crate) fn needs_snapshots(&self) -> bool {
        use Request::{CreateSnapshot, DeleteSnapshots, ExtractSnapshot, ListSnapshots, Rollback};
        self.uses_pipe()
            || matches!(
                self,
                CreateSnapshot(_)
                    | ListSnapshots { .. }
                    | DeleteSnapshots(_)
                    | Rollback(_)
                    | ExtractSnapshot { .. }
            )
    }

    /// Where it extracts to, if it does.
    pub(crate) fn destination(&self) -> Option<&OsString> {
        match self {
            Request::Extract { to } | Request::ExtractSnapshot { to, .. } => Some(to),
            _ => None,
        }
    }
}

impl Message for Request {
    /// Room for 255 paths of the greatest length.
    const MAX_BYTES: u64 = 8 << 20;
}

/// What the holder of the pool says.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    Hello(Hello),
    /// The caller is neither root nor the pool's owner.
    Refused,
    Progress(Step),
    /// This many bytes for the command's stdout follow, as they are.
    Output(u64),
    /// The command is to send its stdin as it is, and then to shut its side of the connection.
    InputWanted,
    /// The pool is not yet released. `in_use` says that the kernel has not let go of the mount.
    Waiting {
        in_use: bool,
    },
    /// The pool is being closed; ask again.
    Closing,
    Done(Box<Outcome>),
    Failed(String),
}

impl Message for Reply {
    /// A status names every unreadable file.
    const MAX_BYTES: u64 = 1 << 30;
}

/// Who holds the pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Hello {
    pub pool: String,
    pub config: OsString,
    pub role: Role,
    /// The pool will soon be free.
    pub closing: bool,
    /// Whether it knows the requests for snapshots. An older release would hang up on them.
    #[serde(default)]
    pub has_snapshots: bool,
    /// The same for an import, and for the requests of [`Admin`].
    #[serde(default)]
    pub has_admin: bool,
    /// Whether the pool is encrypted. An older release does not say.
    pub is_encrypted: Option<bool>,
}

/// Why a process holds the pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Role {
    /// It serves a mount at this path.
    Mount(OsString),
    /// It runs this command on the unmounted pool.
    Command(String),
    /// It copies the tree out of some of the disks, which other readers may share.
    Extract,
}

/// How far a request has come.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Step {
    pub done_bytes: u64,
    pub total_bytes: u64,
}

/// The result of a [`Request`].
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Status(Status),
    Rebuilt(Rebuilt),
    Scrubbed(Scrubbed),
    Planned(ReshapePlan),
    Extracted {
        files: u64,
        bytes: u64,
        unreadable: Vec<String>,
        warnings: Vec<String>,
        #[serde(default)]
        snapshots: u64,
    },
    Snapshot(SnapshotInfo),
    Snapshots(SnapshotList),
    RolledBack {
        undo: String,
    },
    Sent {
        has_lost_sharing: bool,
    },
    Received {
        new: Vec<String>,
        present: Vec<String>,
    },
    Imported(Imported),
    Compacted(Compacted),
    History(Vec<HistoryEvent>),
    IoReport(IoReport),
    KeyChanged {
        behind: Vec<String>,
    },
    Done,
    Released,
}

/// A [`Layout`] as it is sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct WireLayout {
    disks: Vec<OsString>,
    code: Choice,
}

impl From<&Layout> for WireLayout {
    fn from(layout: &Layout) -> Self {
        Self { disks: layout.disks.iter().map(OsString::from).collect(), code: layout.code.clone() }
    }
}

impl From<&WireLayout> for Layout {
    fn from(wire: &WireLayout) -> Self {
        Self { disks: wire.disks.iter().map(Into::into).collect(), code: wire.code.clone() }
    }
}

/// Reads one message from its line.
pub(crate) fn parse<M: Message>(line: &[u8]) -> io::Result<M> {
    let json = line.strip_prefix(VERSION).ok_or_else(|| {
        let fix = "it runs another version of cascadefs; `umount` the pool and mount it again";
        io::Error::new(ErrorKind::InvalidData, fix)
    })?;
    serde_json::from_slice(json).map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
}

pub(crate) fn receive<M: Message>(from: &mut impl BufRead) -> io::Result<M> {
    let mut line = Vec::new();
    from.take(M::MAX_BYTES).read_until(b'\n', &mut line)?;
    match line.last() {
        Some(b'\n') => parse(&line),
        _ if line.len() as u64 == M::MAX_BYTES => {
            Err(io::Error::new(ErrorKind::InvalidData, "the message is too long"))
        }
        _ => Err(io::Error::new(ErrorKind::UnexpectedEof, "it ended before it answered")),
    }
}

pub(crate) fn send(mut to: impl Write, message: &impl Message) -> io::Result<()> {
    let mut line = VERSION.to_vec();
    serde_json::to_writer(&mut line, message)?;
    line.push(b'\n');
    to.write_all(&line)
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStringExt;

    use super::*;
    use crate::code::Mode;

    #[test]
    fn any_path_survives_the_trip() {
        let disks = vec![OsString::from_vec(b"/a\n\xff".to_vec()).into()];
        let sent = Layout { disks, code: Choice { mode: Some(Mode::Msr), ..Choice::default() } };
        let mut line = Vec::new();
        send(&mut line, &Request::Status((&sent).into())).unwrap();
        let Request::Status(wire) = receive(&mut &line[..]).unwrap() else { panic!() };
        let received = Layout::from(&wire);
        assert_eq!((received.disks, received.code), (sent.disks, sent.code));
    }

    #[test]
    fn endless_cut_short_and_foreign_messages_are_errors() {
        let error =
            |mut from: &mut dyn BufRead| receive::<Request>(&mut from).unwrap_err().to_string();
        assert!(error(&mut io::BufReader::new(io::repeat(b'['))).contains("too long"));
        assert!(error(&mut &b"cascadefs/1 \"Scr"[..]).contains("ended"));
        assert!(error(&mut &b"cascadefs/2 \"Scrub\"\n"[..]).contains("another version"));
        assert!(error(&mut &b"cascadefs/1 \"Format\"\n"[..]).contains("unknown variant"));
    }
}

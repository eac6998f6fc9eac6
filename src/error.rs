//! The error that every layer above the code returns.

use std::io;

use rustix::io::Errno;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. The text is the whole message for the operator.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// Another process holds a disk's lock.
    #[error("{0}")]
    Busy(String),
    /// The request is unsafe or impossible as given.
    #[error("{0}")]
    Refused(String),
    /// Metadata passed its checksum and still makes no sense. Trying again will not help.
    #[error("{0}")]
    Corrupt(String),
    /// Too few disks can be written to commit, or to store a pack.
    #[error("{0}")]
    NoQuorum(String),
    /// There is no room. Cleaning or deleting may make some.
    #[error("{}", io::Error::from(Errno::NOSPC))]
    Full,
    /// The disks at hand have no good copy of some data or metadata.
    #[error("{0}")]
    Unreadable(String),
    /// Anything else that keeps the work from being done for now.
    #[error("{0}")]
    Unavailable(String),
    /// An outcome that POSIX names, such as a missing file.
    #[error("{}", io::Error::from(*.0))]
    Posix(#[from] Errno),
}

impl Error {
    /// What a program sees.
    pub(crate) fn errno(&self) -> Errno {
        match self {
            Error::Busy(_) => Errno::BUSY,
            Error::Full => Errno::NOSPC,
            Error::Posix(errno) => *errno,
            _ => Errno::IO,
        }
    }

    pub(crate) fn malformed(what: &str) -> Error {
        Error::Corrupt(format!("the metadata holds a malformed {what}"))
    }
}

impl From<crate::code::Error> for Error {
    fn from(error: crate::code::Error) -> Error {
        Error::Refused(error.to_string())
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> io::Error {
        match error {
            Error::Posix(_) | Error::Full => error.errno().into(),
            Error::Busy(message) => io::Error::new(io::ErrorKind::ResourceBusy, message),
            other => io::Error::other(other.to_string()),
        }
    }
}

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
    /// The disks at hand cannot read or keep the data.
    #[error("{0}")]
    Unavailable(String),
    /// An outcome that POSIX names, such as a missing file or a full pool.
    #[error("{}", io::Error::from(*.0))]
    Posix(#[from] Errno),
}

impl Error {
    /// What a program sees.
    pub(crate) fn errno(&self) -> Errno {
        match self {
            Error::Busy(_) => Errno::BUSY,
            Error::Refused(_) | Error::Unavailable(_) => Errno::IO,
            Error::Posix(errno) => *errno,
        }
    }

    /// A record that passed its checksum and still makes no sense.
    pub(crate) fn malformed(what: &str) -> Error {
        Error::Unavailable(format!("the metadata holds a malformed {what}"))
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
            Error::Posix(errno) => errno.into(),
            Error::Busy(message) => io::Error::new(io::ErrorKind::ResourceBusy, message),
            Error::Refused(message) | Error::Unavailable(message) => io::Error::other(message),
        }
    }
}

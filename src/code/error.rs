//! What the code refuses, and why.

/// A request that the code cannot serve. The message names the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    message: String,
    key: Option<&'static str>,
}

impl Error {
    pub(super) fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), key: None }
    }

    /// Blames one of the keys `n`, `k`, `d`, `mode` and `min_n`.
    pub(super) fn at(key: &'static str, message: impl Into<String>) -> Self {
        Self { message: message.into(), key: Some(key) }
    }

    /// The key of the config's `[code]` table that is at fault, if one is.
    pub(crate) fn key(&self) -> Option<&'static str> {
        self.key
    }
}

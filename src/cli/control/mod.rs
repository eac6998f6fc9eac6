//! The channel by which a command reaches the process that holds the pool.
//!
//! That process listens on a unix socket, and both ends check who the other is. It speaks first,
//! with a [`Hello`]; the command sends one [`Request`], and gets progress and then an outcome.

mod address;
mod client;
mod credentials;
mod holder;
pub(crate) mod message;
mod relay;
mod runtime;
mod server;

pub(super) use self::client::Peer;
pub(super) use self::holder::Holder;
pub(super) use self::message::{Admin, Hello, Outcome, Request, Role, Step};
pub(super) use self::server::Server;

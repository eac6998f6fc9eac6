//! Carries a command's stdin and stdout over the control channel.
//!
//! The daemon could be handed the descriptors themselves. But they may be files in its own mount, and a
//! daemon that waits for that cannot be killed.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread;

use super::message::{Reply, send};
use crate::cli::pipe::{BUFFER, Metered};

/// The daemon's end of the command's stdout.
pub(super) struct Output<'a>(pub &'a UnixStream);

impl Write for Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        send(self.0, &Reply::Output(bytes.len() as u64))?;
        self.0.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The daemon's end of the command's stdin. It asks only when it reads, so that a request which has to
/// be made again has lost nothing.
pub(super) struct Input<'a> {
    stream: &'a UnixStream,
    has_asked: bool,
}

impl<'a> Input<'a> {
    pub(super) fn new(stream: &'a UnixStream) -> Input<'a> {
        Input { stream, has_asked: false }
    }
}

impl Read for Input<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !std::mem::replace(&mut self.has_asked, true) {
            send(self.stream, &Reply::InputWanted)?;
        }
        self.stream.read(buffer)
    }
}

/// Sends stdin on a thread of its own, so that a refusal is heard while it waits for more.
pub(super) fn feed(stream: &UnixStream) -> io::Result<()> {
    let (mut stream, mut stdin) =
        (stream.try_clone()?, BufReader::with_capacity(BUFFER, Metered::stdin()?));
    let copy = move || {
        // If this fails, the daemon says that the stream is cut short, or has said why it left.
        let _ = io::copy(&mut stdin, &mut stream);
        let _ = stream.shutdown(Shutdown::Write);
    };
    thread::Builder::new().name("stdin".into()).spawn(copy).map(drop)
}

/// Passes `len` bytes on. The outer error is the connection's, and the inner one that of `output`.
pub(super) fn pass_on(
    from: &mut impl BufRead,
    mut len: u64,
    output: &mut impl Write,
) -> io::Result<io::Result<()>> {
    while len > 0 {
        let bytes = from.fill_buf()?;
        let count = len.min(bytes.len() as u64) as usize;
        if count == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        if let Err(error) = output.write_all(&bytes[..count]) {
            return Ok(Err(error));
        }
        from.consume(count);
        len -= count as u64;
    }
    Ok(Ok(()))
}

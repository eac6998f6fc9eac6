//! The stdin and stdout of a command that moves a stream, which may be of any length.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;

use super::control::Step;
use super::show::Meter;

/// Enough that small records do not each cost a system call.
pub(super) const BUFFER: usize = 256 << 10;

/// What a request reads and writes.
pub(super) struct Pipe<'a> {
    pub input: &'a mut dyn Read,
    pub output: &'a mut dyn Write,
}

/// Stdin or stdout without the standard library's buffer, showing how much has passed.
pub(super) struct Metered {
    file: File,
    meter: Option<Meter>,
    done_bytes: u64,
}

impl Metered {
    pub fn stdin() -> io::Result<Metered> {
        Metered::new(io::stdin(), Some(Meter::new("receive")))
    }

    /// `name` is that of the command. Only a stream gets a meter, which would garble a listing.
    pub fn stdout(name: &'static str) -> io::Result<Metered> {
        Metered::new(io::stdout(), (name == "send").then(|| Meter::new(name)))
    }

    fn new(end: impl AsFd, meter: Option<Meter>) -> io::Result<Metered> {
        // With the 64 KiB that a pipe has by default, its two ends would mostly wait for each other.
        let _ = rustix::pipe::fcntl_setpipe_size(&end, 1 << 20);
        Ok(Metered { file: end.as_fd().try_clone_to_owned()?.into(), meter, done_bytes: 0 })
    }

    fn count(&mut self, bytes: usize) -> usize {
        self.done_bytes += bytes as u64;
        if let Some(meter) = &mut self.meter {
            meter.update(Step { done_bytes: self.done_bytes, total_bytes: 0 });
        }
        bytes
    }
}

impl Read for Metered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read(buffer).map(|bytes| self.count(bytes))
    }
}

impl Write for Metered {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).map(|bytes| self.count(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

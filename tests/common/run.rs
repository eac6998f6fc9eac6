//! Runs a command with a time limit, and keeps what it said.

use std::io::Read;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::PATIENCE;

/// A command that has ended.
#[derive(Debug)]
pub struct Run {
    pub command: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}\n{}{}", self.command, self.stdout, self.stderr);
        self
    }

    /// Checks that `words` are on stdout or stderr.
    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        let said = format!("{}{}", self.stdout, self.stderr);
        assert!(said.contains(words), "{} did not say {words:?}:\n{said}", self.command);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_str(&self.stdout) {
            Ok(value) => value,
            Err(error) => panic!("{error}: {self:#?}"),
        }
    }
}

/// A command that is under way. It is killed if it is dropped.
pub struct Running {
    command: String,
    child: Child,
    output: [Receiver<String>; 2],
}

#[track_caller]
pub fn run(command: &mut Command) -> Run {
    start(command).finish()
}

#[track_caller]
pub fn start(command: &mut Command) -> Running {
    let spawned =
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let output = [collect(child.stdout.take().unwrap()), collect(child.stderr.take().unwrap())];
    Running { command: format!("{command:?}"), child, output }
}

impl Running {
    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Waits until the command has ended and nothing holds its output open.
    #[track_caller]
    pub fn finish(mut self) -> Run {
        let deadline = Instant::now() + PATIENCE;
        let hangs = format!("{} hangs", self.command);
        let [stdout, stderr] = self.output.each_ref().map(|output| {
            output.recv_timeout(deadline.saturating_duration_since(Instant::now())).expect(&hangs)
        });
        loop {
            if let Some(status) = self.child.try_wait().unwrap() {
                return Run { command: self.command.clone(), code: status.code(), stdout, stderr };
            }
            assert!(Instant::now() < deadline, "{hangs}");
            thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.try_wait();
    }
}

fn collect(mut pipe: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        let mut bytes = Vec::new();
        let _ = pipe.read_to_end(&mut bytes);
        sender.send(String::from_utf8_lossy(&bytes).into_owned())
    });
    receiver
}

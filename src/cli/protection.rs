//! Keeps the daemon working when memory is short, since every program on the mount waits for it.
//!
//! Both measures take `CAP_SYS_RESOURCE`, and a mount goes on without them. Both are inherited, so
//! they are taken back for `on_event`, which is an ordinary program.

use std::{fs, io};

use rustix::process::{configure_io_flusher_behavior, geteuid, is_io_flusher};

const OOM_SCORE: &str = "/proc/self/oom_score_adj";
/// Nearly the last to be killed. At -1000, a daemon that outgrew its cgroup would hang it for good.
const LOW_SCORE: i32 = -900;

/// What the process had before.
pub(super) struct Protection {
    old_score: Option<i32>,
}

impl Protection {
    /// Covers this thread and those that it starts from now on.
    pub fn start() -> Self {
        // A user's mount is never permitted these, so saying so would only be noise.
        let level = if geteuid().is_root() { log::Level::Info } else { log::Level::Debug };
        // Without this, an allocation of ours may wait for writeback that only we can complete.
        if let Err(error) = configure_io_flusher_behavior(true) {
            log::log!(level, "running without PR_SET_IO_FLUSHER: {error}");
        }
        let old_score = lower_oom_score().unwrap_or_else(|error| {
            log::log!(level, "running without a lower OOM score: {error}");
            None
        });
        Self { old_score }
    }

    /// Runs `start`, whose threads, and the programs that those run, are not I/O flushers.
    pub fn without_flusher<T>(&self, start: impl FnOnce() -> T) -> T {
        let was_flusher = is_io_flusher().unwrap_or(false);
        let _ = configure_io_flusher_behavior(false);
        let started = start();
        let _ = configure_io_flusher_behavior(was_flusher);
        started
    }

    /// A shell command that does as `command`, with the OOM score that the daemon started with.
    pub fn with_old_score(&self, command: String) -> String {
        match self.old_score {
            // On the same line, so that the shell's messages keep their line numbers.
            Some(score) => format!("echo {score} >{OOM_SCORE}; {command}"),
            None => command,
        }
    }
}

/// Gives the former score, or `None` if the operator has already chosen a low one.
fn lower_oom_score() -> io::Result<Option<i32>> {
    let score: i32 = fs::read_to_string(OOM_SCORE)?.trim().parse().map_err(io::Error::other)?;
    if score < 0 {
        return Ok(None);
    }
    fs::write(OOM_SCORE, LOW_SCORE.to_string())?;
    Ok(Some(score))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn a_command_gets_back_the_score_that_the_daemon_started_with() {
        let command =
            Protection { old_score: Some(1000) }.with_old_score(format!("cat {OOM_SCORE}"));
        assert_eq!(Command::new("sh").args(["-c", &command]).output().unwrap().stdout, b"1000\n");
    }
}

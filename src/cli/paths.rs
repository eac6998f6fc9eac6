//! Asks the system about paths that may lie on a hung disk or a dead mount.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use super::{Context, Result};
use crate::text::escape;

/// How long the command line waits for a look at a path before it goes on without the answer.
const TIMEOUT: Duration = Duration::from_secs(1);

/// Runs `look` on all paths at once. A path that does not answer in time gives `None`.
pub(super) fn probe<T: Send + 'static>(paths: &[PathBuf], look: fn(&Path) -> T) -> Vec<Option<T>> {
    let (sender, receiver) = mpsc::channel();
    for (index, path) in paths.iter().cloned().enumerate() {
        let sender = sender.clone();
        let _ = thread::Builder::new().spawn(move || sender.send((index, look(&path))));
    }
    drop(sender);
    let deadline = Instant::now() + TIMEOUT;
    let mut answers: Vec<_> = paths.iter().map(|_| None).collect();
    while let Ok((index, answer)) =
        receiver.recv_timeout(deadline.saturating_duration_since(Instant::now()))
    {
        answers[index] = Some(answer);
    }
    answers
}

/// The absolute form of a path from the command line, without `.` or a trailing slash.
pub(super) fn absolute(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).context(format!("cannot use {:?}", escape(path)))?;
    Ok(absolute.components().collect())
}

/// Follows the symlinks in as much of an absolute path as exists.
pub(super) fn real(path: &Path) -> PathBuf {
    for ancestor in path.ancestors() {
        if let Ok(mut real) = ancestor.canonicalize() {
            for part in path.components().skip(ancestor.components().count()) {
                match part {
                    Component::ParentDir => drop(real.pop()),
                    _ => real.push(part),
                }
            }
            return real;
        }
    }
    path.to_owned()
}

/// [`real`] for each path, or the path itself where its disk does not answer.
pub(super) fn all_real(paths: &[PathBuf]) -> Vec<PathBuf> {
    let answers = probe(paths, real).into_iter().zip(paths);
    answers.map(|(real, path)| real.unwrap_or_else(|| path.clone())).collect()
}

/// Whether `user` owns any of the paths.
pub(super) fn owns_any(user: u32, paths: &[PathBuf]) -> bool {
    probe(paths, |path| path.metadata().map(|found| found.uid()).ok()).contains(&Some(Some(user)))
}

/// Whether this user is kept out of some of these directories, and can enter none.
pub(super) fn are_forbidden(dirs: &[PathBuf]) -> bool {
    let errors = probe(dirs, |dir| dir.read_dir().err().map(|error| error.kind()));
    errors.contains(&Some(Some(ErrorKind::PermissionDenied))) && !errors.contains(&Some(None))
}

/// The user, other than root, who owns all that is in one of these directories.
pub(super) fn other_owner(dirs: &[PathBuf]) -> Option<u32> {
    let owners = probe(dirs, |dir| {
        let entries = dir.read_dir().ok()?.flatten().take(16);
        let entries = entries.filter(|entry| entry.file_name() != "lost+found");
        entries.filter_map(|entry| Some(entry.metadata().ok()?.uid())).min()
    });
    owners.into_iter().flatten().flatten().find(|&user| user != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_that_hangs_does_not_hold_up_the_others() {
        let answers = probe(&["hung".into(), "fine".into()], |path| {
            if path == Path::new("hung") {
                thread::sleep(Duration::from_secs(3600));
            }
        });
        assert_eq!(answers, [None, Some(())]);
    }

    #[test]
    fn links_are_followed_in_a_path_that_does_not_exist_yet() {
        let dir = tempfile::tempdir().unwrap();
        let base = dir.path().canonicalize().unwrap();
        std::os::unix::fs::symlink(&base, base.join("link")).unwrap();
        assert_eq!(real(&base.join("link/new/../pool")), base.join("pool"));
    }
}

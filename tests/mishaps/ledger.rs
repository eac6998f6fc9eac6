//! A program that writes, syncs and rereads files, and remembers what was acknowledged.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::MIB;
use crate::common::{noise, wait_until};

/// Older files are deleted beyond this many.
const KEPT: usize = 60;

/// The files that a pool must hold. A file's number gives its name and its bytes.
#[derive(Default)]
pub struct Ledger {
    files: VecDeque<u64>,
    next: u64,
    pub acknowledged: u64,
}

/// Most files ride in the log, and one in eight makes a commit seal a pack.
fn contents(number: u64) -> Vec<u8> {
    let most = if number % 8 == 7 { 3 * MIB } else { 60_000 };
    noise(number, fastrand::Rng::with_seed(number).usize(most / 8..most))
}

/// Reads past the kernel's cache. Wrong bytes are never an acceptable failure.
fn verify(root: &Path, number: u64) -> io::Result<()> {
    let (mut file, mut bytes) = (File::open(root.join(number.to_string()))?, Vec::new());
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    file.read_to_end(&mut bytes)?;
    assert!(bytes == contents(number), "file {number} has the wrong bytes");
    Ok(())
}

impl Ledger {
    /// Writes one more file, by way of a temporary name.
    pub fn write(&mut self, root: &Path) -> io::Result<()> {
        let number = self.next;
        self.next += 1;
        let mut file = File::create(root.join("unfinished"))?;
        file.write_all(&contents(number))?;
        file.sync_all()?;
        fs::rename(root.join("unfinished"), root.join(number.to_string()))?;
        File::open(root)?.sync_all()?;
        self.files.push_back(number);
        self.acknowledged += 1;
        if self.files.len() > KEPT {
            fs::remove_file(root.join(self.files.pop_front().unwrap().to_string()))?;
        }
        Ok(())
    }

    #[track_caller]
    pub fn write_some(&mut self, root: &Path, count: usize) {
        for _ in 0..count {
            self.write(root).unwrap();
        }
    }

    /// Every acknowledged file is there, and any other that got its name is whole.
    pub fn check(&self, root: &Path) {
        let names = root.read_dir().unwrap().map(|entry| entry.unwrap().file_name());
        let mut numbers: Vec<u64> = names.filter_map(|name| name.to_str()?.parse().ok()).collect();
        numbers.extend(&self.files);
        numbers.sort();
        numbers.dedup();
        for number in numbers {
            verify(root, number).unwrap_or_else(|error| panic!("file {number} is lost: {error}"));
        }
    }

    /// Goes on writing and rereading in the background, with a `pause` after each file.
    pub fn keep_busy(mut self, root: &Path, pause: Duration) -> Load {
        let (stop, rounds) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
        let (root, stopped, done) = (root.to_owned(), stop.clone(), rounds.clone());
        let thread = thread::spawn(move || {
            let (mut errors, mut random) = (Vec::new(), fastrand::Rng::with_seed(self.next));
            while !stopped.load(SeqCst) {
                let written = self.write(&root);
                let read = random.choice(&self.files).map_or(Ok(()), |&old| verify(&root, old));
                if let Err(error) = written.and(read) {
                    errors.push(error);
                    thread::sleep(Duration::from_millis(20));
                }
                done.fetch_add(1, SeqCst);
                thread::sleep(pause);
            }
            (self, errors)
        });
        Load { stop, rounds, thread: Some(thread) }
    }
}

/// A ledger at work.
pub struct Load {
    stop: Arc<AtomicBool>,
    rounds: Arc<AtomicU64>,
    thread: Option<JoinHandle<(Ledger, Vec<io::Error>)>>,
}

impl Load {
    /// A load that leaves the machine time for other things.
    pub fn gentle(root: &Path) -> Load {
        let load = Ledger::default().keep_busy(root, Duration::from_millis(20));
        load.advance(10);
        load
    }

    /// Waits until it has tried `count` more files.
    #[track_caller]
    pub fn advance(&self, count: u64) {
        let goal = self.rounds.load(SeqCst) + count;
        let has_failed = || self.thread.as_ref().unwrap().is_finished();
        wait_until("more files are written", || self.rounds.load(SeqCst) >= goal || has_failed());
    }

    /// Ends it, and gives the errors that it met.
    pub fn stop(mut self) -> (Ledger, Vec<io::Error>) {
        self.stop.store(true, SeqCst);
        self.thread.take().unwrap().join().unwrap()
    }

    /// Ends a load that must have met no error.
    #[track_caller]
    pub fn finish(self) -> Ledger {
        let (ledger, errors) = self.stop();
        assert!(errors.is_empty(), "the program saw {errors:?}");
        ledger
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
    }
}

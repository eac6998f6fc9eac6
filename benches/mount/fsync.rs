//! How long programs wait under a stream of random changes to an aged pool, and how long it takes
//! to open the pool afterwards.
//!
//! With nothing cached, each change waits for its reads, and so checkpoints are rare. A second
//! stream therefore runs with reads that cost nothing, as if all were cached. There the writers
//! outrun the drives, and the pool has to slow them.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::aged::Tree;
use crate::drive::Speed;
use crate::rig::Rig;
use crate::targets::Kind;
use crate::workloads::chunk;
use crate::{interrupt, setting};

const WRITERS: u64 = 8;
const BETWEEN_FSYNCS: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    Crash,
    WritersStop,
}

/// Repeats `call` with a `rest` in between, and returns how long each took. The one that is under
/// way at the `end` may fail, and counts up to then.
fn repeat(
    end: &OnceLock<Instant>,
    rest: Duration,
    mut call: impl FnMut() -> io::Result<()>,
) -> Vec<Duration> {
    let mut waits = Vec::new();
    while end.get().is_none() {
        let began = Instant::now();
        let outcome = call();
        waits.push(
            end.get()
                .map_or_else(|| outcome.map(|()| began.elapsed()).unwrap(), |end| *end - began),
        );
        thread::sleep(rest);
    }
    waits
}

fn summarise(name: &str, mut waits: Vec<Duration>) {
    waits.sort();
    let [median, high, longest] =
        [50, 99, 100].map(|percent| waits[(waits.len() - 1) * percent / 100].as_secs_f64());
    let count = waits.len();
    println!("  {name:<44} {longest:>7.2} s   of {count}; median {median:.3} s, 99% {high:.3} s");
}

fn stream(rig: &mut Rig, tree: &Tree, name: &str, seconds: usize, ending: Ending) {
    let (root, end) = (&rig.target.root.clone(), &OnceLock::new());
    let note = File::create(root.join("note")).unwrap();
    let (mut changes, mut fsyncs) = Default::default();
    rig.show(name, |rig| {
        thread::scope(|scope| {
            let writer = |number| {
                let mut rng = Rng::with_seed(seconds as u64 * WRITERS + number);
                scope.spawn(move || repeat(end, Duration::ZERO, || tree.change_any(root, &mut rng)))
            };
            let writers: Vec<_> = (0..WRITERS).map(writer).collect();
            let save = || note.write_all_at(chunk(0, 4096), 0).and_then(|()| note.sync_all());
            let saver = scope.spawn(move || repeat(end, BETWEEN_FSYNCS, save));
            let until = Instant::now() + Duration::from_secs(seconds as u64);
            while Instant::now() < until && !interrupt::is_pending() {
                thread::sleep(Duration::from_millis(50));
            }
            end.get_or_init(Instant::now);
            if ending == Ending::Crash {
                rig.target.crash();
            }
            changes = writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect();
            fsyncs = saver.join().unwrap();
        });
    });
    summarise("slowest 4 KiB write and fsync", fsyncs);
    summarise("longest pause of a writer", changes);
}

/// Unmounted `status` writes nothing, so the mount finds the pool in the same state.
fn reopen(rig: &mut Rig, after: &str) {
    rig.chill();
    rig.show(&format!("  unmounted status after {after}"), |rig| drop(rig.target.status()));
    rig.chill();
    rig.show(&format!("  mount after {after}"), |rig| rig.target.mount());
}

pub fn measure() {
    let (tree, mut rig) = (Tree::new(), Rig::aged(Kind::Cascadefs));
    let seconds = setting("STREAM_SECONDS", 90);
    rig.show("first mount", |rig| rig.target.mount());
    stream(&mut rig, &tree, "random changes, cold", seconds, Ending::Crash);
    reopen(&mut rig, "a crash");
    rig.set_speed(Speed::Cached);
    stream(&mut rig, &tree, "random changes, cached", seconds.div_ceil(3), Ending::Crash);
    reopen(&mut rig, "a crash");
    rig.set_speed(Speed::Cached);
    stream(&mut rig, &tree, "random changes, cached", seconds.div_ceil(9), Ending::WritersStop);
    println!("  {:<44} {:>7.0} MiB", "peak memory", rig.target.peak_memory());
    rig.show("  unmount", |rig| rig.target.unmount());
    reopen(&mut rig, "a clean close");
    rig.target.unmount();
}

//! Decides how many threads wait for the kernel's next request.
//!
//! Waking a thread costs more than most requests do. So while one program sends small requests one
//! after another, a single thread serves them and stays awake between them, and the others stand
//! by. They come back when a second program or a large transfer arrives, or a request takes long.

use std::cell::RefCell;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// Enough that requests which wait on a disk leave others free to be served.
pub(super) const THREADS: usize = 24;
/// How long the serving thread watches for the next request before it sleeps.
const SPIN: Duration = Duration::from_micros(100);
/// A request that has held the only thread for between one and two of these gets company.
const TICK: Duration = Duration::from_millis(2);
/// How long every thread serves after a sign that one is not enough.
const CROWD: Duration = Duration::from_millis(50);

pub(super) struct Turns {
    state: Mutex<State>,
    /// Wakes a thread that stands by.
    call: Condvar,
    pub device: OnceLock<OwnedFd>,
    may_spin: bool,
}

struct State {
    /// Threads that are reading from the kernel, or about to. One counts from its first request on,
    /// since only then is its end noticed.
    listening: usize,
    requests: u64,
    caller: u32,
    crowded_until: Instant,
    /// Whether one of those standing by is keeping time.
    has_timekeeper: bool,
    ended: bool,
}

/// A request being served. Dropping it, after the reply, may hold the thread back.
pub(super) struct Turn<'a> {
    turns: &'a Turns,
    is_whole: bool,
}

/// Releases the others when a thread ends, as the listening one does on an unmount.
struct Exit(Arc<Turns>);

thread_local! {
    static EXIT: RefCell<Option<Exit>> = const { RefCell::new(None) };
}

impl Turns {
    pub(super) fn new() -> Arc<Turns> {
        let state = State {
            listening: 0,
            requests: 0,
            caller: 0,
            crowded_until: Instant::now(),
            has_timekeeper: false,
            ended: false,
        };
        let may_spin = std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        Arc::new(Turns {
            state: Mutex::new(state),
            call: Condvar::new(),
            device: OnceLock::new(),
            may_spin,
        })
    }

    /// Begins a request from the thread `caller`, which is 0 for the kernel's own.
    pub(super) fn take(self: &Arc<Turns>, caller: u32, is_large: bool) -> Turn<'_> {
        let is_known = EXIT.with_borrow_mut(|exit| {
            let is_known = exit.is_some();
            exit.get_or_insert_with(|| Exit(self.clone()));
            is_known
        });
        let mut state = self.state.lock();
        state.listening -= usize::from(is_known);
        state.requests += 1;
        if is_large || (caller != 0 && std::mem::replace(&mut state.caller, caller) != caller) {
            state.crowded_until = Instant::now() + CROWD;
        }
        if state.listening == 0 && (!state.has_timekeeper || Instant::now() < state.crowded_until) {
            self.call.notify_one();
        }
        Turn { turns: self, is_whole: true }
    }

    /// Begins what may be one of many parts of a request, after which the thread must go on.
    pub(super) fn take_part(self: &Arc<Turns>) -> Turn<'_> {
        let mut turn = self.take(0, false);
        turn.is_whole = false;
        turn
    }

    /// Returns when the calling thread is needed.
    fn stand_by(&self) {
        let mut state = self.state.lock();
        let mut is_needed = state.listening == 0;
        let mut seen = state.requests;
        while !is_needed && !state.ended && Instant::now() >= state.crowded_until {
            let is_busy = seen != state.requests || state.listening == 0;
            seen = state.requests;
            if is_busy && !state.has_timekeeper {
                state.has_timekeeper = true;
                self.call.wait_for(&mut state, TICK);
                state.has_timekeeper = false;
                is_needed = state.listening == 0 && state.requests == seen;
            } else {
                self.call.wait(&mut state);
            }
        }
        state.listening += 1;
        let is_alone = state.listening == 1 && Instant::now() >= state.crowded_until;
        drop(state);
        if is_alone && self.may_spin {
            self.watch_for_request();
        }
    }

    fn watch_for_request(&self) {
        let Some(device) = self.device.get() else { return };
        let (began, mut device) = (Instant::now(), [PollFd::new(device, PollFlags::IN)]);
        while poll(&mut device, Some(&Timespec::default())) == Ok(0) && began.elapsed() < SPIN {
            // The program that is to send it may be waiting for this very core.
            std::thread::yield_now();
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if self.is_whole { self.turns.stand_by() } else { self.turns.state.lock().listening += 1 }
    }
}

impl Drop for Exit {
    fn drop(&mut self) {
        self.0.state.lock().ended = true;
        self.0.call.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;

    use super::*;

    type Request = Box<dyn FnOnce() + Send>;

    #[test]
    fn a_request_that_blocks_leaves_the_next_served_and_all_threads_end() {
        let (turns, (kernel, device)) = (Turns::new(), mpsc::channel::<Request>());
        let device = Arc::new(Mutex::new(device));
        let serve = |_| {
            let (turns, device) = (turns.clone(), device.clone());
            let next = move || device.lock().recv().ok();
            thread::spawn(move || {
                while let Some(request) = next() {
                    let _turn = turns.take(1, false);
                    request();
                }
            })
        };
        let threads: Vec<_> = (0..4).map(serve).collect();
        let ask = || {
            let (reply, answer) = mpsc::channel();
            kernel.send(Box::new(move || reply.send(()).unwrap())).unwrap();
            answer.recv_timeout(Duration::from_secs(30)).expect("no thread is listening");
        };
        // One caller, until the others stand by.
        while turns.state.lock().requests < 100 || turns.state.lock().listening != 1 {
            ask();
        }
        let block = |_| {
            let (release, blocked) = mpsc::channel::<()>();
            kernel.send(Box::new(move || _ = blocked.recv())).unwrap();
            ask();
            release
        };
        drop((0..3).map(block).collect::<Vec<_>>());
        drop(kernel);
        threads.into_iter().for_each(|thread| thread.join().unwrap());
    }
}

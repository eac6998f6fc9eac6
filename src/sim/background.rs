//! Runs a mount's background rounds, when they themselves ask to be run.
//!
//! The probe of the disks is a thread of its own. The others take locks that are held across I/O,
//! on which a coroutine must not block, so they run between the steps of the story.

use std::sync::Arc;
use std::time::Duration;

use super::run::Run;
use crate::service::Service;
use crate::service::rounds::{AFTER_FAILURE, Round};
use crate::time::{Clock, Instant};

/// Rounds that never ask for a pause may take this many turns before the story goes on.
const MOST_TURNS: usize = 3000;

pub(super) type Rounds = Vec<(Instant, Round)>;

impl Run {
    pub(super) fn start_background(&mut self, service: &Arc<Service>) {
        let clock = self.host.clock.clone();
        self.rounds.clear();
        for (name, mut round) in service.rounds() {
            if name != "probe" {
                self.rounds.push((clock.now(), round));
                continue;
            }
            let (service, host, life) =
                (Arc::downgrade(service), self.host.clone(), self.host.world().life);
            let probe = move || {
                while let Some(service) = service.upgrade().filter(|_| host.world().life == life) {
                    let pause = round(&service).unwrap_or(AFTER_FAILURE);
                    drop(service);
                    host.clock.sleep(pause);
                }
            };
            clock.spawn(name, Box::new(probe)).expect("a coroutine always starts");
        }
    }

    /// Lets time pass with no program at work. False if the rounds never paused.
    pub(super) fn idle(&mut self, duration: Duration) -> bool {
        let (clock, mut turns) = (self.host.clock.clone(), 0);
        let until = clock.now() + duration;
        while let Some(service) = self.service.clone().filter(|_| !self.is_down()) {
            let next = self.rounds.iter_mut().min_by_key(|(due, _)| *due);
            let Some((due, round)) = next.filter(|(due, _)| *due <= until) else { break };
            clock.sleep(*due - clock.now());
            let pause = round(&service).unwrap_or(AFTER_FAILURE);
            *due = clock.now() + pause.max(Duration::from_nanos(1));
            turns += usize::from(pause.is_zero());
            if turns == MOST_TURNS {
                return false;
            }
        }
        clock.sleep(until - clock.now());
        true
    }

    /// Waits until no drive is hung any more, and all that was sent to one has returned.
    pub(super) fn outlast_hangs(&mut self) {
        let clock = &self.host.clock;
        let last = self.host.world().ports.iter().map(|port| port.mechanism.hung_until).max();
        clock.sleep(last.unwrap_or_default() - clock.now());
        while self.host.world().underway > 0 {
            clock.sleep(Duration::from_millis(330));
        }
    }
}

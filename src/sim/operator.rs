//! What an operator does day to day: takes disks offline, pauses upkeep, edits the config, reads the history.

use std::time::Duration;

use super::Verdict;
use super::mishaps::stop_after;
use super::run::Run;
use super::world::path_of;
use crate::error::Error;
use crate::service::{Access, Advice, DiskState, Health, Pause, Service};
use crate::store::CommitKind;

const MINUTE: Duration = Duration::from_secs(60);

impl Run {
    /// Any of these may be refused, or be cut short.
    pub(super) fn administer(&mut self, service: &Service) {
        let outcome = match self.rng.u8(..4) {
            0 => self.victim().map_or(Ok(()), |port| {
                self.say(format_args!("offline {port}"));
                self.offline.insert(port);
                service
                    .take_offline(&path_of(port))
                    .map(|()| self.counts.add("disks taken offline", 1))
            }),
            1 => {
                let pause = self.rng.choice([Pause::Nothing, Pause::Upkeep, Pause::Repair]);
                self.say(format_args!("pause {pause:?}"));
                service.pause(pause.unwrap_or_default()).map(|()| self.counts.add("pauses", 1))
            }
            _ => {
                self.choose_memory();
                self.toggle_cache();
                self.counts.add("reloads", 1);
                service.reconfigure(
                    self.tuning.memory,
                    self.tuning.compression,
                    self.policy_on(&self.host),
                );
                Ok(())
            }
        };
        self.say(format_args!("  {outcome:?}"));
    }

    /// Brings back every disk that may be offline, and ends any pause.
    pub(super) fn undo_administration(&mut self, service: &Service) -> Result<(), Error> {
        for port in self.offline.clone() {
            // It may have been replaced since.
            let _ = service.bring_online(&path_of(port));
        }
        match service.upkeep().pause() {
            Pause::Nothing => Ok(()),
            _ => service.pause(Pause::Nothing),
        }
    }

    fn restart(&mut self) -> Verdict {
        self.crash(true);
        self.mount(Access::Write)
    }
}

#[test]
fn a_disk_stays_offline_across_a_crash_unless_the_pool_needs_it() {
    let mut run = Run::begin(3, 2);
    run.mounted().take_offline(&path_of(0)).unwrap();
    let refusal = run.mounted().take_offline(&path_of(1)).unwrap_err();
    assert!(refusal.to_string().contains("too few disks"), "{refusal}");
    run.restart().unwrap();
    let written = run.host.world().ports[0].slots_written;
    run.save(CommitKind::SealAll);
    run.idle(MINUTE);
    let status = run.mounted().status(None).unwrap();
    assert_eq!((status.disks[0].state, status.advice), (DiskState::Offline, Advice::Online));
    assert_eq!(run.host.world().ports[0].slots_written, written);

    run.mounted().bring_online(&path_of(0)).unwrap();
    run.idle(MINUTE);
    assert_eq!(run.mounted().status(None).unwrap().health, Health::Healthy);
    run.mounted().take_offline(&path_of(0)).unwrap();
    run.host.world().unplug(2);
    run.restart().unwrap();
    run.save(CommitKind::SealAll);
}

#[test]
fn a_disk_that_some_pack_needs_is_not_taken_offline_and_a_pause_outlasts_a_crash() {
    let mut run = Run::begin(3, 2);
    run.save(CommitKind::SealAll);
    run.mounted().pause(Pause::Repair).unwrap();
    run.host.world().swap(0);
    run.restart().unwrap();
    run.idle(MINUTE);
    assert_eq!(run.mounted().status(None).unwrap().advice, Advice::Resume);
    assert!(run.mounted().rebuild(&run.layout(), false, &mut stop_after(1000)).is_err());
    let refusal = run.mounted().take_offline(&path_of(1)).unwrap_err();
    assert!(refusal.to_string().contains("could not be read"), "{refusal}");

    run.mounted().pause(Pause::Upkeep).unwrap();
    run.mounted().upkeep().begin_scrub().unwrap();
    run.idle(MINUTE);
    let status = run.mounted().status(None).unwrap();
    assert_eq!((status.health, status.last_scrub), (Health::Healthy, None));
    run.mounted().pause(Pause::Nothing).unwrap();
    run.idle(MINUTE);
    assert!(run.mounted().status(None).unwrap().last_scrub.is_some());
}

#[test]
fn the_history_has_the_loss_of_the_quorum_with_its_own_time_and_stays_bounded() {
    let mut run = Run::begin(3, 2);
    (0..2).for_each(|port| run.host.world().unplug(port));
    run.idle(10 * MINUTE);
    (0..2).for_each(|port| run.host.world().plug_in(port));
    run.idle(MINUTE);
    run.restart().unwrap();
    let events = run.mounted().history().unwrap();
    let time = |kind| events.iter().find(|event| event.kind == kind).unwrap().time;
    assert!(time("redundancy_restored") - time("redundancy_lost") > 500, "{events:?}");

    for number in 0..100 {
        run.mounted().record("command", number.to_string());
        run.mounted().commit_history();
    }
    let events = run.mounted().history().unwrap();
    assert_eq!((events.len(), &*events[0].message, &*events[39].message), (40, "60", "99"));
    let all = run.mounted().fs().admin().view().all(|key, _| Ok(key[0])).unwrap();
    assert_eq!(all.iter().filter(|table| **table == 22).count(), 40);
}

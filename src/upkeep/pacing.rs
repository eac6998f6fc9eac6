//! How long upkeep rests after a step, to leave the disks to programs.
//!
//! Work that can wait gives way to any read or write. Work that restores redundancy gives way only
//! as far as programs keep the disks busy, and the less the fewer losses are left.

use std::time::Duration;

/// Beside programs that would keep the disks busy, upkeep rests this many times as long as it works.
const REST: f64 = 3.0;
const LONGEST_REST: Duration = Duration::from_secs(5);
/// The shares of the disks' time from which programs get a rest at all, and get all of it.
const LIGHT_LOAD: f64 = 0.3;
const HEAVY_LOAD: f64 = 0.6;

/// What a step has done.
#[derive(Clone, Copy, Default)]
pub(super) enum Work {
    #[default]
    CanWait,
    /// With how many more shards the weakest of its packs could lose.
    Restoring { margin: isize },
}

/// What programs have done of late.
#[derive(Clone, Copy, Default)]
pub(super) struct Foreground {
    /// Whether any has read or written during the last step.
    pub is_active: bool,
    /// The share of the time that disks have worked for them.
    pub load: f64,
}

impl Foreground {
    pub(super) fn is_heavy(self) -> bool {
        self.load > LIGHT_LOAD
    }

    pub(super) fn rest_after(self, work: Work, took: Duration) -> Duration {
        let pressure = ((self.load - LIGHT_LOAD) / (HEAVY_LOAD - LIGHT_LOAD)).clamp(0.0, 1.0);
        let share = match work {
            Work::CanWait => f64::from(u8::from(self.is_active)),
            Work::Restoring { margin: ..=0 } => pressure / 6.0,
            Work::Restoring { margin: 1 } => pressure / 1.5,
            Work::Restoring { .. } => pressure,
        };
        took.mul_f64(REST * share).min(LONGEST_REST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn millis(load: f64, work: Work) -> u128 {
        Foreground { is_active: true, load }.rest_after(work, Duration::from_secs(1)).as_millis()
    }

    #[test]
    fn repair_yields_to_load_and_less_when_less_is_left() {
        let rests = |load| [0, 1, 2].map(|margin| millis(load, Work::Restoring { margin }));
        assert_eq!([rests(0.1), rests(0.9)], [[0, 0, 0], [500, 2000, 3000]]);
        assert_eq!(millis(0.1, Work::CanWait), 3000);
    }
}

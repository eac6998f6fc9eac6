//! Learns from the reads that are made anyway what a seek costs on the pool's disks.
//!
//! The kernel's `rotational` flag would not do: virtual disks and USB bridges misreport it, and a
//! network filesystem has none.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;

use super::DiskPool;
use crate::code::TYPICAL_SEEK;

const SAMPLES: usize = 16;
/// A first read of up to this much is mostly seek, and any larger read is mostly transfer.
const SMALL_READ: usize = 256 << 10;
/// No spinning drive is quicker. Shorter delays may be those of a busy processor.
const LEAST_SEEK: Duration = Duration::from_millis(4);

#[derive(Default)]
pub(super) struct SeekCost {
    seeks: Samples,
    times_for_a_mebibyte: Samples,
}

#[derive(Default)]
struct Samples(Mutex<VecDeque<Duration>>);

impl Samples {
    fn add(&self, sample: Duration) {
        let mut samples = self.0.lock();
        samples.truncate(SAMPLES - 1);
        samples.push_front(sample);
    }

    /// The lower quartile, since waiting for other requests only ever adds time.
    fn typical(&self) -> Option<Duration> {
        let mut samples = Vec::from_iter(self.0.lock().iter().copied());
        samples.sort_unstable();
        samples.get(samples.len() / 4).copied().filter(|_| samples.len() >= SAMPLES / 2)
    }
}

impl SeekCost {
    /// Notes a read of `len` bytes. `earlier` counts those from the file since it was opened.
    pub(super) fn note(&self, len: usize, took: Duration, earlier: u64) {
        if len >= SMALL_READ {
            self.times_for_a_mebibyte.add(took.mul_f64(f64::from(1 << 20) / len as f64));
        } else if earlier == 0 {
            self.seeks.add(took);
        }
    }

    fn bytes(&self) -> usize {
        let Some(seek) = self.seeks.typical().filter(|seek| *seek >= LEAST_SEEK) else { return 0 };
        let bytes = |time| (seek.div_duration_f64(time) * f64::from(1 << 20)) as usize;
        self.times_for_a_mebibyte.typical().map_or(TYPICAL_SEEK, bytes).min(2 * TYPICAL_SEEK)
    }
}

impl DiskPool {
    /// The bytes that the disks read in the time of a seek, or 0 if they are not known to seek.
    pub(crate) fn seek_bytes(&self) -> usize {
        self.env.seek_cost.bytes()
    }

    /// The longest gap between two ranges that is worth reading, to have them in one request. It is
    /// what the disks read in the time of a typical seek, which on a slow link is little.
    pub(crate) fn gap_worth_reading(&self) -> usize {
        let time = self.env.seek_cost.times_for_a_mebibyte.typical().unwrap_or_default();
        ((2 * LEAST_SEEK).div_duration_f64(time).min(1.0) * f64::from(1 << 20)) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kib_in_a_seek(seek_micros: u64, micros_for_a_mebibyte: u64) -> usize {
        let cost = SeekCost::default();
        for number in 0..100 {
            let queued = Duration::from_millis(number % 2 * 50);
            cost.note(4096, Duration::from_micros(seek_micros) + queued, 0);
            cost.note(4096, Duration::ZERO, 1);
            cost.note(1 << 20, Duration::from_micros(micros_for_a_mebibyte) + queued, 2);
        }
        cost.bytes() >> 10
    }

    #[test]
    fn only_a_spinning_drive_has_dear_seeks() {
        assert_eq!(kib_in_a_seek(8000, 8000), 1024);
        assert_eq!(kib_in_a_seek(100, 500), 0, "an SSD");
        assert_eq!(kib_in_a_seek(10_000, 256_000), 40, "a slow link");
    }
}

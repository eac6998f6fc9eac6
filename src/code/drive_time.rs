//! What reading costs a drive that seeks, in the bytes that it could have read instead.

use std::ops::Range;

use super::Params;
use super::layout::Layout;

/// A seek of 8 ms on a drive that reads 150 MB/s.
pub(crate) const TYPICAL_SEEK: usize = 1_200_000;

/// The cost of reading sorted `runs` of one file. A gap passes under the head, unless a `seek` is
/// quicker.
pub(crate) fn drive_time(runs: impl IntoIterator<Item = Range<usize>>, seek: usize) -> usize {
    let cost = |end: &mut Option<usize>, run: Range<usize>| {
        Some(end.replace(run.end).map_or(seek, |end| seek.min(run.start - end)) + run.len())
    };
    runs.into_iter().scan(None, cost).sum()
}

/// The helpers' drive time to rebuild a shard in the better of the two ways, over that of reading
/// one shard with no seek. It is the mean over the shards of a code with d = n − 1.
pub(crate) fn rebuild_drive_time(code: Params, cell_bytes: usize) -> f64 {
    let (columns, shard) = (Layout::new(code).columns, code.alpha() * cell_bytes);
    // Each of a helper's d slots stands for one shard that it may have to help rebuild.
    let payload = |slot: usize| {
        let cells = (0..columns.len()).filter(|&cell| columns[cell].slots.contains(slot));
        drive_time(cells.map(|cell| cell * cell_bytes..(cell + 1) * cell_bytes), TYPICAL_SEEK)
    };
    let (repair, decode) = ((0..code.d()).map(payload).sum(), code.k() * (shard + TYPICAL_SEEK));
    decode.min(repair) as f64 / shard as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_cells_save_drive_time_and_small_ones_cost_no_more_than_decoding() {
        let time = |[n, k, d, mode]: [usize; 4], pack_mib: usize| {
            let code = Params::new(n, k, d, mode).unwrap();
            format!(
                "{:.2}",
                rebuild_drive_time(code, (pack_mib << 20) / code.data_cells()) / k as f64
            )
        };
        assert_eq!([128, 256].map(|mib| time([6, 4, 5, 4], mib)), ["0.80", "0.71"]);
        assert_eq!(time([8, 6, 7, 6], 256), "0.89");
        // Eight shards of 4 MiB, and a seek for each.
        assert_eq!(time([10, 8, 9, 8], 32), "1.29");
    }
}

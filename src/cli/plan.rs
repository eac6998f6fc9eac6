//! `plan`: what each code for a number of disks costs and gives.

use std::os::unix::fs::MetadataExt;

use console::style;
use serde::Serialize;

use super::config::Config;
use super::{Exit, Result, fail, paths, show};
use crate::code::{Choice, Params, rebuild_drive_time};
use crate::service::{Memory, Widths, reserve_of};
use crate::text::size;

const BAR_WIDTH: f64 = 20.0;

/// One way to protect data, and its figures.
#[derive(Serialize)]
struct Row {
    /// `cascade`, `reed_solomon` or `replication`.
    scheme: &'static str,
    code: Option<Params>,
    losses_survived: usize,
    /// The share of the raw space that holds data.
    usable: f64,
    /// The data that fits on the disks of the config, with narrower packs where their sizes differ.
    capacity_bytes: Option<u64>,
    /// The bytes read for each byte that is rebuilt after one disk is lost.
    rebuild_reads: f64,
    /// The time that spinning helpers work for that, in units of reading one disk in order.
    rebuild_drive_time: f64,
    default: bool,
    #[serde(skip)]
    name: String,
}

#[derive(Serialize)]
struct Plan {
    disks: usize,
    /// What a config gets that sets no more than was asked for here.
    default: Params,
    /// The `memory` that the drive times are for, since it decides the size of a pack.
    memory_bytes: usize,
    rows: Vec<Row>,
}

/// The disks that a plan is for.
pub(super) struct Disks {
    count: usize,
    /// What each could hold of shards, if that is known.
    sizes: Option<Vec<u64>>,
    /// As the config says, or else as narrow as can be.
    min_n: usize,
    memory: Memory,
}

impl Disks {
    pub(super) fn alike(count: usize) -> Disks {
        Disks { count, sizes: None, min_n: 0, memory: Memory::for_this_machine() }
    }

    /// Disks on one filesystem have equal parts of it. One that does not exist yet goes by its parent.
    pub(super) fn of(config: &Config) -> Disks {
        let found = paths::probe(&config.layout.disks, |disk| {
            let dir = disk.ancestors().find(|dir| dir.exists())?;
            let stat = rustix::fs::statvfs(dir).ok()?;
            let blocks = stat.f_blocks.saturating_sub(stat.f_bfree.saturating_sub(stat.f_bavail));
            Some((dir.metadata().ok()?.dev(), blocks.saturating_mul(stat.f_frsize)))
        });
        let found: Option<Vec<_>> = found.into_iter().map(Option::flatten).collect();
        let sizes = found.map(|found| {
            let share = |(device, size): &(u64, u64)| {
                size / found.iter().filter(|it| it.0 == *device).count() as u64
            };
            found.iter().map(share).map(|size| size - reserve_of(size)).collect()
        });
        let (count, min_n) = (config.layout.disks.len(), config.layout.code.min_n.unwrap_or(0));
        Disks { count, sizes, min_n, memory: config.memory }
    }
}

pub(super) fn run(
    disks: &Disks,
    n: Option<usize>,
    losses: Option<usize>,
    json: bool,
) -> Result<Exit> {
    let plan = Plan::new(disks, n, losses)?;
    if json { show::json(&plan) } else { show::print(&plan.text()) }?;
    Ok(Exit::Done)
}

impl Plan {
    fn new(given: &Disks, shards: Option<usize>, losses: Option<usize>) -> Result<Self> {
        let disks = given.count;
        if shards.is_some_and(|shards| shards > disks) {
            return fail(format!(
                "each shard needs a disk of its own; give --shards {disks} or fewer"
            ));
        }
        let n = match shards {
            Some(n) => n,
            None => Choice::default().resolve(disks, None)?.n(),
        };
        if losses.is_some_and(|losses| losses >= n) {
            return fail(format!("{n} shards survive at most {} losses; lower --losses", n - 1));
        }
        let k = losses.map(|losses| n - losses);
        let default = Choice { n: Some(n), k, ..Choice::default() }.resolve(disks, None)?;

        let (mut rows, memory) = (Vec::new(), given.memory);
        for losses in losses.map_or(1..=3.min(n - 1), |losses| losses..=losses) {
            let k = n - losses;
            let codes = (1..=k).rev().filter_map(|mode| Params::new(n, k, n - 1, mode).ok());
            rows.extend(codes.map(|code| Row {
                scheme: "cascade",
                code: Some(code),
                losses_survived: losses,
                usable: code.data_cells() as f64 / (n * code.alpha()) as f64,
                capacity_bytes:
                    given.sizes.clone().map(|it| Widths::new(code, given.min_n).capacity(it)),
                rebuild_reads: (code.d() * code.beta()) as f64 / code.alpha() as f64,
                rebuild_drive_time: rebuild_drive_time(code, memory.largest_cell(code)),
                default: code == default,
                name: format!("k = {k}, mode = {}", code.mode()),
            }));
            let peers = [
                ("reed_solomon", format!("Reed-Solomon {k}+{losses}"), k),
                ("replication", format!("{} copies", losses + 1), 1),
            ];
            rows.extend(peers.map(|(scheme, name, data)| Row {
                scheme,
                code: None,
                losses_survived: losses,
                usable: data as f64 / (data + losses) as f64,
                capacity_bytes: None,
                rebuild_reads: data as f64,
                rebuild_drive_time: data as f64,
                default: false,
                name,
            }));
        }
        Ok(Self { disks, default, memory_bytes: memory.0, rows })
    }

    fn text(&self) -> String {
        let most_reads = self.rows.iter().map(|row| row.rebuild_reads).fold(1.0, f64::max);
        let has_sizes = self.rows.iter().any(|row| row.capacity_bytes.is_some());
        let holds = "HOLDS   what fits on the disks of the config, by their real sizes\n";
        let header = [
            "",
            "CODE",
            "LOSSES",
            "USABLE",
            "",
            "READS",
            "",
            "TIME",
            if has_sizes { "HOLDS" } else { "" },
        ];
        let mut table = vec![header.map(String::from).to_vec()];
        for group in self.rows.chunk_by(|a, b| a.losses_survived == b.losses_survived) {
            table.extend(group.iter().map(|row| row.cells(most_reads)));
            table.push(vec![String::new(); header.len()]);
        }
        let code = self.default;
        format!(
            "{} disks, n = {} shards in a pack, d = {} helpers in a repair\n\n{}\
             LOSSES  how many disks can be lost at once\n\
             USABLE  the share of the raw space that holds data\n\
             READS   bytes read for each byte of a rebuilt disk\n\
             TIME    the same in the time of spinning drives, seeks included, with memory = \"{} MiB\"\n{}\n\
             The default is marked *. For another row, change k and mode in these config lines:\n\n\
             [code]\nn = {1}\nk = {}\nd = {2}\nmode = {}\n",
            self.disks,
            code.n(),
            code.d(),
            show::table("<<>><><>>", &table),
            self.memory_bytes >> 20,
            if has_sizes { holds } else { "" },
            code.k(),
            code.mode(),
        )
    }
}

impl Row {
    fn cells(&self, most_reads: f64) -> Vec<String> {
        let name = style(&self.name);
        let (mark, name) = if self.default { ("*", name.bold()) } else { ("", name) };
        vec![
            mark.to_owned(),
            name.to_string(),
            self.losses_survived.to_string(),
            format!("{:.1}%", self.usable * 100.0),
            style(bar(self.usable)).green().to_string(),
            format!("{:.2}", self.rebuild_reads),
            style(bar(self.rebuild_reads / most_reads)).yellow().to_string(),
            format!("{:.2}", self.rebuild_drive_time),
            self.capacity_bytes.map_or(String::new(), size),
        ]
    }
}

/// A bar for a share between 0 and 1, in steps of half a character.
fn bar(share: f64) -> String {
    let halves = ((share * BAR_WIDTH * 2.0).round() as usize).max(1);
    "█".repeat(halves / 2) + &"▌".repeat(halves % 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn six_disks_give_the_known_figures() {
        let rows = Plan::new(&Disks::alike(6), None, Some(2)).unwrap().rows;
        let figures = rows.iter().map(|row| format!("{:.3} {:.2}", row.usable, row.rebuild_reads));
        assert_eq!(
            figures.collect::<Vec<_>>(),
            ["0.667 2.50", "0.656 2.33", "0.606 1.82", "0.467 1.00", "0.667 4.00", "0.333 1.00"]
        );
    }

    #[test]
    fn every_size_marks_one_default_and_prints_lines_that_give_it() {
        for disks in 2..=255 {
            let plan = Plan::new(&Disks::alike(disks), None, None).unwrap();
            assert_eq!(plan.rows.iter().filter(|row| row.default).count(), 1);
            if disks <= 12 {
                let list: Vec<_> = (0..disks).map(|disk| disk.to_string()).collect();
                let text = plan.text();
                let pasted = format!("disks = {list:?}\n{}", &text[text.find("[code]").unwrap()..]);
                let config = Config::parse(pasted.as_bytes(), "/pool.toml".as_ref()).unwrap();
                assert_eq!(config.code(None).unwrap(), plan.default);
            }
        }
    }
}

//! `iostat`: rates, latencies and queues, from two readings of the daemon's counters.

use std::time::Duration;

use serde::Serialize;

use super::admin::administer;
use super::commands::out_of_turn;
use super::config::Config;
use super::control::{Admin, Outcome};
use super::reach::Answer;
use super::{Exit, Result, fail, show};
use crate::service::{Calls, IoReport, IoStats};
use crate::text::size;

#[derive(Serialize)]
struct Interval {
    seconds: f64,
    pool: Row,
    disks: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    #[serde(skip_serializing_if = "Option::is_none")]
    path: Option<String>,
    read: Rates,
    write: Rates,
    sync: Rates,
    queue: u64,
}

#[derive(Serialize)]
struct Rates {
    per_second: f64,
    bytes_per_second: f64,
    /// Absent if there was no such call.
    mean_seconds: Option<f64>,
}

/// The daemon's counters, unless the pool is not mounted.
pub(super) fn read(config: &Config) -> Result<Option<IoReport>> {
    match administer(config, "iostat", Admin::IoReport)? {
        Answer { outcome: Outcome::IoReport(report), mount_point } => {
            Ok(mount_point.map(|_| report))
        }
        _ => out_of_turn(),
    }
}

/// Without `every`, one report for the whole time of the mount.
pub(super) fn run(
    config: &Config,
    every: Option<Duration>,
    count: Option<u64>,
    json: bool,
) -> Result<Exit> {
    let read =
        || read(config)?.map_or_else(|| fail("the pool is not mounted, so it does no I/O"), Ok);
    let mut before = if every.is_some() { read()? } else { IoReport::default() };
    for _ in 0..if every.is_some() { count.unwrap_or(u64::MAX) } else { 1 } {
        std::thread::sleep(every.unwrap_or_default());
        let now = read()?;
        // The pool may have been mounted anew.
        let since = Some(before).filter(|before| before.age <= now.age).unwrap_or_default();
        let interval = Interval::between(&since, &now);
        let text = if json { serde_json::to_string(&interval)? } else { interval.text() };
        if !show::print_while_read(&(text + "\n"))? {
            break;
        }
        before = now;
    }
    Ok(Exit::Done)
}

impl Interval {
    fn between(before: &IoReport, now: &IoReport) -> Interval {
        let seconds = (now.age - before.age).as_secs_f64().max(1e-6);
        let rates = |before: &Calls, now: &Calls| {
            let calls = now.count().saturating_sub(before.count()) as f64;
            Rates {
                per_second: calls / seconds,
                bytes_per_second: now.bytes.saturating_sub(before.bytes) as f64 / seconds,
                mean_seconds: (calls > 0.0)
                    .then(|| now.time.saturating_sub(before.time).as_secs_f64() / calls),
            }
        };
        let row = |path, before: &IoStats, now: &IoStats| Row {
            path,
            read: rates(&before.reads, &now.reads),
            write: rates(&before.writes, &now.writes),
            sync: rates(&before.syncs, &now.syncs),
            queue: now.queue,
        };
        let disk = |(path, now): &(String, IoStats)| {
            let before = before.disks.iter().find(|(other, _)| other == path);
            row(Some(path.clone()), &before.map(|(_, stats)| *stats).unwrap_or_default(), now)
        };
        Interval {
            seconds,
            pool: row(None, &before.pool, &now.pool),
            disks: now.disks.iter().map(disk).collect(),
        }
    }

    fn text(&self) -> String {
        let header = [
            "",
            "READS/S",
            "READ/S",
            "WAIT",
            "WRITES/S",
            "WRITTEN/S",
            "WAIT",
            "SYNCS/S",
            "WAIT",
            "QUEUE",
        ];
        let calls = |rates: &Rates| format!("{:.0}", rates.per_second);
        let bytes = |rates: &Rates| size(rates.bytes_per_second as u64);
        let wait = |rates: &Rates| {
            rates.mean_seconds.map_or("-".into(), |it| format!("{:.1} ms", it * 1e3))
        };
        let cells = |Row { path, read, write, sync, queue }: &Row| {
            let name = path.clone().unwrap_or("pool".into());
            vec![
                name,
                calls(read),
                bytes(read),
                wait(read),
                calls(write),
                bytes(write),
                wait(write),
                calls(sync),
                wait(sync),
                queue.to_string(),
            ]
        };
        let rows = [&self.pool].into_iter().chain(&self.disks).map(cells);
        show::table(
            "<>>>>>>>>>",
            &Vec::from_iter([header.map(String::from).to_vec()].into_iter().chain(rows)),
        )
    }
}

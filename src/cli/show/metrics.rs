//! `status` in Prometheus's text format.

use std::path::Path;

use super::name;
use crate::service::{
    DiskState, DiskStatus, DomainStatus, DriveIdentity, Health, IoReport, IoStats, LATENCY_BOUNDS,
    OutageKind, Pause, Status,
};
use crate::text::escape;

/// The metrics of the pool of `config`: its status and whether it is mounted, if it was reached.
pub(in crate::cli) fn metrics(config: &Path, pool: Option<(&Status, bool)>) -> String {
    let mut page = Page { text: String::new(), pool: label("config", &escape(config)) };
    page.single("up", "Whether the pool could be opened.", pool.is_some().into());
    let Some((status, mounted)) = pool else { return page.text };

    let info = label("pool", &status.pool) + &label("code", &status.code.to_string());
    page.family("info", "The pool's id and its code as n,k,d,mode.", [(info, 1)]);
    page.single("mounted", "Whether the pool is mounted.", mounted.into());
    let healths = [Health::Healthy, Health::Degraded, Health::Damaged]
        .map(|health| (label("health", &name(&health)), (health == status.health).into()));
    page.family("health", "1 for the pool's present health.", healths);
    let losses = status.losses_survived as u64;
    page.single("losses_survived", "How many more disks the weakest pack can lose.", losses);
    if let Some(drives) = status.drive_losses_survived {
        page.single("drive_losses_survived", "How many more drives it can lose.", drives as u64);
    }
    let outages = OutageKind::ALL.map(|kind| {
        let is_out = status.outages.iter().any(|outage| outage.kind == kind);
        (label("kind", &name(&kind)), is_out.into())
    });
    page.family("outage", "1 for each thing that stops programs from reading or saving.", outages);
    page.single(
        "has_quorum",
        "Whether enough disks are present to write.",
        status.has_quorum.into(),
    );
    if let Some(margin) = status.quorum_margin {
        page.single("quorum_margin", "How many more disks writing can do without.", margin as u64);
    }
    let mut each_domain = |metric, help, value: fn(&DomainStatus) -> bool| {
        let samples = status.domains.iter().map(|it| (label("domain", &it.name), value(it).into()));
        (!status.domains.is_empty()).then(|| page.family(metric, help, samples));
    };
    each_domain("domain_data_survives", "Whether all is readable without it.", |it| {
        it.data_survives
    });
    each_domain("domain_quorum_survives", "Whether writing goes on without it.", |it| {
        it.quorum_survives
    });
    if let Some(cache) = &status.cache {
        let state = label("state", &name(&cache.state));
        page.family("cache_state", "1, with the cache's state as a label.", [(state, 1)]);
    }
    page.single(
        "stranded_bytes",
        "Room on the disks that no pack can use.",
        status.space.stranded_bytes,
    );
    page.single("size_bytes", "Room for file data.", status.space.total_bytes);
    page.single("used_bytes", "Room that file data takes.", status.space.used_bytes);
    let stored = status.space.stored_bytes.unwrap_or(status.space.used_bytes);
    page.single("stored_bytes", "The same after compression.", stored);
    page.single("free_bytes", "Room left for file data.", status.space.free_bytes);
    page.single("files", "Files in the pool.", status.files);
    page.single("snapshots", "Snapshots in the pool.", status.snapshot_count);
    page.single("snapshot_bytes", "Room that only snapshots take.", status.space.snapshot_bytes);
    let damaged = status.damaged_files.len() as u64;
    page.single("damaged_files", "Files that cannot be read in full.", damaged);
    let is_incomplete = u64::from(status.damaged_files_incomplete);
    page.single("damaged_files_incomplete", "Whether there may be more of them.", is_incomplete);
    let paused = [("upkeep", Pause::Upkeep), ("repair", Pause::Repair)];
    let paused = paused.map(|(work, from)| (label("work", work), (status.paused >= from).into()));
    page.family("paused", "1 for the work that the operator has paused.", paused);
    let scrubbed = status.last_scrub.unwrap_or(0);
    page.single("last_scrub_timestamp_seconds", "When the last scrub ended, or 0.", scrubbed);
    if let Some(work) = status.work {
        let task = label("task", &name(&work.task));
        page.family("work_done_bytes", "Progress of the task.", [(task.clone(), work.done_bytes)]);
        page.family("work_size_bytes", "Size of the task.", [(task, work.total_bytes)]);
    }

    let disks = disk_labels(&status.disks);
    let states =
        disks.iter().map(|(at, disk)| (at.clone() + &label("state", &name(&disk.state)), 1));
    page.family("disk_state", "1, with the disk's state as a label.", states);
    let drives = disks.iter().map(|(at, disk)| {
        let DriveIdentity { device, model, serial } = &disk.drive;
        let known = [("device", device), ("model", model), ("serial", serial)];
        (at.clone() + &known.map(|(key, it)| label(key, it.as_deref().unwrap_or(""))).concat(), 1)
    });
    page.family("disk_info", "1, with the drive that the disk is or was on as labels.", drives);
    let mut each = |metric, help, value: fn(&DiskStatus) -> u64| {
        page.family(metric, help, disks.iter().map(|(at, disk)| (at.clone(), value(disk))));
    };
    each("disk_online", "Whether the disk holds all it should.", |disk| {
        (disk.state == DiskState::Online).into()
    });
    each("disk_shard_bytes", "Shard bytes on the disk.", |disk| disk.shard_bytes);
    each("disk_free_bytes", "Free bytes on the disk.", |disk| disk.free_bytes);
    each("disk_missing_shards", "Shards that the disk lacks.", |disk| disk.missing_shards);
    each("disk_read_errors_total", "Reads that failed.", |disk| disk.read_errors);
    each("disk_write_errors_total", "Writes that failed.", |disk| disk.write_errors);
    each("disk_checksum_errors_total", "Reads that gave bad bytes.", |disk| disk.checksum_errors);
    page.text
}

/// What a mounted pool has counted of its I/O, and of each disk's.
pub(in crate::cli) fn io_metrics(config: &Path, report: &IoReport) -> String {
    let mut page = Page { text: String::new(), pool: label("config", &escape(config)) };
    page.io("io", &[(String::new(), report.pool)]);
    let disks = report.disks.iter().map(|(path, stats)| (label("disk", path), *stats));
    page.io("disk_io", &Vec::from_iter(disks));
    page.text
}

/// Labels that tell the disks apart, even a lost one and what now stands at its path: a repeated
/// series would make the collector drop the whole page.
fn disk_labels(disks: &[DiskStatus]) -> Vec<(String, &DiskStatus)> {
    let labels = disks.iter().enumerate().map(|(index, disk)| {
        let path = match disks[..index].iter().filter(|other| other.path == disk.path).count() {
            0 => disk.path.clone(),
            earlier => format!("{} ({})", disk.path, earlier + 1),
        };
        (label("disk", &path), disk)
    });
    labels.collect()
}

struct Page {
    text: String,
    /// The label that every sample has.
    pool: String,
}

impl Page {
    fn single(&mut self, metric: &str, help: &str, value: u64) {
        self.family(metric, help, [(String::new(), value)]);
    }

    fn io(&mut self, prefix: &str, all: &[(String, IoStats)]) {
        let calls = || {
            all.iter().flat_map(|(at, stats)| {
                let kinds = [("read", stats.reads), ("write", stats.writes), ("sync", stats.syncs)];
                kinds.map(|(kind, calls)| (at.clone() + &label("op", kind), calls))
            })
        };
        let queues = all.iter().map(|(at, stats)| (at.clone(), stats.queue));
        self.family(&format!("{prefix}_queue"), "What is waiting or under way.", queues);
        let bytes = calls().map(|(at, calls)| (at, calls.bytes));
        self.family(&format!("{prefix}_bytes_total"), "Bytes moved since the mount.", bytes);
        let (metric, Page { text, pool }) = (format!("cascadefs_{prefix}_seconds"), self);
        *text += &format!("# HELP {metric} How long calls took.\n# TYPE {metric} histogram\n");
        let bounds = LATENCY_BOUNDS.map(|bound| bound.as_secs_f64().to_string());
        for (at, calls) in calls() {
            let (labels, mut so_far) = (format!("{pool}{at}"), 0);
            let labels = labels.trim_start_matches(',');
            for (bound, count) in
                bounds.iter().map(String::as_str).chain(["+Inf"]).zip(calls.by_latency)
            {
                so_far += count;
                *text += &format!("{metric}_bucket{{{labels},le=\"{bound}\"}} {so_far}\n");
            }
            let seconds = calls.time.as_secs_f64();
            *text += &format!(
                "{metric}_sum{{{labels}}} {seconds}\n{metric}_count{{{labels}}} {so_far}\n"
            );
        }
    }

    fn family(
        &mut self,
        metric: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, u64)>,
    ) {
        let kind = if metric.ends_with("_total") { "counter" } else { "gauge" };
        self.text +=
            &format!("# HELP cascadefs_{metric} {help}\n# TYPE cascadefs_{metric} {kind}\n");
        for (labels, value) in samples {
            self.text += &format!("cascadefs_{metric}{{{}{labels}}} {value}\n", &self.pool[1..]);
        }
    }
}

/// A label with its leading comma.
fn label(name: &str, value: &str) -> String {
    let value = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    format!(",{name}=\"{value}\"")
}

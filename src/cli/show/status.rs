//! `status` for people.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use console::style;
use indicatif::HumanDuration;

use super::meter::share;
use super::{count, field, name, shell_word, size, table};
use crate::cli::config::Config;
use crate::code::Params;
use crate::service::{
    Advice, CacheStatus, DiskState, DiskStatus, DomainStatus, DriveIdentity, Health, OutageKind,
    Pause, Status, Task,
};
use crate::text::escape;

/// Where a pool is described, and where it is mounted.
pub(in crate::cli) struct Place<'a> {
    pub config: &'a Path,
    pub mount_point: Option<PathBuf>,
}

pub(in crate::cli) fn status(status: &Status, place: &Place<'_>) -> String {
    let mounted = match &place.mount_point {
        Some(dir) => format!("mounted at {}", escape(dir)),
        None => "not mounted".to_owned(),
    };
    let encrypted = if status.encrypted { ", encrypted" } else { "" };
    let mut text = field("pool", format!("{}{encrypted}, {mounted}", status.pool));
    text += &field("health", health(status));
    for outage in &status.outages {
        text += &field("stopped", style(&outage.message).red().to_string());
    }
    text += &field("code", code(status.code));
    for narrow in &status.narrow_codes {
        text += &field("narrow", code(*narrow));
    }
    for older in &status.older_codes {
        text += &field("older", code(*older));
    }
    let space = &status.space;
    let (used, free) = (size(space.used_bytes), size(space.free_bytes));
    let (files, total) = (count(status.files, "file"), size(space.total_bytes));
    text += &field("space", format!("{used} used by {files}, {free} free of {total}"));
    if let Some(stored) = space.stored_bytes.filter(|&stored| stored < space.used_bytes) {
        let saved = size(space.used_bytes - stored);
        text +=
            &field("stored", format!("{} after compression, which saves {saved}", size(stored)));
    }
    if status.snapshot_count > 0 {
        let (held, snapshots) =
            (size(space.snapshot_bytes), count(status.snapshot_count, "snapshot"));
        text += &field("kept", format!("{held} of that only by {snapshots}"));
    }
    if let Some(margin) = status.quorum_margin.filter(|_| status.has_quorum) {
        text += &field(
            "quorum",
            match margin {
                0 => "writing stops if another disk is lost".to_owned(),
                _ => format!("writing goes on without {}", count(margin as u64, "more disk")),
            },
        );
    }
    text.extend(status.domains.iter().map(|it| field("domain", domain(it))));
    text.extend(status.cache.iter().map(|it| field("cache", cache(it))));
    text += &field("scrubbed", status.last_scrub.map_or("never".to_owned(), ago));
    if let Some(work) = status.work {
        let done = share(work.done_bytes, work.total_bytes);
        text += &field("work", format!("{}, {done}", name(&work.task)));
    }

    match status.paused {
        Pause::Nothing => {}
        Pause::Upkeep => text += &field("paused", "scrub, reshape and cleaning"),
        Pause::Repair => {
            text += &field("paused", style("scrub, reshape, cleaning and repair").red().to_string())
        }
    }

    let header = ["DISK", "STATE", "SHARDS", "FREE", "READ", "WRITE", "CKSUM", ""];
    let mut rows = vec![header.map(String::from).to_vec()];
    rows.extend(status.disks.iter().map(disk));
    text += &format!("\n{}\n", table("<<>>>>><", &rows));
    text += &drives(&status.disks);

    let is_told = |note: &str| status.outages.iter().any(|outage| outage.message.starts_with(note));
    for note in status.notes.iter().filter(|note| !is_told(note)) {
        text += &field("note", note);
    }
    for path in &status.damaged_files {
        text += &field("damaged", path);
    }
    text + &field("next", advice(status, place))
}

pub(super) fn code(code: Params) -> String {
    format!("n = {}, k = {}, d = {}, mode = {}", code.n(), code.k(), code.d(), code.mode())
}

fn domain(domain: &DomainStatus) -> String {
    let fate = match (domain.data_survives, domain.quorum_survives) {
        (true, true) => style("its loss is survived").green(),
        (true, false) => {
            style("without it everything is readable, but there is no quorum").yellow()
        }
        (false, _) => style("its loss is NOT survived").red(),
    };
    format!("{} ({}): {fate}", domain.name, count(domain.disks.len() as u64, "disk"))
}

fn cache(cache: &CacheStatus) -> String {
    let detail = cache.detail.as_ref().map_or(String::new(), |why| format!(": {why}"));
    format!("{}, {}{detail}", cache.path, name(&cache.state))
}

fn health(status: &Status) -> String {
    let word = style(name(&status.health)).bold();
    let losses = status.losses_survived as u64;
    let is_out = |kind| status.outages.iter().any(|outage| outage.kind == kind);
    let mut text = match status.health {
        // This process no longer knows how the disks stand.
        Health::Degraded if is_out(OutageKind::Superseded) => {
            return format!("{}; programs cannot save through this mount", word.red());
        }
        Health::Healthy | Health::Degraded if !status.outages.is_empty() => {
            let what = if is_out(OutageKind::DeadMount) { "read or save" } else { "save" };
            let margin = match losses {
                0 => "it cannot lose another disk".to_owned(),
                _ => format!("it can lose {}", count(losses, "disk")),
            };
            format!("{}; programs cannot {what}; {margin}", word.red())
        }
        Health::Healthy if losses == 0 => format!("{}, but it cannot lose a drive", word.yellow()),
        Health::Healthy => format!("{}; it can lose {}", word.green(), count(losses, "disk")),
        Health::Degraded if status.damaged_files_incomplete => {
            format!("{}; some files may be unreadable, and it cannot lose another disk", word.red())
        }
        Health::Damaged if status.damaged_files_incomplete => {
            let files = count(status.damaged_files.len() as u64, "file");
            format!("{}; some data cannot be read, with {files} named so far", word.red())
        }
        Health::Degraded if losses == 0 => {
            format!("{}; everything is readable, but it cannot lose another disk", word.yellow())
        }
        Health::Degraded => format!(
            "{}; everything is readable, and it can lose {}",
            word.yellow(),
            count(losses, "more disk")
        ),
        Health::Damaged => {
            let files = count(status.damaged_files.len() as u64, "file");
            format!("{}; {files} cannot be read in full", word.red())
        }
    };
    if status.drive_losses_survived.is_some_and(|drives| drives < status.losses_survived) {
        text += "\nits disks are folders of one filesystem, so it cannot lose a drive";
    }
    if !status.has_quorum {
        let is_full = status.disks.iter().any(|disk| disk.state == DiskState::Full);
        text += &format!(
            "\ntoo few disks {} to write",
            if is_full { "have room" } else { "are present" }
        );
    }
    text
}

/// Which drive each disk is on, or was. Folders of one drive, as in a trial, need no such table.
fn drives(disks: &[DiskStatus]) -> String {
    if disks.iter().all(|disk| disk.drive == disks[0].drive) {
        return String::new();
    }
    let row = |disk: &DiskStatus| {
        let DriveIdentity { device, model, serial } = &disk.drive;
        let known = [device, model, serial].map(|it| it.as_deref().map_or("-".into(), escape));
        [disk.path.clone()].into_iter().chain(known).collect()
    };
    let header = ["DISK", "DEVICE", "MODEL", "SERIAL"].map(String::from).to_vec();
    table("<<<<", &Vec::from_iter([header].into_iter().chain(disks.iter().map(row)))) + "\n"
}

fn disk(disk: &DiskStatus) -> Vec<String> {
    let state = style(name(&disk.state));
    let (state, answers) = match disk.state {
        DiskState::Online => (state.green(), true),
        DiskState::Behind | DiskState::Draining | DiskState::Full => (state.yellow(), true),
        DiskState::Blank | DiskState::Offline => (state.yellow(), false),
        DiskState::Faulted | DiskState::Missing | DiskState::Foreign => (state.red(), false),
    };
    let space = |bytes| if answers { size(bytes) } else { "-".to_owned() };
    let errors = |number: u64| match number {
        0 => "0".to_owned(),
        _ => style(number).red().to_string(),
    };
    let lacks =
        (disk.missing_shards > 0).then(|| count(disk.missing_shards, "shard") + " to rebuild");
    let detail: Vec<_> = lacks.into_iter().chain(disk.detail.clone()).collect();
    vec![
        disk.path.clone(),
        state.to_string(),
        space(disk.shard_bytes),
        space(disk.free_bytes),
        errors(disk.read_errors),
        errors(disk.write_errors),
        errors(disk.checksum_errors),
        detail.join("; "),
    ]
}

fn advice(status: &Status, place: &Place<'_>) -> String {
    let run = |words: &str| format!("`cascadefs {words}{}`", config_argument(place.config));
    match (status.advice, status.work.map(|work| work.task)) {
        (Advice::Nothing, _) => "nothing to do".to_owned(),
        (Advice::Rebuild, Some(Task::Rebuild)) | (Advice::Reshape, Some(Task::Reshape)) => {
            "wait for the work under way".to_owned()
        }
        (Advice::ReplaceDisk, _) => {
            format!("reconnect each lost disk, or replace it and run {}", run("rebuild"))
        }
        (Advice::Rebuild, _) => format!("run {}", run("rebuild")),
        (Advice::RebuildForce, _) => format!(
            "mount the disk that belongs there, or use the directory as it is with {}",
            run("rebuild --force")
        ),
        (Advice::RestoreFiles, _) if status.snapshot_count > 0 => {
            "reconnect any lost disk; failing that, restore or delete the damaged live files, and \
             delete the snapshots that have damaged ones"
                .to_owned()
        }
        (Advice::RestoreFiles, _) => {
            "reconnect any lost disk; failing that, restore the damaged files from a backup, or \
             delete them"
                .to_owned()
        }
        (Advice::Reshape, _) => format!("run {} to make the pool match its config", run("reshape")),
        (Advice::Online, _) => format!(
            "take each offline disk back with {}, or replace it and run {}",
            run("online DISK"),
            run("rebuild")
        ),
        (Advice::Resume, _) => format!("run {}, since work is waiting", run("resume")),
        (Advice::Remount, _) => "unmount the pool, and mount it again".to_owned(),
        (Advice::FreeRoom, _) if status.snapshot_count > 0 => format!(
            "free some room: delete snapshots, which {} shows, and then files, or add a disk with {}",
            run("snapshot list"),
            run("reshape")
        ),
        (Advice::FreeRoom, _) => format!(
            "free some room: delete files from the pool, or other files from the full disks, or \
             add a disk with {}; a full disk is sound, and is used again by itself",
            run("reshape")
        ),
        (Advice::Unmount, _) => {
            "unmount the pool here, since another process has taken it over".to_owned()
        }
        (Advice::RecoverLog, _) => "check the disks and their cables, and mount again; failing \
                                    that, `-o degraded` gives up the last changes"
            .to_owned(),
        (Advice::ReadLog, _) => "look in the log for the cause".to_owned(),
        (Advice::CheckDisks, _) => format!(
            "check each disk that has errors, and replace it if they keep rising; {} finds and \
             heals any further damage",
            run("scrub")
        ),
    }
}

/// What a command needs, typed into a shell here, to find `config`.
fn config_argument(config: &Path) -> String {
    let default = Config::default_path().and_then(|path| path.canonicalize().ok());
    if default.as_deref() == Some(config) {
        return String::new();
    }
    format!(" --config {}", shell_word(config))
}

fn ago(time: u64) -> String {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    format!("{} ago", HumanDuration(now.saturating_sub(Duration::from_secs(time))))
}

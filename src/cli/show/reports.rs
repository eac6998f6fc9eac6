//! What the other commands say when they are done.

use std::path::Path;

use indicatif::HumanDuration;

use super::status::code;
use super::{count, date, field, size, table};
use crate::cli::config::Config;
use crate::cli::key_source::KeyOrigin;
use crate::code::Params;
use crate::service::compact::Compacted;
use crate::service::{HistoryEvent, Rebuilt, ReshapePlan, Retention, Scrubbed, SpareAfter};
use crate::text::escape;

pub(in crate::cli) fn rebuilt(done: &Rebuilt) -> String {
    if done.shards_rebuilt == 0 {
        return "No shards were rebuilt.\n\n".to_owned();
    }
    let per_byte = |read: u64| read as f64 / done.bytes_written.max(1) as f64;
    format!(
        "Rebuilt {}: wrote {} and read {} ({:.2} per byte written).\n\
         Reed-Solomon would have read {} ({:.2}).\n\n",
        count(done.shards_rebuilt, "shard"),
        size(done.bytes_written),
        size(done.bytes_read),
        per_byte(done.bytes_read),
        size(done.reed_solomon_bytes_read),
        per_byte(done.reed_solomon_bytes_read),
    )
}

pub(in crate::cli) fn scrubbed(done: &Scrubbed) -> String {
    let found = match done.errors_found {
        0 => "no errors".to_owned(),
        errors => format!("{}, {} healed", count(errors, "error"), done.errors_healed),
    };
    format!("Scrubbed {} and found {found}.\n\n", size(done.bytes_checked))
}

pub(in crate::cli) fn compacted(done: &Compacted) -> String {
    format!(
        "Gave {} back to the disks, moved {}, and laid out {}.\n",
        size(done.bytes_freed),
        size(done.bytes_moved),
        count(done.files_laid_out, "file")
    )
}

pub(in crate::cli) fn history(events: &[HistoryEvent]) -> String {
    if events.is_empty() {
        return "Nothing is on record.\n".to_owned();
    }
    // It comes from the disks, and so could hold anything.
    let plain = |text: &str| text.replace(char::is_control, " ");
    let rows = events.iter().map(|it| vec![date(it.time), plain(&it.kind), plain(&it.message)]);
    let header = ["TIME (UTC)", "KIND", ""].map(String::from).to_vec();
    table("<<<", &Vec::from_iter([header].into_iter().chain(rows)))
}

pub(in crate::cli) fn reshape_plan(plan: &ReshapePlan) -> String {
    if plan.nothing_to_do {
        return "The pool already matches its config.\n".to_owned();
    }
    let change = |before: String, after: String| match before == after {
        true => format!("{after}, as now"),
        false => format!("{after}, from {before}"),
    };
    let losses = |disks: usize| count(disks as u64, "lost disk");
    let mut text = String::new();
    text.extend(plan.add.iter().map(|disk| field("add", disk)));
    text.extend(plan.remove.iter().map(|disk| field("remove", disk)));
    text += &field("code", change(code(plan.code_before), code(plan.code_after)));
    text += &field("capacity", change(size(plan.capacity_before), size(plan.capacity_after)));
    let (before, after) = (plan.losses_survived_before, plan.losses_survived_after);
    text += &field("survives", change(losses(before), losses(after)));
    text + &field("to write", size(plan.bytes_to_move))
}

pub(in crate::cli) fn extracted(
    files: u64,
    bytes: u64,
    to: &Path,
    unreadable: &[String],
) -> String {
    let mut text =
        format!("Extracted {} ({}) to {}.\n", count(files, "file"), size(bytes), escape(to));
    if !unreadable.is_empty() {
        text += &format!(
            "{} could not be read or saved in full:\n",
            count(unreadable.len() as u64, "file")
        );
        text.extend(unreadable.iter().map(|path| format!("  {path}\n")));
    }
    text
}

/// A config as it is understood. It has either mounted a `pool`, or would create one with a code.
pub(in crate::cli) fn config(config: &Config, pool: Option<&str>, new: Option<Params>) -> String {
    let mut text = field("pool", pool.unwrap_or("not yet mounted with this config"));
    text.extend(config.layout.disks.iter().map(|disk| field("disk", escape(disk))));
    text.extend(new.map(|new| field("code", code(new) + " for a new pool")));
    text += &field("memory", size(config.memory.0 as u64));
    let level = config.compression;
    text += &field("compress", if level == 0 { "off".into() } else { format!("zstd:{level}") });
    text.extend(config.encryption.iter().map(|origin| match origin {
        KeyOrigin::File(path) => field("key", format!("from {}", escape(path))),
        KeyOrigin::Command { .. } => field("key", "from key_command"),
        KeyOrigin::Passphrase => field("key", "a passphrase"),
    }));
    let policy = &config.policy;
    let start = if policy.auto_repair { "automatic" } else { "on command" };
    let cap = policy.max_rate.map_or("no cap".to_owned(), |rate| format!("up to {}/s", size(rate)));
    text += &field("repair", format!("{start}, {cap}"));
    match policy.spare_after {
        SpareAfter::Default => {}
        SpareAfter::Never => text += &field("spare", "never"),
        SpareAfter::Time(time) => {
            text += &field("spare", format!("after about {}", HumanDuration(time)))
        }
    }
    text.extend(config.layout.code.min_n.map(|min_n| field("min_n", min_n.to_string())));
    text.extend(policy.cache.iter().map(|path| field("cache", escape(path))));
    text.extend(policy.domains.iter().map(|domain| {
        let disks = Vec::from_iter(domain.disks.iter().map(escape));
        field("domain", format!("{}: {}", domain.name, disks.join(", ")))
    }));
    let every = policy.scrub_every.map(|time| match time.as_secs() {
        seconds if seconds % 86_400 == 0 => format!("every {}", count(seconds / 86_400, "day")),
        _ => format!("about every {}", HumanDuration(time)),
    });
    text += &field("scrub", every.as_deref().unwrap_or("never"));
    let Retention { hourly, daily, weekly, monthly } = config.retention;
    if config.retention != Retention::default() {
        text += &field(
            "keeps",
            format!(
                "{hourly} hourly, {daily} daily, {weekly} weekly and {monthly} monthly snapshots"
            ),
        );
    }
    text.extend(config.on_event.iter().map(|command| field("on_event", escape(command))));
    text.extend(config.log_file.iter().map(|path| field("log_file", escape(path))));
    text
}

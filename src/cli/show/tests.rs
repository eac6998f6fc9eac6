use std::path::Path;

use console::strip_ansi_codes;

use super::*;
use crate::code::Params;
use crate::service::{Advice, DiskState, DiskStatus, Health, Progress, Space, Status, Task};

fn degraded() -> Status {
    let online = DiskStatus {
        path: "/mnt/日本".into(),
        state: DiskState::Online,
        detail: None,
        shard_bytes: 3 << 30,
        free_bytes: 1 << 40,
        missing_shards: 0,
        read_errors: 0,
        write_errors: 0,
        checksum_errors: 12,
        drive: Default::default(),
    };
    let missing = DiskStatus {
        path: r#"/mnt/"b"\x0a"#.into(),
        state: DiskState::Missing,
        detail: Some("no such directory".into()),
        missing_shards: 48,
        checksum_errors: 0,
        ..online.clone()
    };
    Status {
        pool: "00ff".into(),
        health: Health::Degraded,
        code: Params::new(2, 1, 1, 1).unwrap(),
        min_n: None,
        narrow_codes: Vec::new(),
        quorum_margin: None,
        domains: Vec::new(),
        cache: None,
        older_codes: Vec::new(),
        losses_survived: 0,
        drive_losses_survived: Some(0),
        outages: Vec::new(),
        has_quorum: false,
        disks: vec![online, missing],
        space: Space {
            total_bytes: 1 << 40,
            used_bytes: 3 << 30,
            free_bytes: 1021 << 30,
            stored_bytes: None,
            snapshot_bytes: 0,
            stranded_bytes: 0,
        },
        files: 7,
        snapshot_count: 0,
        encrypted: false,
        work: Some(Progress { task: Task::Scrub, done_bytes: 1 << 20, total_bytes: 4 << 20 }),
        paused: Default::default(),
        last_scrub: None,
        damaged_files: Vec::new(),
        damaged_files_incomplete: false,
        shards_sampled: false,
        notes: Vec::new(),
        advice: Advice::ReplaceDisk,
    }
}

#[test]
fn status_has_a_row_for_each_disk_and_the_next_command() {
    let place = Place { config: Path::new("/my pool.toml"), mount_point: Some("/srv".into()) };
    let expected = r#"    pool: 00ff, mounted at /srv
  health: degraded; everything is readable, but it cannot lose another disk
          too few disks are present to write
    code: n = 2, k = 1, d = 1, mode = 1
   space: 3.00 GiB used by 7 files, 1021.00 GiB free of 1.00 TiB
scrubbed: never
    work: scrub, 25% (1.00 MiB of 4.00 MiB)

  DISK          STATE      SHARDS      FREE  READ  WRITE  CKSUM
  /mnt/日本     online   3.00 GiB  1.00 TiB     0      0     12
  /mnt/"b"\x0a  missing         -         -     0      0      0  48 shards to rebuild; no such directory

    next: reconnect each lost disk, or replace it and run `cascadefs rebuild --config '/my pool.toml'`
"#;
    assert_eq!(strip_ansi_codes(&status(&degraded(), &place)), expected);
}

#[test]
fn metrics_quote_paths_and_never_repeat_a_series() {
    let mut status = degraded();
    status.disks.push(status.disks[1].clone());
    let page = metrics(Path::new("/p.toml"), Some((&status, true)));
    assert!(page.contains(r#"cascadefs_health{config="/p.toml",health="degraded"} 1"#));
    assert!(page.contains(r#"_missing_shards{config="/p.toml",disk="/mnt/\"b\"\\x0a"} 48"#));

    let samples = page.lines().filter(|line| !line.starts_with('#'));
    let series: Vec<_> = samples.map(|line| line.rsplit_once(' ').unwrap().0).collect();
    assert_eq!(std::collections::BTreeSet::from_iter(&series).len(), series.len());
}

#[test]
fn the_reference_lists_every_metric_and_every_key_of_status() {
    let reference = include_str!("../../../docs/reference.md");
    let page = metrics(Path::new("/p.toml"), Some((&degraded(), true)))
        + &io_metrics(Path::new("/p.toml"), &Default::default());
    let metrics = page.lines().filter_map(|line| line.strip_prefix("# TYPE cascadefs_"));
    let json = serde_json::to_value(degraded()).unwrap();
    let keys = [&json, &json["disks"][0]].into_iter().flat_map(|of| of.as_object().unwrap().keys());
    for name in metrics.filter_map(|line| line.split(' ').next()).chain(keys.map(String::as_str)) {
        assert!(reference.contains(&format!("`{name}`")), "{name}");
    }
}

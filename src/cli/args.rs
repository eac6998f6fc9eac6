//! The command line, and the man pages and completions that are made from it.

use std::path::{Path, PathBuf};

use clap::{CommandFactory, Parser, Subcommand, ValueHint, value_parser};
use clap_complete::Shell;

use super::{Context, Exit, Result, remount, show};
use crate::text::escape;

const OVERVIEW: &str = r#"Example:
  echo 'disks = ["/mnt/a/pool", "/mnt/b/pool", "/mnt/c/pool"]' > cascadefs.toml
  cascadefs mount /srv/pool
  cascadefs status

Exit codes:
  0  done; for status, rebuild and scrub, the pool has its full redundancy
  1  failed
  2  wrong usage
  3  the pool is degraded, and everything is readable
  4  some data is unreadable

The config's keys, the JSON, metrics, events and the log are described in
reference.md, which is in docs/ or in /usr/share/doc/cascadefs."#;

/// Pool a handful of disks into one filesystem that survives losing some of them
#[derive(Debug, Parser)]
#[command(name = "cascadefs", bin_name = "cascadefs", version, after_help = OVERVIEW)]
pub(super) struct Args {
    /// The pool's config [default: ./cascadefs.toml, then /etc/cascadefs.toml]
    #[arg(long, short, global = true, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub config: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Mount the pool, and create it if every disk is blank
    #[command(after_help = "Example:\n  cascadefs mount /srv/pool -o allow_other")]
    Mount {
        /// Where to mount it; created if need be
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
        /// Stay in the foreground and log to stderr
        #[arg(long, short)]
        foreground: bool,
        /// Options, separated by commas: ro, allow_other, allow_root, dev, suid, noexec, noatime,
        /// nosymfollow, sync, dirsync, context=, degraded (write without a majority of the disks),
        /// and remount (give a live mount these options instead of its own)
        #[arg(short, value_name = "OPTS", value_parser = remount::check_options)]
        options: Vec<String>,
    },
    /// Unmount, and wait until everything is durable and the pool is released
    #[command(alias = "umount", after_help = "Example:\n  cascadefs unmount /srv/pool")]
    Unmount {
        /// The mount point
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
        /// Detach now, even if in use; the pool is released when its last file is closed
        #[arg(long, short)]
        lazy: bool,
        /// Cut off the programs that use it, and lose what the kernel has not yet handed over
        #[arg(long, short)]
        force: bool,
    },
    /// Have systemd restart a mount from the fstab if its daemon dies
    #[command(hide = true, after_help = "Example:\n  cascadefs watch /srv/pool")]
    Watch {
        /// The mount point
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
    },
    /// Show the pool's health, each disk's state, and the next thing to do
    #[command(after_help = "Example:\n  cascadefs status --json | jq -r .health")]
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Print metrics for node_exporter's text collector
        #[arg(long, conflicts_with = "json")]
        prometheus: bool,
        /// Name every damaged file and, if not mounted, look for every shard, however long it takes
        #[arg(long)]
        full: bool,
    },
    /// Take on replacement disks and regenerate all that is missing
    #[command(after_help = "Example:\n  mount /dev/sdf1 /mnt/disk3 && cascadefs rebuild")]
    Rebuild {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Take a directory that looks like a bare mount point, or shares a device with a member
        #[arg(long)]
        force: bool,
    },
    /// Verify every shard and mirror, and heal what is bad
    #[command(after_help = "Example:\n  cascadefs scrub || echo 'the pool needs attention'")]
    Scrub {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Make the pool match an edited config: disks added or removed, or another code
    #[command(after_help = "Example:\n  cascadefs reshape --dry-run")]
    Reshape {
        /// Say what would be done, and write nothing
        #[arg(long)]
        dry_run: bool,
        /// Go ahead even if the pool will survive fewer losses
        #[arg(long, short)]
        yes: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Take, list, compare and delete snapshots, or roll back to one
    #[command(after_help = "Example:\n  cascadefs snapshot create before-upgrade")]
    Snapshot {
        #[command(subcommand)]
        action: SnapshotAction,
    },
    /// Write a snapshot to stdout as a stream, for `receive`
    #[command(
        after_help = "Example:\n  cascadefs send tuesday --since monday | ssh backup cascadefs receive"
    )]
    Send {
        /// The snapshot
        name: String,
        /// Send only what changed since this earlier snapshot, which the other pool has
        #[arg(long, value_name = "OLD")]
        since: Option<String>,
    },
    /// Read a stream from stdin, keep it as a snapshot, and make the live tree equal to it
    #[command(after_help = "Example:\n  cascadefs receive --config backup.toml < monday.stream")]
    Receive {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Merge trees of files into the pool, and create it if every disk is blank
    #[command(after_help = "Example:\n  cascadefs import /mnt/disk1 /mnt/disk2 /mnt/disk3 --move")]
    Import(ImportArgs),
    /// Give dead space back to the disks now, and lay fragmented files out in order
    #[command(after_help = "Example:\n  cascadefs compact /machines")]
    Compact {
        /// Lay out only this file or tree, from the pool's root [default: all]
        path: Option<PathBuf>,
        /// Also merge the small packs of an older pool into large ones, which rebuild faster
        #[arg(long)]
        merge: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List what has happened to the pool: faults, rebuilds, scrubs, reshapes, snapshots, commands
    #[command(after_help = "Example:\n  cascadefs history | tail")]
    History {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show rates, latency and queue for the mounted pool and each disk
    #[command(after_help = "Example:\n  cascadefs iostat 5")]
    Iostat {
        /// Report on each such period until interrupted [default: once, on all since the mount]
        #[arg(value_parser = value_parser!(u64).range(1..=86_400))]
        seconds: Option<u64>,
        /// Stop after this many reports
        #[arg(long, value_name = "N", requires = "seconds")]
        count: Option<u64>,
        /// Print a line of JSON for each report
        #[arg(long)]
        json: bool,
    },
    /// Let go of a disk, unless the pool needs it, until `online` or `rebuild`
    #[command(after_help = "Example:\n  cascadefs offline /mnt/disk3/pool && umount /mnt/disk3")]
    Offline {
        /// The disk's directory, as in the config
        #[arg(value_hint = ValueHint::DirPath)]
        disk: PathBuf,
    },
    /// Take back a disk that is offline
    #[command(after_help = "Example:\n  cascadefs online /mnt/disk3/pool")]
    Online {
        /// The disk's directory, as in the config
        #[arg(value_hint = ValueHint::DirPath)]
        disk: PathBuf,
    },
    /// Pause scrub, reshape and cleaning until `resume`, also across mounts
    #[command(after_help = "Example:\n  cascadefs pause")]
    Pause {
        /// Pause repair too, so that lost redundancy stays lost
        #[arg(long)]
        repair: bool,
    },
    /// End a pause
    #[command(after_help = "Example:\n  cascadefs resume")]
    Resume,
    /// Apply the config, but for `disks` and the code, to the mounted pool
    #[command(after_help = "Example:\n  cascadefs reload")]
    Reload,
    /// Compare the codes for a number of disks: usable space, losses survived, rebuild reads
    #[command(after_help = "Example:\n  cascadefs plan --disks 8")]
    Plan {
        /// The number of disks [default: the config's, with their real sizes, or 6 without one]
        #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(2..))]
        disks: Option<u8>,
        /// The shards in a pack (n) [default: the number of disks, at most 10]
        #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(2..))]
        shards: Option<u8>,
        /// Show only the codes that survive this many losses [default: 1 to 3]
        #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..))]
        losses: Option<u8>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Copy the tree out of the disks, with no config and no FUSE, writing nothing to them
    #[command(after_help = "Example:\n  cascadefs extract /mnt/disk*/pool --to /srv/rescued")]
    Extract {
        /// The disks' directories, in any order
        #[arg(required = true, value_name = "DISK", value_hint = ValueHint::DirPath)]
        disks: Vec<PathBuf>,
        /// Where to put the tree
        #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
        to: PathBuf,
        /// Copy this snapshot instead of the live tree
        #[arg(long, value_name = "NAME")]
        snapshot: Option<String>,
        /// The key of an encrypted pool [default: as its config says, or ask for the passphrase]
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        key_file: Option<PathBuf>,
    },
    /// Make a key for an encrypted pool, or change a pool's key
    #[command(after_help = "Example:\n  cascadefs key generate /etc/cascadefs.key")]
    Key {
        #[command(subcommand)]
        action: KeyAction,
    },
    /// Check the config and show how it is understood, without opening the pool
    #[command(after_help = "Example:\n  cascadefs check --config /etc/cascadefs.toml")]
    Check {
        /// Also run on_event with a test event
        #[arg(long)]
        send_event: bool,
    },
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(cascadefs completions bash)")]
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Write the man pages into a folder
    #[command(after_help = "Example:\n  cascadefs manual ~/.local/share/man/man1")]
    Manual {
        /// The folder; created if need be
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
    },
}

#[derive(Debug, clap::Args)]
pub(super) struct ImportArgs {
    /// The directories whose contents to import; where two have the same name, the first wins
    #[arg(required = true, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub dirs: Vec<PathBuf>,
    /// Where to put them, from the pool's root; created if need be [default: the root]
    #[arg(long, value_name = "PATH")]
    pub into: Option<PathBuf>,
    /// Delete each file once its copy has full redundancy and has been read back from the disks
    #[arg(long = "move")]
    pub is_move: bool,
    /// Say whether it will fit, and write nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Debug, Subcommand)]
pub(super) enum KeyAction {
    /// Write a new random key to a file, which must not exist
    #[command(after_help = "Example:\n  cascadefs key generate /etc/cascadefs.key")]
    Generate {
        /// The file
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
    },
    /// Replace the key that the config names; it rewrites no data, and revokes no leaked key
    #[command(
        after_help = "Example:\n  cascadefs key change --new-key-file /etc/cascadefs.new.key"
    )]
    Change {
        /// The new key [default: ask for a new passphrase]
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        new_key_file: Option<PathBuf>,
        /// A shell command that prints the new key
        #[arg(long, value_name = "COMMAND", conflicts_with = "new_key_file")]
        new_key_command: Option<String>,
    },
}

#[derive(Debug, Subcommand)]
pub(super) enum SnapshotAction {
    /// Take a snapshot of the whole pool, which appears as .snapshots/NAME in its root
    #[command(after_help = "Example:\n  cascadefs snapshot create before-upgrade")]
    Create {
        /// Its name [default: the time in UTC]
        name: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List the snapshots, with the data that each holds alone
    #[command(
        after_help = "Example:\n  cascadefs snapshot list --json | jq -r '.snapshots[].name'"
    )]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Work out every size, however long it takes
        #[arg(long)]
        full: bool,
    },
    /// Delete snapshots, and free what only they held
    #[command(after_help = "Example:\n  cascadefs snapshot delete monday tuesday")]
    Delete {
        /// The snapshots
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
    },
    /// List the paths that were added (+), removed (-), changed (M) and renamed (R)
    #[command(after_help = "Example:\n  cascadefs snapshot diff monday tuesday")]
    Diff {
        /// The snapshot to compare with
        old: String,
        /// Another snapshot [default: the live tree]
        new: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Make the tree of an unmounted pool what a snapshot has, after taking one of the present
    #[command(after_help = "Example:\n  cascadefs snapshot rollback monday --yes")]
    Rollback {
        /// The snapshot
        name: String,
        /// Go ahead without asking
        #[arg(long, short)]
        yes: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub(super) fn completions(shell: Shell) -> Result<Exit> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Args::command(), "cascadefs", &mut script);
    show::print(&String::from_utf8_lossy(&script))?;
    Ok(Exit::Done)
}

pub(super) fn manual(dir: &Path) -> Result<Exit> {
    std::fs::create_dir_all(dir)
        .and_then(|()| clap_mangen::generate_to(Args::command(), dir))
        .context(format!("cannot write the man pages to {}", escape(dir)))?;
    Ok(Exit::Done)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_an_example_of_itself() {
        Args::command().debug_assert();
        let mut commands = vec![("cascadefs".to_owned(), Args::command())];
        while let Some((words, command)) = commands.pop() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            assert!(help.contains(&words), "{words}");
            let inner = command.get_subcommands();
            commands.extend(inner.map(|it| (format!("{words} {}", it.get_name()), it.clone())));
        }
    }
}

//! `extract`: copy the tree out of the disks that are named, and out of no others.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use super::commands::out_of_turn;
use super::config::Config;
use super::control::{Outcome, Peer, Request, Role};
use super::key_source::{KeyOrigin, KeyReader};
use super::reach::Target;
use super::show::{self, Meter};
use super::{Exit, Result, fail, job, paths};
use crate::code::Choice;
use crate::service::{KeySource, Layout, MOST_DISKS, Memory, Service};
use crate::text::escape;

pub(super) fn run(
    disks: &[PathBuf],
    to: &Path,
    snapshot: Option<String>,
    key_file: Option<PathBuf>,
    config: Option<Config>,
) -> Result<Exit> {
    let disks = disks.iter().map(|disk| paths::absolute(disk)).collect::<Result<Vec<_>>>()?;
    if disks.len() > MOST_DISKS {
        return fail(format!("{} disks are listed, and the limit is {MOST_DISKS}", disks.len()));
    }
    let to = paths::real(&paths::absolute(to)?);
    let mut disks = paths::all_real(&disks);
    disks.sort();
    disks.dedup();
    if let Some(disk) = disks.iter().find(|disk| to.starts_with(disk)) {
        return fail(format!("{} is on the disk {}; extract elsewhere", escape(&to), escape(disk)));
    }
    let memory = config.as_ref().map_or_else(Memory::for_this_machine, |config| config.memory);
    // The config that happens to be at hand may be another pool's.
    let own = config.filter(|it| it.layout.disks.iter().any(|disk| disks.contains(disk)));
    let key = match key_file.map(KeyOrigin::File).or(own.and_then(|config| config.encryption)) {
        Some(origin) => KeyReader::new(origin).shared(),
        None => KeyReader::new(KeyOrigin::Passphrase).if_needed().shared(),
    };
    let layout = Layout { disks, code: Choice::default() };
    let request = match snapshot {
        None => Request::Extract { to: to.clone().into() },
        Some(name) => Request::ExtractSnapshot { to: to.clone().into(), name },
    };
    let beside = match mount_point(&layout.disks)? {
        Some(dir) if to.starts_with(&dir) => {
            return fail(format!("{} is inside the pool; extract elsewhere", escape(&to)));
        }
        Some(dir) => beside_mount(&layout, memory, &key, &dir, &request)?,
        None => None,
    };
    let is_beside = beside.is_some();
    let outcome = match beside {
        Some(outcome) => outcome,
        None => Target::without_config(&layout, memory, key).perform("extract", &request)?.outcome,
    };
    let Outcome::Extracted { files, bytes, unreadable, warnings, snapshots } = outcome else {
        return out_of_turn();
    };
    warnings.iter().for_each(|warning| show::warning(warning));
    show::print(&show::extracted(files, bytes, &to, &unreadable))?;
    if snapshots > 0 {
        let snapshots = show::count(snapshots, "snapshot");
        show::note(&format!(
            "the pool also has {snapshots}; --snapshot NAME saves one, and lists them if NAME is none of them"
        ));
    }
    if is_beside && !unreadable.is_empty() {
        show::note(
            "only the disks that were named were read; if they should be enough, the mounted pool \
             may have changed meanwhile, so unmount it and try again",
        );
    }
    Ok(if unreadable.is_empty() { Exit::Done } else { Exit::Damaged })
}

/// Where a daemon that holds some of `disks` has its pool mounted.
fn mount_point(disks: &[PathBuf]) -> Result<Option<PathBuf>> {
    let holder = Peer::holding(disks, |hello, _| !hello.closing)?;
    Ok(holder.and_then(|peer| match &peer.hello.role {
        Role::Mount(dir) => Some(dir.into()),
        _ => None,
    }))
}

/// The daemon would read all of its disks, and a recovery drill would pass falsely. So this process
/// reads the disks itself, unless every member was named: then it gives `None`, and leaves the work
/// to the daemon, which cannot be overtaken by its own writes.
fn beside_mount(
    layout: &Layout,
    memory: Memory,
    key: &Arc<dyn KeySource>,
    dir: &Path,
    request: &Request,
) -> Result<Option<Outcome>> {
    // This puts recent writes on the disks. Without it they still hold the last commit.
    if let Ok(root) = File::open(dir) {
        let _ = rustix::fs::syncfs(&root);
        let _ = root.sync_all();
    }
    let service = Service::open_unlocked(memory, layout, Some(key.clone()))?;
    if service.has_every_member() {
        return Ok(None);
    }
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // The first signal stops the work cleanly, and a second one ends the process.
        flag::register_conditional_default(signal, Arc::clone(&interrupted))?;
        flag::register(signal, Arc::clone(&interrupted))?;
    }
    let mut meter = Meter::new("extract");
    let outcome = job::run_unpiped(&service, request, &mut |step| {
        meter.update(step);
        !interrupted.load(Ordering::Relaxed)
    });
    outcome.map(Some)
}

//! `mount -o remount`: changes the flags of a live mount. It needs no config and starts no daemon.

use std::path::Path;

use super::{Context, Exit, Failure, Result, paths};
use crate::fuse::options::MountOptions;
use crate::fuse::remount::remount;
use crate::text::escape;

const OPTION: &str = "remount";

pub(super) fn is_asked_for(lists: &[String]) -> bool {
    lists.iter().flat_map(|list| list.split(',')).any(|option| option.trim() == OPTION)
}

/// Gives back a list of mount options if it is valid. Among them may be `remount`.
pub(super) fn check_options(list: &str) -> Result<String, String> {
    MountOptions::check(&other_options(list)).map(|_| list.to_owned())
}

pub(super) fn run(dir: &Path, lists: &[String]) -> Result<Exit> {
    let options = MountOptions::parse(&other_options(&lists.join(","))).map_err(Failure)?;
    let dir = paths::real(&paths::absolute(dir)?);
    remount(&dir, &options).context(format!("cannot remount {}", escape(&dir)))?;
    Ok(Exit::Done)
}

fn other_options(list: &str) -> String {
    list.split(',').filter(|option| option.trim() != OPTION).collect::<Vec<_>>().join(",")
}

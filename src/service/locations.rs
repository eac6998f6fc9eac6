//! Judges where the disks lie: on which drives, and on what filesystems.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::pool::Member;
use crate::text::escape;

/// The members on each drive.
fn by_drive(members: &[Arc<Member>]) -> BTreeMap<&str, Vec<&Arc<Member>>> {
    let mut drives = BTreeMap::<_, Vec<_>>::new();
    for member in members {
        for drive in member.location.drives.iter() {
            drives.entry(drive.as_str()).or_default().push(member);
        }
    }
    drives
}

fn names<'a>(members: impl IntoIterator<Item = &'a Arc<Member>>) -> String {
    members.into_iter().map(|member| member.name()).collect::<Vec<_>>().join(", ")
}

/// How many drives can fail, whichever they are, if `disks` of the members can. A member counts as
/// lost with any drive under it, so the figure is on the safe side for one on a RAID.
pub(super) fn drive_losses(members: &[Arc<Member>], disks: usize) -> usize {
    let mut loads: Vec<_> = by_drive(members).values().map(Vec::len).collect();
    loads.sort_by_key(|&load| Reverse(load));
    let mut lost = 0;
    let borne = loads.into_iter().take_while(|load| {
        lost += load;
        lost <= disks
    });
    borne.count()
}

/// Whether the members are all plain folders of one filesystem, as those of a trial pool are.
/// No one takes such folders for drives.
pub(super) fn are_plain_folders(members: &[Arc<Member>]) -> bool {
    members.windows(2).all(|pair| pair[0].location.mount_point == pair[1].location.mount_point)
}

/// The warnings about where `members` lie.
pub(super) fn notes(members: &[Arc<Member>]) -> Vec<String> {
    [misplaced(members), sharing(members), unfit(members)].concat()
}

/// Names the directories that this process created, so that a misspelt path gets noticed.
pub(super) fn creation_note(members: &[Arc<Member>]) -> Option<String> {
    let created = members.iter().filter_map(|member| {
        let levels_up = member.location.created.get()?.checked_sub(1)?;
        let top = member.path.ancestors().nth(levels_up as usize)?;
        Some(match levels_up == 0 {
            true => member.name(),
            false => format!("{} (even {} did not exist)", member.name(), escape(top)),
        })
    });
    let created = created.collect::<Vec<_>>().join(", ");
    (!created.is_empty()).then(|| format!("created these directories: {created}"))
}

/// Warns of disks on the filesystem that holds the mount points of the others, as a rule the root
/// filesystem. A misspelt path or a forgotten mount puts a disk there.
fn misplaced(members: &[Arc<Member>]) -> Vec<String> {
    let mut strays = BTreeMap::<_, Vec<_>>::new();
    for member in members {
        let own = &member.location.mount.point;
        let mut points = members.iter().map(|other| &other.location.mount.point);
        if points.any(|point| point != own && point.starts_with(own)) {
            strays.entry(own).or_default().push(member);
        }
    }
    let notes = strays.into_iter().map(|(point, strays)| {
        let filesystem = match point.parent() {
            None => "the root filesystem".to_owned(),
            Some(_) => format!("the filesystem at {}", escape(point)),
        };
        format!(
            "NOT ON A DISK OF ITS OWN: {} on {filesystem}, unlike the other disks; if a path is \
             misspelt, correct it in the config and run `cascadefs reshape`; if a drive was not \
             mounted, move the directory onto it while the pool is unmounted",
            names(strays.iter().copied()) + if strays.len() == 1 { " is" } else { " are" }
        )
    });
    notes.collect()
}

fn sharing(members: &[Arc<Member>]) -> Vec<String> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for (drive, sharers) in by_drive(members).into_iter().filter(|(_, on)| on.len() > 1) {
        groups.entry(names(sharers)).or_default().push(drive);
    }
    let notes = groups.into_iter().map(|(names, drives)| {
        format!("disks that share a device are lost together: {names} (on {})", drives.join(", "))
    });
    notes.collect()
}

fn unfit(members: &[Arc<Member>]) -> Vec<String> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for member in members {
        if let Some(shortcoming) = member.location.shortcoming() {
            groups.entry(shortcoming).or_default().push(member);
        }
    }
    let notes = groups.into_iter().map(|(shortcoming, members)| {
        let verb = if members.len() == 1 { "is" } else { "are" };
        format!("{} {verb} on {shortcoming}", names(members))
    });
    notes.collect()
}

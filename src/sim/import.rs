//! Stories of `import --move`, from real folders into a simulated pool: power cuts, disks that fail
//! or lie, and files that change.

use std::cell::RefCell;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use fastrand::Rng;
use tempfile::TempDir;

use super::run::Run;
use super::stories::at_each_cut;
use super::workload::find;
use super::world::{Fault, Trouble};
use crate::error::Result;
use crate::fs::{Fs, Ino, Time};
use crate::pack::PackKey;
use crate::service::import::{Import, Imported, SourceDir};
use crate::service::{Access, Service};

/// The source, the path in it, and the size, which is also the seed of the contents.
const FILES: [(&str, &str, usize); 5] = [
    ("one", "a/large", 40_000),
    ("one", "a/linked", 9000),
    ("one", "empty", 0),
    ("two", "a/small", 300),
    ("two", "b/other", 12_000),
];
/// Further names of `a/linked`.
const LINKS: [(&str, &str); 2] = [("one", "twin"), ("two", "b/triplet")];

/// The first half does not compress, and the second does.
fn contents(size: usize) -> Vec<u8> {
    let mut bytes = vec![7; size];
    Rng::with_seed(size as u64).fill(&mut bytes[..size / 2]);
    bytes
}

fn names() -> impl Iterator<Item = (&'static str, &'static str, usize)> {
    FILES.into_iter().chain(LINKS.map(|(source, path)| (source, path, FILES[1].2)))
}

fn in_pool(fs: &Fs, path: &str) -> Option<Vec<u8>> {
    find(fs, &format!("/{path}")).ok().map(|ino| fs.read(ino, 0, 1 << 20).unwrap().to_vec())
}

struct Sources {
    folder: TempDir,
    /// When the directory `a` of the first source was modified.
    modified: Time,
}

impl Sources {
    fn new() -> Sources {
        let mut sources = Sources { folder: TempDir::new().unwrap(), modified: Time::default() };
        for (source, path, size) in FILES {
            fs::create_dir_all(sources.path(source, path).parent().unwrap()).unwrap();
            fs::write(sources.path(source, path), contents(size)).unwrap();
        }
        for (source, path) in LINKS {
            fs::hard_link(sources.path("one", "a/linked"), sources.path(source, path)).unwrap();
        }
        sources.modified = sources.path("one", "a").metadata().unwrap().modified().unwrap().into();
        sources
    }

    fn path(&self, source: &str, path: &str) -> PathBuf {
        self.folder.path().join(source).join(path)
    }

    fn remaining(&self) -> usize {
        names().filter(|(source, path, _)| self.path(source, path).exists()).count()
    }

    fn move_to(&self, service: &Service, watch: &mut dyn FnMut() -> bool) -> Result<Imported> {
        let import = Import {
            sources: ["one", "two"].map(|it| SourceDir::at(&self.path(it, "")).unwrap()).into(),
            into: Default::default(),
            is_move: true,
            is_dry_run: false,
            spared: Vec::new(),
            key: None,
        };
        service.import(&import, &mut |_, _| watch())
    }

    /// Cuts the power. Each file must then be whole in its source or, even without one of the disks,
    /// in the pool. A second import must finish the work.
    fn check_after_a_cut(&self, run: &mut Run) {
        run.restart_with(&[1, 2]);
        let service = run.open_on(&run.host, Access::ReadOnly).unwrap();
        for (source, path, size) in names() {
            match in_pool(&service.fs(), path) {
                Some(copy) => assert!(copy == contents(size), "{path} is there in part"),
                None => assert!(self.path(source, path).exists(), "{path} is lost"),
            }
        }
        drop(service);
        run.restart_with(&[0, 1, 2]);
        let service = run.open_on(&run.host, Access::Write).unwrap();
        let (done, fs) = (self.move_to(&service, &mut || true).unwrap(), service.fs());
        assert!(done.left.is_empty() && self.remaining() == 0, "{done:?}");
        assert!(names().all(|(_, path, size)| in_pool(&fs, path) == Some(contents(size))));
        let linked = find(&fs, "/a/linked").unwrap();
        assert!(LINKS.iter().all(|(_, path)| find(&fs, &format!("/{path}")).unwrap() == linked));
        assert_eq!(fs.inode(linked).unwrap().links, 3);
        assert_eq!(fs.inode(find(&fs, "/a").unwrap()).unwrap().modified, self.modified);
        assert!(fs.lookup(Ino::ROOT, b".cascadefs-import").is_err());
        assert_eq!(fs.audit().unwrap(), Default::default());
    }
}

#[test]
fn a_cut_at_any_io_of_an_import_loses_no_file() {
    let sources = RefCell::new(Sources::new());
    let before = || {
        sources.replace(Sources::new());
        Run::begin(3, 2)
    };
    let during = |run: &mut Run| {
        let done = sources.borrow().move_to(&run.mounted(), &mut || true);
        assert!(done.is_ok() || run.is_down(), "{done:?}");
    };
    at_each_cut(before, during, |run| sources.borrow().check_after_a_cut(run));
}

/// Deleting takes no I/O of the pool, so only this story stops between two deletions.
#[test]
fn an_import_that_is_stopped_at_any_step_goes_on_with_its_links_joined() {
    for steps in 0.. {
        let (mut run, sources, mut step) = (Run::begin(3, 2), Sources::new(), 0..steps);
        let done = sources.move_to(&run.mounted(), &mut || step.next().is_some());
        sources.check_after_a_cut(&mut run);
        if done.is_ok() {
            return assert!(steps > names().count());
        }
    }
}

#[test]
fn the_last_link_of_a_file_joins_those_that_were_moved_before_a_cut() {
    let (mut run, sources) = (Run::begin(3, 2), Sources::new());
    let (last, aside) = (sources.path("two", "b/triplet"), sources.path("", "aside"));
    // A larger import would come to it only in a later batch.
    fs::rename(&last, &aside).unwrap();
    sources.move_to(&run.mounted(), &mut || sources.remaining() > 0).unwrap_err();
    fs::rename(&aside, &last).unwrap();
    sources.check_after_a_cut(&mut run);
}

#[test]
fn nothing_is_deleted_while_the_pool_is_degraded() {
    let (mut run, sources) = (Run::begin(3, 2), Sources::new());
    run.restart_with(&[0, 1]);
    let service = run.open_on(&run.host, Access::Write).unwrap();
    let refusal = sources.move_to(&service, &mut || true).unwrap_err().to_string();
    assert!(refusal.contains("lacks its full redundancy"), "{refusal}");
    assert_eq!(sources.remaining(), names().count());

    for after in 0.. {
        let (run, sources, mut at_failure) = (Run::begin(3, 2), Sources::new(), None);
        let fault = Fault { trouble: Trouble::WriteFails, after, lasting: true };
        run.host.world().ports[0].fault = Some(fault);
        let mut remaining = sources.remaining();
        let _ = sources.move_to(&run.mounted(), &mut || {
            at_failure = at_failure.or((run.host.world().strikes > 0).then_some(remaining));
            remaining = sources.remaining();
            true
        });
        if run.host.world().strikes == 0 {
            return assert!(after > 0);
        }
        assert_eq!(sources.remaining(), at_failure.unwrap_or(remaining), "after {after} writes");
    }
}

#[test]
fn a_shard_that_never_reached_its_disk_keeps_the_sources_from_being_deleted() {
    let mut refusals = 0;
    for (port, after) in (0..3).flat_map(|port| (0..8).map(move |after| (port, after))) {
        let (mut run, sources) = (Run::begin(3, 2), Sources::new());
        let fault = Fault { trouble: Trouble::LostWrite, after, lasting: false };
        run.host.world().ports[port].fault = Some(fault);
        let done = sources.move_to(&run.mounted(), &mut || true);
        if done.is_err_and(|error| error.to_string().contains("did not read back")) {
            refusals += 1;
        }
        if sources.remaining() < names().count() {
            run.crash(true);
            let service = run.open_on(&run.host, Access::ReadOnly).unwrap();
            let store = service.fs().admin();
            for pack in store.view().packs(PackKey(0), usize::MAX).unwrap() {
                assert_eq!(
                    store.packs().verify(&pack).unwrap().bad,
                    0,
                    "disk {port}, write {after}"
                );
            }
        }
    }
    assert!(refusals > 0);
}

#[test]
fn a_file_that_changes_at_any_step_is_not_lost_though_it_keeps_its_size_and_time() {
    let (mut changed, mut listed) = (contents(FILES[0].2), 0);
    changed[5] ^= 1;
    for steps in 0.. {
        let (run, sources, mut step) = (Run::begin(3, 2), Sources::new(), 0..);
        let (path, mut has_changed) = (sources.path("one", "a/large"), false);
        let done = sources.move_to(&run.mounted(), &mut || {
            if step.next() == Some(steps)
                && let Ok(file) = File::options().write(true).open(&path)
            {
                let before = file.metadata().unwrap();
                // The kernel's clock for files may not have ticked since the file was made.
                while time_of_change(&file.metadata().unwrap()) == time_of_change(&before) {
                    file.write_all_at(&changed, 0).unwrap();
                    file.set_modified(before.modified().unwrap()).unwrap();
                }
                has_changed = true;
            }
            true
        });
        if !has_changed {
            return assert!(listed > 0);
        }
        let (left, copy) = (done.unwrap().left, in_pool(&run.mounted().fs(), "a/large"));
        if path.exists() {
            assert!(left.len() == 1 && left[0].reason.contains("changed"), "{left:?}");
            assert!(copy.is_none(), "an outdated copy would clash with it on the next run");
            listed += 1;
        } else {
            assert!(copy.as_ref() == Some(&changed), "the change at step {steps} is lost");
        }
    }
}

#[test]
fn a_copy_outlives_a_source_that_is_removed_and_a_file_that_comes_late_is_listed() {
    for steps in 0.. {
        let (run, sources, mut step) = (Run::begin(3, 2), Sources::new(), 0..);
        let (fs, mut was_copied) = (run.mounted().fs(), None);
        let old = sources.path("one", "a/large");
        let done = sources.move_to(&run.mounted(), &mut || {
            if step.next() == Some(steps) && fs::remove_file(&old).is_ok() {
                was_copied = Some(in_pool(&fs, "a/large").is_some());
            }
            true
        });
        let Some(was_copied) = was_copied else { return assert!(steps > 10) };
        assert!(done.is_ok() && (!was_copied || in_pool(&fs, "a/large").is_some()), "step {steps}");

        let (run, sources, mut step) = (Run::begin(3, 2), Sources::new(), 0..);
        let late = sources.path("one", "a/late");
        let done = sources.move_to(&run.mounted(), &mut || {
            step.next() != Some(steps) || fs::write(&late, "").is_ok()
        });
        assert_eq!(done.unwrap().left_count > 0, late.exists(), "step {steps}");
    }
}

fn time_of_change(found: &fs::Metadata) -> (i64, i64) {
    use std::os::unix::fs::MetadataExt;
    (found.ctime(), found.ctime_nsec())
}

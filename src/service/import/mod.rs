//! Merges trees of files into the pool, and on request deletes each file once the pool has it.
//!
//! An import walks its sources twice. The first walk only counts, so that an import which cannot
//! finish is refused ([`plan`]). The second copies in batches ([`drain`]), and after each batch
//! commits, reads the copies back and deletes their sources ([`batch`]).
//!
//! It keeps no journal. A copy gets its name only when it is whole, so after a crash each file is
//! in its source, in the pool, or in both, and the next run finds out which by looking. The one
//! thing that looking cannot tell is which names were links to one file, and that is kept in an
//! ordinary directory of the pool ([`links`]).

mod batch;
mod compare;
mod copy;
mod drain;
mod entry;
mod links;
mod plan;
mod report;
mod room;
mod source;
mod walk;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

pub(crate) use report::{Imported, Listed, Shortfall};
pub(crate) use source::{Identity, SourceDir, identity_of};

use super::{Layout, Scope, Service};
use crate::code::Params;
use crate::crypto::Secret;
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, Inode};
use crate::store::CommitKind;
use crate::text::escape;
use plan::Survey;
use room::Rooms;
use source::Sources;

/// What to import, and how.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Import {
    /// Where two have the same name, the earlier one wins.
    pub sources: Vec<SourceDir>,
    /// A path from the pool's root.
    pub into: OsString,
    pub is_move: bool,
    pub is_dry_run: bool,
    /// The files that the pool cannot be opened without, and that must therefore stay outside it.
    pub spared: Vec<Identity>,
    /// What the key file holds. It may be reached through a union, or be replaced meanwhile, so any
    /// file that holds the same is spared too.
    pub key: Option<Secret>,
}

impl Import {
    /// The names that lead from the pool's root to where the trees go.
    fn target_names(&self) -> Result<Vec<&[u8]>> {
        let names = Path::new(&self.into).components().filter_map(|part| match part {
            Component::Normal(name) => Some(Ok(name.as_bytes())),
            Component::ParentDir => Some(Err(Error::Refused(format!(
                "--into {} has a `..`; give the path from the pool's root",
                escape(&self.into)
            )))),
            _ => None,
        });
        names.collect()
    }

    /// What a dry run would say of a pool that has yet to be created with `code`.
    pub(crate) fn plan_for_new_pool(&self, layout: &Layout, code: Params) -> Result<Imported> {
        self.target_names()?;
        let (sources, rooms) = (Sources::open(self, layout)?, Rooms::of_new_pool(layout, code)?);
        let survey = Survey::take(self, &sources, None, &mut || Ok(()))?;
        Ok(survey.report(&rooms, layout))
    }
}

/// Why one file was not imported.
enum Problem {
    /// It stays where it is, for this reason, and the import goes on.
    Stays(String),
    /// It is no longer what it was when the import began to copy it.
    Changed,
    /// It is not what the pool has under its name.
    Differs,
    /// It is a directory that shuts out users whom the one in the pool lets in.
    Exposed,
    /// The pool has no room for it at present.
    NoRoom,
    /// The import cannot go on.
    Fatal(Error),
}

impl Problem {
    /// The words for the list of what stays.
    fn reason(self) -> Result<String> {
        Ok(match self {
            Problem::Stays(reason) => reason,
            Problem::Changed => "it changed while it was being imported".into(),
            Problem::Differs => "it clashes with another of the same name in the pool".into(),
            Problem::Exposed => "its entries would go to a directory that more users may enter; change the mode of one, or choose a new directory with --into".into(),
            Problem::NoRoom => "the pool has no room for it".into(),
            Problem::Fatal(error) => return Err(error),
        })
    }
}

/// An error of a source.
impl From<Errno> for Problem {
    fn from(errno: Errno) -> Problem {
        Problem::Stays(format!("it cannot be read: {}", std::io::Error::from(errno)))
    }
}

/// An error of the pool.
impl From<Error> for Problem {
    fn from(error: Error) -> Problem {
        match error {
            Error::Full => Problem::NoRoom,
            Error::Posix(Errno::EXIST) => Problem::Differs,
            Error::Posix(errno) if errno != Errno::ROFS => {
                Problem::Stays(format!("the pool does not take it: {error}"))
            }
            error => Problem::Fatal(error),
        }
    }
}

/// What has `name` in a directory of the pool.
fn look_up(fs: &Fs, dir: Ino, name: &[u8]) -> Result<Option<(Ino, Inode)>> {
    match fs.lookup(dir, name) {
        Err(Error::Posix(Errno::NOENT)) => Ok(None),
        found => found.map(Some),
    }
}

/// Tells of progress, and ends the work when it is no longer wanted.
struct Meter<'a> {
    service: &'a Service,
    watch: &'a mut dyn FnMut(u64, u64) -> bool,
    done: u64,
    total: u64,
}

impl Meter<'_> {
    fn advance(&mut self, bytes: u64) -> Result<()> {
        self.done = self.done.saturating_add(bytes).min(self.total);
        if (self.watch)(self.done, self.total) && !self.service.threads.is_stopped() {
            return Ok(());
        }
        Err(Error::Refused("stopped before the end".into()))
    }
}

impl Service {
    /// `watch` hears of the bytes done and their total, and stops the work by returning false. An
    /// import that would not fit is not begun, and its report has a shortfall.
    pub(crate) fn import(
        &self,
        import: &Import,
        watch: &mut dyn FnMut(u64, u64) -> bool,
    ) -> Result<Imported> {
        let layout = self.disk_paths.layout();
        let sources = Sources::open(import, &layout)?;
        let mut meter = Meter { service: self, watch, done: 0, total: 0 };
        if !import.is_dry_run {
            self.prepare_command()?;
            if import.is_move && self.check_redundancy().is_err() && self.pool.is_complete() {
                // A crash leaves mirrors behind the others, and no mount may be running to mend that.
                self.repair_for_import(&mut meter)?;
            }
            if import.is_move {
                self.check_redundancy()?;
            }
            self.free_deleted_data()?;
        }
        let survey = Survey::take(import, &sources, Some(&self.fs), &mut || meter.advance(0))?;
        let mut plan = survey.report(&Rooms::after_cleaning(self)?, &layout);
        if plan.shortfall.is_some() && !import.is_dry_run {
            // A crash may have left shards that no row names, and only a listing finds those.
            self.repair_for_import(&mut meter)?;
            plan = survey.report(&Rooms::after_cleaning(self)?, &layout);
        }
        if import.is_dry_run || plan.shortfall.is_some() {
            return Ok(plan);
        }
        meter.total = survey.total_bytes();
        let done = drain::run(self, import, &sources, meter);
        done.map(|done| Imported { linked_elsewhere: plan.linked_elsewhere, ..done }).map_err(
            |error| {
                // If this fails too, the next run copies again what it would have saved.
                let _ = self.store.commit(CommitKind::Quick);
                let why = match error {
                    Error::Posix(Errno::ROFS) => "the pool has stopped taking changes".into(),
                    error => error.to_string(),
                };
                Error::Unavailable(format!(
                    "{why}\n  No file is lost. The same command goes on from here."
                ))
            },
        )
    }

    /// Fails unless every disk works, and has all its shards and the last commit.
    fn check_redundancy(&self) -> Result<()> {
        if self.store.mirrors_are_whole() && self.store.shards_are_whole()? {
            return Ok(());
        }
        Err(Error::Unavailable(
            "the pool lacks its full redundancy, and no source is deleted while it does; \
             `cascadefs status` says what to do"
                .into(),
        ))
    }

    fn repair_for_import(&self, meter: &mut Meter<'_>) -> Result<()> {
        self.upkeep.restart();
        self.run_steps(Scope::Rebuild, &mut |_| meter.advance(0).is_ok())
    }

    /// Gives back the room of deleted files, such as the half copy that a crash has left.
    fn free_deleted_data(&self) -> Result<()> {
        // Programs that keep deleting must not keep this from ending.
        for _ in 0..1 << 16 {
            if !self.fs.reap_orphans()? {
                break;
            }
        }
        self.store.commit(CommitKind::Quick)?;
        while self.store.drop_empty_packs(&self.store.lock_maintenance())? {}
        Ok(())
    }
}

//! `import`: works out which files must stay outside the pool, creates the pool if need be, and has
//! the trees merged into it.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::args::ImportArgs;
use super::commands::{ask, out_of_turn};
use super::config::{Config, Note};
use super::control::{Outcome, Request};
use super::key_source::{KeyOrigin, KeyReader};
use super::{Context, Exit, Result, fail, paths, show};
use crate::mountinfo::Mount;
use crate::service::import::{Identity, Import, Imported, SourceDir, identity_of};
use crate::service::{KeySource, KeyUse};
use crate::text::escape;

pub(super) fn run(config: &Config, args: ImportArgs) -> Result<Exit> {
    let note = Note::beside(&config.path)?;
    let open = |dir: &PathBuf| SourceDir::at(dir).context(format!("cannot import {}", escape(dir)));
    let mut import = Import {
        sources: args.dirs.iter().map(open).collect::<Result<_>>()?,
        into: args.into.unwrap_or_default().into(),
        is_move: args.is_move,
        is_dry_run: args.dry_run,
        spared: own_files(config, &note).flat_map(|path| identity_of(path)).collect(),
        key: match &config.encryption {
            // A pipe can be read only once, and is no file that could be imported.
            Some(origin @ KeyOrigin::File(path)) if path.is_file() => {
                Some(KeyReader::new(origin.clone()).key(KeyUse::Unlock)?)
            }
            _ => None,
        },
    };
    for path in own_files(config, &note).chain(&config.layout.disks) {
        add_links_on_the_way(path, &mut import.spared);
    }
    // A pool that would be too small is not created, so that its code can still be chosen freely.
    if note.pool.is_none() && config.layout.disks.iter().all(|disk| is_blank(disk)) {
        config.check_apart(&paths::all_real(&config.layout.disks))?;
        let plan = import.plan_for_new_pool(&config.layout, config.code(None)?)?;
        if import.is_dry_run || !plan.fits {
            return report(&plan, &import, args.json);
        }
    }
    // The note is written when the pool is opened, and is to be spared from the first run on.
    if note.pool.is_none() && !import.is_dry_run {
        ask(config, "import", &Request::CreatePool)?;
        import.spared.extend(identity_of(&note.path));
    }
    match ask(config, "import", &Request::Import(import.clone()))?.outcome {
        Outcome::Imported(done) => report(&done, &import, args.json),
        _ => out_of_turn(),
    }
}

/// The files without which the pool cannot be opened.
fn own_files<'a>(config: &'a Config, note: &'a Note) -> impl Iterator<Item = &'a PathBuf> {
    let key = match &config.encryption {
        Some(KeyOrigin::File(path)) => Some(path),
        _ => None,
    };
    [&config.path, &note.path].into_iter().chain(key).chain(&config.log_file)
}

/// The symbolic links that `path` leads through, also by way of their own targets.
fn add_links_on_the_way(path: &Path, links: &mut Vec<Identity>) {
    for part in path.ancestors() {
        let (Ok(target), Ok(link)) = (part.read_link(), part.symlink_metadata()) else { continue };
        if !links.contains(&(link.dev(), link.ino())) {
            links.push((link.dev(), link.ino()));
            add_links_on_the_way(&part.with_file_name("").join(target), links);
        }
    }
}

fn is_blank(disk: &Path) -> bool {
    match disk.read_dir() {
        Ok(mut entries) => entries.all(|it| it.is_ok_and(|it| it.file_name() == "lost+found")),
        Err(error) => error.kind() == ErrorKind::NotFound,
    }
}

/// Refuses what makes no sense for a pool that is mounted at `dir`.
pub(super) fn check_beside_mount(import: &Import, dir: &Path) -> Result<()> {
    let device = Mount::all().into_iter().rfind(|mount| mount.point == dir).map(|it| it.device);
    if let Some(inside) = import.sources.iter().find(|it| Some(it.identity.0) == device) {
        return fail(format!(
            "{} is in the pool already; `mv` moves files within it",
            escape(&inside.path)
        ));
    }
    match Path::new(&import.into).strip_prefix(dir) {
        Ok(rest) => fail(format!(
            "--into takes a path from the pool's root, without its mount point; use --into {}",
            show::shell_word(&Path::new("/").join(rest))
        )),
        Err(_) => Ok(()),
    }
}

fn report(done: &Imported, import: &Import, is_json: bool) -> Result<Exit> {
    if is_json { show::json(done) } else { show::print(&show::imported(done, import.is_move)) }?;
    match done {
        Imported { shortfall: Some(_), .. } => fail("the import would not fit, and was not begun"),
        Imported { fits: false, .. } => {
            fail("the pool ran out of room; make some, and the same command goes on from here")
        }
        Imported { dry_run: false, left_count: left @ 1.., .. } => {
            fail(format!("{} stayed in the sources", show::count(*left, "path")))
        }
        _ => Ok(Exit::Done),
    }
}

//! The note beside a config that says which pool it has mounted before.
//!
//! When no disk has mounted at boot, the listed directories look blank. The note is what stops a
//! new, empty pool from taking their place.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use crate::cli::{Context, Result, fail};
use crate::text::escape;

const PREAMBLE: &str =
    "# The id of this config's pool. While this file exists, no new pool is created.\n";

pub(in crate::cli) struct Note {
    pub path: PathBuf,
    /// The pool's id, if the note exists.
    pub pool: Option<String>,
}

impl Note {
    pub fn beside(config: &Path) -> Result<Self> {
        let path = config.with_added_extension("pool");
        let reading = format!("cannot read the pool's id from {}", escape(&path));
        let mut bytes = Vec::new();
        match path.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Ok(Self { path, pool: None });
            }
            Ok(found) if !found.is_file() => {}
            _ => drop(
                File::open(&path)
                    .and_then(|file| file.take(4096).read_to_end(&mut bytes))
                    .context(&reading)?,
            ),
        }
        let text = super::encoding::decode(&bytes);
        let id =
            text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#'));
        match id {
            Some(id) if id.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') => {
                Ok(Self { pool: Some(id.to_owned()), path })
            }
            _ => fail(format!(
                "{reading}: it holds none\n  \
                 Make sure that the disks are mounted, then delete it; `mount` writes it again."
            )),
        }
    }

    /// Writes the note durably, whole or not at all.
    pub fn write(&self, pool: &str) -> io::Result<()> {
        let draft = self.path.with_added_extension(std::process::id().to_string());
        let mut file = File::create_new(&draft)?;
        let written = file
            .write_all(format!("{PREAMBLE}{pool}\n").as_bytes())
            .and_then(|()| file.sync_all())
            .and_then(|()| fs::rename(&draft, &self.path));
        if written.is_err() {
            let _ = fs::remove_file(&draft);
        }
        written?;
        File::open(self.path.parent().unwrap_or(Path::new("/")))?.sync_all()
    }
}

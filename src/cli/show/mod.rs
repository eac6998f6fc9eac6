//! Everything that is printed. Results go to stdout; progress, warnings and errors to stderr.

mod import;
mod meter;
mod metrics;
mod reports;
mod snapshots;
mod status;
#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind, Write};
use std::path::Path;

use console::{Alignment, Style, measure_text_width, pad_str};
use serde::Serialize;

pub(super) use self::import::imported;
pub(super) use self::meter::Meter;
pub(super) use self::metrics::{io_metrics, metrics};
pub(super) use self::reports::{
    compacted, config, extracted, history, rebuilt, reshape_plan, scrubbed,
};
pub(super) use self::snapshots::{DiffWriter, snapshots};
pub(super) use self::status::{Place, status};
use super::{Context, Result};
use crate::text::{escape, size};

/// Writes to stdout. A reader that has left, as `head` does, is no error.
pub(super) fn print(text: &str) -> Result<()> {
    print_while_read(text).map(drop)
}

/// As `print`, and says whether the reader is still there.
pub(super) fn print_while_read(text: &str) -> Result<bool> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        result => result.map(|()| true).context("cannot write the output"),
    }
}

pub(super) fn json(value: &impl Serialize) -> Result<()> {
    print(&(serde_json::to_string_pretty(value)? + "\n"))
}

pub(super) fn error(message: &str) {
    remark("error:", Style::new().red(), message);
}

pub(super) fn warning(message: &str) {
    remark("warning:", Style::new().yellow(), message);
}

pub(super) fn note(message: &str) {
    remark("note:", Style::new(), message);
}

fn remark(label: &str, style: Style, message: &str) {
    let _ = writeln!(io::stderr(), "{} {message}", style.bold().for_stderr().apply_to(label));
}

/// The word that stands for a state in JSON, which is also used for it everywhere else.
pub(super) fn name(state: &impl Serialize) -> String {
    let word = serde_json::to_value(state).unwrap_or_default();
    word.as_str().unwrap_or_default().to_owned()
}

/// "1 disk", "2 disks".
pub(super) fn count(number: u64, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}

/// A path as one word of a command that the operator may paste into a shell.
pub(super) fn shell_word(path: &Path) -> String {
    let path = escape(path);
    if path.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c)) {
        return path;
    }
    format!("'{}'", path.replace('\'', r"'\''"))
}

fn date(seconds: i64) -> String {
    jiff::Timestamp::from_second(seconds).unwrap_or_default().strftime("%F %T").to_string()
}

/// Lays out `rows` in indented columns. `alignment` has a `<` or a `>` for each.
pub(super) fn table(alignment: &str, rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| measure_text_width(&row[column])).max();
    let widths: Vec<_> = (0..alignment.len()).filter_map(width).collect();
    let mut text = String::new();
    for row in rows {
        let mut line = String::new();
        for ((cell, width), side) in row.iter().zip(&widths).zip(alignment.chars()) {
            let side = if side == '<' { Alignment::Left } else { Alignment::Right };
            line += "  ";
            line += &pad_str(cell, *width, side, None);
        }
        text += line.trim_end();
        text += "\n";
    }
    text
}

/// A line that starts with its label, aligned on the colon.
fn field(label: &str, value: impl AsRef<str>) -> String {
    format!("{label:>8}: {}\n", value.as_ref().replace('\n', "\n          "))
}

//! The list of snapshots, and the changes between two.

use std::io::{self, Write};

use super::{count, date, name, size, table};
use crate::service::{Change, ChangeKind, SnapshotList};
use crate::text::escape;

pub(in crate::cli) fn snapshots(list: &SnapshotList) -> String {
    if list.snapshots.is_empty() {
        return "There are no snapshots.\n".to_owned();
    }
    let mut rows =
        vec![["NAME", "CREATED (UTC)", "ORIGIN", "ALONE", "RECORDS"].map(String::from).to_vec()];
    rows.extend(list.snapshots.iter().map(|snapshot| {
        let alone = snapshot.unique_bytes.map_or("?".into(), size);
        vec![
            snapshot.name.clone(),
            date(snapshot.created),
            name(&snapshot.origin),
            alone,
            snapshot.saved_records.map_or("?".into(), |it| it.to_string()),
        ]
    }));
    let (number, held) =
        (count(list.snapshots.len() as u64, "snapshot"), size(list.snapshot_bytes));
    let mut text = format!(
        "{}\n{number} in {}, with {held} beyond the live files.\n",
        table("<<<>>", &rows),
        list.directory
    );
    if list.snapshots.iter().any(|snapshot| snapshot.unique_bytes.is_none()) {
        text += "Some sizes are not known yet; --full waits for them, unless a rollback or a receive is under way.\n";
    }
    text
}

/// Writes changes as they come, since there may be millions.
pub(in crate::cli) struct DiffWriter<'a> {
    output: &'a mut dyn Write,
    is_json: bool,
    has_begun: bool,
}

impl<'a> DiffWriter<'a> {
    pub fn new(output: &'a mut dyn Write, is_json: bool) -> Self {
        DiffWriter { output, is_json, has_begun: false }
    }

    pub fn add(&mut self, Change { kind, path, from }: Change) -> io::Result<()> {
        let (path, from) = (escape(path), from.map(escape));
        if self.is_json {
            let before =
                if std::mem::replace(&mut self.has_begun, true) { "," } else { r#"{"changes": ["# };
            let change = serde_json::json!({ "kind": kind, "path": path, "from": from });
            return write!(self.output, "{before}\n  {change}");
        }
        let sign = match kind {
            ChangeKind::Added => '+',
            ChangeKind::Removed => '-',
            ChangeKind::Changed => 'M',
            ChangeKind::Renamed => 'R',
        };
        writeln!(self.output, "{sign} {}{path}", from.map_or(String::new(), |from| from + " -> "))
    }

    pub fn finish(self) -> io::Result<()> {
        if self.is_json {
            writeln!(self.output, "{}]}}", if self.has_begun { "\n" } else { r#"{"changes": ["# })?;
        }
        self.output.flush()
    }
}

//! What `import` says when it is done.

use super::status::code;
use super::{count, size};
use crate::service::import::{Imported, Listed, Shortfall};

pub(in crate::cli) fn imported(done: &Imported, is_move: bool) -> String {
    let verb = if done.dry_run { "Would import" } else { "Imported" };
    let mut text = format!("{verb} {} ({})", count(done.files, "file"), size(done.bytes));
    if done.already_present > 0 {
        text += &format!(", beside {} that the pool has already", done.already_present);
    }
    if is_move && !done.dry_run {
        text += &format!(", and deleted {} from the sources", done.deleted);
    }
    text += ".\n";
    if done.linked_elsewhere > 0 {
        let files = count(done.linked_elsewhere, "file");
        text += &format!(
            "Some hard links to {files} are not part of this import, and a later one would copy them apart.\n"
        );
    }
    text += &list("Skipped:", &done.skipped);
    let stays = if done.dry_run { "Would stay" } else { "Stayed" };
    text += &list(&format!("{stays} in the sources:"), &done.left);
    match done.left_count - done.left.len() as u64 {
        0 => {}
        more => text += &format!("  and {more} more\n"),
    }
    match &done.shortfall {
        Some(shortfall) => text + &advice(done, shortfall),
        None if done.dry_run => text + &format!("It fits, in the code {}.\n", code(done.code)),
        None => text,
    }
}

fn list(heading: &str, listed: &[Listed]) -> String {
    let lines: String = listed.iter().map(|it| format!("  {}: {}\n", it.path, it.reason)).collect();
    if lines.is_empty() { lines } else { format!("{heading}\n{lines}") }
}

fn advice(done: &Imported, shortfall: &Shortfall) -> String {
    let mut text = format!(
        "It does not fit in the code {}, not counting on compression.\n\
         It would with this much more room:\n",
        code(done.code)
    );
    text.extend(
        shortfall.more_room.iter().map(|it| format!("  {}: {}\n", it.disk, size(it.bytes))),
    );
    text + &shortfall.code.map_or("No other code would do.\n".into(), |other| {
        format!(
            "It would also fit in a code that survives the loss of {}. For that, put this in the\n\
             config, and run `cascadefs reshape` if the pool exists already:\n  \
             [code]\n  n = {}\n  k = {}\n  d = {}\n  mode = {}\n",
            count((other.n() - other.k()) as u64, "disk"),
            other.n(),
            other.k(),
            other.d(),
            other.mode()
        )
    })
}

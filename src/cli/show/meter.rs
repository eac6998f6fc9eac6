//! The progress of long work: a bar on a terminal, and a plain line now and then elsewhere.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::size;
use crate::cli::control::Step;

const BAR: &str = "{prefix} [{wide_bar}] {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
const COUNT: &str = "{prefix} {bytes}, {bytes_per_sec}";
const FIRST_LINE_AFTER: Duration = Duration::from_secs(1);
const LINE_EVERY: Duration = Duration::from_secs(10);

pub(in crate::cli) struct Meter {
    name: &'static str,
    /// Made at the first step. It keeps the rate even where it is not drawn.
    bar: Option<ProgressBar>,
    next_line: Instant,
}

impl Meter {
    pub fn new(name: &'static str) -> Self {
        Self { name, bar: None, next_line: Instant::now() + FIRST_LINE_AFTER }
    }

    /// A total of 0 means that it is not known.
    pub fn update(&mut self, Step { done_bytes, total_bytes }: Step) {
        if (done_bytes, total_bytes) == (0, 0) {
            return;
        }
        let bar = self.bar.get_or_insert_with(|| {
            let template = if total_bytes == 0 { COUNT } else { BAR };
            let style = ProgressStyle::with_template(template).expect("the template is valid");
            let bar = ProgressBar::hidden().with_style(style.progress_chars("=> "));
            // Work that resumes starts part of the way along, which must not count as speed.
            bar.set_position(done_bytes);
            bar.reset_eta();
            bar.set_prefix(self.name);
            bar.set_length(total_bytes);
            bar.set_draw_target(ProgressDrawTarget::stderr());
            bar
        });
        bar.set_length(total_bytes);
        bar.set_position(done_bytes);
        if bar.is_hidden() && Instant::now() >= self.next_line {
            self.next_line = Instant::now() + LINE_EVERY;
            let done =
                if total_bytes == 0 { size(done_bytes) } else { share(done_bytes, total_bytes) };
            let mut line = format!("{}: {done}", self.name);
            if bar.per_sec() >= 1.0 {
                line += &format!(", {}/s", size(bar.per_sec() as u64));
                line.extend(
                    (total_bytes > 0).then(|| format!(", {} left", HumanDuration(bar.eta()))),
                );
            }
            let _ = writeln!(io::stderr(), "{line}");
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }
}

/// "25% (1.00 GiB of 4.00 GiB)".
pub(super) fn share(done: u64, total: u64) -> String {
    let percent = (u128::from(done) * 100 / u128::from(total.max(1))).min(100);
    format!("{percent}% ({} of {})", size(done), size(total))
}

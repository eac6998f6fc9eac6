//! `cp` of a large file inside the pool.

use std::fs::File;
use std::process::Command;

use crate::targets::{Kind, Target, run};
use crate::workloads::{read_big, write_big};
use crate::{report, seconds};

const FILE_MIB: usize = 10 << 10;

pub fn measure() {
    report(
        ["s to write 10 GiB and sync", "ms to cp it and sync", "the first over the second"],
        || {
            let mut target = Target::new(Kind::Cascadefs);
            let (original, copy) = (target.root.join("original"), target.root.join("copy"));
            let writing = FILE_MIB as f64 / write_big(&original, FILE_MIB);
            target.chill();
            let copying = seconds(|| {
                run(Command::new("cp").arg(&original).arg(&copy));
                File::open(&copy).unwrap().sync_all().unwrap();
            });
            read_big(&copy, FILE_MIB);
            target.unmount();
            [writing, copying * 1000.0, writing / copying]
        },
    );
}

//! What fuzzing has found. An input means something else once the sample changes, so each test
//! also makes the same damage by name.

use std::sync::mpsc;
use std::time::Duration;

use super::{SAMPLE, Target, edit, sample};
use crate::disk::{BLOCK, frame};

/// Fails, where a plain call would hang.
fn must_end(work: impl FnOnce() + Send + 'static) {
    let (done, outcome) = mpsc::channel();
    std::thread::spawn(move || {
        work();
        done.send(())
    });
    outcome.recv_timeout(Duration::from_secs(120)).expect("it panicked or never ended");
}

#[test]
fn a_head_that_cuts_the_database_short_is_refused() {
    must_end(|| Target::Head.run(&[0, 217, 247, 253, 126, 112, 97, 99, 107, 115]));

    let heads = SAMPLE.frames(&[b"CSCDHEAD"]);
    // A head ends with three varints, of which the first is the length of the database.
    let shorten = |head: &[u8]| {
        let mut head = head[..head.len() - frame::SUM].to_vec();
        let at = 1 + (0..head.len()).rev().filter(|&at| head[at] < 0x80).nth(3).unwrap();
        let (cut, new) = edit::varint(&head[at..], 4 * BLOCK as u64);
        head.splice(at..at + cut, new);
        super::seal(head)
    };
    let edits: Vec<_> = heads.into_iter().map(|head| (head, shorten(head))).collect();
    let error = sample::open(&SAMPLE.lay_out(&edits)).err().unwrap().to_string();
    assert!(error.contains("shorter than its contents"), "{error}");
}

//! The rules by which two histories count as diverged.

use super::*;
use crate::code::Params;

#[test]
fn an_override_under_which_nothing_was_acknowledged_is_no_divergence() {
    let at = |epoch, serial| (CheckpointId { epoch: Epoch(epoch), serial }, 0);
    let overridden_in = |epoch| {
        let code = Params::new(2, 1, 1, 1).unwrap();
        let roster =
            Roster { code, reshaping: false, records: Vec::new(), rules: Default::default() };
        let mut superblock = Superblock::first(PoolId(0), roster);
        superblock.add_quorum_override(QuorumOverride { epoch: Epoch(epoch), fork: None });
        superblock
    };
    let (theirs, ours) = (overridden_in(2), overridden_in(3));
    assert!(!ours.lacks_work_of(&theirs, at(1, 9)));
    assert!(ours.lacks_work_of(&theirs, at(2, 1)));
}

//! Data that is compressed or encrypted.

use super::*;
use crate::fs::Settings;
use crate::pack::{PackKey, ShardIndex};

fn text(len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(len as u64);
    let line = || format!("GET /page/{} 200 {}\n", rng.u8(..), rng.u16(..)).into_bytes();
    std::iter::repeat_with(line).flatten().take(len).collect()
}

fn random(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

impl Rig {
    fn all_packs(&self) -> Vec<crate::pack::Pack> {
        self.fs.admin().view().packs(PackKey(0), usize::MAX).unwrap()
    }

    fn stored(&self) -> usize {
        self.all_packs().iter().map(|pack| pack.len).sum()
    }

    fn with_compression(self, level: u8) -> Rig {
        self.service.close().unwrap();
        let Rig { fs, layout, folder, key, .. } = self;
        let mut env = fs.admin().pool().env.clone();
        env.tuning.compression = level;
        Rig::open(env, layout, folder, key)
    }
}

#[test]
fn small_files_are_compressed_together_about_as_well_as_by_zstd() {
    let (rig, data) = (Rig::compressed(), text(4 * PACK));
    let files =
        Vec::from_iter(data.chunks(500).zip(0..).map(|(it, at)| rig.file(&format!("{at}"), it)));
    let rig = rig.remount(false);
    let by_zstd: usize =
        data.chunks(128 << 10).map(|it| zstd::bulk::compress(it, 1).unwrap().len()).sum();
    assert!(rig.stored() * 100 <= by_zstd * 105, "{} and {by_zstd}", rig.stored());
    assert!(rig.fs.usage_after_deletes().unwrap().stored.abs_diff(rig.stored() as u64) < 100);
    for (ino, expected) in files.into_iter().zip(data.chunks(500)) {
        assert_eq!(rig.fs.read(ino, 0, 1000).unwrap(), expected);
    }
}

#[test]
fn data_that_does_not_compress_is_stored_as_without_compression() {
    let rig = Rig::compressed();
    rig.file("noise", &random(3 * PACK));
    let rig = rig.remount(false);
    assert!(rig.stored() == 3 * PACK && !rig.fs.admin().uses_frames().unwrap());
}

#[test]
fn a_change_of_setting_rewrites_nothing_and_moved_data_never_grows() {
    for (before, after) in [(0, 1), (9, 0)] {
        let (rig, data) = (Rig::tuned(false, |it| it.compression = before), text(PACK / 8));
        let (kept, junk) = (rig.file("kept", &data), rig.file("junk", &random(PACK - data.len())));
        let rig = rig.with_compression(after);
        let packs = rig.all_packs();
        rig.settle();
        assert_eq!(rig.all_packs(), packs);
        rig.fs.set(junk, Settings { size: Some(0), ..Settings::default() }).unwrap();
        rig.fs.sync().unwrap();
        rig.settle();
        assert!(rig.stored() < data.len() / 2, "{} from {before} to {after}", rig.stored());
        assert_eq!(rig.fs.read(kept, 0, PACK).unwrap(), data);
    }
}

#[test]
fn data_that_was_changed_along_with_its_checksums_is_never_served() {
    let (rig, data) = (Rig::encrypted(false), random(PACK));
    let ino = rig.file("file", &data);
    let rig = rig.remount(false);
    let pack = rig.all_packs().remove(0);
    rig.fs.admin().packs().miscompute(&pack, ShardIndex(0));
    let rig = rig.remount(false);
    assert_eq!(rig.fs.read(ino, 0, PACK).unwrap(), data, "the other shards have it");
    assert_eq!(rig.service.scrub(&mut |_| true).unwrap().errors_healed, 1);

    (0..3).for_each(|shard| drop(rig.fs.admin().packs().miscompute(&pack, ShardIndex(shard))));
    assert!(rig.remount(false).fs.read(ino, 0, PACK).is_err());
}

#[test]
fn packs_of_zeros_are_not_cleaned_for_their_padding() {
    let rig = Rig::compressed();
    rig.file("zeros", &vec![0; 40 * PACK]);
    let rig = rig.remount(false);
    rig.settle();
    let packs = rig.all_packs();
    assert!(packs.len() < 8, "small ones are merged");
    rig.file("more", &vec![0; PACK]);
    let rig = rig.remount(false);
    rig.settle();
    assert!(rig.all_packs().starts_with(&packs));
}

#[test]
fn a_forgery_that_even_keeps_the_digests_is_read_around_and_never_made_permanent() {
    for is_reshaped in [false, true] {
        let (rig, data) = (Rig::encrypted(false), random(PACK));
        let ino = rig.file("file", &data);
        let mut rig = rig.remount(false);
        let (store, pack) = (rig.fs.admin(), rig.all_packs().remove(0));
        let pack =
            (0..2).fold(pack, |pack, shard| store.packs().miscompute(&pack, ShardIndex(shard)));
        store.update_pack(&store.lock_maintenance(), &pack).unwrap();
        assert_eq!(rig.fs.read(ino, 0, PACK).unwrap(), data);
        if is_reshaped {
            rig.layout.code.mode = Some(crate::code::Mode::Mbr);
            rig.service.reshape(&rig.layout, &mut |_| true).unwrap();
        } else {
            assert_eq!(rig.service.scrub(&mut |_| true).unwrap().errors_healed, 1);
        }
        assert_eq!(store.forged_shards(&rig.all_packs()[0]).unwrap().unwrap(), []);
        assert_eq!(rig.fs.read(ino, 0, PACK).unwrap(), data);
    }
}

#[test]
fn the_room_of_what_dies_is_counted_by_how_well_that_compressed() {
    for (noise_dies, least, most) in [(true, 0, PACK / 16), (false, 3 * PACK / 4, PACK)] {
        let rig = Rig::compressed();
        for at in 0..3 {
            rig.file(&format!("true{at}"), &random(PACK / 4));
            rig.file(&format!("false{at}"), &vec![0; 3 * PACK / 4]);
        }
        let rig = rig.remount(false);
        (0..3).for_each(|at| {
            rig.fs.unlink(Ino::ROOT, format!("{noise_dies}{at}").as_bytes()).unwrap()
        });
        let counted = rig.fs.usage_after_deletes().unwrap().stored as usize;
        rig.settle();
        assert!([counted, rig.stored()].iter().all(|it| (least..most).contains(it)), "{counted}");
    }
}

#[test]
fn random_bytes_that_repeat_amid_noise_are_compressed_about_as_well_as_by_zstd() {
    let (rig, mut data) = (Rig::compressed(), Vec::new());
    for blob in [4000, 9000, 20_000] {
        data.extend(random(PACK / 2 + blob));
        data.extend(random(blob).iter().cycle().take(PACK));
    }
    rig.file("file", &data);
    let by_zstd: usize =
        data.chunks(128 << 10).map(|it| zstd::bulk::compress(it, 1).unwrap().len()).sum();
    let stored = rig.remount(false).stored();
    assert!(stored * 100 <= by_zstd * 115, "{stored} and {by_zstd}");
}

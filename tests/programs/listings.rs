//! A listing ends, and misses nothing, whatever is done to the directory meanwhile.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use rustix::fs::RawDir;

use crate::common::{Pool, shell};

const FILES: usize = 700;

fn folder_of_files(pool: &Pool, name: &str) -> PathBuf {
    shell(&pool.mnt, &format!("mkdir {name}; cd {name}; seq {FILES} | xargs touch"));
    pool.mnt.join(name)
}

/// Calls `visit` with each file as it is listed, and returns how many there were.
fn list_while(dir: &Path, mut visit: impl FnMut(&Path)) -> usize {
    let (folder, mut buffer) = (File::open(dir).unwrap(), Vec::with_capacity(1000));
    let (mut entries, mut count) = (RawDir::new(folder, buffer.spare_capacity_mut()), 0);
    while let Some(entry) = entries.next().transpose().unwrap() {
        assert!(i32::try_from(entry.next_entry_cookie()).is_ok(), "too large for 32-bit programs");
        let name = entry.file_name().to_str().unwrap();
        if !name.starts_with('.') {
            visit(&dir.join(name));
            count += 1;
            assert!(count < 3 * FILES, "the listing does not end");
        }
    }
    count
}

#[test]
fn a_listing_meets_each_entry_once_though_each_is_renamed() {
    let pool = Pool::new();
    pool.mount();
    let dir = folder_of_files(&pool, "dir");
    let there_and_back = |path: &Path| {
        fs::rename(path, dir.join("aside")).unwrap();
        fs::rename(dir.join("aside"), path).unwrap();
    };
    assert_eq!(list_while(&dir, there_and_back), FILES);
    assert_eq!(list_while(&dir, |path| fs::rename(path, path.with_extension("x")).unwrap()), FILES);
}

#[test]
fn a_listing_ends_though_each_entry_leads_to_a_new_one() {
    let pool = Pool::new();
    pool.mount();
    let (dir, aside) = (folder_of_files(&pool, "moved"), pool.mnt.join("aside"));
    let out_and_back = |path: &Path| {
        fs::rename(path, &aside).unwrap();
        fs::rename(&aside, path).unwrap();
    };
    assert!(list_while(&dir, out_and_back) >= FILES);

    let dir = folder_of_files(&pool, "copied");
    let copied = list_while(&dir, |path| fs::write(path.with_added_extension("bak"), "").unwrap());
    assert_eq!(list_while(&dir, |_| {}), FILES + copied);
}

#[test]
fn a_listing_sees_a_rename_that_came_before_it_though_others_list_too() {
    let pool = Pool::new();
    pool.mount();
    let dir = folder_of_files(&pool, "dir");
    // This listing stops halfway, and leaves that half in the kernel's cache.
    let (folder, mut buffer) = (File::open(&dir).unwrap(), Vec::with_capacity(1000));
    let mut other = RawDir::new(folder, buffer.spare_capacity_mut());
    (0..400).for_each(|_| assert!(other.next().is_some()));
    fs::rename(dir.join("300"), dir.join("new")).unwrap();
    let mut has_seen = false;
    list_while(&dir, |path| {
        while other.next().is_some() {}
        has_seen |= path.ends_with("new");
    });
    assert!(has_seen);
}

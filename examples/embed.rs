//! Keeps files in a pool with no mount, loses two disks, and rebuilds them.
//!
//!     cargo run --release --example embed

use std::{fs, io};

use cascadefs::Pool;

fn main() -> io::Result<()> {
    let folder = tempfile::tempdir()?;
    let disks: Vec<_> = (1..=6).map(|disk| folder.path().join(format!("disk{disk}"))).collect();
    let photo: Vec<u8> = (0..10_000_000u32).map(|at| (at % 251) as u8).collect();

    let pool = Pool::create(&disks, None)?;
    pool.create_dir("photos")?;
    pool.write("photos/harbour.raw", &photo)?;
    pool.close()?;
    println!("wrote {} bytes to six disks", photo.len());

    fs::remove_dir_all(&disks[1])?;
    fs::remove_dir_all(&disks[4])?;
    let pool = Pool::open(&disks)?;
    assert_eq!(pool.read("photos/harbour.raw")?, photo);
    println!("read them back from four");

    pool.rebuild()?;
    println!("rebuilt the other two");
    pool.close()
}

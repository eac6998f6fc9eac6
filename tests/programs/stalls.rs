//! While changes wait for the disks, reads go on and programs can be killed.

use std::fs;
use std::process::Command;
use std::thread;

use rustix::process::Signal;

use crate::common::{Pool, Running, noise, run, shell, start, walk};
use crate::fixture::{Stall, await_blocked, map_new, stallable_pool};

fn start_direct_writer(pool: &Pool, name: &str) -> Running {
    let arguments = ["if=/dev/zero", "bs=32M", "count=1", "oflag=direct", "conv=notrunc"];
    start(Command::new("dd").args(arguments).arg(format!("of={name}")).current_dir(&pool.mnt))
}

#[test]
fn reads_go_on_behind_any_number_of_blocked_changes() {
    let (pool, video) = (stallable_pool(), noise(1, 1 << 20));
    pool.mount();
    fs::write(pool.mnt.join("video"), &video).unwrap();
    fs::write(pool.root.join("video"), &video).unwrap();
    pool.remount();
    shell(&pool.mnt, "truncate -s 32M direct");
    let mut map = map_new(&pool.mnt.join("mapped"), 1 << 20);
    let create = |number: u32| {
        let path = pool.mnt.join(number.to_string());
        let file = fs::File::create(&path).unwrap();
        fs::remove_file(path).map(|()| file).unwrap()
    };
    let unlinked: Vec<_> = (0..30).map(create).collect();

    thread::scope(|scope| {
        let stall = Stall::begin(&pool);
        let mut programs = stall.block_makers(32, 500);
        programs.push(start_direct_writer(&pool, "direct"));
        // Pages that do not adjoin are written back in a request each.
        map.iter_mut().step_by(8192).for_each(|byte| *byte = 1);
        let writeback = scope.spawn(|| map.flush());
        // Each last close asks for a deletion.
        drop(unlinked);
        await_blocked(&programs);

        shell(&pool.root, "cmp video mnt/video; dd if=mnt/video iflag=direct bs=1M | cmp - video");
        run(Command::new("df").arg(&pool.mnt)).exits(0);
        await_blocked(&programs);
        programs.iter().for_each(|program| program.signal(Signal::KILL));
        drop(stall);
        writeback.join().unwrap().unwrap();
    });
}

#[test]
fn a_waiting_program_can_be_killed_and_its_change_is_never_made() {
    let pool = stallable_pool();
    pool.mount();
    shell(&pool.mnt, "touch written synced");
    let stall = Stall::begin(&pool);
    let mut programs = stall.block_makers(14, 500);
    programs.push(start_direct_writer(&pool, "written"));
    programs.push(start(Command::new("sync").arg(pool.mnt.join("synced"))));
    await_blocked(&programs);

    // The kernel reports only the first signal, which here is a harmless one.
    programs.iter().for_each(|program| program.signal(Signal::STOP));
    await_blocked(&programs);
    programs.iter().for_each(|program| program.signal(Signal::KILL));
    programs.into_iter().for_each(|program| assert_eq!(program.finish().code, None));
    let seen = walk(&pool.mnt);
    drop(stall);

    shell(&pool.mnt, "sync synced");
    pool.remount();
    assert!(walk(&pool.mnt) == seen, "a folder appeared after its maker was killed");
    assert_eq!(fs::read(pool.mnt.join("written")).unwrap().len(), 0);
}

#[test]
fn a_harmless_signal_does_not_fail_a_waiting_call() {
    let pool = stallable_pool();
    pool.mount();
    let stall = Stall::begin(&pool);
    let makers = stall.block_makers(1, 3000);
    makers[0].signal(Signal::STOP);
    await_blocked(&makers);
    makers[0].signal(Signal::CONT);
    drop(stall);
    makers.into_iter().for_each(|maker| drop(maker.finish().exits(0)));
}

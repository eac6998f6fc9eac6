//! How busy a scrub and a reshape keep the drives of an idle pool.

use crate::drive::Speed;
use crate::rig::Rig;
use crate::setting;
use crate::slow_disk::SIZE;
use crate::targets::run;
use crate::workloads::write_big;

fn watch(rig: &mut Rig, name: &str, command: &[&str]) {
    rig.target.mount();
    let cost = rig.show(name, |rig| drop(run(&mut rig.target.cascadefs(command))));
    let shares =
        cost.drives.iter().map(|drive| format!("{:.0}", 100.0 * drive.busy / cost.seconds));
    let mean = 100.0 * cost.total().busy / cost.seconds / cost.drives.len() as f64;
    println!("  drives busy: {mean:.0}% ({})", shares.collect::<Vec<_>>().join(", "));
    rig.chill();
}

pub fn measure() {
    let (mut rig, mib) = (Rig::blank(SIZE), setting("UPKEEP_MIB", 3072));
    rig.set_speed(Speed::Full);
    rig.target.mount();
    write_big(&rig.target.root.join("big"), mib);
    rig.chill();
    watch(&mut rig, &format!("scrub of {mib} MiB"), &["scrub"]);
    rig.target.configure("code = { k = 3, mode = 'msr' }");
    watch(&mut rig, "reshape from k = 4 to k = 3", &["reshape", "--yes"]);
}

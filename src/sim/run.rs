//! One seed's story: a pool is created, used, harmed, cut off and opened again, many times over.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::background::Rounds;
use super::host::SimHost;
use super::model::{Model, Seen};
use super::surroundings::Surroundings;
use super::timing::{Hardware, Mechanism};
use super::world::{World, path_of};
use super::{Verdict, audit, setting};
use crate::code::{Choice, Params};
use crate::crypto::{KeyCost, Secret, ledger};
use crate::disk::BLOCK;
use crate::error::Result;
use crate::pool::{Env, Memory, Tuning};
use crate::service::{Access, Layout, Opening, Service};

/// (n, k, d, mode). In some of them k disks are a majority, and in some they are not.
const CODES: [[usize; 4]; 12] = [
    [2, 1, 1, 1],
    [3, 1, 2, 1],
    [3, 2, 2, 1],
    [3, 2, 2, 2],
    [4, 2, 2, 2],
    [4, 2, 3, 1],
    [4, 2, 3, 2],
    [4, 3, 3, 3],
    [5, 2, 3, 2],
    [5, 3, 4, 2],
    [6, 4, 4, 1],
    [6, 4, 5, 4],
];
/// What a drive keeps in reserve.
pub(super) const RESERVE: u64 = 4 << 20;

/// When the machine stops.
#[derive(Clone, Copy)]
pub(super) enum Plan {
    /// At random, until the power has been cut this many times.
    Cuts(u64),
    /// In a story of `steps` steps, just as it would make change number `stop_at`, if any.
    Short { steps: u64, stop_at: Option<u64> },
}

/// What a run went through.
#[derive(Clone, Default)]
pub(super) struct Counts(pub std::collections::BTreeMap<&'static str, u64>);

impl Counts {
    pub(super) fn add(&mut self, what: &'static str, count: u64) {
        *self.0.entry(what).or_default() += count;
    }

    pub(super) fn of(&self, what: &str) -> u64 {
        self.0.get(what).copied().unwrap_or(0)
    }
}

pub(super) struct Run {
    pub rng: Rng,
    pub host: SimHost,
    pub tuning: Tuning,
    pub model: Model,
    pub counts: Counts,
    pub service: Option<Arc<Service>>,
    pub rounds: Rounds,
    /// Whether the story does without faults, so that every disk stays sound.
    pub is_calm: bool,
    pub has_snapshots: bool,
    /// Whether most of what it writes compresses.
    pub writes_text: bool,
    /// If the pool is encrypted, its key, and then any that it was being changed to at a crash.
    pub keys: Vec<Secret>,
    /// The config: its ports, and its code.
    pub listed: Vec<usize>,
    pub code: Params,
    pub surroundings: Surroundings,
    /// The ports that are, or may be, members. During a reshape, some are not listed.
    pub involved: BTreeSet<usize>,
    pub is_reshaping: bool,
    /// The ports that have had a fault since the pool was last healthy, and how many may.
    pub lost: BTreeSet<usize>,
    pub budget: usize,
    /// The ports that the operator has ever tried to take offline.
    pub offline: BTreeSet<usize>,
    /// Whether one of those faults takes a scrub to find.
    pub needs_scrub: bool,
    /// Whether more disks are away than the code can bear. They are unharmed, and will return.
    pub in_outage: bool,
    pool: Option<String>,
    is_verbose: bool,
}

pub(super) fn any_code(rng: &mut Rng, disks: usize) -> Params {
    let fitting: Vec<_> = CODES.iter().filter(|code| code[0] <= disks).collect();
    // The widest that fit, so that disks seldom outnumber shards by more than two.
    let [n, k, d, mode] = *fitting[rng.usize(fitting.len().saturating_sub(7)..fitting.len())];
    Params::new(n, k, d, mode).expect("the table holds valid codes")
}

impl Run {
    pub(super) fn new(seed: u64) -> Run {
        let mut rng = Rng::with_seed(seed);
        let disks = [2, 3, 3, 4, 4, 4, 5, 5, 6, 7][rng.usize(..10)];
        let code = any_code(&mut rng, disks);
        let mut run = Run::with(rng, disks, code);
        run.is_calm = run.one_in(6);
        run.writes_text = seed % 4 >= 2;
        run.has_snapshots = seed % 2 == 1 || setting("SIM_SNAPSHOTS").is_some();
        run.keys.extend((seed % 8 >= 4).then(|| "the first key".into()));
        ledger::begin();
        run.choose_memory();
        run.tuning.idle_after = Duration::from_secs(run.rng.choice([0, 1, 10]).unwrap_or(0));
        let mut world = run.host.world();
        world.hardware = Hardware::any(&mut run.rng);
        world.is_remote = run.rng.u8(..4) == 0;
        if run.rng.bool() {
            world.ports.iter_mut().for_each(|port| port.mechanism = Mechanism::any(&mut run.rng));
        }
        run.say(format_args!("{:?}", world.hardware));
        drop(world);
        run.choose_surroundings();
        run
    }

    pub(super) fn with(mut rng: Rng, disks: usize, code: Params) -> Run {
        let tuning = Tuning {
            background_threads: false,
            compression: 0,
            key_cost: KeyCost::LEAST,
            pack_bytes: BLOCK << rng.usize(1..5),
            tail_bytes: [0, 2000, 20_000][rng.usize(..3)],
            log_bytes: BLOCK << rng.usize(1..6),
            most_metadata_memory: (32 << 10) << rng.usize(..5),
            ..Tuning::default()
        };
        let (mut world, verbosity) = (World::new(rng.u64(..)), setting("SIM_LOG").unwrap_or(0));
        world.prints_io = verbosity > 1;
        let mut run = Run {
            rng,
            host: SimHost::new(world),
            tuning,
            model: Model::new(),
            counts: Counts::default(),
            service: None,
            rounds: Rounds::new(),
            is_calm: false,
            has_snapshots: false,
            writes_text: false,
            keys: Vec::new(),
            listed: Vec::new(),
            code,
            surroundings: Surroundings::default(),
            involved: BTreeSet::new(),
            is_reshaping: false,
            lost: BTreeSet::new(),
            budget: code.n() - code.k(),
            offline: BTreeSet::new(),
            needs_scrub: false,
            in_outage: false,
            pool: None,
            is_verbose: verbosity > 0,
        };
        (0..disks).for_each(|_| run.list_new_drive());
        run.say(format_args!("{disks} disks, code {code}, {:?}", run.tuning));
        run
    }

    /// Packs are tiny here, so it takes a budget far below the least for memory to be short.
    pub(super) fn memory_for(&self, packs: usize) -> Memory {
        Memory(Memory::LEAST.0 - Memory::LEAST.buffers() + packs * self.tuning.pack_bytes)
    }

    pub(super) fn choose_memory(&mut self) {
        let packs = self.rng.choice([Some(0), Some(4), Some(12), Some(1000), None]).flatten();
        self.tuning.memory = packs.map_or(Memory(2 << 30), |packs| self.memory_for(packs));
        self.tuning.compression = self.rng.choice([0, 1, 1, 3]).unwrap_or(0);
        self.say(format_args!("{:?}, zstd:{}", self.tuning.memory, self.tuning.compression));
    }

    /// Some drives are so small that the workload fills them.
    pub(super) fn list_new_drive(&mut self) {
        let room = RESERVE + (self.rng.u64(256..512) << self.rng.u64(10..15));
        let port = self.host.world().add_drive(room);
        self.listed.push(port);
        self.involved.insert(port);
    }

    pub(super) fn say(&self, what: std::fmt::Arguments<'_>) {
        if self.is_verbose {
            println!("{what}");
        }
    }

    pub(super) fn one_in(&mut self, count: usize) -> bool {
        self.rng.usize(..count) == 0
    }

    /// A number below 2 to the `bits`, as likely to be of one length as of another.
    pub(super) fn spread(&mut self, bits: u32) -> u64 {
        let bits = self.rng.u32(..=bits);
        self.rng.u64(..1 << bits)
    }

    pub(super) fn mounted(&self) -> Arc<Service> {
        self.service.clone().expect("the pool is mounted")
    }

    pub(super) fn is_down(&self) -> bool {
        self.host.world().is_down
    }

    pub(super) fn layout(&self) -> Layout {
        let min_n = self.code.n() - self.surroundings.narrowing.min(self.code.k() - 1);
        let code = Choice { min_n: Some(min_n), ..self.code.into() };
        Layout { disks: self.listed.iter().copied().map(path_of).collect(), code }
    }

    pub(super) fn open_on(&self, host: &SimHost, access: Access) -> Result<Arc<Service>> {
        host.world().may_write &= matches!(access, Access::Write | Access::Degraded);
        let tuning = if host.is_timed { self.tuning.clone() } else { self.tuning.clone().inline() };
        let env = Env::new(Arc::new(host.for_this_process()), host.clock.clone(), tuning);
        let open = |layout| {
            self.with_each_key(|key| {
                let opening = Opening { access, create: true, expect: self.pool.clone(), key };
                Service::open_on(env.clone(), &layout, self.policy_on(host), opening)
            })
        };
        // A config that was edited may list too few of the members. The operator puts them back.
        open(self.layout()).or_else(|error| match self.involved.len() > self.listed.len() {
            true => {
                let disks = self.involved.iter().copied().map(path_of).collect();
                open(Layout { disks, ..self.layout() })
            }
            false => Err(error),
        })
    }

    pub(super) fn play(&mut self, plan: Plan) -> Verdict {
        if let Plan::Short { stop_at, .. } = plan {
            self.host.world().stop_at = stop_at;
        }
        for step in 0.. {
            match plan {
                Plan::Cuts(cuts) if self.counts.of("power cuts") >= cuts => break,
                Plan::Cuts(_) => self.plan_stop(),
                Plan::Short { steps, .. } if step == steps => break,
                Plan::Short { .. } => {}
            }
            match self.service.clone() {
                Some(service) => self.act(&service)?,
                None => self.boot()?,
            }
            self.check_rules()?;
            if self.is_down() {
                let is_power_cut = matches!(plan, Plan::Short { .. }) || !self.one_in(6);
                self.crash(is_power_cut);
            }
        }
        self.host.world().stop_at = None;
        self.heal()?;
        self.check_rules()?;
        self.write_to_copies()?;
        if self.one_in(3) {
            self.go_past_the_budget()?;
        } else if matches!(plan, Plan::Cuts(_)) {
            self.drill()?;
            if self.has_snapshots {
                self.delete_everything()?;
            }
        }
        self.check_rules()
    }

    pub(super) fn check_rules(&self) -> Verdict {
        self.host.world().violation.take().map_or(Ok(()), Err)?;
        ledger::count().ok_or("a key and a nonce were used for two contents")?;
        self.check_blame()
    }

    fn plan_stop(&mut self) {
        let is_booting = self.service.is_none();
        if self.host.world().stop_at.is_none() && self.one_in(if is_booting { 3 } else { 8 }) {
            let per_disk = if is_booting { 16 } else { 2 << self.rng.u32(..6) };
            let after = self.rng.u64(..per_disk * self.listed.len() as u64);
            let mut world = self.host.world();
            world.stop_at = Some(world.changes + after);
        }
    }

    /// Ends the process without a word to the pool.
    pub(super) fn crash(&mut self, is_power_cut: bool) {
        let what = if is_power_cut { "power cuts" } else { "kills" };
        self.say(format_args!("-- {what}"));
        self.counts.add(what, 1);
        self.counts.add("cuts during recovery", u64::from(is_power_cut && self.service.is_none()));
        self.counts.add("cuts during a reshape", u64::from(is_power_cut && self.is_reshaping));
        self.service = None;
        self.host.world().restart(is_power_cut);
    }

    /// Opens the pool in some way, maybe on other disks than the last time.
    fn boot(&mut self) -> Verdict {
        self.end_outage();
        if self.rng.bool() {
            self.outlast_hangs();
        }
        if self.pool.is_none() {
            return self.mount(Access::Write);
        }
        while self.one_in(3) {
            self.change_disks();
        }
        self.rng.shuffle(&mut self.listed);
        if self.one_in(3) {
            self.choose_memory();
        }
        self.toggle_cache();
        let access = match self.rng.u8(..12) {
            0 => Access::ReadOnly,
            1..4 => Access::Degraded,
            _ => Access::Write,
        };
        self.mount(access)
    }

    /// Opens the pool and checks what it recovered. Only a pool that may be written stays open.
    pub(super) fn mount(&mut self, access: Access) -> Verdict {
        self.say(format_args!("open {access:?} on {:?}, lost {:?}", self.listed, self.lost));
        let strikes = self.host.world().strikes;
        let service = match self.open_on(&self.host, access) {
            _ if self.is_down() => return Ok(()),
            // A quorum override stands only while every disk that took part in it works.
            Err(_) if access == Access::Degraded && self.has_faults_since(strikes) => return Ok(()),
            Err(error) => return Err(format!("cannot open: {error}")),
            Ok(service) => service,
        };
        self.pool = Some(service.pool_id());
        let (fs, piece) = (service.fs(), self.any_piece());
        let seen = Seen::read(&fs, piece);
        if self.is_down() {
            return self.model.check_ever(&seen);
        }
        let tree = self.model.recovered(&seen)?;
        self.model.change(|present| *present = tree);
        match service.read_only() {
            None => self.model.acknowledge(),
            Some(why) if access != Access::ReadOnly && self.lost.is_empty() => {
                return Err(format!("read-only for no reason: {why}"));
            }
            Some(why) => self.say(format_args!("  read-only: {why}")),
        }
        if self.one_in(4) {
            let audited = audit::totals(&fs);
            // The cache is written meanwhile, and the machine may stop at that.
            if self.is_down() {
                return Ok(());
            }
            audited?;
        }
        if access == Access::ReadOnly {
            let status = service.status(None).map_err(|error| format!("no status: {error}"))?;
            audit::status(&fs, &status)?;
            service.close().map_err(|error| format!("cannot close: {error}"))?;
            self.host.world().restart(false);
        } else {
            self.start_background(&service);
            self.service = Some(service);
        }
        Ok(())
    }

    fn has_faults_since(&self, strikes: u64) -> bool {
        self.host.world().strikes > strikes || self.needs_scrub
    }

    pub(super) fn any_piece(&mut self) -> usize {
        if self.one_in(4) { self.rng.usize(3000..20_000) } else { 1 << 20 }
    }

    /// On a copy of the machine: cuts the power, takes away all the disks that may still be lost,
    /// and reads everything.
    pub(super) fn rehearse_disaster(&mut self) -> Verdict {
        if self.lost.len() > self.budget {
            return Ok(());
        }
        let mut world = self.host.world().clone();
        world.rng = self.rng.fork();
        world.restart(true);
        let mut gone: Vec<usize> = self.involved.difference(&self.lost).copied().collect();
        self.rng.shuffle(&mut gone);
        gone.truncate(self.budget - self.lost.len());
        gone.extend(self.lost.iter().filter(|_| self.rng.u8(..4) > 0));
        self.say(format_args!("rehearse a power cut and the loss of {gone:?}"));
        self.counts.add("rehearsed losses", 1);
        gone.into_iter().for_each(|port| world.unplug(port));
        let host = SimHost::timeless(world);
        let opened = self.open_on(&host, Access::ReadOnly);
        let service = opened.map_err(|error| format!("cannot open after the losses: {error}"))?;
        self.model.recovered(&Seen::read(&service.fs(), 1 << 20))?;
        if !self.needs_scrub {
            host.world().ports.iter_mut().for_each(|port| port.fault = None);
            audit::mirrors(&service.fs())?;
        }
        host.world().violation.take().map_or(Ok(()), Err)
    }
}

impl Drop for Run {
    /// Runs the coroutines to their end. They and the clock refer to each other, and would leak.
    fn drop(&mut self) {
        (self.service, self.rounds) = Default::default();
        if !std::thread::panicking() {
            self.host.world().restart(false);
            self.host.clock.drain(Duration::from_secs(3600));
        }
    }
}

//! The code beside `clay-codes` and `tape-reed-solomon`, on one core and about 64 MiB of data.
//!
//! Run it with `cargo bench --bench code`. `docs/performance.md` explains the columns.

use std::hint::black_box;
use std::process::Command;

use cascadefs::code::{Cell, Code, Params, Plan, kernel_name};
use clay_codes::ClayCode;
use memmap2::MmapMut;
use rustix::time::{ClockId, clock_gettime};
use tape_reed_solomon::ReedSolomon;

const DATA_BYTES: usize = 64 << 20;
/// Clay is also run on codewords of this size, which fit the cache.
const STRIPE_BYTES: usize = 1 << 20;
const PAGE: usize = 4096;
const ROUNDS: usize = 9;
const KERNEL_VARIABLE: &str = "CASCADEFS_KERNEL";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Task {
    Encode,
    /// The first n − k data shards are lost.
    Decode,
    /// Shard 0 is lost.
    Repair,
}

/// One contender, ready to do a task again and again.
struct Job<'a> {
    /// The data bytes of the codeword or, for a repair, the bytes rebuilt.
    bytes: usize,
    run: Box<dyn FnMut() + 'a>,
}

/// Page-aligned memory that is already faulted in.
fn buffer(len: usize) -> MmapMut {
    let mut memory = MmapMut::map_anon(len).unwrap();
    fastrand::Rng::with_seed(1).fill(&mut memory);
    memory
}

/// A cascade codeword with the cell size of a pack, and every cell in memory.
struct Cascade {
    code: Code,
    len: usize,
    shards: Vec<Vec<u8>>,
}

impl Cascade {
    fn new(params: Params) -> Self {
        let (code, len) =
            (Code::new(params), DATA_BYTES.div_ceil(params.data_cells()).next_multiple_of(PAGE));
        let shards = code.encode(&buffer(params.data_cells() * len)).unwrap();
        Self { code, len, shards }
    }

    fn gather(&self, cells: &[Cell]) -> MmapMut {
        let mut memory = buffer(cells.len() * self.len);
        for (to, cell) in memory.chunks_mut(self.len).zip(cells) {
            to.copy_from_slice(&self.shards[cell.shard][cell.index * self.len..][..self.len]);
        }
        memory
    }

    fn job(&self, task: Task) -> Job<'_> {
        let (params, plan) = (self.code.params(), plan(&self.code, task));
        let bytes =
            self.len * if task == Task::Repair { params.alpha() } else { params.data_cells() };
        let (inputs, expected) = (self.gather(plan.inputs()), self.gather(plan.outputs()));
        let mut outputs = buffer(expected.len());
        let run = move |outputs: &mut [u8]| {
            plan.run(
                &Vec::from_iter(inputs.chunks(self.len)),
                &mut Vec::from_iter(outputs.chunks_mut(self.len)),
            )
            .unwrap();
        };
        run(&mut outputs);
        assert!(outputs[..] == expected[..]);
        Job { bytes, run: Box::new(move || run(&mut outputs)) }
    }
}

fn plan(code: &Code, task: Task) -> std::sync::Arc<Plan> {
    let params = code.params();
    let lost = match task {
        Task::Encode => return code.encode_plan(),
        Task::Decode => params.n() - params.k(),
        Task::Repair => 1,
    };
    let wanted: Vec<_> = (0..lost)
        .flat_map(|shard| (0..params.alpha()).map(move |index| Cell { shard, index }))
        .collect();
    code.recover_plan(&Vec::from_iter(lost..params.n()), &wanted).unwrap()
}

/// Clay on `data` cut into codewords of `stripe` bytes, through the calls that copy least.
fn clay_job<'a>(clay: &'a ClayCode, data: &'a [u8], stripe: usize, task: Task) -> Job<'a> {
    let (n, size) = (clay.n, clay.chunk_size(stripe));
    let data = &data[..data.len() - data.len() % stripe];
    let mut words = buffer(data.len() / stripe * n * size);
    let encode = move |words: &mut [u8]| {
        for (data, word) in data.chunks(stripe).zip(words.chunks_mut(n * size)) {
            clay.encode_into(data, &mut Vec::from_iter(word.chunks_mut(size))).unwrap();
        }
    };
    encode(&mut words);
    match task {
        Task::Encode => Job { bytes: data.len(), run: Box::new(move || encode(&mut words)) },
        Task::Decode => {
            let run = move || {
                for word in words.chunks(n * size) {
                    let rows: Vec<_> = word
                        .chunks(size)
                        .zip(0..)
                        .map(|(row, i)| (i >= clay.m).then_some(row))
                        .collect();
                    black_box(clay.decode_rows(&rows).unwrap());
                }
            };
            Job { bytes: data.len(), run: Box::new(run) }
        }
        Task::Repair => {
            let (needs, len) = (
                clay.minimum_to_repair(0, &Vec::from_iter(1..n)).unwrap(),
                size / clay.sub_chunk_no,
            );
            let payloads = |word: &[u8]| {
                let mut rows = vec![None; n];
                for (helper, indices) in &needs {
                    let cells: Vec<_> = indices
                        .iter()
                        .map(|index| &word[helper * size + index * len..][..len])
                        .collect();
                    rows[*helper] = Some(cells.concat());
                }
                rows
            };
            let payloads: Vec<_> = words.chunks(n * size).map(payloads).collect();
            let bytes = payloads.len() * size;
            let run = move || {
                for rows in &payloads {
                    black_box(
                        clay.repair_rows(
                            0,
                            &Vec::from_iter(rows.iter().map(Option::as_deref)),
                            size,
                        )
                        .unwrap(),
                    );
                }
            };
            Job { bytes, run: Box::new(run) }
        }
    }
}

fn reed_solomon_job(params: Params, data: &[u8]) -> Job<'_> {
    let (k, parities) = (params.k(), params.n() - params.k());
    let (code, len) = (ReedSolomon::new(k, parities).unwrap(), data.len() / k / PAGE * PAGE);
    let mut parity = buffer(parities * len);
    let run = move || {
        code.encode_sep(
            &Vec::from_iter(data.chunks(len).take(k)),
            &mut Vec::from_iter(parity.chunks_mut(len)),
        )
        .unwrap();
    };
    Job { bytes: k * len, run: Box::new(run) }
}

/// The thread's CPU clock, which stands still while other work has the core.
fn cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// Each job's median time in seconds. They take turns, so that noise falls on all alike and none
/// finds its data in the cache.
fn medians(jobs: &mut [Job]) -> Vec<f64> {
    let mut times = vec![Vec::new(); jobs.len()];
    for _ in 0..ROUNDS {
        for (job, times) in jobs.iter_mut().zip(&mut times) {
            let start = cpu_seconds();
            (job.run)();
            times.push(cpu_seconds() - start);
        }
    }
    times
        .iter_mut()
        .map(|times| *times.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1)
        .collect()
}

fn compare(params: Params) {
    let (cascade, data) = (Cascade::new(params), buffer(DATA_BYTES));
    let clay = ClayCode::new(params.k(), params.n() - params.k(), params.d()).unwrap();
    // Codewords that need no padding, with cells of whole cache lines.
    let [whole, stripe] =
        [DATA_BYTES, STRIPE_BYTES].map(|bytes| bytes - bytes % (clay.k * clay.sub_chunk_no * 64));
    for task in [Task::Encode, Task::Decode, Task::Repair] {
        let mut jobs = vec![
            cascade.job(task),
            clay_job(&clay, &data, whole, task),
            clay_job(&clay, &data, stripe, task),
        ];
        jobs.extend((task == Task::Encode).then(|| reed_solomon_job(params, &data)));
        let rates: Vec<_> = medians(&mut jobs)
            .iter()
            .zip(&jobs)
            .map(|(time, job)| job.bytes as f64 / time / 1e9)
            .collect();
        let peers: Vec<_> = rates[1..]
            .iter()
            .map(|rate| format!("{rate:8.2} ({:5.2}x)", rates[0] / rate))
            .collect();
        println!("{params:<11} {task:?} {:8.2}{}", rates[0], peers.concat());
    }
}

fn time_compiling(params: Params) {
    let job = |task| Job { bytes: 0, run: Box::new(move || drop(plan(&Code::new(params), task))) };
    let times = medians(&mut [Task::Encode, Task::Decode, Task::Repair].map(job));
    let [encode, decode, repair] = [0, 1, 2].map(|task| times[task] * 1e3);
    println!(
        "\ncompiling a plan for {params}: encode {encode:.0} ms, decode {decode:.0} ms, repair {repair:.0} ms\n"
    );
}

fn main() {
    // `cargo test --all-targets` runs this too, without the flag and without optimisation.
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    println!(
        "kernel {}; GB/s, median of {ROUNDS}; in brackets, cascade's speed over the peer's",
        kernel_name()
    );
    println!("n,k,d,mode  task    cascade             Clay  Clay in stripes     Reed-Solomon");
    for (n, k, d, mode) in [(6, 4, 5, 4), (8, 6, 7, 6), (10, 8, 9, 8), (14, 10, 13, 3)] {
        compare(Params::new(n, k, d, mode).unwrap());
    }
    if std::env::var_os(KERNEL_VARIABLE).is_none() {
        time_compiling(Params::new(14, 10, 13, 4).unwrap());
        // A process picks its kernel once. Every CPU with a GFNI kernel has AVX2.
        if kernel_name().starts_with("gfni") {
            let this = std::env::current_exe().unwrap();
            assert!(
                Command::new(this)
                    .arg("--bench")
                    .env(KERNEL_VARIABLE, "avx2")
                    .status()
                    .unwrap()
                    .success()
            );
        }
    }
}

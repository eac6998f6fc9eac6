//! The code's promises, through its public API.

use cascadefs::code::{Cell, Code, Params, Plan};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use sha3::Shake128;
use sha3::digest::{ExtendableOutput, Update, XofReader};

/// A code with one of its codewords.
struct Word {
    code: Code,
    params: Params,
    len: usize,
    data: Vec<u8>,
    shards: Vec<Vec<u8>>,
}

impl Word {
    /// The data is that of the known answers.
    fn new((n, k, d, mode): Numbers, len: usize) -> Self {
        let params = Params::new(n, k, d, mode).unwrap();
        let mut data = vec![0; params.data_cells() * len];
        Shake128::default()
            .chain(format!("cascade {n} {k} {d} {mode}"))
            .finalize_xof()
            .read(&mut data);
        let code = Code::new(params);
        let shards = code.encode(&data).unwrap();
        Self { code, params, len, data, shards }
    }

    fn cell(&self, cell: Cell) -> &[u8] {
        &self.shards[cell.shard][cell.index * self.len..][..self.len]
    }

    fn cells_of(&self, shards: &[usize]) -> Vec<Cell> {
        shards
            .iter()
            .flat_map(|&shard| (0..self.params.alpha()).map(move |index| Cell { shard, index }))
            .collect()
    }

    fn all_but(&self, shards: &[usize]) -> Vec<usize> {
        (0..self.params.n()).filter(|shard| !shards.contains(shard)).collect()
    }

    /// Checks a recovery, into dirty buffers, and returns its plan.
    fn recovers(&self, at_hand: &[usize], wanted: &[Cell]) -> std::sync::Arc<Plan> {
        let plan = self.code.recover_plan(at_hand, wanted).unwrap();
        assert_eq!(plan.outputs(), wanted);
        assert!(
            plan.inputs().is_sorted()
                && plan.inputs().iter().all(|cell| at_hand.contains(&cell.shard))
        );
        let inputs: Vec<_> = plan.inputs().iter().map(|&cell| self.cell(cell)).collect();
        let mut bytes = vec![0xa5; wanted.len() * self.len];
        plan.run(&inputs, &mut bytes.chunks_mut(self.len).collect::<Vec<_>>()).unwrap();
        for (&cell, bytes) in wanted.iter().zip(bytes.chunks(self.len)) {
            assert!(bytes == self.cell(cell), "{}: {cell:?} from {at_hand:?}", self.params);
        }
        plan
    }

    fn repairs(&self, lost: usize, helpers: &[usize]) {
        let payloads: Vec<_> =
            helpers.iter().map(|&h| self.code.payload(h, &self.shards[h], lost).unwrap()).collect();
        assert!(payloads.iter().all(|payload| payload.len() == self.params.beta() * self.len));
        let payloads: Vec<_> =
            helpers.iter().copied().zip(payloads.iter().map(Vec::as_slice)).collect();
        assert!(
            self.code.repair(lost, &payloads).unwrap() == self.shards[lost],
            "{}: {lost} from {helpers:?}",
            self.params
        );
    }
}

type Numbers = (usize, usize, usize, usize);

/// Every code with at most seven shards, and two with eight.
fn small_words() -> impl Iterator<Item = Word> {
    let with_n = |n| {
        (1..n)
            .flat_map(move |d| (1..=d).flat_map(move |k| (1..=k).map(move |mode| (n, k, d, mode))))
    };
    (2..=7)
        .flat_map(with_n)
        .chain([(8, 4, 6, 4), (8, 3, 7, 3)])
        .map(|numbers| Word::new(numbers, 8))
}

fn subsets(of: &[usize], size: usize) -> impl Iterator<Item = Vec<usize>> {
    let pick = |mask: u32| (0..of.len()).filter(|i| mask >> i & 1 == 1).map(|i| of[i]).collect();
    (0..1 << of.len()).filter(move |mask: &u32| mask.count_ones() as usize == size).map(pick)
}

#[test]
fn shards_match_the_known_answers() {
    #[derive(Deserialize)]
    struct Answer {
        #[serde(flatten)]
        params: Params,
        alpha: usize,
        beta: usize,
        data_cells: usize,
        cell_bytes: usize,
        shard_sha256: Vec<String>,
    }
    let answers: Vec<Answer> = serde_json::from_str(include_str!("vectors.json")).unwrap();
    assert_eq!(answers.len(), 15);
    for Answer { params, alpha, beta, data_cells, cell_bytes, shard_sha256 } in answers {
        assert_eq!((params.alpha(), params.beta(), params.data_cells()), (alpha, beta, data_cells));
        let word = Word::new((params.n(), params.k(), params.d(), params.mode()), cell_bytes);
        let hashes: Vec<_> =
            word.shards.iter().map(|shard| format!("{:x}", Sha256::digest(shard))).collect();
        assert_eq!(hashes, shard_sha256, "{params}");
    }
}

#[test]
fn sizes_match_the_papers_examples() {
    for (mode, sizes) in [(4, (81, 27, 324)), (2, (18, 5, 68))] {
        let params = Params::new(8, 4, 6, mode).unwrap();
        assert_eq!((params.alpha(), params.beta(), params.data_cells()), sizes);
    }
}

#[test]
fn data_lies_in_the_clear() {
    for word in small_words() {
        for (t, bytes) in word.data.chunks(word.len).enumerate() {
            assert_eq!(word.cell(word.code.data_cell(t)), bytes);
        }
    }
}

#[test]
fn no_shard_depends_on_n() {
    for word in small_words() {
        let p = word.params;
        let wider = Code::new(Params::new(p.n() + 1, p.k(), p.d(), p.mode()).unwrap());
        assert_eq!(wider.encode(&word.data).unwrap()[..p.n()], word.shards);
    }
}

#[test]
fn every_k_shards_give_the_data_and_all_other_shards() {
    for word in small_words() {
        for known in subsets(&word.all_but(&[]), word.params.k()) {
            word.recovers(&known, &word.cells_of(&word.all_but(&known)));
            let shards: Vec<_> =
                known.iter().map(|&shard| (shard, &word.shards[shard][..])).collect();
            assert!(
                word.code.recover(&shards).unwrap() == word.data,
                "{} from {known:?}",
                word.params
            );
        }
    }
}

#[test]
fn every_d_helpers_repair_every_shard() {
    for word in small_words() {
        let (k, d) = (word.params.k(), word.params.d());
        for lost in word.all_but(&[]) {
            for helpers in subsets(&word.all_but(&[lost]), d) {
                word.repairs(lost, &helpers);
                let read = word.recovers(&helpers, &word.cells_of(&[lost])).inputs().len();
                // A shard below d is a peer of all others.
                let most = if lost < d { d * word.params.beta() } else { k * word.params.alpha() };
                assert!(read <= most, "{}: {lost} from {helpers:?}", word.params);
            }
        }
    }
}

#[test]
fn repair_among_peers_reads_just_the_payloads() {
    for word in small_words() {
        let d = word.params.d();
        for lost in 0..=d {
            let plan = word.recovers(&word.all_but(&[lost]), &word.cells_of(&[lost]));
            assert_eq!(plan.inputs().len(), d * word.params.beta(), "{}", word.params);
            for cells in plan.inputs().chunk_by(|a, b| a.shard == b.shard) {
                let (helper, read) =
                    (cells[0].shard, Vec::from_iter(cells.iter().map(|&cell| word.cell(cell))));
                assert_eq!(
                    word.code.payload(helper, &word.shards[helper], lost).unwrap(),
                    read.concat()
                );
            }
        }
    }
}

#[test]
fn a_shard_that_is_nobodys_peer_is_decoded_if_that_reads_less() {
    let word = Word::new((7, 4, 5, 4), 8);
    let plan = word.recovers(&word.all_but(&[6]), &word.cells_of(&[6]));
    assert!(plan.inputs().iter().all(|cell| cell.shard < 4));
}

#[test]
fn a_root_cell_is_recovered_from_its_layer_alone() {
    // Cell 0 of shard 0 has the slots below `mode`: slot 0 stands for shard d, the others for themselves.
    for (numbers, layer) in
        [((6, 4, 5, 4), &[1, 2, 3, 5][..]), ((6, 4, 5, 2), &[1, 5]), ((14, 10, 13, 3), &[1, 2, 13])]
    {
        let word = Word::new(numbers, 8);
        let plan = word.recovers(&word.all_but(&[0, 4]), &[Cell { shard: 0, index: 0 }]);
        assert_eq!(Vec::from_iter(plan.inputs().iter().map(|cell| cell.shard)), layer);
    }
}

#[test]
fn one_cell_of_a_wide_code_is_recovered_from_a_fraction_of_the_data() {
    let word = Word::new((14, 10, 13, 3), 2);
    for cell in word.cells_of(&[0]) {
        let read = word.recovers(&word.all_but(&[0, 1]), &[cell]).inputs().len();
        assert!(read < word.params.data_cells() / 4, "{cell:?} reads {read} cells");
    }
}

#[test]
fn any_cells_are_recovered_from_any_k_or_more_shards() {
    let mut rng = fastrand::Rng::with_seed(1);
    for word in small_words() {
        for _ in 0..20 {
            let at_hand = rng.usize(word.params.k()..word.params.n());
            let at_hand = rng.choose_multiple(0..word.params.n(), at_hand);
            let count = rng.usize(0..8);
            let mut wanted = rng.choose_multiple(word.cells_of(&word.all_but(&at_hand)), count);
            wanted.sort();
            word.recovers(&at_hand, &wanted);
        }
    }
}

#[test]
fn codes_at_the_size_limits_work() {
    let mut rng = fastrand::Rng::with_seed(2);
    let extremes =
        [(14, 10, 13, 4), (255, 254, 254, 254), (255, 1, 128, 1), (255, 3, 5, 3), (32, 2, 31, 2)];
    for numbers in extremes.into_iter().chain([
        (12, 10, 11, 10),
        (12, 4, 9, 4),
        (24, 12, 12, 6),
        (128, 127, 127, 126),
    ]) {
        let word = Word::new(numbers, 3);
        let mut shards = word.all_but(&[]);
        rng.shuffle(&mut shards);
        let (known, rest) = shards.split_at(word.params.k());
        let mut rest = rest.to_vec();
        rest.sort();
        word.recovers(known, &word.cells_of(&rest));
        word.repairs(shards[0], &shards[1..=word.params.d()]);
    }
}

#[test]
fn cells_may_have_any_length() {
    for len in [1, 511, 512, 513, 4096, 3 * 4096 + 577] {
        let word = Word::new((6, 4, 5, 4), len);
        word.recovers(&[1, 3, 4, 5], &word.cells_of(&[0, 2]));
    }
    let empty = Word::new((6, 4, 5, 4), 0);
    empty.repairs(0, &[1, 2, 3, 4, 5]);
    assert_eq!(empty.code.recover(&[2, 3, 4, 5].map(|shard| (shard, &[][..]))), Ok(Vec::new()));
}

#[test]
fn impossible_and_oversized_codes_are_refused_with_the_fix() {
    for ((n, k, d, mode), fix) in [
        ((1, 1, 1, 1), "set n between 2 and 255"),
        ((usize::MAX, usize::MAX, usize::MAX, usize::MAX), "set n between 2 and 255"),
        ((6, 0, 5, 1), "set k between 1 and 5"),
        ((6, 4, 6, 1), "set d between 4 and 5"),
        ((6, 4, 5, 0), "set mode between 1 and 4"),
        ((14, 10, 13, 5), "16384; the highest mode that fits is 4"),
        ((40, 2, 39, 2), "32768; the highest mode that fits is 1"),
        ((255, 127, 254, 127), "no mode fits"),
    ] {
        let message = Params::new(n, k, d, mode).unwrap_err().to_string();
        assert!(message.contains(fix), "{message}");
    }
    assert!(serde_json::from_str::<Params>(r#"{"n":6,"k":7,"d":5,"mode":4}"#).is_err());
    assert_eq!(
        serde_json::to_string(&Params::new(6, 4, 5, 3).unwrap()).unwrap(),
        r#"{"n":6,"k":4,"d":5,"mode":3}"#
    );
}

#[test]
fn wrong_arguments_get_errors_that_name_the_cause() {
    fn refused<T: std::fmt::Debug>(result: Result<T, cascadefs::code::Error>, cause: &str) {
        let message = result.unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
    let Word { code, shards, .. } = Word::new((4, 2, 3, 2), 8);
    let (shard, cell) = (&shards[0][..], |shard, index| Cell { shard, index });
    refused(code.encode(&[0; 9]), "multiple of its 8 cells");
    refused(code.recover(&[]), "k = 2 are needed");
    refused(code.recover(&[(0, shard), (0, shard)]), "named twice");
    refused(code.recover(&[(0, shard), (999, shard)]), "no shard 999");
    refused(code.recover(&[(0, shard), (1, &shard[4..])]), "one length");
    refused(code.payload(1, shard, 1), "named twice");
    refused(code.payload(0, &shard[1..], 1), "multiple of its 4 cells");
    refused(code.repair(0, &[(1, shard), (2, shard)]), "d = 3");
    refused(code.repair(1, &[(1, shard), (2, shard), (3, shard)]), "named twice");
    refused(code.recover_plan(&[0, 1], &[cell(1, 0)]), "both wanted and at hand");
    refused(code.recover_plan(&[0, 1], &[cell(2, 4)]), "no cell 4 of shard 2");
    refused(code.recover_plan(&[0, 1], &[cell(3, 0), cell(2, 0)]), "sorted");
    refused(code.encode_plan().run(&[], &mut []), "takes 8 inputs, not 0");
    refused(
        code.encode_plan().run(&[shard; 8], &mut [[0; 1]; 8].each_mut().map(|cell| &mut cell[..])),
        "one length",
    );
}

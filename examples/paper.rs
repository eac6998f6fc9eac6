//! The running example of Elyasi and Mohajer's "Cascade Codes for Distributed Storage Systems":
//! eight shards, any four of which give the data and any six of which repair another.
//!
//! Run it with `cargo run --example paper`.

use cascadefs::code::{Cell, Code, Error, Params};

const CELL_BYTES: usize = 1024;

fn main() -> Result<(), Error> {
    println!("The mode trades space for repair traffic:\n");
    println!("mode   α   β    F  usable  shards read to repair one");
    for mode in 1..=4 {
        let params = Params::new(8, 4, 6, mode)?;
        let (alpha, beta, data_cells) = (params.alpha(), params.beta(), params.data_cells());
        let usable = 100.0 * data_cells as f64 / (params.n() * alpha) as f64;
        let read = (params.d() * beta) as f64 / alpha as f64;
        println!("{mode:4} {alpha:3} {beta:3} {data_cells:4} {usable:6.1}%  {read:.2}");
    }

    let params = Params::new(8, 4, 6, 4)?;
    let code = Code::new(params);
    let data: Vec<u8> = (0..=250).cycle().take(params.data_cells() * CELL_BYTES).collect();
    let shards = code.encode(&data)?;
    println!("\nMode 4 encodes {} bytes into 8 shards of {} bytes.", data.len(), shards[0].len());

    let cell = |Cell { shard, index }| &shards[shard][index * CELL_BYTES..][..CELL_BYTES];
    let place = code.data_cell(5);
    assert_eq!(cell(place), &data[5 * CELL_BYTES..][..CELL_BYTES]);
    println!(
        "The data lies in the clear: its cell 5 is cell {} of shard {}.",
        place.index, place.shard
    );

    let survivors = [1, 4, 6, 7];
    assert_eq!(code.recover(&survivors.map(|shard| (shard, &shards[shard][..])))?, data);
    println!("Shards {survivors:?} give the data back.");

    let (lost, helpers) = (2, [0, 1, 3, 5, 6, 7]);
    let payloads = helpers
        .iter()
        .map(|&helper| code.payload(helper, &shards[helper], lost))
        .collect::<Result<Vec<_>, _>>()?;
    let sent: Vec<_> = helpers.into_iter().zip(payloads.iter().map(Vec::as_slice)).collect();
    assert_eq!(code.repair(lost, &sent)?, shards[lost]);
    println!(
        "Shards {helpers:?} repair shard {lost} from {} bytes; Reed-Solomon would read {}.",
        payloads.concat().len(),
        params.k() * shards[lost].len(),
    );

    // A plan says what to read, which for one cell is much less than for its shard.
    let wanted = Cell { shard: lost, index: 0 };
    let plan = code.recover_plan(&helpers, &[wanted])?;
    let inputs: Vec<_> = plan.inputs().iter().map(|&input| cell(input)).collect();
    let mut output = [0; CELL_BYTES];
    plan.run(&inputs, &mut [&mut output])?;
    assert_eq!(output, cell(wanted));
    println!("The first cell of shard {lost} alone comes from {} others.", inputs.len());
    Ok(())
}

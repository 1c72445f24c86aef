//! Times the kernels of lrcfs beside ISA-L's, on one core of an x86-64 processor.
//!
//! ```text
//! cargo bench --manifest-path benches/kernels/Cargo.toml
//! ```
//!
//! Building ISA-L needs nasm, autoconf, automake, libtool, make and libclang. Every vector kernel
//! that the processor has is timed, unless `LRCFS_KERNEL` names one. A wrong output is an error,
//! and a missed target is not.

mod contender;
mod isal;
mod stripe;
mod traffic;

use std::env;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};

use contender::Contender;
use isal::{RIVALS, Rival};
use stripe::{BLOCK, CELL, DATA, Job, SPARE, Stripe};

const OVERRIDE: &str = "LRCFS_KERNEL";

/// Each data shard is the lost one equally often.
const ROUNDS: usize = 8 * DATA;

/// The least speed of the default code over ISA-L's: encoding, then repairing.
const TARGETS: [f64; 2] = [1.3, 1.8];

/// The seconds of each round: encoding, then repairing.
type Samples = Vec<[f64; 2]>;

fn main() -> Result<()> {
    ensure!(!cfg!(debug_assertions), "run this with `cargo bench`");
    match env::var(OVERRIDE) {
        Ok(kernel) => compare(&kernel),
        Err(_) => compare_each(),
    }
}

/// A process keeps its kernel for life, so each gets a process.
fn compare_each() -> Result<()> {
    ensure!(
        RIVALS.iter().any(Rival::is_supported),
        "this processor runs no vector kernel"
    );
    println!("ISA-L {}, one core, 256 KiB cells.", isal::version()?);
    println!("Medians of {ROUNDS} interleaved rounds; each ratio is to ISA-L.");
    println!("Encoding counts the 8 data cells, and repair the one cell that it writes.");
    for rival in &RIVALS {
        let kernel = rival.kernel;
        if rival.is_supported() {
            let mut child = Command::new(env::current_exe()?);
            let status = child.env(OVERRIDE, kernel).status()?;
            ensure!(status.success(), "timing {kernel} failed: {status}");
        } else {
            println!("\n{kernel}: not timed, since this processor lacks it");
        }
    }
    Ok(())
}

fn compare(kernel: &str) -> Result<()> {
    let is_match = |rival: &&Rival| rival.kernel == kernel && rival.is_supported();
    let rival = (RIVALS.iter().find(is_match))
        .filter(|_| lrcfs::gf::kernel_name() == kernel)
        .with_context(|| format!("{OVERRIDE}={kernel} is no vector kernel of this processor"))?;
    isal::version()?;
    let mut core = CpuSet::new();
    core.set(sched_getcpu());
    sched_setaffinity(None, &core).context("cannot keep to one core")?;

    let mut stripe = Stripe::random();
    let contenders = [
        Contender::default_code(&stripe)?,
        Contender::dense_code(&stripe)?,
        Contender::isal(rival, &stripe),
    ];
    for (span, calls) in [
        (CELL, "a call for whole cells"),
        (BLOCK, "a call for each row of 4 KiB blocks, as in a mount"),
    ] {
        let [default, dense, isal, traffic] = measure(&contenders, &mut stripe, span)?;
        println!("\n{kernel}, {calls}");
        println!("{:26}{:>20}{:>20}", "", "encode", "repair one shard");
        for (contender, samples) in contenders.iter().zip([&default, &dense, &isal]) {
            print_row(contender.name, samples, &isal);
        }
        print_row("memory traffic alone", &traffic, &isal);
        let [encode, repair] = [0, 1].map(|job| {
            let is_met = median(&isal, job) / median(&default, job) >= TARGETS[job];
            let verdict = if is_met { "met" } else { "MISSED" };
            format!("{verdict} {:5.2}x", TARGETS[job])
        });
        println!("{:26}{encode:>20}{repair:>20}", "target, default code");
    }
    Ok(())
}

/// The samples of each contender, and then those of the first one's memory traffic.
fn measure(contenders: &[Contender; 3], stripe: &mut Stripe, span: usize) -> Result<[Samples; 4]> {
    let mut samples: [Samples; 4] = Default::default();
    for round in 0..ROUNDS {
        let lost = round % DATA;
        for turn in 0..contenders.len() {
            let at = (round + turn) % contenders.len();
            samples[at].push(contenders[at].time(stripe, span, lost)?);
        }
        let encode = contender::encoding(Box::new(traffic::touch));
        let repair = Job {
            sources: contenders[0].sources(lost).to_vec(),
            targets: vec![SPARE],
            apply: Box::new(traffic::touch),
        };
        samples[3].push([encode, repair].map(|job| stripe.time(&job, span)));
    }
    Ok(samples)
}

fn median(samples: &Samples, job: usize) -> f64 {
    let mut seconds: Vec<f64> = samples.iter().map(|sample| sample[job]).collect();
    seconds.sort_by(f64::total_cmp);
    seconds[seconds.len() / 2]
}

fn print_row(name: &str, samples: &Samples, isal: &Samples) {
    let [encode, repair] = [(0, DATA * CELL), (1, CELL)].map(|(job, bytes)| {
        let seconds = median(samples, job);
        let speed = bytes as f64 / f64::from(1 << 30) / seconds;
        format!("{speed:.1} GiB/s {:5.2}x", median(isal, job) / seconds)
    });
    println!("{name:26}{encode:>20}{repair:>20}");
}

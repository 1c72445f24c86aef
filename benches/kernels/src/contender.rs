//! A code and the library that applies it, and checking what they compute.

use anyhow::{Result, ensure};
use erasure_isa_l::gf;
use lrcfs::lrc::{Code, CodeFile, Shape, ShardSet};

use crate::isal::{self, Rival};
use crate::stripe::{Apply, CELL, DATA, Job, PARITY, SPARE, Stripe};

pub struct Contender {
    pub name: &'static str,
    encode: Job,
    /// One for each data shard.
    repairs: Vec<Job>,
    /// The right parity, worked out with no vector code.
    parity: Vec<Vec<u8>>,
}

impl Contender {
    /// The code of a store made with no options.
    pub fn default_code(stripe: &Stripe) -> Result<Self> {
        let code = Code::build(Shape::DEFAULT, 1)?;
        Self::lrcfs("lrcfs, default code", &code, stripe)
    }

    /// ISA-L's matrix through our kernel.
    pub fn dense_code(stripe: &Stripe) -> Result<Self> {
        let shards = isal::generator();
        let row = |at: usize| shards.iter().map(|shard| shard[at]).collect();
        let (n, k, r, delta) = (DATA + PARITY, DATA, DATA, PARITY + 1);
        let (groups, generator) = (vec![(0..n).collect()], (0..k).map(row).collect());
        let file = CodeFile::new(Shape { n, k, r, delta }, delta, groups, generator);
        let code = Code::from_file(&file)?;
        Self::lrcfs("lrcfs, dense 8+4", &code, stripe)
    }

    pub fn isal(rival: &Rival, stripe: &Stripe) -> Self {
        let matrix = &isal::generator()[DATA..];
        let repair = |lost| {
            let sources: Vec<usize> = (0..=DATA).filter(|&cell| cell != lost).collect();
            Job {
                apply: rival.prepare(&[isal::repair_row(lost, &sources)]),
                sources,
                targets: vec![SPARE],
            }
        };
        Self {
            name: "ISA-L, Reed-Solomon 8+4",
            encode: encoding(rival.prepare(matrix)),
            repairs: (0..DATA).map(repair).collect(),
            parity: matrix.iter().map(|row| combine(row, stripe)).collect(),
        }
    }

    /// Goes through `Code::encode` and `RepairPlan::apply`, as a mount does.
    fn lrcfs(name: &'static str, code: &Code, stripe: &Stripe) -> Result<Self> {
        let positions = [code.data_positions(), code.parity_positions()].concat();
        let repair = |lost: usize| {
            let wanted = ShardSet::single(positions[lost]);
            let plan = code.plan(wanted, ShardSet::all(code.n()) - wanted)?;
            let cell_of = |position| positions.iter().position(|&at| at == position);
            Ok(Job {
                sources: plan.sources().iter().filter_map(cell_of).collect(),
                targets: vec![SPARE],
                apply: Box::new(move |inputs, outputs| plan.apply(inputs, outputs)),
            })
        };
        let (generator, encoder) = (code.to_file().generator, code.clone());
        let parity = |&position: &usize| {
            let factors: Vec<u8> = generator.iter().map(|row| row[position]).collect();
            combine(&factors, stripe)
        };
        Ok(Self {
            name,
            encode: encoding(Box::new(move |data, parity| encoder.encode(data, parity))),
            repairs: (0..DATA).map(repair).collect::<Result<_>>()?,
            parity: code.parity_positions().iter().map(parity).collect(),
        })
    }

    /// The seconds to encode the stripe, and then to repair data shard `lost` from it.
    pub fn time(&self, stripe: &mut Stripe, span: usize, lost: usize) -> Result<[f64; 2]> {
        let name = self.name;
        let encode = stripe.time(&self.encode, span);
        for (at, right) in self.parity.iter().enumerate() {
            let is_right = stripe.cell(DATA + at) == right;
            ensure!(is_right, "{name}: parity {at} is wrong");
        }
        let repair = stripe.time(&self.repairs[lost], span);
        let is_right = stripe.cell(SPARE) == stripe.cell(lost);
        ensure!(is_right, "{name}: the repair of data {lost} is wrong");
        Ok([encode, repair])
    }

    /// The cells that repairing data shard `lost` reads.
    pub fn sources(&self, lost: usize) -> &[usize] {
        &self.repairs[lost].sources
    }
}

pub fn encoding(apply: Apply) -> Job {
    Job {
        sources: (0..DATA).collect(),
        targets: (DATA..SPARE).collect(),
        apply,
    }
}

/// The sum of the data cells times `factors`, a byte at a time.
fn combine(factors: &[u8], stripe: &Stripe) -> Vec<u8> {
    let mut sums = vec![0; CELL];
    for (cell, &factor) in factors.iter().enumerate() {
        for (sum, &byte) in sums.iter_mut().zip(stripe.cell(cell)) {
            *sum ^= gf::mul(factor, byte);
        }
    }
    sums
}

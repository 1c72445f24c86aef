//! The kernel for any processor, and the reference for the others: one table look-up a byte.

use super::Kernel;
use crate::gf::field;
use crate::gf::transform::{Job, Products, Step};

pub(super) const KERNEL: Kernel = Kernel {
    name: "portable",
    is_supported: || true,
    run,
};

/// Small enough that a strip of every buffer stays in the first-level cache between steps.
const STRIP: usize = 1024;

pub(super) fn run(mut job: Job) {
    for start in (0..job.len).step_by(STRIP) {
        for step in job.steps {
            match step {
                Step::Sum { sources, target } => {
                    let terms = sources.iter().map(|&source| (source, 1));
                    combine(&mut job, start, *target, terms);
                }
                Step::Products(step) => products(&mut job, start, step),
            }
        }
    }
}

fn products(job: &mut Job, start: usize, step: &Products) {
    for (at, &target) in step.targets.iter().enumerate() {
        let terms = step.all_terms().map(|term| (term.source, term.factors[at]));
        combine(job, start, target, terms);
    }
    for rider in &step.riders {
        let sources = rider.terms.iter().map(|term| (term.source, 1));
        let targets = step.targets.iter().copied().zip(rider.adds.map(u8::from));
        combine(job, start, rider.target, sources.chain(targets));
    }
}

/// Sets one strip of `target` to the sum of each source times its factor.
fn combine(job: &mut Job, start: usize, target: usize, terms: impl Iterator<Item = (usize, u8)>) {
    let strip = start..job.len.min(start + STRIP);
    let sum = &mut [0; STRIP][..strip.len()];
    for (source, factor) in terms {
        let buffer = match source.checked_sub(job.inputs.len()) {
            Some(output) => &*job.outputs[output],
            None => job.inputs[source],
        };
        field::add_multiple(sum, factor, &buffer[strip.clone()]);
    }
    job.outputs[target - job.inputs.len()][strip].copy_from_slice(sum);
}

//! A linear map from input buffers to output buffers, compiled to steps for a kernel.
//!
//! Buffers are numbered in one range of *slots*: the inputs, then the outputs. An output may be
//! made from other outputs. That is how a local parity stays a plain XOR although its group
//! holds a global parity, where in terms of the inputs alone it would need a multiply for each.

use super::Matrix;
use super::kernel::{self, Kernel};

/// The most inputs and outputs, together, of one transform.
pub(super) const MAX_SLOTS: usize = 64;

/// The most outputs of one step: as many as AVX2 can accumulate in its 16 registers.
pub(super) const MAX_TARGETS: usize = 4;

/// The most riders on one step.
pub(super) const MAX_RIDERS: usize = 4;

/// Steps that write every output exactly once, before any step reads it, and write no input.
#[derive(Debug)]
pub(crate) struct Transform {
    inputs: usize,
    outputs: usize,
    steps: Vec<Step>,
}

#[derive(Debug)]
pub(super) enum Step {
    /// `target` is the XOR of `sources`.
    Sum {
        sources: Vec<usize>,
        target: usize,
    },
    Products(Products),
}

/// `targets[i]` is the sum over all terms, the riders' too, of the source times `factors[i]`.
#[derive(Debug)]
pub(super) struct Products {
    pub(super) terms: Vec<Term>,
    pub(super) targets: Vec<usize>,
    pub(super) riders: Vec<Rider>,
}

/// An XOR of buffers that a step of products has in registers anyway. A step of its own would
/// load them all again, which measurably slows encoding.
#[derive(Debug)]
pub(super) struct Rider {
    /// Terms of the step whose sources are in the XOR.
    pub(super) terms: Vec<Term>,
    /// Which of the step's targets are in it.
    pub(super) adds: [bool; MAX_TARGETS],
    pub(super) target: usize,
}

#[derive(Debug)]
pub(super) struct Term {
    pub(super) source: usize,
    pub(super) factors: [u8; MAX_TARGETS],
}

impl Transform {
    /// `recipes` has a row for each output and a column for each slot.
    ///
    /// # Panics
    /// If there are more than 64 slots, or outputs depend on each other in a circle.
    pub(crate) fn new(recipes: &Matrix) -> Self {
        let outputs = recipes.height();
        assert!((outputs..=MAX_SLOTS).contains(&recipes.width()));
        let inputs = recipes.width() - outputs;
        let mut steps = Vec::new();
        let mut pending: Vec<usize> = (0..outputs).collect();
        while !pending.is_empty() {
            let (ready, blocked): (Vec<usize>, Vec<usize>) = pending
                .iter()
                .partition(|&&row| pending.iter().all(|&on| recipes[row][inputs + on] == 0));
            assert!(!ready.is_empty(), "outputs depend on each other");
            let (sums, products): (Vec<usize>, Vec<usize>) = ready
                .iter()
                .partition(|&&row| recipes[row].iter().all(|&factor| factor <= 1));
            for batch in batches(recipes, &products) {
                steps.push(Step::Products(Products::new(recipes, &batch, inputs)));
            }
            for row in sums {
                let sources: Vec<usize> = sources_of(recipes, &[row]).collect();
                let target = inputs + row;
                let rides = |step: &mut Step| match step {
                    Step::Products(products) => products.take_rider(&sources, target),
                    Step::Sum { .. } => false,
                };
                if !steps.iter_mut().any(rides) {
                    steps.push(Step::Sum { sources, target });
                }
            }
            pending = blocked;
        }
        Self {
            inputs,
            outputs,
            steps,
        }
    }

    /// Overwrites `outputs`.
    ///
    /// # Panics
    /// If the number of buffers is wrong or their lengths differ.
    pub(crate) fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.apply_with(kernel::active(), inputs, outputs);
    }

    pub(super) fn apply_with(&self, kernel: &Kernel, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(inputs.len(), self.inputs, "wrong number of input buffers");
        assert_eq!(outputs.len(), self.outputs, "wrong number of outputs");
        let Some(len) = outputs.first().map(|output| output.len()) else {
            return;
        };
        assert!(
            inputs.iter().all(|input| input.len() == len)
                && outputs.iter().all(|output| output.len() == len),
            "buffers differ in length"
        );
        kernel.run(Job {
            steps: &self.steps,
            inputs,
            outputs,
            len,
        });
    }

    /// How many multiplications each byte of a buffer's length costs.
    #[cfg(test)]
    pub(crate) fn multiplications(&self) -> usize {
        let cost = |step: &Step| match step {
            Step::Sum { .. } => 0,
            Step::Products(products) => products.all_terms().count() * products.targets.len(),
        };
        self.steps.iter().map(cost).sum()
    }
}

/// Steps with buffers that fit them. Kernels rely on this for memory safety, so only
/// `apply_with` makes one: there are at most `MAX_SLOTS` buffers, each of `len` bytes, the steps
/// name no other slots, and every target is an output.
pub(super) struct Job<'a, 'b> {
    pub(super) steps: &'a [Step],
    pub(super) inputs: &'a [&'a [u8]],
    pub(super) outputs: &'a mut [&'b mut [u8]],
    pub(super) len: usize,
}

impl Products {
    fn new(recipes: &Matrix, rows: &[usize], inputs: usize) -> Self {
        let term = |source| Term {
            source,
            factors: std::array::from_fn(|at| rows.get(at).map_or(0, |&row| recipes[row][source])),
        };
        Self {
            terms: sources_of(recipes, rows).map(term).collect(),
            targets: rows.iter().map(|row| inputs + row).collect(),
            riders: Vec::new(),
        }
    }

    pub(super) fn all_terms(&self) -> impl Iterator<Item = &Term> {
        let ridden = self.riders.iter().flat_map(|rider| &rider.terms);
        ridden.chain(&self.terms)
    }

    /// Takes on the XOR of `sources` if each is a target of this step, or a term that no other
    /// rider has.
    fn take_rider(&mut self, sources: &[usize], target: usize) -> bool {
        let at_hand = |slot: &usize| {
            self.targets.contains(slot) || self.terms.iter().any(|term| term.source == *slot)
        };
        if self.riders.len() == MAX_RIDERS || !sources.iter().all(at_hand) {
            return false;
        }
        let is_added = |at| {
            self.targets
                .get(at)
                .is_some_and(|slot| sources.contains(slot))
        };
        self.riders.push(Rider {
            adds: std::array::from_fn(is_added),
            terms: self
                .terms
                .extract_if(.., |term| sources.contains(&term.source))
                .collect(),
            target,
        });
        true
    }
}

/// The slots that any of `rows` reads.
fn sources_of(recipes: &Matrix, rows: &[usize]) -> impl Iterator<Item = usize> {
    (0..recipes.width()).filter(|&slot| rows.iter().any(|&row| recipes[row][slot] != 0))
}

/// Puts rows together so that one load serves several. Rows with no source in common stay
/// apart, since together they would multiply each other's sources by zero.
fn batches(recipes: &Matrix, rows: &[usize]) -> Vec<Vec<usize>> {
    let mut batches: Vec<Vec<usize>> = Vec::new();
    for &row in rows {
        let fits = |batch: &&mut Vec<usize>| {
            batch.len() < MAX_TARGETS
                && sources_of(recipes, batch).any(|slot| recipes[row][slot] != 0)
        };
        match batches.iter_mut().find(fits) {
            Some(batch) => batch.push(row),
            None => batches.push(vec![row]),
        }
    }
    batches
}

#[cfg(test)]
mod tests {
    use super::*;

    fn compile<const SLOTS: usize>(rows: &[[u8; SLOTS]]) -> Transform {
        Transform::new(&Matrix::from_fn(rows.len(), SLOTS, |row, at| rows[row][at]))
    }

    #[test]
    fn an_output_may_use_a_later_output() {
        let transform = compile(&[[1, 0, 0, 1], [2, 3, 0, 0]]);
        let (mut first, mut second) = ([0xFF], [0xFF]);
        transform.apply(&[&[4], &[1]], &mut [&mut first, &mut second]);
        assert_eq!((first, second), ([4 ^ 8 ^ 3], [8 ^ 3]));
        assert_eq!(transform.multiplications(), 2);
    }

    #[test]
    fn an_xor_rides_on_the_products_that_load_its_sources() {
        let apart = compile(&[[2, 3, 0, 0, 0], [1, 0, 1, 0, 0], [0, 1, 1, 0, 0]]);
        assert_eq!(apart.steps.len(), 1);
        let overlapping = compile(&[[2, 3, 0, 0, 0], [1, 0, 1, 0, 0], [1, 1, 1, 0, 0]]);
        assert_eq!(overlapping.steps.len(), 2);
    }

    #[test]
    fn outputs_with_no_common_source_are_computed_apart() {
        let transform = compile(&[[2, 3, 0, 0, 0, 0], [0, 0, 4, 5, 0, 0]]);
        assert_eq!(transform.multiplications(), 4);
    }

    #[test]
    #[should_panic(expected = "depend on each other")]
    fn circular_recipes_are_refused() {
        compile(&[[1, 0, 1], [1, 1, 0]]);
    }

    #[test]
    #[should_panic(expected = "differ in length")]
    fn a_short_input_is_refused() {
        compile(&[[2, 0]]).apply(&[&[0; 64]], &mut [&mut [0; 128]]);
    }
}

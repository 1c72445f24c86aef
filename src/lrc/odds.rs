//! How often the random construction reaches its promised distance, by the size of the field.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use super::binary_field::{BITS, BinaryField};
use super::split::{Group, Split};
use super::{Error, Shape, patterns};

/// The most field operations spent on one draw: about a second.
const DRAW_WORK: u64 = 1 << 29;

/// The most spent on all draws together: about a minute.
const TOTAL_WORK: u64 = 1 << 35;

/// The work of a draw that does not depend on its size, such as allocation.
const DRAW_OVERHEAD: usize = 256;

/// What [`odds`] counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Odds {
    /// How many matrices were drawn.
    pub trials: u64,
    /// How many of them had rank k and at least `distance`.
    pub reached: u64,
    /// The field had 2 to this power elements.
    pub field_bits: u32,
    /// The distance that the construction promises over a large field.
    pub distance: usize,
}

/// Draws `trials` generators of the random construction over GF(2^`field_bits`), with no
/// retries, and counts those that reach [`Shape::promised_distance`]. Each is checked exactly.
///
/// The draws come from ChaCha8 seeded with `seed`, so the count is the same on every machine.
///
/// ```
/// use lrcfs::lrc::{Shape, odds};
///
/// let small = odds(Shape::DEFAULT, 100, 1, 4)?;
/// let large = odds(Shape::DEFAULT, 100, 1, 16)?;
/// assert!(small.reached < large.reached);
/// # Ok::<(), lrcfs::lrc::Error>(())
/// ```
///
/// # Errors
/// [`Error::NoCode`] if the shape has no code. [`Error::NoOdds`] if `trials` is zero, if
/// `field_bits` is not from 4 to 16, if the field is too small for a group, or if the count
/// would take more than about a minute.
pub fn odds(shape: Shape, trials: u64, seed: u64, field_bits: u32) -> Result<Odds, Error> {
    let split = Split::best(shape)?;
    let refuse = |reason: String| Error::NoOdds { shape, reason };
    if trials == 0 {
        return Err(refuse("there must be at least 1 trial".into()));
    }
    let mut experiment = Experiment::new(shape, &split, seed, field_bits).map_err(refuse)?;
    let mut reached = 0;
    for done in 1..=trials {
        reached += u64::from(experiment.trial());
        // Bad draws fail early, so only a sample tells what a trial costs.
        let affordable = TOTAL_WORK / (experiment.work / done);
        if experiment.work > DRAW_WORK && trials > affordable.max(done) {
            return Err(refuse(format!(
                "{trials} trials would take too long; ask for fewer than about {affordable}"
            )));
        }
    }
    Ok(Odds {
        trials,
        reached,
        field_bits,
        distance: split.distance,
    })
}

type Rows = Vec<Vec<u16>>;

struct Experiment {
    shape: Shape,
    field: BinaryField,
    /// For each group, the matrix B that gives its local parities.
    locals: Vec<Rows>,
    /// How many losses a draw must survive. Zero where full rank already implies the distance.
    losses: usize,
    rng: ChaCha8Rng,
    work: u64,
}

impl Experiment {
    fn new(shape: Shape, split: &Split, seed: u64, bits: u32) -> Result<Self, String> {
        let Shape { n, k, r, delta } = shape;
        let field = BinaryField::new(bits).ok_or_else(|| {
            let (least, most) = BITS.into_inner();
            format!("the field must have from {least} to {most} bits, not {bits}")
        })?;
        let locals = split.groups.iter().map(|group| local_matrix(&field, group));
        let locals = locals.collect::<Option<_>>().ok_or_else(|| {
            let size = split.groups.iter().fold(0, |most, g| g.size.max(most));
            format!(
                "GF(2^{bits}) has too few elements for the Cauchy matrix of a group of {size} \
                 shards; use at least {} bits",
                size.next_power_of_two().ilog2()
            )
        })?;
        let implied = r >= k || split.distance <= delta;
        let losses = if implied { 0 } else { split.distance - 1 };
        if patterns::cost(n, n - k, losses) > DRAW_WORK {
            return Err(format!(
                "there are too many ways to lose {losses} of {n} shards to try them all; use \
                 fewer shards or less parity"
            ));
        }
        Ok(Self {
            shape,
            field,
            locals,
            losses,
            rng: ChaCha8Rng::seed_from_u64(seed),
            work: 0,
        })
    }

    fn trial(&mut self) -> bool {
        let Shape { n, k, .. } = self.shape;
        self.work += (DRAW_OVERHEAD + k * n * n) as u64;
        let generator = (0..k).map(|_| self.draw_row()).collect();
        let Some(columns) = check_columns(&self.field, generator, n) else {
            return false;
        };
        let mut scratch = vec![0; columns.len() * self.losses];
        self.losses == 0 || self.independent(&columns, n - k, self.losses, &mut scratch)
    }

    /// One row of (E | EB) for each group in turn.
    fn draw_row(&mut self) -> Vec<u16> {
        let mut row = Vec::with_capacity(self.shape.n);
        for local in &self.locals {
            let mut parity = vec![0; local[0].len()];
            for weights in local {
                let entry = (self.rng.next_u32() as usize % self.field.size()) as u16;
                self.field.add_multiple(&mut parity, entry, weights);
                row.push(entry);
            }
            row.extend(parity);
        }
        row
    }

    /// Whether every `count` of `columns`, which have `height` entries each, are independent.
    /// `count` is from 1 to `height`, and at most the number of columns.
    fn independent(
        &mut self,
        columns: &[u16],
        height: usize,
        count: usize,
        scratch: &mut [u16],
    ) -> bool {
        let mut later = columns;
        while later.len() >= count * height {
            let column;
            (column, later) = later.split_at(height);
            let Some(pivot) = column.iter().position(|&entry| entry != 0) else {
                return false;
            };
            if count > 1 {
                let others = later.len() / height;
                let (reduced, scratch) = scratch.split_at_mut(others * (height - 1));
                reduce(&self.field, later, column, pivot, reduced);
                self.work += (others * (height + 4)) as u64;
                if !self.independent(reduced, height - 1, count - 1, scratch) {
                    return false;
                }
            }
        }
        true
    }
}

/// A matrix with no singular square submatrix and a first column of ones. `None` if the field
/// has too few points for a Cauchy matrix. A single row or column of ones needs no points.
fn local_matrix(field: &BinaryField, group: &Group) -> Option<Rows> {
    let parities = group.size - group.rank;
    if parities == 1 || group.rank == 1 {
        return Some(vec![vec![1; parities]; group.rank]);
    }
    let row = |x: usize| {
        let entry = |y: usize| field.mul(x as u16, field.inverse((x ^ y) as u16));
        (0..parities).map(entry).collect()
    };
    (group.size <= field.size()).then(|| (parities..group.size).map(row).collect())
}

/// The `n` columns of a parity-check matrix, end to end. `None` if the rows are dependent.
fn check_columns(field: &BinaryField, mut rows: Rows, n: usize) -> Option<Vec<u16>> {
    let mut pivots = Vec::with_capacity(rows.len());
    for at in 0..rows.len() {
        let mut row = std::mem::take(&mut rows[at]);
        let pivot = row.iter().position(|&entry| entry != 0)?;
        let scale = field.inverse(row[pivot]);
        for entry in &mut row {
            *entry = field.mul(*entry, scale);
        }
        for other in rows.iter_mut().filter(|other| !other.is_empty()) {
            let factor = other[pivot];
            field.add_multiple(other, factor, &row);
        }
        rows[at] = row;
        pivots.push(pivot);
    }
    let free: Vec<usize> = (0..n).filter(|shard| !pivots.contains(shard)).collect();
    let mut columns = Vec::with_capacity(n * free.len());
    for shard in 0..n {
        match pivots.iter().position(|&pivot| pivot == shard) {
            Some(row) => columns.extend(free.iter().map(|&at| rows[row][at])),
            None => columns.extend(free.iter().map(|&at| u16::from(at == shard))),
        }
    }
    Some(columns)
}

/// Writes each of `columns` modulo `lost`, leaving out the entry at `pivot`, which becomes zero.
fn reduce(field: &BinaryField, columns: &[u16], lost: &[u16], pivot: usize, reduced: &mut [u16]) {
    let over_pivot = field.inverse(lost[pivot]);
    let outputs = reduced.chunks_exact_mut(lost.len() - 1);
    for (column, output) in columns.chunks_exact(lost.len()).zip(outputs) {
        let factor = field.mul(column[pivot], over_pivot);
        for (at, entry) in output.iter_mut().enumerate() {
            let from = at + usize::from(at >= pivot);
            *entry = column[from] ^ field.mul(factor, lost[from]);
        }
    }
}

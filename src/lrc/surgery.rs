//! Changing a code by one shard, with the same number of parity shards.
//!
//! Enlarging appends a column to the parity-check matrix H, and puncturing deletes one. Either
//! way the shorter code is the words of the longer that are zero at that shard.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::patterns::Patterns;
use super::verify::WORK_LIMIT;
use super::{Code, CodeFile, Error, MAX_SHARDS, Shape, ShardSet, proof, survivors};
use crate::gf::{Matrix, field};

/// The most random rows tried for one group.
const DRAW_LIMIT: usize = 8192;

/// The work after which no further row of one kind is tried for one group.
const SEARCH_WORK: u64 = 1 << 27;

/// The work after which no further group is tried.
const TOTAL_WORK: u64 = 1 << 30;

/// The work, once a row keeps the distance, spent on finding one that decodes more beyond it.
const POLISH_WORK: u64 = 1 << 23;

impl Code {
    /// A verified code with one more shard and one more shard's worth of data, and at least
    /// this distance. Each codeword of this code, with a zero appended, is one of the new code.
    ///
    /// The new shard comes last and joins the smallest group that can take it. r rises by one
    /// only if it must. Among the ways found, the one that decodes the most patterns of
    /// [`distance`](Self::distance) losses wins. The search is bounded and repeatable.
    ///
    /// # Errors
    /// [`Error::CannotEnlarge`] if the code has [`MAX_SHARDS`] shards, or if the search finds no
    /// shard that can be shown to keep the distance.
    pub fn enlarge(&self) -> Result<Self, Error> {
        let shape = self.shape();
        let refuse = |reason| Error::CannotEnlarge { shape, reason };
        if shape.n == MAX_SHARDS {
            return Err(refuse(format!("no code has more than {MAX_SHARDS} shards")));
        }
        let mut search = Search::new(self);
        let found = search
            .homes()
            .into_iter()
            .find_map(|home| search.best(home));
        found.map(Self::with_true_distance).ok_or_else(|| {
            refuse(format!(
                "no further shard was found that can be shown to keep the distance {}; build a \
                 fresh code with n={} and k={}",
                self.distance(),
                shape.n + 1,
                shape.k + 1
            ))
        })
    }

    /// A verified code with one shard fewer and one shard's worth of data less: the codewords
    /// that are zero at `shard`, without that position. Later positions move down by one.
    ///
    /// r and delta stay. The distance never falls, and where it rises the result says so, as
    /// far as that can be verified.
    ///
    /// # Errors
    /// [`Error::CannotPuncture`] if there is no such shard, if k is 1, or if other shards would
    /// be left always zero, as happens in a group of only delta members.
    /// [`Error::Unverifiable`] if the result is too wide to check.
    pub fn puncture(&self, shard: usize) -> Result<Self, Error> {
        let Shape { n, k, .. } = self.shape();
        let mut file = self.to_file();
        let mut generator = self.generator().clone();
        if let Some(reason) = obstacle(&generator, shard) {
            return Err(Error::CannotPuncture { shard, reason });
        }
        // Only the first row is then nonzero at the shard.
        generator.reduce_on([shard]);
        let without = |row: &[u8]| [&row[..shard], &row[shard + 1..]].concat();
        file.generator = generator.rows().skip(1).map(without).collect();
        for group in &mut file.groups {
            group.retain(|&member| member != shard);
            for member in group {
                *member -= usize::from(*member > shard);
            }
        }
        let shape = Shape {
            n: n - 1,
            k: k - 1,
            ..self.shape()
        };
        relabel(&mut file, shape, "punctured");
        Self::from_file(&file).map(Self::with_true_distance)
    }

    /// Raises the distance for as long as the higher claim is verified.
    fn with_true_distance(mut self) -> Self {
        let mut file = self.to_file();
        while file.distance < file.bound {
            file.distance += 1;
            match Self::from_file(&file) {
                Ok(code) => self = code,
                Err(_) => break,
            }
        }
        self
    }
}

fn generator_of(file: &CodeFile) -> Matrix {
    Matrix::from_fn(file.k, file.n, |row, column| file.generator[row][column])
}

fn relabel(file: &mut CodeFile, shape: Shape, method: &str) {
    (file.n, file.k, file.r) = (shape.n, shape.k, shape.r);
    file.bound = shape.bound();
    file.method = method.to_owned();
}

/// Why puncturing at `shard` gives no code, if it does not.
fn obstacle(generator: &Matrix, shard: usize) -> Option<String> {
    let n = generator.width();
    if shard >= n {
        return Some(format!("the code's shards are 0 to {}", n - 1));
    }
    if generator.height() == 1 {
        return Some("k is 1, so no data would be left".into());
    }
    let copies_of = |shard: usize| -> ShardSet {
        (0..n)
            .filter(|&other| other != shard && generator.select_columns(&[shard, other]).rank() < 2)
            .collect()
    };
    let copies = copies_of(shard);
    if copies.is_empty() {
        return None;
    }
    let others: ShardSet = (0..n).filter(|&at| copies_of(at).is_empty()).collect();
    let advice = if others.is_empty() {
        "build a fresh code of the smaller shape".into()
    } else {
        format!("puncture one of shards {others}, or build a fresh code of the smaller shape")
    };
    Some(format!(
        "shards {copies} only repeat it, and would be left always zero; {advice}"
    ))
}

/// The group that takes the new shard, and the r of the result.
#[derive(Clone, Copy)]
struct Home {
    group: usize,
    r: usize,
}

/// An enlarged code whose claims hold.
struct Candidate {
    code: Code,
    /// How many patterns of `distance` losses with the new shard decode; 0 if too many to count.
    decodable: u64,
}

/// Looks for the x of the generator's new row (x | 1). The new column of H is then Hx.
struct Search {
    old: CodeFile,
    generator: Matrix,
    work: u64,
}

impl Search {
    fn new(code: &Code) -> Self {
        Self {
            old: code.to_file(),
            generator: code.generator().clone(),
            work: 0,
        }
    }

    /// The homes to try: those that keep r first, and among them the smallest groups.
    fn homes(&self) -> Vec<Home> {
        let CodeFile { r, k, groups, .. } = &self.old;
        let mut homes = Vec::new();
        for (group, members) in groups.iter().enumerate() {
            if self.generator.select_columns(members).rank() < *r {
                homes.push(Home { group, r: *r });
            }
            if r <= k {
                homes.push(Home { group, r: r + 1 });
            }
        }
        homes.sort_by_key(|home| (home.r, groups[home.group].len()));
        homes
    }

    fn best(&mut self, home: Home) -> Option<Code> {
        let mut enlarged = self.old.clone();
        let shape = Shape {
            n: self.old.n + 1,
            k: self.old.k + 1,
            r: home.r,
            delta: self.old.delta,
        };
        relabel(&mut enlarged, shape, "enlarged");
        if self.work > TOTAL_WORK || enlarged.distance > enlarged.bound {
            return None;
        }
        enlarged.groups[home.group].push(self.old.n);
        enlarged.generator.iter_mut().for_each(|row| row.push(0));

        let (generator, groups) = (self.generator.clone(), self.old.groups.clone());
        let mut rng = ChaCha8Rng::seed_from_u64(home.group as u64);
        let draws = (0..DRAW_LIMIT).map(|_| random_row(&generator, &groups, home.group, &mut rng));
        // A tie goes to the Cauchy row: it keeps the structure that lets a wide code grow again.
        let best = self.improve(
            None,
            &enlarged,
            cauchy_rows(&generator, &groups[home.group]),
        );
        self.improve(best, &enlarged, draws).map(|best| best.code)
    }

    /// The best of `best` and the codes that `rows` complete `enlarged` to.
    fn improve(
        &mut self,
        mut best: Option<Candidate>,
        enlarged: &CodeFile,
        rows: impl IntoIterator<Item = Vec<u8>>,
    ) -> Option<Candidate> {
        let mut limit = self.work + SEARCH_WORK;
        for mut row in rows {
            if best.is_some() {
                limit = limit.min(self.work + POLISH_WORK);
            }
            // With no count, there is nothing to prefer another row by.
            if self.work > limit || best.as_ref().is_some_and(|best| best.decodable == 0) {
                break;
            }
            let mut file = enlarged.clone();
            row.push(1);
            file.generator.push(row);
            let to_beat = best.as_ref().map(|best| best.decodable);
            best = self.judge(&file, to_beat).or(best);
        }
        best
    }

    /// The code of `file`, if its claims hold and it decodes more than `to_beat`.
    fn judge(&mut self, file: &CodeFile, to_beat: Option<u64>) -> Option<Candidate> {
        let CodeFile { n, k, distance, .. } = *file;
        self.work += (k * n * n) as u64;
        // Patterns that spare the new shard decode as before, so this screen leaves them out.
        let patterns = Patterns::of(&generator_of(file));
        let further = patterns.after(ShardSet::single(n - 1))?;
        let mut losses = distance.saturating_sub(2);
        if further.cost(losses) > SEARCH_WORK {
            losses = 1;
        }
        let failure = further.find_failure(losses);
        self.work += failure.work;
        if failure.found.is_some() {
            return None;
        }
        let mut decodable = 0;
        if further.cost(distance - 1) <= POLISH_WORK {
            let count = further.count_decodable(distance - 1);
            self.work += count.work;
            decodable = count.found;
        }
        if Some(decodable) <= to_beat {
            return None;
        }
        // The verifier runs the first search that is within its limit, and a false claim seldom
        // needs the whole of it.
        let costs = [patterns.cost(distance - 1), survivors::cost(n, k)];
        match costs.into_iter().find(|&cost| cost <= WORK_LIMIT) {
            Some(cost) => self.work += cost / 8,
            None if has_quick_proof(file) => {}
            None => return None,
        }
        let code = Code::from_file(file).ok()?;
        Some(Candidate { code, decodable })
    }
}

/// Whether the verifier will prove the distance at once. Its search for other points takes far
/// too long to run on every row.
fn has_quick_proof(file: &CodeFile) -> bool {
    file.to_claim().is_ok_and(|claim| {
        let mut choices = proof::standard_points(claim.shape, &claim.groups).into_iter();
        claim.distance <= claim.shape.delta
            || proof::is_reed_solomon(&claim.generator)
            || choices.any(|points| points.distance_of(&claim.generator) >= claim.distance)
    })
}

/// A random x that passes the local checks of every group but `home`, so that the new shard
/// takes part in no other group's repairs.
fn random_row(
    generator: &Matrix,
    groups: &[Vec<usize>],
    home: usize,
    rng: &mut ChaCha8Rng,
) -> Vec<u8> {
    let mut row = vec![0; generator.width()];
    rng.fill_bytes(&mut row);
    for (_, members) in groups.iter().enumerate().filter(|&(at, _)| at != home) {
        let mut codeword = vec![0; generator.width()];
        for basis in generator.rows() {
            field::add_multiple(&mut codeword, rng.next_u32() as u8, basis);
        }
        for &member in members {
            row[member] = codeword[member];
        }
    }
    row
}

/// The rows that give the group one more evaluation point, if its columns of H are those of a
/// Reed-Solomon code. They are in MDS and algebraic codes, where a random column seldom fits.
///
/// Those columns reduce to (I | C) with C a Cauchy matrix. Inverted entry by entry, the columns
/// of C are points of one line, and each further point of that line is a further column.
fn cauchy_rows(generator: &Matrix, members: &[usize]) -> Vec<Vec<u8>> {
    let mut checks = generator.null_space();
    let pivots = checks.reduce_on(members.iter().copied());
    let mut inverted = (members.iter())
        .filter(|member| !pivots.contains(member))
        .filter_map(|&member| inverses((0..pivots.len()).map(|row| checks[row][member])));
    // With fewer than two columns, any line of distinct ratios through what there is will do.
    let first = inverted.next().unwrap_or_else(|| vec![1; pivots.len()]);
    let second = inverted.next().unwrap_or_else(|| {
        let ratios = first.iter().zip(1..=u8::MAX);
        ratios.map(|(&a, ratio)| field::mul(a, ratio)).collect()
    });
    let row_at = |step: u8| {
        let mut point = second.clone();
        field::add_multiple(&mut point, step, &first);
        let mut row = vec![0; generator.width()];
        for (&pivot, entry) in pivots.iter().zip(inverses(point)?) {
            row[pivot] = entry;
        }
        // Any multiple is as good a column, but only with this one do the shards still XOR to
        // zero, which the proof of an algebraic code needs.
        let sum = row.iter().fold(0, |sum, entry| sum ^ entry);
        if sum != 0 {
            field::scale(&mut row, field::inverse(sum));
        }
        Some(row)
    };
    (0..=u8::MAX).filter_map(row_at).collect()
}

/// `None` if an entry is zero.
fn inverses(entries: impl IntoIterator<Item = u8>) -> Option<Vec<u8>> {
    let invert = |entry| (entry != 0).then(|| field::inverse(entry));
    entries.into_iter().map(invert).collect()
}

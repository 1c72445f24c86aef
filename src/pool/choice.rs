//! Chooses the shape of the erasure code for a new store, from its disks' sizes and failure
//! domains.
//!
//! A wide code spends less on parity, but needs equal space on more disks. On disks of unequal
//! sizes it therefore *strands* space: leaves it free but unusable. [`choose_default_code_shape`]
//! weighs the two, among the shapes that survive the loss of any one failure domain.
//! [`choose_code_shape_for_parity`] does the same for a user who says how many disks may fail.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use serde::Serialize;

use super::FailureDomainId;
use super::budget::user_data_capacity_of_data_disks;
use super::disk_space::SpaceByFailureDomain;
use crate::error::{Error, ErrorKind, Result};
use crate::lrc::{Code, MAX_SHARDS, Shape, ShardSet};

/// When choosing a default erasure code, stop trying narrower stripes once a code leaves at most
/// 1/10 of the disks' space unusable.
const ACCEPTABLE_UNUSABLE_SPACE_DIVISOR: u64 = 10;
/// When choosing a default erasure code, a narrower stripe is preferred only if it adds more than
/// 1/32 to the capacity.
const NARROWER_CODE_MIN_EXTRA_CAPACITY_DIVISOR: u64 = 32;
/// The code with 2 data and 2 parity disks spends half of the space on parity, so it is chosen by
/// default only if it adds more than 1/4 to the capacity.
const TWO_PLUS_TWO_MIN_EXTRA_CAPACITY_DIVISOR: u64 = 4;
/// The most disks per stripe in the Reed-Solomon code that is chosen when there are too few failure
/// domains for any of the default codes to survive losing one.
const MAX_STRIPE_WIDTH_WITH_FEW_FAILURE_DOMAINS: usize = 16;

/// With these numbers of disks the default code is Reed-Solomon that survives two failures. A
/// comparison then also lists the locally repairable codes, and any narrow ones that hold more.
const DISK_COUNTS_WITH_ALTERNATIVES: RangeInclusive<usize> = 5..=11;

/// The capacity and protection that an erasure code with given parameters (a [`Shape`]) provides on
/// a set of disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Fit {
    /// The erasure code's parameters, such as its numbers of data and parity disks.
    #[serde(flatten)]
    pub shape: Shape,
    /// How many bytes of files fit on the disks.
    pub room_bytes: u64,
    /// How many more bytes of files would fit if the disks were of equal size. Part of a disk that
    /// is much larger than the others cannot be used.
    pub stranded_bytes: u64,
    /// The number of lost disks that the code is guaranteed to survive.
    pub always_survives: usize,
    /// The most disks that are read to rebuild a block of one lost disk.
    pub repair_reads: usize,
    /// Whether a new store on these disks gets this code by default.
    pub chosen: bool,
}

impl Fit {
    /// Returns the capacity and protection that each erasure code in `shapes` would give on disks
    /// with the given `sizes` in bytes. If `shapes` is empty, compares the codes that a new store's
    /// default is chosen from, the widest stripe first, and then a few alternatives.
    ///
    /// # Errors
    /// [`ErrorKind::Usage`] unless there are 2 to 64 disks, or if a shape has no code or needs more
    /// disks than there are.
    pub fn compare(sizes: &[u64], shapes: &[Shape]) -> Result<Vec<Self>> {
        let disks = in_separate_domains(sizes.iter().copied());
        let best = choose_default_code_shape(&disks)?;
        let fit = |&shape: &Shape| {
            let chosen = shape == best;
            let (fit, _) = Self::evaluate_code_on_disks(shape, &disks)?;
            Ok(Self { chosen, ..fit })
        };
        if !shapes.is_empty() {
            return shapes.iter().map(fit).collect();
        }
        let mut shapes: Vec<_> = candidate_default_code_shapes(disks.len())
            .chain(two_data_two_parity_fallback_shape(disks.len()))
            .collect();
        if DISK_COUNTS_WITH_ALTERNATIVES.contains(&disks.len()) {
            let local = Shape::worth_choosing(disks.len())?.into_iter();
            shapes.extend(local.filter(|shape| shape.r < shape.k));
            let default_room = fit(&best)?.room_bytes;
            let narrow = (2..5).rev().filter_map(|n| Shape::surviving(n, 1));
            shapes.extend(
                narrow.filter(|shape| {
                    fit(shape).is_ok_and(|fit: Self| fit.room_bytes > default_room)
                }),
            );
        }
        shapes.iter().map(fit).collect()
    }

    /// Returns the code that holds the most on disks with the given `sizes` in bytes, and survives
    /// the loss of any `parity` of them. If `n` is given, each stripe spans that many disks.
    ///
    /// # Errors
    /// [`ErrorKind::Usage`] unless there are 2 to 64 disks, and enough for `parity` and `n`.
    pub fn for_parity(sizes: &[u64], parity: usize, n: Option<usize>) -> Result<Self> {
        let disks = in_separate_domains(sizes.iter().copied());
        let shape = choose_code_shape_for_parity(&disks, parity, n)?;
        let (fit, _) = Self::evaluate_code_on_disks(shape, &disks)?;
        Ok(Self {
            chosen: true,
            ..fit
        })
    }

    /// Returns `other` if it holds more than this code by over 1/`divisor`, and otherwise this one.
    fn unless_outdone_by(self, other: Self, divisor: u64) -> Self {
        let gain = other.room_bytes.saturating_sub(self.room_bytes);
        if gain > self.room_bytes / divisor {
            other
        } else {
            self
        }
    }

    /// Returns the first of `fits`, which go from wide to narrow, unless a later one holds clearly
    /// more.
    fn widest_unless_outdone(fits: impl IntoIterator<Item = Self>) -> Option<Self> {
        fits.into_iter().reduce(|best, next| {
            best.unless_outdone_by(next, NARROWER_CODE_MIN_EXTRA_CAPACITY_DIVISOR)
        })
    }

    /// Returns what a code of `shape` gives on `disks`, if it is sure to survive the loss of any
    /// one failure domain.
    fn if_safe(shape: Shape, disks: &[(FailureDomainId, u64)]) -> Option<Self> {
        let (fit, survives_domain_loss) = Self::evaluate_code_on_disks(shape, disks).ok()?;
        survives_domain_loss.then_some(fit)
    }

    /// Returns the capacity and protection that a code of `shape` gives on `disks`, each a failure
    /// domain and a size in bytes. Also returns whether it is sure to survive the loss of any one
    /// domain.
    fn evaluate_code_on_disks(
        shape: Shape,
        disks: &[(FailureDomainId, u64)],
    ) -> Result<(Self, bool)> {
        let Shape { n, k, r, .. } = shape;
        let tolerated_losses = shape.promised_distance()? - 1;
        if n > disks.len() {
            let message = format!(
                "the layout needs {n} disks, but there are only {} disks",
                disks.len()
            );
            return Err(Error::new(ErrorKind::Usage, message));
        }
        let space = SpaceByFailureDomain::new(disks.iter().copied(), n, tolerated_losses);
        let usable =
            user_data_capacity_of_data_disks(space.usable_bytes_per_stripe_column(), k as u64);
        let all = user_data_capacity_of_data_disks(
            space.bytes_per_column_if_all_space_usable(),
            k as u64,
        );
        let fit = Self {
            shape,
            room_bytes: usable,
            stranded_bytes: all - usable,
            always_survives: tolerated_losses,
            repair_reads: r.min(k),
            chosen: false,
        };
        Ok((fit, space.max_per_domain <= tolerated_losses))
    }
}

/// Returns the erasure codes to consider as the default for this many disks, the widest stripe
/// first. With five disks or more all of them survive any two losses, and with sixteen or more any
/// three.
fn candidate_default_code_shapes(disks: usize) -> impl Iterator<Item = Shape> {
    let narrowest = match disks {
        ..5 => 2,
        5..16 => 5,
        _ => 9,
    };
    (narrowest..=disks).rev().filter_map(Shape::for_disks)
}

/// Returns the code with 2 data and 2 parity disks, if there are 5 to 15 disks. It is the narrowest
/// code that survives two losses in less space than three copies, which suits a store where a few
/// disks are much larger than the rest.
fn two_data_two_parity_fallback_shape(disks: usize) -> Option<Shape> {
    let shape = Shape {
        n: 4,
        k: 2,
        r: 2,
        delta: 2,
    };
    (5..16).contains(&disks).then_some(shape)
}

/// Gives each disk a failure domain of its own.
fn in_separate_domains(sizes: impl Iterator<Item = u64>) -> Vec<(FailureDomainId, u64)> {
    (0..).map(FailureDomainId).zip(sizes).collect()
}

/// Returns `disks` with the failure domains that the choice of a code has to respect. Fails unless
/// a store can have that many disks.
fn with_domains_to_survive(
    disks: &[(FailureDomainId, u64)],
) -> Result<Vec<(FailureDomainId, u64)>> {
    let given = disks.len();
    if !(2..=MAX_SHARDS).contains(&given) {
        let message =
            format!("a store takes 2 to {MAX_SHARDS} disks, but the number given is {given}");
        return Err(Error::new(ErrorKind::Usage, message));
    }
    // If all the disks are in one failure domain, no code survives its loss.
    if disks.iter().all(|&(domain, _)| domain == disks[0].0) {
        return Ok(in_separate_domains(disks.iter().map(|&(_, size)| size)));
    }
    Ok(disks.to_vec())
}

/// Chooses the erasure code that holds the most on `disks`, each a failure domain and a size in
/// bytes, and survives the loss of any `parity` disks. It gets more parity than that if it could
/// not otherwise survive the loss of a domain. If `width` is given, each stripe spans that many
/// disks.
pub(crate) fn choose_code_shape_for_parity(
    disks: &[(FailureDomainId, u64)],
    parity: usize,
    width: Option<usize>,
) -> Result<Shape> {
    let disks = with_domains_to_survive(disks)?;
    let widest = width.unwrap_or(disks.len());
    let message = if widest > disks.len() {
        format!(
            "the layout needs {widest} disks, but there are only {} disks",
            disks.len()
        )
    } else if parity == 0 {
        "the parity must be at least 1".to_owned()
    } else if parity >= widest {
        format!(
            "a stripe on {widest} disks cannot survive the loss of {parity}; ask for less parity, or use more disks"
        )
    } else {
        let with_least_parity =
            |n| (parity..n).find_map(|losses| Fit::if_safe(Shape::surviving(n, losses)?, &disks));
        let widths = (width.unwrap_or(parity + 1)..=widest).rev();
        match Fit::widest_unless_outdone(widths.filter_map(with_least_parity)) {
            Some(fit) => return Ok(fit.shape),
            None => "no such layout survives the loss of a failure domain".to_owned(),
        }
    };
    Err(Error::new(ErrorKind::Usage, message))
}

/// Chooses the default erasure code for a new store on `disks`, each a failure domain and a size in
/// bytes.
///
/// Only codes that survive the loss of any one domain are considered. They are tried from the
/// widest stripe down to the first that leaves little space unusable, and a narrower one wins only
/// if it holds clearly more. The code with 2 data and 2 parity disks wins only if it holds much
/// more.
pub(crate) fn choose_default_code_shape(disks: &[(FailureDomainId, u64)]) -> Result<Shape> {
    let given = disks.len();
    let disks = with_domains_to_survive(disks)?;
    let safe = |shape| Fit::if_safe(shape, &disks);
    let mut fits: Vec<Fit> = candidate_default_code_shapes(given)
        .filter_map(safe)
        .collect();
    let strands_little =
        |fit: &Fit| fit.stranded_bytes <= fit.room_bytes / (ACCEPTABLE_UNUSABLE_SPACE_DIVISOR - 1);
    fits.truncate(
        fits.iter()
            .position(strands_little)
            .map_or(given, |at| at + 1),
    );
    if fits.is_empty() {
        // With so few failure domains, surviving the loss of one takes more parity than any default
        // code has. Fall back to Reed-Solomon codes.
        let min_parity = if given < 5 { 1 } else { 2 };
        let with_least_parity = |n: usize| {
            let shape = |k| Shape {
                n,
                k,
                r: k,
                delta: 2,
            };
            (1..=n - min_parity).rev().map(shape).find_map(safe)
        };
        fits.extend(
            (2..=given.min(MAX_STRIPE_WIDTH_WITH_FEW_FAILURE_DOMAINS))
                .rev()
                .filter_map(with_least_parity),
        );
    }
    let best = Fit::widest_unless_outdone(fits).expect("a mirror outlasts one of two domains");
    let last = two_data_two_parity_fallback_shape(given).and_then(safe);
    Ok(last
        .map_or(best, |fit| {
            best.unless_outdone_by(fit, TWO_PLUS_TWO_MIN_EXTRA_CAPACITY_DIVISOR)
        })
        .shape)
}

/// Fails if the disks are in several failure domains, but no placement of a segment under `code`
/// would survive the loss of each one. `domains` gives the domain of each disk.
pub(crate) fn require_survives_domain_loss(code: &Code, domains: &[FailureDomainId]) -> Result<()> {
    let n = code.n();
    let survived = code.distance() - 1;
    let count = BTreeSet::from_iter(domains).len();
    let cap = SpaceByFailureDomain::new(domains.iter().map(|&domain| (domain, 0)), n, survived)
        .max_per_domain;
    // Check the best case, in which each failure domain's disks are spread round-robin over the
    // code's parity groups.
    let round_robin =
        (0..n).flat_map(|nth| code.groups().iter().filter_map(move |group| group.get(nth)));
    let round_robin: Vec<usize> = round_robin.copied().collect();
    let is_survived =
        |lost: &[usize]| code.decodes(ShardSet::all(n) - lost.iter().copied().collect());
    if count < 2 || round_robin.chunks(cap).all(is_survived) {
        return Ok(());
    }
    let message = format!(
        "with {count} failure domains, one would hold {cap} of the {n} disks of a stripe, and \
         the layout can lose only {survived}. Spread the disks over more domains, or choose a \
         layout with more parity"
    );
    Err(Error::new(ErrorKind::Usage, message))
}

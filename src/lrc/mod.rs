//! Locally repairable erasure codes over GF(2^8). Nothing here does I/O.
//!
//! A [`Code`] turns k buffers of data into n *shards*, which are divided into *groups*. A few lost
//! shards are repaired from the other shards of their own group, which takes few reads. Larger
//! losses are repaired from the whole code. A code of *distance* d can decode the data after any
//! d-1 shards are lost. A code's [`Shape`] gives its size and how large its groups may be.
//!
//! ```
//! use lrcfs::lrc::{Code, Shape, ShardSet};
//!
//! let code = Code::build(Shape::DEFAULT, 1)?;
//! let mut shards = vec![vec![0; 100]; code.n()];
//!
//! let data: Vec<Vec<u8>> = (1..=8).map(|byte| vec![byte; 100]).collect();
//! let mut parity = vec![vec![0; 100]; 4];
//! code.encode(
//!     &data.iter().map(Vec::as_slice).collect::<Vec<_>>(),
//!     &mut parity.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
//! );
//! let positions = code.data_positions().iter().chain(code.parity_positions());
//! for (&position, shard) in positions.zip(data.into_iter().chain(parity)) {
//!     shards[position] = shard;
//! }
//!
//! let lost = ShardSet::single(2);
//! let plan = code.plan(lost, ShardSet::all(code.n()) - lost)?;
//! let sources: Vec<&[u8]> = plan.sources().iter().map(|at| &shards[at][..]).collect();
//! let mut repaired = [0; 100];
//! plan.apply(&sources, &mut [&mut repaired]);
//! assert_eq!(sources.len(), 5);
//! assert_eq!(repaired[..], shards[2]);
//! # Ok::<(), lrcfs::lrc::Error>(())
//! ```

// The files of this module, by purpose.
//
// Using a code:
// - `code.rs` is the code itself, and `plan.rs` chooses which shards a repair reads.
// - `shard_set.rs` and `error.rs` are supporting types.
// - `file.rs` and `parse.rs` save and load a code.
// Choosing a shape:
// - `shape.rs` defines it, `split.rs` divides its shards into groups, and `choice.rs` has the
//   default for a number of disks.
// - `outlook.rs` measures a code, and `odds.rs` with `binary_field.rs` measures how often a random
//   code is good.
// Building a code:
// - `construct.rs` picks among the methods in `random.rs`, `greedy.rs` and `algebraic.rs`.
// - `elliptic.rs` finds points for the algebraic method.
// - `surgery.rs` adds or removes one shard.
// Verifying a code:
// - `verify.rs` uses the proofs in `proof.rs`, or the exhaustive searches in `patterns.rs` and
//   `survivors.rs`.
//
// Searches are limited by *work*, which is a count of field operations. They are never limited by
// time, so that a seed gives the same code on any machine.

mod algebraic;
mod binary_field;
mod choice;
mod code;
mod construct;
mod elliptic;
mod error;
mod file;
mod greedy;
mod odds;
mod outlook;
mod parse;
mod patterns;
mod plan;
mod proof;
mod random;
mod shape;
mod shard_set;
mod split;
mod surgery;
mod survivors;
mod verify;

pub use code::Code;
pub use construct::Method;
pub use error::Error;
pub use file::CodeFile;
pub use odds::{Odds, odds};
pub use outlook::{Outlook, Survival};
pub use plan::RepairPlan;
pub use shape::{Optimality, Shape};
pub use shard_set::{Positions, ShardSet};

/// The maximum number of shards in a code.
pub const MAX_SHARDS: usize = 64;

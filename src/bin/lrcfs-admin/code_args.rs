//! The command line of `lrcfs-admin code`. The commands themselves are in `code.rs`.

use std::path::PathBuf;

use clap::Subcommand;
use lrcfs::lrc::Method;

use crate::args::CodeParameterArgs;
use crate::plan::PlanArgs;

#[derive(Subcommand)]
pub enum ErasureCodeCommand {
    /// Compare the parity layouts for N disks or for disks of given sizes, or describe one
    #[command(after_help = "\
The time to rebuild and the chance of losing data come from a model: the store is full, disks fail
independently, and each is replaced at once. Use them to compare layouts.

Examples:
  lrcfs-admin code plan --n 12
  lrcfs-admin code plan --n 6 --parity 2 --failure-rate 5%
  lrcfs-admin code plan --sizes 4TB,4TB,4TB,8TB,8TB,12TB
  lrcfs-admin code plan --n 14 --k 8 --r 5 --delta 3")]
    Plan(PlanArgs),

    /// Build a verified code; with --json, print its code file
    #[command(after_help = "Example:\n  lrcfs-admin code new --n 16 --k 12 --r 7 --delta 2 --json")]
    New {
        #[command(flatten)]
        shape: CodeParameterArgs,
        /// random, greedy or algebraic [default: the best that any of them gives]
        #[arg(long)]
        method: Option<Method>,
        /// The seed for the code's random choices
        #[arg(long, value_name = "S", default_value_t = 1)]
        seed: u64,
    },

    /// Check a code file's rank, locality and distance from its matrix
    #[command(after_help = "Example:\n  lrcfs-admin code verify code.json")]
    Verify {
        /// A code file
        file: PathBuf,
    },

    /// Make a code one data shard wider; the new shard comes last
    #[command(after_help = "Example:\n  lrcfs-admin code enlarge code.json --json")]
    Enlarge {
        /// A code file
        file: PathBuf,
    },

    /// Make a code one data shard narrower
    #[command(after_help = "Example:\n  lrcfs-admin code puncture code.json --shard 2 --json")]
    Puncture {
        /// A code file
        file: PathBuf,
        /// The position to remove, counted from 0
        #[arg(long, value_name = "I")]
        shard: usize,
    },

    /// Count how often a random matrix reaches the promised distance
    #[command(after_help = "\
Example:
  lrcfs-admin code odds --n 20 --k 14 --r 9 --delta 2 --trials 1000 --field-bits 12")]
    Odds {
        #[command(flatten)]
        shape: CodeParameterArgs,
        /// How many matrices to draw
        #[arg(long, value_name = "T", value_parser = clap::value_parser!(u64).range(1..))]
        trials: u64,
        /// The seed for the random matrices
        #[arg(long, value_name = "S", default_value_t = 1)]
        seed: u64,
        /// Draw from the field of 2^BITS elements, from 4 to 16
        #[arg(long, value_name = "BITS", default_value_t = 8)]
        #[arg(value_parser = clap::value_parser!(u32).range(4..=16))]
        field_bits: u32,
    },
}

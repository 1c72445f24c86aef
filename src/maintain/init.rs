//! `init`: chooses a code, and creates a store under it.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::StatusReport;
use crate::error::{Error, ErrorKind, Result};
use crate::lrc::{Code, CodeFile, MAX_SHARDS, Shape};
use crate::volume::StoreDir;

/// A request for a new store.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Init {
    /// The code that protects the data.
    pub code: CodeChoice,
    /// One folder for each shard. With none, the shards go inside the store's folder.
    pub disks: Vec<PathBuf>,
}

/// Where a new store's code comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CodeChoice {
    /// It is built with [`Code::build`].
    Build {
        /// The size and locality.
        shape: Shape,
        /// The seed of the random draws.
        seed: u64,
    },
    /// It is given, and verified before use.
    File(CodeFile),
    /// It is built in a shape that suits the number of [disks](Init::disks), from 2 to 64. Five or
    /// more survive any two losses. Twelve, or none, get [`Shape::DEFAULT`].
    ForDisks {
        /// The seed of the random draws.
        seed: u64,
    },
}

impl Default for CodeChoice {
    fn default() -> Self {
        let (shape, seed) = (Shape::DEFAULT, 1);
        Self::Build { shape, seed }
    }
}

/// A store that has just been created.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct InitReport {
    /// Its first status.
    #[serde(flatten)]
    pub status: StatusReport,
    /// [`Shape::promised_distance`], of which the code's own distance can fall short.
    pub promised_distance: usize,
}

impl Init {
    /// Creates the store, and returns the distance that its shape promises.
    pub(crate) fn create(&self, store: &Path) -> Result<usize> {
        let code = match &self.code {
            CodeChoice::Build { shape, seed } => Code::build(*shape, *seed),
            CodeChoice::File(file) => Code::from_file(file),
            CodeChoice::ForDisks { seed } => Code::build(self.shape_for_disks()?, *seed),
        };
        let code = code?;
        StoreDir::init(store, &self.disks, &code)?;
        Ok(code.shape().promised_distance().unwrap_or(code.distance()))
    }

    fn shape_for_disks(&self) -> Result<Shape> {
        match self.disks.len() {
            0 => Ok(Shape::DEFAULT),
            given => Shape::for_disks(given).ok_or_else(|| {
                let message = format!(
                    "a store takes 2 to {MAX_SHARDS} disks, but the number given is {given}; \
                     name a folder on each after --disk, or none to keep the shards inside STORE"
                );
                Error::new(ErrorKind::Usage, message)
            }),
        }
    }
}

//! Features: named additions to the on-disk format. A release can open a store only if it knows all
//! of that store's features.
//!
//! Each disk's label and state files, and each journal header, list the features by name. A store
//! with no features is in the original format, version 1.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// Declares the [`Feature`] enum and its table of names, from a list of `Variant = "name"`.
macro_rules! features {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// An addition to the on-disk format, which a store may or may not have.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Feature { $($(#[$doc])* $variant),* }

        /// Every feature, with the name under which it is stored.
        const FEATURE_NAMES: &[(Feature, &str)] = &[$((Feature::$variant, $name)),*];
    };
}

// These names are written to disk, so they can never change. `docs/format.md` must have a row for
// each feature.
features! {
    /// The store may be a pool: each segment is striped over its own choice of disks, instead of
    /// over one fixed set.
    Pool = "pool",
    /// The store may have snapshots: old metadata values are kept for them, and several extents may
    /// refer to the same stored bytes.
    Snapshots = "snapshots",
    /// File data may be stored compressed.
    Compression = "compression",
    /// Data and metadata are encrypted. Each journal header holds the master key, encrypted under
    /// the passphrase.
    Encryption = "encryption",
    /// A disk may be a bucket in object storage, on which a writer must take a lease before
    /// changing it.
    Buckets = "buckets",
    /// The settings are kept on the disks too, and `lrcfs.toml` may have keys that the releases
    /// without this feature refuse.
    Settings = "settings",
    /// A folder may have a policy: a quota, its own compression, or no snapshots.
    Policies = "policies",
    /// `fallocate` reserves space for the holes of a file.
    Reservations = "reservations",
    /// An inode may be immutable or append-only.
    Flags = "flags",
    /// A snapshot may be held, and records how much had been written when it was taken.
    Holds = "holds",
    /// The store may send its snapshots to other stores, or be a replica.
    Replication = "replication",
}

/// A set of format features. It is stored as a list of their names, in the order of
/// `FEATURE_NAMES`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Vec<String>", try_from = "Vec<String>")]
pub(crate) struct Features(u32);

impl Features {
    pub const NONE: Self = Self(0);
    /// Every feature that an existing store can be upgraded to. This leaves out encryption, which
    /// can only be chosen when a store is created.
    pub const ALL_EXCEPT_ENCRYPTION: Self =
        Self(((1 << FEATURE_NAMES.len()) - 1) & !(1 << Feature::Encryption as u32));

    pub fn has(self, feature: Feature) -> bool {
        self.includes(feature.into())
    }

    /// Fails if the set lacks `feature`. `what` names the operation that needs it, and begins the
    /// error message.
    pub fn require(self, feature: Feature, what: &str) -> Result<()> {
        if self.has(feature) {
            return Ok(());
        }
        let name = Vec::<String>::from(Self::from(feature)).concat();
        Err(Error::refused(format!(
            "{what} needs the feature {name:?}, which this store lacks. `lrcfs-admin upgrade` \
             turns it on, after which older releases refuse the store"
        )))
    }

    /// Returns whether this set has every feature in `other`.
    pub fn includes(self, other: Self) -> bool {
        other.without(self) == Self::NONE
    }

    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl From<Feature> for Features {
    fn from(feature: Feature) -> Self {
        Self(1 << feature as u32)
    }
}

impl From<Features> for Vec<String> {
    fn from(features: Features) -> Self {
        let rows = FEATURE_NAMES
            .iter()
            .filter(|&&(feature, _)| features.has(feature));
        rows.map(|&(_, name)| name.to_owned()).collect()
    }
}

impl TryFrom<Vec<String>> for Features {
    /// The first name that is not that of a known feature.
    type Error = String;

    fn try_from(names: Vec<String>) -> Result<Self, String> {
        names.into_iter().try_fold(Self::NONE, |known, name| {
            let row = FEATURE_NAMES
                .iter()
                .find(|&&(_, known_name)| known_name == name);
            row.map(|&(feature, _)| known.with(feature.into()))
                .ok_or(name)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_feature_has_a_name_of_its_own_and_a_row_in_the_manual() {
        for &(feature, name) in FEATURE_NAMES {
            assert_eq!(
                vec![name.to_owned()].try_into(),
                Ok(Features::from(feature))
            );
            assert_eq!(
                Features::ALL_EXCEPT_ENCRYPTION.has(feature),
                feature != Feature::Encryption
            );
            let row = format!("\n| `{name}` |");
            assert!(
                include_str!("../../docs/format.md").contains(&row),
                "{name}"
            );
        }
    }
}

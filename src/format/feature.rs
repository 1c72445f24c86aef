//! The features: additions to the format that a release must know to open a store that has them.
//!
//! Labels, states and journal headers list them by name. A store with none is in format 1.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// Declares each feature as `Variant = "name"`.
macro_rules! features {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Feature { $($(#[$doc])* $variant),* }

        const TABLE: &[(Feature, &str)] = &[$((Feature::$variant, $name)),*];
    };
}

// A name is part of the format. `docs/format.md` has a row for each.
features! {
    /// The roster may say that each segment lies on members of its own choosing.
    Pool = "pool",
    /// Snapshots keep old values of keys, and several extents may use one address.
    Snapshots = "snapshots",
    /// An extent may be part of a compressed chunk.
    Compression = "compression",
    /// Data and metadata are sealed under a key that each header holds, wrapped.
    Encryption = "encryption",
    /// A member may be a bucket, which a writer must claim.
    Buckets = "buckets",
}

/// A set of features. It is stored as their names, in the table's order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Vec<String>", try_from = "Vec<String>")]
pub(crate) struct Features(u32);

impl Features {
    pub const NONE: Self = Self(0);
    /// All that any store can have. Encryption is chosen when one is made, or never.
    pub const ALL: Self = Self(((1 << TABLE.len()) - 1) & !(1 << Feature::Encryption as u32));

    pub fn has(self, feature: Feature) -> bool {
        self.includes(feature.into())
    }

    /// `what` is the subject of the refusal.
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
        let rows = TABLE.iter().filter(|&&(feature, _)| features.has(feature));
        rows.map(|&(_, name)| name.to_owned()).collect()
    }
}

impl TryFrom<Vec<String>> for Features {
    /// The first name that the table lacks.
    type Error = String;

    fn try_from(names: Vec<String>) -> Result<Self, String> {
        names.into_iter().try_fold(Self::NONE, |known, name| {
            let row = TABLE.iter().find(|&&(_, own)| own == name);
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
        for &(feature, name) in TABLE {
            assert_eq!(
                vec![name.to_owned()].try_into(),
                Ok(Features::from(feature))
            );
            assert_eq!(Features::ALL.has(feature), feature != Feature::Encryption);
            let row = format!("\n| `{name}` |");
            assert!(
                include_str!("../../docs/format.md").contains(&row),
                "{name}"
            );
        }
    }
}

//! The on-disk format: the types and encodings of every byte that lrcfs writes to a disk. Nothing
//! here does I/O.
//!
//! `docs/format.md` describes the same bytes, and has the rules for changing them. Most types here
//! are serialized field by field, so the order of their fields and variants is part of the format.
//!
//! - Basics: `ids.rs` has the identifiers, `codec.rs` serializes values, `block.rs` adds checksums,
//!   and `feature.rs` lists the additions to the format.
//! - Disks: `location.rs` and `address.rs` say where a disk is, `names.rs` and `object.rs` name its
//!   files and objects, `label.rs` identifies it, and `roster.rs` lists a store's disks.
//! - The journal: `frame.rs` packs records into blocks, and `record.rs` encodes their contents.
//! - The metadata, which is a map of keys to values: `key.rs` encodes keys, and `tree.rs` (files),
//!   `segment.rs` (stored data), `history.rs` (snapshots) and `upkeep.rs` (scrubs) declare them.

pub(crate) mod address;
pub(crate) mod block;
pub(crate) mod codec;
pub(crate) mod feature;
pub(crate) mod frame;
pub(crate) mod history;
pub(crate) mod ids;
pub(crate) mod key;
pub(crate) mod label;
pub(crate) mod location;
pub(crate) mod names;
pub(crate) mod object;
pub(crate) mod policy;
pub(crate) mod record;
pub(crate) mod replication;
pub(crate) mod roster;
pub(crate) mod segment;
pub(crate) mod stream;
#[cfg(test)]
mod tests;
pub(crate) mod tree;
pub(crate) mod upkeep;

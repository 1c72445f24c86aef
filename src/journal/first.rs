//! The metadata with which a store begins.

use super::Journal;
use super::chain::file_name;
use crate::disk::FileName;
use crate::format::block::BLOCK;
use crate::format::feature::Features;
use crate::format::frame;
use crate::format::ids::{Point, StoreId};
use crate::format::label::VERSION;
use crate::format::names::MetaName;
use crate::format::record::{END, Header};
use crate::format::roster::Roster;

impl Journal {
    /// The checkpoint and the journal file of a new store, whose metadata is the record `changes`.
    pub fn first_files(
        store: StoreId,
        start: Point,
        features: Features,
        roster: Roster,
        changes: &[u8],
    ) -> [(FileName, Vec<u8>); 2] {
        let header = Header {
            version: VERSION,
            features,
            parent: None,
            lineage: Vec::new(),
            roster,
        };
        let (checkpoint, journal) = (MetaName::checkpoint(start), MetaName::journal(start));
        let (mut first, mut second) = (Vec::new(), Vec::new());
        frame::write(&mut first, checkpoint.salt(store), 0, 0, changes);
        let next = (first.len() / BLOCK) as u64;
        frame::write(&mut first, checkpoint.salt(store), next, 1, &END);
        let body = header.encode();
        frame::write(&mut second, journal.salt(store), 0, start.sequence, &body);
        [
            (file_name(store, checkpoint), first),
            (file_name(store, journal), second),
        ]
    }
}

//! An ordered map in a sled tree, with neighbouring entries bundled into one value.
//!
//! sled puts at most 16 keys on a page, and pays for each page in memory, in its log and with a
//! read. Bundles make it hold a twentieth as many.
//!
//! A bundle is never empty, lies under its last key, and overlaps no other.

use std::borrow::Cow;
use std::iter::Peekable;
use std::ops::{Bound, RangeBounds};

use sled::IVec;

use super::layer::{Direction, Span};
use crate::lock::{RwLock, rank};

/// Changing one entry rewrites about this much.
const BUNDLE_BYTES: usize = 1 << 10;
/// The most changes merged into one bundle at once.
const MERGED: usize = 1 << 10;

type Entry<'a> = (&'a [u8], &'a [u8]);

pub(super) struct Bundles {
    tree: sled::Tree,
    /// Cutting a bundle takes several calls to sled, between which a reader could miss entries.
    cutting: RwLock<(), rank::Bundle>,
}

impl Bundles {
    pub fn new(tree: sled::Tree) -> Self {
        let cutting = RwLock::new(());
        Self { tree, cutting }
    }

    pub fn get(&self, key: &[u8]) -> sled::Result<Option<IVec>> {
        let _whole = self.cutting.read();
        let Some(bundle) = self.first_from(Bound::Included(key))? else {
            return Ok(None);
        };
        let found = entries(&bundle).find(|entry| entry.0 >= key);
        let found = found.filter(|entry| entry.0 == key);
        Ok(found.map(|(_, value)| part(&bundle, value)))
    }

    /// The first few entries of `span` in `direction`, the very first one last. Empty only if
    /// `span` has none.
    pub fn next_few(&self, span: Span, direction: Direction) -> sled::Result<Vec<(IVec, IVec)>> {
        let _whole = self.cutting.read();
        let within = |bundle: Option<IVec>| -> Vec<_> {
            let bundle = &bundle.unwrap_or_default();
            let wanted =
                entries(bundle).filter(|&(key, _)| RangeBounds::<[u8]>::contains(&span, key));
            (wanted.map(|(key, value)| (part(bundle, key), part(bundle, value)))).collect()
        };
        match (direction, span.1) {
            (Direction::Up, _) => {
                let mut found = within(self.first_from(span.0)?);
                found.reverse();
                Ok(found)
            }
            (Direction::Down, Bound::Unbounded) => Ok(within(self.last_before(Bound::Unbounded)?)),
            (Direction::Down, Bound::Included(end) | Bound::Excluded(end)) => {
                let found = within(self.first_from(Bound::Included(end))?);
                match found.is_empty() {
                    true => Ok(within(self.last_before(Bound::Excluded(end))?)),
                    false => Ok(found),
                }
            }
        }
    }

    /// Applies the first of `changes`, which ascend, and those that go in the same bundle. Returns
    /// the bytes written. Only one thread at a time may call this.
    pub fn change_one<'a>(
        &self,
        changes: &mut Peekable<impl Iterator<Item = (&'a Vec<u8>, &'a Option<Vec<u8>>)>>,
    ) -> sled::Result<usize> {
        let Some(&(first, _)) = changes.peek() else {
            return Ok(0);
        };
        let (old, is_past_all) = match self.first_from(Bound::Included(first))? {
            Some(bundle) => (bundle, false),
            None => (
                self.last_before(Bound::Unbounded)?.unwrap_or_default(),
                true,
            ),
        };
        let old_key = entries(&old).last().map(|entry| entry.0);
        let belongs = |change: &(&Vec<u8>, _)| is_past_all || Some(&change.0[..]) <= old_key;

        let (mut kept, mut merged) = (entries(&old).peekable(), Vec::new());
        for (key, value) in std::iter::from_fn(|| changes.next_if(belongs)).take(MERGED) {
            merged.extend(std::iter::from_fn(|| kept.next_if(|own| own.0 < &key[..])));
            kept.next_if(|own| own.0 == key);
            merged.extend(value.as_deref().map(|value| (&key[..], value)));
        }
        merged.extend(kept);
        let new = cut(&merged);
        if matches!(&new[..], [(_, same)] if same[..] == old[..]) {
            return Ok(0);
        }

        let _cutting = self.cutting.write();
        for (key, bundle) in &new {
            self.tree.insert(escape(key), &bundle[..])?;
        }
        if let Some(old_key) = old_key.filter(|&key| new.iter().all(|own| own.0 != key)) {
            self.tree.remove(escape(old_key))?;
        }
        Ok(new.iter().map(|(_, bundle)| bundle.len()).sum())
    }

    fn first_from(&self, start: Bound<&[u8]>) -> sled::Result<Option<IVec>> {
        let mut later = self.tree.range((start.map(escape), Bound::Unbounded));
        Ok(later.next().transpose()?.map(|(_, bundle)| bundle))
    }

    fn last_before(&self, end: Bound<&[u8]>) -> sled::Result<Option<IVec>> {
        let mut earlier = self.tree.range((Bound::Unbounded, end.map(escape)));
        Ok(earlier.next_back().transpose()?.map(|(_, bundle)| bundle))
    }
}

/// Encodes `entries` as bundles of about equal size, and returns each with its last key.
fn cut<'a>(entries: &[Entry<'a>]) -> Vec<(&'a [u8], Vec<u8>)> {
    let total: usize = entries.iter().map(|(k, v)| k.len() + v.len() + 2).sum();
    let share = total.div_ceil(total.div_ceil(BUNDLE_BYTES).max(1));
    let (mut bundles, mut bundle) = (Vec::new(), Vec::new());
    for (at, entry) in entries.iter().enumerate() {
        bincode::encode_into_std_write(entry, &mut bundle, bincode::config::standard())
            .expect("a vector takes any bytes");
        if bundle.len() >= share || at + 1 == entries.len() {
            bundles.push((entry.0, std::mem::take(&mut bundle)));
        }
    }
    assert!(bundle.is_empty(), "every entry is in a bundle");
    bundles
}

/// # Panics
/// If sled gives back other bytes than it was given. That counts as a panic in sled.
fn entries(mut bundle: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    std::iter::from_fn(move || {
        let rest = Some(bundle).filter(|rest| !rest.is_empty())?;
        let (entry, len) = bincode::borrow_decode_from_slice(rest, bincode::config::standard())
            .expect("a bundle holds whole entries");
        bundle = &rest[len..];
        Some(entry)
    })
}

/// Shares the bytes of `whole` that `bytes` borrows.
fn part(whole: &IVec, bytes: &[u8]) -> IVec {
    whole.subslice(bytes.as_ptr().addr() - whole.as_ptr().addr(), bytes.len())
}

/// Puts a zero after each 0xFF, which keeps the order. Walking down, sled guesses the key before a
/// page by appending four 0xFF bytes, and loops for ever if a whole page lies above that.
fn escape(key: &[u8]) -> Cow<'_, [u8]> {
    if !key.contains(&u8::MAX) {
        return Cow::Borrowed(key);
    }
    let mut escaped = Vec::with_capacity(key.len() + 4);
    for &byte in key {
        escaped.push(byte);
        if byte == u8::MAX {
            escaped.push(0);
        }
    }
    Cow::Owned(escaped)
}

//! Reads one version of the index's B-tree.
//!
//! The tree is a file of pages. Each link to a page carries that page's checksum, which is verified
//! whenever the page is read from the file. So a lookup either returns what was written, or fails.
//! In an encrypted store, each page is encrypted and authenticated separately.

use std::fs::File;
use std::io;
use std::ops::Bound;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};

use super::layer::ScanDirection;
use super::page::{ChecksummedPageLink, PAGE_BYTES, PageSlice, TreePage};
use crate::crypt::EncryptionKeys;
use crate::format::record::RECORD_ENCRYPTION_OVERHEAD_BYTES;
use crate::memory::{self, ScaledSize};

const PAGE_CACHE_BYTES: ScaledSize = ScaledSize(32 << 20);

fn max_cached_pages() -> usize {
    (PAGE_CACHE_BYTES.len() + memory::spare_bytes() as usize) / PAGE_BYTES
}

/// The file that holds the tree's pages, with a cache of the pages that were read recently.
pub(super) struct BTreePageFile {
    pub file: File,
    cache: Cache<ChecksummedPageLink, TreePage>,
    /// The keys with which pages are encrypted, or `None` if the store is not encrypted.
    keys: Option<Arc<EncryptionKeys>>,
}

impl BTreePageFile {
    pub fn new(file: File, keys: Option<Arc<EncryptionKeys>>) -> Arc<Self> {
        let cache = Cache::new(max_cached_pages());
        Arc::new(Self { file, cache, keys })
    }

    /// Resizes the cache after the memory target has changed.
    pub fn fit_cache_to_memory_target(&self) {
        self.cache.set_capacity(max_cached_pages() as u64);
    }

    /// Returns the page that `link` refers to, from the cache if it is there.
    pub fn read(&self, link: ChecksummedPageLink) -> io::Result<TreePage> {
        if let Some(page) = self.cache.get(&link) {
            return Ok(page);
        }
        let page = self.read_from_file(link)?;
        self.cache.insert(link, page.clone());
        Ok(page)
    }

    /// Returns a page that is about to be replaced, and removes it from the cache.
    pub fn read_and_evict_from_cache(&self, link: ChecksummedPageLink) -> io::Result<TreePage> {
        match self.cache.remove(&link) {
            Some((_, page)) => Ok(page),
            None => self.read_from_file(link),
        }
    }

    /// Returns how many bytes each page takes in the file, including the overhead of encryption.
    fn stored_page_bytes(&self) -> usize {
        PAGE_BYTES
            + self
                .keys
                .as_ref()
                .map_or(0, |_| RECORD_ENCRYPTION_OVERHEAD_BYTES)
    }

    /// Returns the byte offset in the file of the page with this number.
    pub fn page_file_offset(&self, page: u32) -> u64 {
        u64::from(page) * self.stored_page_bytes() as u64
    }

    /// Appends `page` to `out` in the form that the file stores, and returns the link to it.
    pub fn encode_page(
        &self,
        number: u32,
        page: &TreePage,
        out: &mut Vec<u8>,
    ) -> ChecksummedPageLink {
        let start = out.len();
        match &self.keys {
            Some(keys) => keys
                .index
                .encrypt_message(&number.to_le_bytes(), &page.0, out),
            None => out.extend_from_slice(&page.0),
        }
        self.link_for_stored_page(number, &out[start..])
    }

    /// Returns the link to page `number`, given its bytes as the file stores them.
    ///
    /// The checksum of an encrypted page is the end of its authentication tag, because unlike a
    /// CRC, nobody without the key can make that come out to a chosen value.
    fn link_for_stored_page(&self, number: u32, stored: &[u8]) -> ChecksummedPageLink {
        let tag = stored.last_chunk().filter(|_| self.keys.is_some());
        let checksum = tag.map_or_else(
            || crc_fast::crc64_nvme(stored),
            |tag| u64::from_le_bytes(*tag),
        );
        ChecksummedPageLink { number, checksum }
    }

    fn read_from_file(&self, link: ChecksummedPageLink) -> io::Result<TreePage> {
        let stored =
            &mut [0; PAGE_BYTES + RECORD_ENCRYPTION_OVERHEAD_BYTES][..self.stored_page_bytes()];
        self.file
            .read_exact_at(stored, self.page_file_offset(link.number))?;
        let bytes = match &self.keys {
            _ if self.link_for_stored_page(link.number, stored) != link => None,
            Some(keys) => keys
                .index
                .decrypt_message(&link.number.to_le_bytes(), stored),
            None => Some(&*stored),
        };
        bytes
            .map(|bytes| TreePage(bytes.into()))
            .ok_or_else(|| io::Error::other("a page fails its checksum"))
    }
}

/// The top page of a tree, or of a subtree.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct TreeRoot {
    pub link: ChecksummedPageLink,
    /// How many levels lie above the leaves. It is 0 if the root is itself a leaf.
    pub height: usize,
}

/// One immutable version of the index's B-tree. Clones share the file and its cache.
#[derive(Clone)]
pub(super) struct PagedBTree {
    pub pages: Arc<BTreePageFile>,
    /// The root, or `None` if the tree is empty. No page is ever empty, not even the root.
    pub root: Option<TreeRoot>,
}

impl PagedBTree {
    pub fn get(&self, key: &[u8]) -> io::Result<Option<PageSlice>> {
        let Some(TreeRoot { link, height }) = self.root else {
            return Ok(None);
        };
        let last_up_to = |page: &TreePage| {
            page.partition_point(|page_key| page_key <= key)
                .saturating_sub(1)
        };
        let mut page = self.pages.read(link)?;
        for _ in 0..height {
            page = self.pages.read(page.child_link(last_up_to(&page)))?;
        }
        let nth = last_up_to(&page);
        if page.key(nth) != key {
            return Ok(None);
        }
        let (_, value) = page.entry(nth);
        Ok(Some(value))
    }
}

/// Iterates over the entries of a tree, in ascending or descending order of their keys.
pub(super) struct TreeCursor {
    tree: PagedBTree,
    direction: ScanDirection,
    /// The pages from the root down to the current one, each with the cursor's position in it. A
    /// position of `n` is between entries `n - 1` and `n`.
    path: Vec<(TreePage, usize)>,
}

impl TreeCursor {
    /// Returns a cursor that starts at the bound `from`, and moves in `direction`.
    pub fn new(tree: PagedBTree, from: Bound<&[u8]>, direction: ScanDirection) -> io::Result<Self> {
        let is_ascending = matches!(direction, ScanDirection::Ascending);
        let is_before = |key: &[u8]| match from {
            Bound::Unbounded => !is_ascending,
            Bound::Included(from) => key < from || (key == from && !is_ascending),
            Bound::Excluded(from) => key < from || (key == from && is_ascending),
        };
        let mut path = Vec::new();
        let mut next = tree.root;
        while let Some(TreeRoot { link, height }) = next.take() {
            let page = tree.pages.read(link)?;
            let mut position = page.partition_point(is_before);
            // Descend into the last child that starts before `from`, because that child may have
            // entries on both sides of `from`.
            if height > 0 && position > 0 {
                next = Some(TreeRoot {
                    link: page.child_link(position - 1),
                    height: height - 1,
                });
                if !is_ascending {
                    position -= 1;
                }
            }
            path.push((page, position));
        }
        Ok(Self {
            tree,
            direction,
            path,
        })
    }

    /// Returns the next key and value, or `None` at the end. After an error, the cursor must not be
    /// used again.
    pub fn next(&mut self) -> io::Result<Option<(PageSlice, PageSlice)>> {
        let height = self.tree.root.map_or(0, |root| root.height);
        loop {
            let is_leaf = self.path.len() > height;
            let Some((page, position)) = self.path.last_mut() else {
                return Ok(None);
            };
            let (nth, next_position) = match self.direction {
                ScanDirection::Ascending if *position < page.entry_count() => {
                    (*position, *position + 1)
                }
                ScanDirection::Descending if *position > 0 => (*position - 1, *position - 1),
                _ => {
                    self.path.pop();
                    continue;
                }
            };
            *position = next_position;
            if is_leaf {
                return Ok(Some(page.entry(nth)));
            }
            let child = self.tree.pages.read(page.child_link(nth))?;
            let start = match self.direction {
                ScanDirection::Ascending => 0,
                ScanDirection::Descending => child.entry_count(),
            };
            self.path.push((child, start));
        }
    }
}

//! Reading one version of the tree. Each page is checked against the link that led to it, so a
//! lookup gives what was written or fails.

use std::fs::File;
use std::io;
use std::ops::Bound;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};

use super::layer::Direction;
use super::page::{Link, PAGE, Page, Shared};
use crate::crypt::Keys;
use crate::format::record::SEAL_BYTES;

const CACHE_BYTES: usize = 32 << 20;

/// The file of pages, and those of them that were read lately.
pub(super) struct Pages {
    pub file: File,
    cache: Cache<Link, Page>,
    keys: Option<Arc<Keys>>,
}

impl Pages {
    pub fn new(file: File, keys: Option<Arc<Keys>>) -> Arc<Self> {
        let cache = Cache::new(CACHE_BYTES / PAGE);
        Arc::new(Self { file, cache, keys })
    }

    pub fn read(&self, link: Link) -> io::Result<Page> {
        if let Some(page) = self.cache.get(&link) {
            return Ok(page);
        }
        let page = self.load(link)?;
        self.cache.insert(link, page.clone());
        Ok(page)
    }

    /// Reads a page that is about to be replaced.
    pub fn take(&self, link: Link) -> io::Result<Page> {
        (self.cache.remove(&link)).map_or_else(|| self.load(link), |(_, page)| Ok(page))
    }

    fn stride(&self) -> usize {
        PAGE + self.keys.as_ref().map_or(0, |_| SEAL_BYTES)
    }

    pub fn offset(&self, page: u32) -> u64 {
        u64::from(page) * self.stride() as u64
    }

    /// Appends a page as the file is to hold it.
    pub fn pack(&self, number: u32, page: &Page, out: &mut Vec<u8>) -> Link {
        let start = out.len();
        match &self.keys {
            Some(keys) => keys.index.seal(&number.to_le_bytes(), &page.0, out),
            None => out.extend_from_slice(&page.0),
        }
        self.link_to(number, &out[start..])
    }

    /// A sealed page is known by the end of its tag, which nobody without the key can steer.
    fn link_to(&self, number: u32, stored: &[u8]) -> Link {
        let tag = stored.last_chunk().filter(|_| self.keys.is_some());
        let checksum = tag.map_or_else(
            || crc_fast::crc64_nvme(stored),
            |it| u64::from_le_bytes(*it),
        );
        Link { number, checksum }
    }

    fn load(&self, link: Link) -> io::Result<Page> {
        let stored = &mut [0; PAGE + SEAL_BYTES][..self.stride()];
        self.file.read_exact_at(stored, self.offset(link.number))?;
        let bytes = match &self.keys {
            _ if self.link_to(link.number, stored) != link => None,
            Some(keys) => keys.index.open(&link.number.to_le_bytes(), stored),
            None => Some(&*stored),
        };
        bytes
            .map(|it| Page(it.into()))
            .ok_or_else(|| io::Error::other("a page fails its checksum"))
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Root {
    pub link: Link,
    /// How many levels lie above the leaves.
    pub height: usize,
}

#[derive(Clone)]
pub(super) struct Tree {
    pub pages: Arc<Pages>,
    /// `None` for an empty tree. No page is ever empty.
    pub root: Option<Root>,
}

impl Tree {
    pub fn get(&self, key: &[u8]) -> io::Result<Option<Shared>> {
        let Some(Root { link, height }) = self.root else {
            return Ok(None);
        };
        let last_up_to = |page: &Page| page.count(|own| own <= key).saturating_sub(1);
        let mut page = self.pages.read(link)?;
        for _ in 0..height {
            page = self.pages.read(page.link(last_up_to(&page)))?;
        }
        let nth = last_up_to(&page);
        Ok((page.key(nth) == key).then(|| page.shared(nth).1))
    }
}

/// A walk over the entries of a tree.
pub(super) struct Cursor {
    tree: Tree,
    direction: Direction,
    /// The pages from the root down, each with the gap between entries at which the walk stands.
    path: Vec<(Page, usize)>,
}

impl Cursor {
    pub fn new(tree: Tree, from: Bound<&[u8]>, direction: Direction) -> io::Result<Self> {
        let is_up = matches!(direction, Direction::Up);
        let is_before = |key: &[u8]| match from {
            Bound::Unbounded => !is_up,
            Bound::Included(from) => key < from || (key == from && !is_up),
            Bound::Excluded(from) => key < from || (key == from && is_up),
        };
        let (mut path, mut next) = (Vec::new(), tree.root);
        while let Some(Root { link, height }) = next.take() {
            let page = tree.pages.read(link)?;
            let mut gap = page.count(is_before);
            // The last child that starts before the gap has entries on both sides of it.
            if height > 0 && gap > 0 {
                let (link, height) = (page.link(gap - 1), height - 1);
                next = Some(Root { link, height });
                gap -= usize::from(!is_up);
            }
            path.push((page, gap));
        }
        Ok(Self {
            tree,
            direction,
            path,
        })
    }

    /// After an error the cursor is of no further use.
    pub fn next(&mut self) -> io::Result<Option<(Shared, Shared)>> {
        let height = self.tree.root.map_or(0, |root| root.height);
        loop {
            let is_leaf = self.path.len() > height;
            let Some((page, gap)) = self.path.last_mut() else {
                return Ok(None);
            };
            let (nth, beyond) = match self.direction {
                Direction::Up if *gap < page.len() => (*gap, *gap + 1),
                Direction::Down if *gap > 0 => (*gap - 1, *gap - 1),
                _ => {
                    self.path.pop();
                    continue;
                }
            };
            *gap = beyond;
            if is_leaf {
                return Ok(Some(page.shared(nth)));
            }
            let child = self.tree.pages.read(page.link(nth))?;
            let start = match self.direction {
                Direction::Up => 0,
                Direction::Down => child.len(),
            };
            self.path.push((child, start));
        }
    }
}

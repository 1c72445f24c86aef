//! The contents of a folder's label and state. The kernel drops pages that nobody reads, and to read
//! them again for a mere look would wake the drive.

use std::collections::HashMap;
use std::io;
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::fs::Stat;

use super::FileName;
use crate::format::label::MAX_LEN;
use crate::lock::RwLock;

/// A file that has changed within so many seconds may change again, and keep its times.
const COARSEST_CLOCK: u64 = 2;

/// The inode, its size, and when it last changed.
type Stamp = [i128; 4];

#[derive(Default)]
pub(super) struct Memory(RwLock<HashMap<FileName, (Stamp, Vec<u8>)>>);

impl Memory {
    /// The contents of the file of which `stat` was just taken.
    pub fn recall(
        &self,
        file: &FileName,
        stat: &Stat,
        read: impl FnOnce(&mut [u8]) -> io::Result<usize>,
    ) -> io::Result<Vec<u8>> {
        let stamp = [
            stat.st_ino.into(),
            stat.st_size.into(),
            stat.st_ctime.into(),
            stat.st_ctime_nsec.into(),
        ];
        if let Some((_, bytes)) = self.0.read().get(file).filter(|it| it.0 == stamp) {
            return Ok(bytes.clone());
        }
        let now = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        let mut bytes = vec![0; MAX_LEN];
        let len = read(&mut bytes)?;
        bytes.truncate(len);
        if stamp[2].abs_diff(now.as_secs().into()) > COARSEST_CLOCK.into() {
            self.0.write().insert(file.clone(), (stamp, bytes.clone()));
        }
        Ok(bytes)
    }

    pub fn forget(&self, file: &FileName) {
        self.0.write().remove(file);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::Dir;

    #[test]
    fn a_file_is_read_again_only_if_it_may_have_changed() {
        let (memory, name) = (Memory::default(), FileName::new(Dir::Top, "label"));
        let mut stat = rustix::fs::fstat(tempfile::tempfile().unwrap()).unwrap();
        let recall = |stat: &Stat, now: u8| {
            let read = |bytes: &mut [u8]| {
                bytes[0] = now;
                Ok(1)
            };
            memory.recall(&name, stat, read).unwrap()[0]
        };
        assert_eq!([recall(&stat, 1), recall(&stat, 2)], [1, 2]);
        stat.st_ctime -= 60;
        assert_eq!([recall(&stat, 3), recall(&stat, 4)], [3, 3]);
        stat.st_ctime += 1;
        assert_eq!(recall(&stat, 5), 5);
        memory.forget(&name);
        assert_eq!(recall(&stat, 6), 6);
    }
}

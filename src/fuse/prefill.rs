//! Puts a small file into the kernel's page cache while it is being opened.
//!
//! Reading a small file takes an `open` request and a `read` request. The `read` also makes the
//! kernel forget the file's attributes, so a program that checks them afterwards, as `tar` does,
//! causes a third request. If read-ahead has already brought the file's data into the daemon's
//! memory, the daemon *prefills* the page cache with it during `open`, and saves the other two.
//!
//! The kernel does not order a prefill against other changes to the file, so old bytes could
//! overwrite newer ones. A file is therefore prefilled only while it has no other *user*, and a new
//! user waits until the prefill has ended. A user is an open handle, a running truncate, or a
//! running invalidation of the file's pages. Nothing else can change a file or lock its pages, so a
//! prefill never waits for another request.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use fuser::Version;

use crate::format::ids::Ino;
use crate::lock::{Condvar, Mutex};

/// The first FUSE protocol version (Linux 6.12) that is sure to zero the rest of a file's last page
/// in a prefill. Older kernels may leave arbitrary memory there (CVE-2024-44947).
pub(super) const FIRST_FUSE_VERSION_SAFE_TO_PREFILL: Version = Version(7, 41);

/// The largest file that is prefilled, in bytes. For larger ones the saved requests matter little,
/// and a program is more likely to read only a part.
pub(super) const MAX_PREFILLED_FILE_BYTES: usize = 128 << 10;

/// Counts the users of each file, and keeps new ones out while the file is being prefilled.
#[derive(Default)]
pub(super) struct FileUsers {
    files: Mutex<HashMap<Ino, FileUse>>,
    prefill_ended: Condvar,
}

#[derive(Default)]
struct FileUse {
    users: usize,
    is_being_prefilled: bool,
}

/// Counts as one user of a file until it is dropped.
pub(super) struct FileUserGuard<'a>(&'a FileUsers, Ino);

impl Drop for FileUserGuard<'_> {
    fn drop(&mut self) {
        self.0.remove(self.1);
    }
}

impl FileUsers {
    /// Adds a user of the file, after waiting for any prefill of it to end.
    pub fn add(&self, ino: Ino) {
        let mut files = self.files.lock();
        self.prefill_ended.wait_while(&mut files, None, |files| {
            files.get(&ino).is_some_and(|file| file.is_being_prefilled)
        });
        files.entry(ino).or_default().users += 1;
    }

    pub fn remove(&self, ino: Ino) {
        if let Entry::Occupied(mut file) = self.files.lock().entry(ino) {
            file.get_mut().users -= 1;
            if file.get().users == 0 {
                file.remove();
            }
        }
    }

    /// Adds a user of the file, as [`Self::add`] does, and removes it when the guard is dropped.
    pub fn add_until_dropped(&self, ino: Ino) -> FileUserGuard<'_> {
        self.add(ino);
        FileUserGuard(self, ino)
    }

    pub fn has_only_one(&self, ino: Ino) -> bool {
        self.files
            .lock()
            .get(&ino)
            .is_some_and(|file| file.users == 1)
    }

    /// Runs `prefill`, and keeps other users out meanwhile. Does nothing unless the caller is the
    /// file's only user. `prefill` must not panic.
    pub fn prefill_if_only_user(&self, ino: Ino, prefill: impl FnOnce()) {
        match self.files.lock().get_mut(&ino) {
            Some(file) if file.users == 1 => file.is_being_prefilled = true,
            _ => return,
        }
        prefill();
        if let Some(file) = self.files.lock().get_mut(&ino) {
            file.is_being_prefilled = false;
        }
        self.prefill_ended.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    use super::*;
    use crate::lock::is_waiting_for_a_lock;

    const FILE: Ino = Ino(7);

    #[test]
    fn a_file_is_prefilled_only_for_its_only_user() {
        let users = FileUsers::default();
        let is_prefilled = || {
            let mut has_run = false;
            users.prefill_if_only_user(FILE, || has_run = true);
            has_run
        };
        users.add(FILE);
        let other_user = users.add_until_dropped(FILE);
        assert!(!is_prefilled());
        drop(other_user);
        assert!(is_prefilled());
        users.remove(FILE);
        assert!(users.files.lock().is_empty());
    }

    #[test]
    fn a_new_user_waits_until_the_prefill_has_ended() {
        let users = FileUsers::default();
        let has_got_in = AtomicBool::new(false);
        let (thread_id, started) = crossbeam_channel::bounded(1);
        users.add(FILE);
        std::thread::scope(|scope| {
            users.prefill_if_only_user(FILE, || {
                scope.spawn(|| {
                    thread_id.send(rustix::thread::gettid()).unwrap();
                    users.add(FILE);
                    has_got_in.store(true, SeqCst);
                });
                let thread = started.recv().unwrap();
                while !is_waiting_for_a_lock(thread) && !has_got_in.load(SeqCst) {
                    std::thread::yield_now();
                }
                assert!(!has_got_in.load(SeqCst));
            });
        });
        assert!(has_got_in.load(SeqCst));
    }
}

//! The *gate*, through which every FUSE request calls the filesystem.
//!
//! A request holds a shared lock on the gate while it runs. By taking that lock exclusively, the
//! daemon can wait for the running requests and then either replace the filesystem, for a remount,
//! or refuse all further requests, for an unmount. The gate also turns each error or panic into an
//! error number for the kernel, and logs the failures of the store.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fuser::Errno;

use super::operation::RequestLogContext;
use crate::error::{Error, ErrorKind};
use crate::fs::{Fs, FsError, FsResult};
use crate::lock::{Mutex, RwLock, WriteGuard, rank};
use crate::logging::log_line;
use crate::throttle::LogThrottle;

/// The single entry point through which FUSE requests call the filesystem. It turns their errors
/// and panics into error numbers and logs the store's failures. It also blocks requests during a
/// remount, and refuses them once the store is being closed.
pub(super) struct RequestGate {
    /// The filesystem that is being served, or `None` once the mount is ending and requests are
    /// refused.
    fs: RwLock<Option<Arc<Fs>>, rank::Request>,
    /// Held by a request that runs without the lock on `fs`, in
    /// [`Self::run_request_without_fs_lock`]. A remount takes it
    /// first, and so waits for that request without yet blocking the other requests that it depends
    /// on.
    unlocked_work: Mutex<(), rank::Seek>,
    log: LogThrottle,
}

impl RequestGate {
    pub fn new(fs: Arc<Fs>) -> Self {
        Self {
            fs: RwLock::new(Some(fs)),
            unlocked_work: Mutex::new(()),
            log: LogThrottle::new("failed requests"),
        }
    }

    /// Runs `work` on the filesystem for a FUSE request, and converts its error to an error number.
    /// `operation` names the request in the log. Fails with `ENOTCONN` once the mount is ending.
    pub fn run_request<T>(
        &self,
        operation: RequestLogContext,
        work: impl FnOnce(&Fs) -> FsResult<T>,
    ) -> Result<T, Errno> {
        let fs = self.fs.read();
        self.run_and_log_failure(fs.as_ref().ok_or(Errno::ENOTCONN)?, operation, work)
    }

    /// Runs `work` on the filesystem like [`run_request`](Self::run_request), but without holding
    /// the lock that an unmount takes to shut requests out. This is for read-only work that waits
    /// for other requests. If it held the lock, the unmount would wait for it while blocking those
    /// other requests, which is a deadlock.
    pub fn run_request_without_fs_lock<T>(
        &self,
        operation: RequestLogContext,
        work: impl FnOnce(&Fs) -> FsResult<T>,
    ) -> Result<T, Errno> {
        let _not_paused = self.unlocked_work.lock();
        let fs = self.fs.read().clone().ok_or(Errno::ENOTCONN)?;
        self.run_and_log_failure(&fs, operation, work)
    }

    /// Runs and counts `work`, treats a panic as an I/O error, and logs any failure of the store.
    fn run_and_log_failure<T>(
        &self,
        fs: &Fs,
        operation: RequestLogContext,
        work: impl FnOnce(&Fs) -> FsResult<T>,
    ) -> Result<T, Errno> {
        // A transaction that panics is rolled back, so the filesystem stays consistent and usable.
        let result = fs.volume().request_counters.time(operation.io_kind(), || {
            catch_unwind(AssertUnwindSafe(|| work(fs)))
        });
        let result = result.unwrap_or_else(|panic| Err(panic_to_error(&*panic).into()));
        result.map_err(|failure| {
            let errno = failure.errno().raw_os_error();
            if let FsError::Store(error) = failure {
                let request = operation.to_log_line(fs.file_name_privacy_in_logs());
                let line = log_line!("{} failed: {}", request, error);
                self.log.warn((request, errno), &line);
            }
            Errno::from_i32(errno)
        })
    }

    /// Waits for the requests that are running, and refuses all later ones.
    pub fn drain_and_refuse_requests(&self) {
        *self.fs.write() = None;
        self.log.flush();
    }

    /// Waits for all running FUSE requests, and blocks new ones until the returned guard is
    /// dropped. A remount replaces the filesystem through the guard.
    pub fn pause_requests(&self) -> WriteGuard<'_, Option<Arc<Fs>>, rank::Request> {
        let _no_unlocked_work = self.unlocked_work.lock();
        self.fs.write()
    }

    pub fn is_read_only(&self) -> bool {
        self.fs.read().as_ref().is_some_and(|fs| fs.is_read_only())
    }
}

/// Converts a caught panic into an I/O error that includes the panic's message.
fn panic_to_error(panic: &(dyn Any + Send)) -> Error {
    let formatted = panic.downcast_ref::<String>().map(String::as_str);
    let message = formatted.or(panic.downcast_ref::<&str>().copied());
    let message = message.unwrap_or("no message");
    Error::new(ErrorKind::Io, format!("lrcfs panicked: {message}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::simulated::SimDisk;
    use crate::env::RuntimeEnvironment;
    use crate::format::ids::Ino;
    use crate::lrc::{Code, Shape};
    use crate::volume::{ConfiguredDisk, StoreAccessMode, Volume, VolumeOptions};

    #[test]
    fn a_request_that_panics_gets_eio_and_holds_up_no_other() {
        let place = |at: u64| ConfiguredDisk {
            location: at.to_string().into(),
            disk: Arc::new(SimDisk::new(at)),
        };
        let setup = VolumeOptions {
            settings: (&crate::settings::Settings::default()).into(),
            passphrase: Default::default(),
            holder: Default::default(),

            offline: Vec::new(),

            listed_disks: (0..12).map(place).collect(),
            store: None,
            index: None,
            access: StoreAccessMode::ReadWrite,
            env: RuntimeEnvironment::simulated(1),
        };
        let code = Code::build(Shape::DEFAULT, 1).unwrap();
        Volume::create(
            &setup.listed_disks,
            &crate::volume::NewStoreSpec::with_erasure_code(&code),
            (0, 0),
            &setup.env,
        )
        .unwrap();
        let gate = RequestGate::new(Arc::new(Fs::new(Volume::open(setup).unwrap()).unwrap()));

        let operation = RequestLogContext::on_inode("lookup", fuser::INodeNo(1));
        assert_eq!(
            gate.run_request::<()>(operation, |_| panic!("planted")),
            Err(Errno::EIO)
        );
        let found = gate.run_request(operation, |fs| fs.lookup(Ino::ROOT, b"absent"));
        assert!(matches!(found, Ok(None)));
    }
}

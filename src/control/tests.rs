//! Tests of the control socket, against a stand-in for the daemon that mounts nothing.

use std::io::{BufRead, BufReader, Write};
use std::num::NonZeroU64;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::{ControlServer, Store, lock_store, protocol, socket};
use crate::error::{Error, ErrorKind, Result};
use crate::fs::Fs;
use crate::maintain::tests::{OnProgress, create_file};
use crate::maintain::{BackgroundThreads, Heal, Health, Init, Observer, Progress, Scrub};
use crate::store_dir::StoreDir;
use crate::volume::{StoreAccessMode, Volume};

/// A store in a temporary folder, whose path is deliberately too long for a socket address.
struct TempStore {
    _folder: tempfile::TempDir,
    path: PathBuf,
    store: Store,
}

impl TempStore {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("long ".repeat(30));
        Store::init(&path, &Init::default()).unwrap();
        let store = Store::open(&path).unwrap();
        Self {
            _folder: folder,
            path,
            store,
        }
    }

    /// Opens the store and serves its control socket, as the daemon does. The returned thread waits
    /// for an unmount request, closes the store, and reports `closed` as the result.
    fn start_daemon(&self, closed: Result<()>) -> JoinHandle<()> {
        let store_dir = StoreDir::open(&self.path).unwrap();
        let lock = lock_store(&store_dir).unwrap();
        let volume =
            Volume::open(store_dir.volume_options(StoreAccessMode::ReadWrite, &Default::default()))
                .unwrap();
        let fs = Arc::new(Fs::new(Arc::clone(&volume)).unwrap());
        let background =
            BackgroundThreads::start_for_mount(Arc::clone(&volume), fs, store_dir, Some(Heal::Off))
                .unwrap();
        create_file(
            background.store(),
            &format!("{:?}", Instant::now()),
            &[7; 1 << 20],
        );
        let (unmount, unmounted) = mpsc::channel();
        let unmount = Box::new(move |_| {
            unmount.send(()).unwrap();
            Ok(())
        });
        // Claim to be mounted on "/", the only path that is certain to be in the mount table.
        let server =
            ControlServer::start(Arc::clone(&background), Path::new("/"), unmount).unwrap();
        thread::spawn(move || {
            unmounted.recv().unwrap();
            background.stop();
            volume.close().unwrap();
            drop(lock);
            server.report_store_close_result_to_clients(&closed);
        })
    }

    fn stop_daemon(&self, daemon: JoinHandle<()>) {
        self.store.unmount(&mut ()).unwrap();
        daemon.join().unwrap();
    }

    fn wait_until_idle(&self) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while !self.store.status(&mut ()).unwrap().work.is_empty() {
            assert!(Instant::now() < deadline, "the work goes on");
            thread::yield_now();
        }
    }

    /// Sends the raw bytes `request` to the server, and returns its first reply after the
    /// handshake.
    fn send_raw_request(&self, request: &[u8]) -> String {
        let mut stream = socket::connect(&self.path).unwrap();
        // Ignore write errors: the server may disconnect before an oversized request is fully sent.
        let _ = stream.write_all(request);
        BufReader::new(stream).lines().nth(1).unwrap().unwrap()
    }
}

/// Returns a scrub that is limited to one byte per second, so that it runs until it is stopped.
fn endless_scrub() -> Scrub {
    Scrub {
        rate: NonZeroU64::new(1),
        ..Scrub::default()
    }
}

/// An observer that calls a function at the first progress report, and then cancels the command.
struct CancelAfterProgress<F>(Option<F>);

impl<F: FnOnce()> Observer for CancelAfterProgress<F> {
    fn progress(&mut self, _: &Progress) {
        if let Some(meanwhile) = self.0.take() {
            meanwhile();
        }
    }

    fn should_stop(&mut self) -> bool {
        self.0.is_none()
    }
}

#[test]
fn a_mounted_store_answers_on_a_private_socket_and_refuses_a_second_mount() {
    let fixture = TempStore::new();
    let daemon = fixture.start_daemon(Ok(()));
    let status = fixture.store.status(&mut ()).unwrap();
    assert_eq!(status.mount.unwrap().heal, Some(Heal::Off));
    let socket = socket::path(&fixture.path);
    let mode = socket.metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    let second = lock_store(&StoreDir::open(&fixture.path).unwrap());
    assert_eq!(second.err().unwrap().kind(), ErrorKind::InUse);

    fixture.stop_daemon(daemon);
    assert!(!socket.exists());
    assert_eq!(fixture.store.status(&mut ()).unwrap().mount, None);
    assert_eq!(fixture.store.unmount(&mut ()).unwrap().mount_point, None);
}

#[test]
fn a_scrub_reports_the_same_mounted_or_not() {
    let fixture = TempStore::new();
    let daemon = fixture.start_daemon(Ok(()));
    let mounted = fixture.store.scrub(&Scrub::default(), &mut ()).unwrap();
    fixture.stop_daemon(daemon);
    let unmounted = fixture.store.scrub(&Scrub::default(), &mut ()).unwrap();
    assert_eq!(mounted.verdict.health, Health::Healthy);
    assert_eq!(mounted.verdict, unmounted.verdict);
    assert_eq!(mounted.segments, unmounted.segments);
}

#[test]
fn unmount_reports_a_close_that_failed() {
    let fixture = TempStore::new();
    let daemon = fixture.start_daemon(Err(Error::new(ErrorKind::NoSpace, "no room")));
    let message = "the mount has ended, but its last changes may not be stored: no room";
    let failure = Error::new(ErrorKind::NoSpace, message);
    assert_eq!(fixture.store.unmount(&mut ()), Err(failure));
    daemon.join().unwrap();
}

#[test]
fn bad_requests_are_refused_and_disturb_nothing() {
    let fixture = TempStore::new();
    let daemon = fixture.start_daemon(Ok(()));
    let _silent = socket::connect(&fixture.path).unwrap();
    let oversized = vec![b'['; 2 * protocol::MAX_REQUEST_LEN];
    let requests: [&[u8]; 4] = [
        b"\xff\x00\n",
        b"{\"verb\":\"dance\",\"options\":{}}\n",
        b"{\"verb\":\"scrub\",\"options\":{\"rate\":0}}\n",
        &oversized,
    ];
    for request in requests {
        assert!(fixture.send_raw_request(request).starts_with("{\"failed\""));
    }
    let status = fixture.store.status(&mut ()).unwrap();
    assert_eq!(status.verdict.health, Health::Healthy);
    fixture.stop_daemon(daemon);
}

#[test]
fn work_stops_when_its_client_asks_or_vanishes() {
    let fixture = TempStore::new();
    let daemon = fixture.start_daemon(Ok(()));
    let stopped = fixture
        .store
        .scrub(&endless_scrub(), &mut CancelAfterProgress(Some(|| ())));
    assert_eq!(stopped.unwrap_err().kind(), ErrorKind::Interrupted);
    assert_eq!(fixture.store.status(&mut ()).unwrap().work, []);

    let reply = fixture.send_raw_request(b"{\"verb\":\"scrub\",\"options\":{\"rate\":1}}\n");
    assert!(reply.starts_with("{\"progress\""));
    fixture.wait_until_idle();
    fixture.stop_daemon(daemon);
}

#[test]
fn an_unmount_stops_the_work() {
    let fixture = TempStore::new();
    let mut daemon = Some(fixture.start_daemon(Ok(())));
    let mut unmount = OnProgress(|_: &Progress| {
        if let Some(daemon) = daemon.take() {
            fixture.stop_daemon(daemon);
        }
    });
    let stopped = fixture.store.scrub(&endless_scrub(), &mut unmount);
    assert_eq!(stopped.unwrap_err().kind(), ErrorKind::Interrupted);
}

#[test]
fn status_shows_the_work_of_a_command_that_has_the_store_open() {
    let fixture = TempStore::new();
    fixture.stop_daemon(fixture.start_daemon(Ok(())));
    let meanwhile = || {
        let status = fixture.store.status(&mut ()).unwrap();
        assert_eq!((&*status.work[0].work, status.mount), ("scrub", None));
        let mount = lock_store(&StoreDir::open(&fixture.path).unwrap());
        assert_eq!(mount.err().unwrap().kind(), ErrorKind::InUse);
    };
    let stopped = fixture
        .store
        .scrub(&endless_scrub(), &mut CancelAfterProgress(Some(meanwhile)));
    assert_eq!(stopped.unwrap_err().kind(), ErrorKind::Interrupted);
}

#[test]
fn a_command_waits_for_a_store_that_is_locked_and_unresponsive() {
    struct UnlockWhenWaiting<L>(Option<L>);
    impl<L> Observer for UnlockWhenWaiting<L> {
        fn waiting(&mut self) {
            self.0 = None;
        }
    }
    let fixture = TempStore::new();
    let lock = StoreDir::open(&fixture.path).unwrap().lock().unwrap();
    // Leave a socket that nobody listens on, as a killed daemon would.
    drop(socket::listen(&fixture.path).unwrap());
    let mut unlocker = UnlockWhenWaiting(Some(lock));
    fixture.store.status(&mut unlocker).unwrap();
    assert!(unlocker.0.is_none());
    fixture.stop_daemon(fixture.start_daemon(Ok(())));
}

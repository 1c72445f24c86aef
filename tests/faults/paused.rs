//! Tests in which disks pause, for longer than the write timeout of a single disk.

use std::process::Command;
use std::time::{Duration, Instant};

use super::*;

/// Thaws the frozen filesystem `shelf` when it is dropped.
struct ThawOnDrop<'a>(&'a Store);

impl Drop for ThawOnDrop<'_> {
    fn drop(&mut self) {
        self.0.run_as_root(&["fsfreeze", "-u", "shelf"]);
    }
}

fn freeze_shelf(store: &Store) -> ThawOnDrop<'_> {
    assert!(is_mounted(&store.scratch_path("shelf")));
    store.run_as_root(&["fsfreeze", "-f", "shelf"]);
    ThawOnDrop(store)
}

/// Creates and mounts a default store that has all its disks on one filesystem, mounted at `shelf`.
fn store_on_one_filesystem() -> Store {
    let mut store = Store::uninitialized();
    store.mount_new_image("ext4", "256M", "shelf");
    let disks: Vec<_> = (0..12).map(|at| format!("shelf/{at}")).collect();
    let init: Vec<_> = disks.iter().flat_map(|disk| ["--disk", disk]).collect();
    store.admin("init", &init).exits(0);
    store.shorten_timeouts();
    store.mount("");
    store
}

#[test]
fn a_pause_that_all_disks_share_costs_no_write_and_no_disk() {
    let mut store = store_on_one_filesystem();
    write_file(&store.mnt, "a", MIB);
    sync(&store.mnt);

    let frozen = freeze_shelf(&store);
    let began = Instant::now();
    let mut writer = Command::new("dd");
    writer.args([
        "if=/dev/urandom",
        "of=a",
        "bs=1M",
        "count=8",
        "conv=fsync",
        "status=none",
    ]);
    let mut writer = writer.current_dir(&store.mnt).spawn().unwrap();
    while began.elapsed() < LONG_STALL {
        store.admin("metrics", &[]).exits(0);
        assert_ne!(store.status()["health"], "lost");
        std::thread::sleep(Duration::from_secs(1));
    }
    store
        .admin("unmount", &[])
        .exits(1)
        .assert_stderr_has("stays mounted");
    drop(frozen);
    assert!(writer.wait().unwrap().success());
    let status = store.admin("status", &["--json"]).exits(0).json();
    assert_eq!(error_count(&status), 0);
    store.unmount();
}

#[test]
fn changes_that_wait_for_the_disks_leave_threads_for_reads() {
    const WAITING: usize = 40;
    let mut store = store_on_one_filesystem();
    let files = Vec::from_iter((0..WAITING).map(|number| {
        let mut file = fs::File::create(store.mnt.join(number.to_string())).unwrap();
        std::io::Write::write_all(&mut file, b"bytes").map(|()| file)
    }));
    let store_mnt = store.mnt.clone();
    std::thread::scope(|scope| {
        let _frozen = freeze_shelf(&store);
        let (started, threads) = std::sync::mpsc::channel();
        for file in &files {
            let started = started.clone();
            scope.spawn(move || {
                started.send(rustix::thread::gettid()).unwrap();
                file.as_ref().unwrap().sync_all().unwrap();
            });
        }
        for thread in threads.iter().take(WAITING) {
            let call = format!("/proc/self/task/{}/syscall", thread.as_raw_nonzero());
            wait_until("the thread is in fsync", || {
                let now = fs::read_to_string(&call).expect("the fsync waits");
                now.starts_with(&format!("{} ", libc::SYS_fsync))
            });
        }
        let lookup = scope.spawn(|| assert!(!store_mnt.join("absent").exists()));
        wait_until("the lookup is answered", || lookup.is_finished());
    });
    drop(files);
    store.unmount();
}

#[test]
fn a_disk_that_hangs_alone_shows_in_iostat_and_is_an_event() {
    let mut store = Store::uninitialized();
    store.mount_new_image("ext4", "128M", "shelf");
    store
        .admin_line("init --n 4 --k 3 --disk a b shelf/c d")
        .exits(0);
    store
        .admin(
            "set",
            &["on_event=echo $LRCFS_EVENT $LRCFS_MESSAGE >> ../heard"],
        )
        .exits(0);
    store.shorten_timeouts();
    store.mount("");
    let frozen = freeze_shelf(&store);
    write_file(&store.mnt, "a", MIB);
    sync(&store.mnt);
    wait_until("iostat shows the frozen disk alone", || {
        let report = store.admin_line("iostat --json").exits(0).json();
        let hangs = |disk: usize| report["disks"][disk]["oldest_call_seconds"].as_f64() > Some(2.0);
        [0, 1, 2, 3].map(hangs) == [false, false, true, false]
    });
    wait_until("the event is sent", || {
        let heard = fs::read_to_string(store.scratch_path("heard")).unwrap_or_default();
        heard
            .lines()
            .any(|line| line.starts_with("slow ") && line.contains("shard 2"))
    });
    drop(frozen);
    store.unmount();
}

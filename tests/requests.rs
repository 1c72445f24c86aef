//! Counts the FUSE requests and the wake-ups that a small file costs, so that a change which adds
//! some fails here, with no timing. The requests are counted in the debug log of the `fuser` crate.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::sync::Barrier;

use crate::common::{Store, random_bytes, sync, wait_until};

const FILES: usize = 1000;
/// A size that `tar` writes in at most three calls, wherever the file lies in the archive.
const FILE_BYTES: usize = 6000;

/// Creates and mounts a store whose daemon logs every request, and makes `tree.tar`, an archive of
/// [`FILES`] small files.
fn logging_store() -> Store {
    let mut store = Store::empty();
    let tree = store.scratch_path("tree");
    fs::create_dir(&tree).unwrap();
    for number in 0..FILES {
        fs::write(tree.join(number.to_string()), contents(number)).unwrap();
    }
    store.run("tar", ["cf", "tree.tar", "tree"]).exits(0);
    store.env.insert("RUST_LOG", "fuser=debug".to_owned());
    store.mount("");
    store
}

fn contents(number: usize) -> Vec<u8> {
    random_bytes(number as u64, FILE_BYTES)
}

/// Runs a shell script, and returns the kind of each request that it caused, with the name of the
/// thread that served it.
fn requests_of(store: &Store, script: &str) -> Vec<(String, String)> {
    let log = store.scratch_path("log");
    File::create(&log).unwrap();
    store
        .run("bash", ["-eo", "pipefail", "-c", script])
        .exits(0);
    let parse = |line: &str| {
        let (request, thread) = line.rsplit_once(" thread=")?;
        let kind = request.split_once(" ino ")?.1.split(' ').nth(1)?;
        Some((kind.to_owned(), thread.to_owned()))
    };
    let text = fs::read_to_string(log).unwrap();
    text.lines().filter_map(parse).collect()
}

/// Asserts that there are at most this many `requests` of each kind for a file, and hardly any of
/// other kinds.
#[track_caller]
fn assert_requests_per_file(requests: &[(String, String)], limits: &[(&str, f64)]) {
    let mut per_file = BTreeMap::<&str, f64>::new();
    for (kind, _) in requests {
        *per_file.entry(kind).or_default() += 1.0 / FILES as f64;
    }
    assert!(per_file.get(limits[0].0) > Some(&0.99), "{per_file:?}");
    for (kind, count) in &per_file {
        let limit = limits.iter().find(|(limited, _)| limited == kind);
        let limit = limit.map_or(0.0, |&(_, limit)| limit) + 0.1;
        assert!(*count <= limit, "too many of {kind}: {per_file:?}");
    }
}

/// Returns how often the daemon's threads have gone to sleep: first those that serve requests, and
/// then all others. The thread that watches for the end of a stream of requests wakes every
/// millisecond, and is one of the former.
fn wake_ups(store: &Store) -> [usize; 2] {
    let mut counts = [0; 2];
    for task in fs::read_dir(store.daemon_proc_folder().join("task")).unwrap() {
        let status = fs::read_to_string(task.unwrap().path().join("status")).unwrap_or_default();
        let mut lines = status.lines();
        let sleeps = lines.find_map(|line| line.strip_prefix("voluntary_ctxt_switches:\t"));
        let is_other = !status.starts_with("Name:\tfuser-");
        counts[usize::from(is_other)] += sleeps.map_or(0, |count| count.parse().unwrap());
    }
    counts
}

fn kernel_is_at_least(major: u32, minor: u32) -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let numbers = release.split(['.', '-']).take(2);
    Vec::from_iter(numbers.map(|number| number.trim().parse::<u32>().unwrap()))
        >= vec![major, minor]
}

#[test]
fn a_small_file_takes_few_requests_and_wake_ups_to_write_read_and_delete() {
    let mut store = logging_store();
    let before = wake_ups(&store);
    let requests = requests_of(&store, "tar xf tree.tar -C mnt");
    let after = wake_ups(&store);
    let limits = [
        ("CREATE", 1.0),
        ("LOOKUP", 1.0),
        ("GETXATTR", 2.0),
        ("WRITE", 2.0),
        ("SETATTR", 3.0),
        ("RELEASE", 1.0),
    ];
    assert_requests_per_file(&requests, &limits);
    assert!(
        after[0] - before[0] < 2 * requests.len(),
        "{before:?} {after:?}"
    );
    assert!(after[1] - before[1] < FILES, "{before:?} {after:?}");

    store.unmount();
    store.mount("");
    let requests = requests_of(&store, "tar c -C mnt tree | wc -c");
    // From Linux 6.12 on, most files are put in the page cache while they are opened.
    let reads = if kernel_is_at_least(6, 12) { 0.1 } else { 1.0 };
    let limits = [
        ("OPEN", 1.0),
        ("RELEASE", 1.0),
        ("READ", reads),
        ("GETATTR", reads),
    ];
    assert_requests_per_file(&requests, &limits);
    // The page cache now has every file, and the daemon must not be asked again.
    let requests = requests_of(&store, "diff -r tree mnt/tree");
    assert_requests_per_file(&requests, &limits[..2]);

    let requests = requests_of(&store, "rm -r mnt/tree");
    assert_requests_per_file(
        &requests,
        &[("UNLINK", 1.0), ("FORGET", 1.0), ("BATCHFORGET", 0.5)],
    );
}

#[test]
fn one_thread_serves_a_stream_of_requests_and_none_wakes_once_it_has_ended() {
    let store = logging_store();
    // On a busy machine `tar` is often paused, which ends its stream. So try until it is not.
    wait_until("one thread serves all the requests of five files", || {
        let requests = requests_of(&store, "rm -rf mnt/tree; tar xf tree.tar -C mnt");
        let mut series = requests.chunk_by(|(_, thread), (_, next)| thread == next);
        series.any(|series| series.iter().filter(|(kind, _)| kind == "CREATE").count() > 5)
    });
    wait_until("the threads that serve requests stay asleep", || {
        let [before, _] = wake_ups(&store);
        std::thread::sleep(std::time::Duration::from_millis(100));
        wake_ups(&store)[0] == before
    });
}

#[test]
fn a_change_made_while_a_file_is_first_opened_is_not_undone_in_the_page_cache() {
    let mut store = logging_store();
    store.run("tar", ["xf", "tree.tar", "-C", "mnt"]).exits(0);
    sync(&store.mnt);
    store.env.clear();
    for round in 1..=6_u8 {
        store.unmount();
        store.mount("");
        let path = |number: usize| store.mnt.join(format!("tree/{number}"));
        let len = FILE_BYTES - usize::from(round / 2);
        let together = Barrier::new(2);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for number in 0..FILES {
                    // Reading some of the files brings the others into the daemon's memory.
                    if number % 50 < 8 {
                        fs::read(path(number)).unwrap();
                    }
                    together.wait();
                    File::open(path(number)).unwrap();
                }
            });
            for number in 0..FILES {
                let path = path(number);
                let c_path = std::ffi::CString::new(path.to_str().unwrap()).unwrap();
                together.wait();
                if round % 2 == 0 {
                    // SAFETY: the path is a valid C string.
                    assert_eq!(unsafe { libc::truncate(c_path.as_ptr(), len as _) }, 0);
                } else {
                    let mut file = File::options().write(true).open(path).unwrap();
                    file.write_all(&[round]).unwrap();
                }
            }
        });
        for number in 0..FILES {
            assert_eq!(fs::metadata(path(number)).unwrap().len(), len as u64);
            let mut wanted = contents(number);
            wanted[0] = round - (1 - round % 2);
            assert!(fs::read(path(number)).unwrap() == wanted[..len], "{number}");
        }
    }
}

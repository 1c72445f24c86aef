//! Helpers for the integration tests. The main one is [`Store`], a store in a scratch folder that
//! is driven through the two programs, as a user would drive it.
//!
//! A test cannot hang for ever: after a deadline the store's processes are killed, which fails
//! every call that is waiting on its mount. Dropping the store unmounts it and removes it.
//!
//! Two of these tests must not run at once in one process. A child that one of them forks would
//! hold the other's open files for a moment, and so make its mount busy. nextest gives each test
//! its own process, and `.cargo/config.toml` makes plain `cargo test` run one test at a time.
//!
//! - `guard`: deadlines, and cleanup of processes and mounts.
//! - `tree`: writing, corrupting and comparing trees of files.
//! - `mapping`: memory-mapped files.
//! - `port`: TCP ports for test servers.

mod guard;
mod mapping;
mod port;
mod tree;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal};
use serde_json::Value;
use tempfile::TempDir;

use self::guard::TestGuard;
pub use self::guard::{detach, is_mounted, mounts_under, wait_until};
pub use self::mapping::Mapping;
pub use self::port::reserve_port;
pub use self::tree::{
    MIB, Tree, assert_same_tree, corrupt_files, random_bytes, read_tree, total_bytes,
    write_test_tree,
};

/// The path of the `lrcfs` program, which mounts a store.
pub const LRCFS: &str = env!("CARGO_BIN_EXE_lrcfs");
/// The path of the `lrcfs-admin` program.
pub const ADMIN: &str = env!("CARGO_BIN_EXE_lrcfs-admin");

/// The factor by which [`Store::shorten_timeouts`] divides the timeouts of disks and buckets.
const TIMEOUT_DIVISOR: u32 = 3;

/// A stall that outlasts the write timeout of a single disk, once [`Store::shorten_timeouts`] has
/// been called.
pub const LONG_STALL: Duration = Duration::from_secs(21 / TIMEOUT_DIVISOR as u64);

/// The exit status and output of a program that has finished.
#[derive(Debug)]
pub struct ProgramOutput {
    /// The exit status, or `None` if a signal ended the program.
    pub status: Option<i32>,
    pub out: String,
    pub err: String,
}

impl ProgramOutput {
    /// Asserts that the program exited with `status`.
    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "\n{}{}", self.out, self.err);
        self
    }

    /// Asserts that the program's standard error contains `wanted`.
    #[track_caller]
    pub fn assert_stderr_has(self, wanted: &str) -> Self {
        assert!(self.err.contains(wanted), "no {wanted:?} in: {}", self.err);
        self
    }

    /// Asserts that the program's standard output contains `wanted`.
    #[track_caller]
    pub fn assert_stdout_has(self, wanted: &str) -> Self {
        assert!(self.out.contains(wanted), "no {wanted:?} in: {}", self.out);
        self
    }

    /// Parses the program's standard output as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

/// A store and a mount point in a scratch folder, with the daemon that serves them.
pub struct Store {
    /// The STORE folder, which is `store` in the scratch folder.
    pub path: PathBuf,
    /// The mount point, which is `mnt` in the scratch folder.
    pub mnt: PathBuf,
    /// Variables that are added to the environment of every program that the test runs. Those
    /// programs inherit no `AWS_` variables.
    pub env: BTreeMap<&'static str, String>,
    /// The scratch folder.
    root: PathBuf,
    /// The daemon, if [`Self::mount`] started one in the foreground.
    daemon: Option<Child>,
    // Fields are dropped in this order, so the guard unmounts before the folders are removed.
    guard: TestGuard,
    _scratch: TempDir,
}

impl Store {
    /// Makes a scratch folder with an empty mount point, but does not create the store.
    pub fn uninitialized() -> Self {
        let scratch = TempDir::with_prefix("lrcfs-test-").unwrap();
        let root = scratch.path().canonicalize().unwrap();
        fs::create_dir(root.join("mnt")).unwrap();
        Self {
            path: root.join("store"),
            mnt: root.join("mnt"),
            env: BTreeMap::new(),
            daemon: None,
            guard: TestGuard::new(&root),
            root,
            _scratch: scratch,
        }
    }

    /// Creates an empty, unmounted store with the default code, on twelve folders.
    pub fn empty() -> Self {
        let store = Self::uninitialized();
        store.admin("init", &[]).exits(0);
        store
    }

    /// Creates and mounts a store with two data disks and one parity disk, each on a tmpfs with the
    /// given mount options. Also returns the disks' paths.
    pub fn on_small_disks(options: [&str; 3]) -> (Self, Vec<PathBuf>) {
        let mut store = Self::uninitialized();
        let disks: Vec<_> = options
            .iter()
            .enumerate()
            .map(|(at, options)| store.mount_tmpfs(&format!("disk{at}"), options))
            .collect();
        let init = "--n 3 --k 2 --disk disk0 --disk disk1 --disk disk2".split(' ');
        store.admin("init", &init.collect::<Vec<_>>()).exits(0);
        store.mount("");
        (store, disks)
    }

    /// Creates an unmounted store with the default code that holds the test tree, and returns that
    /// tree too.
    pub fn with_test_tree() -> (Self, Tree) {
        let mut store = Self::empty();
        let wanted = store.copy_test_tree_in();
        (store, wanted)
    }

    /// Writes the test tree under `source` in the scratch folder, copies it into the store, and
    /// unmounts. Returns the original, for comparison.
    pub fn copy_test_tree_in(&mut self) -> Tree {
        let source = self.scratch_path("source");
        write_test_tree(&source.join("tree"), 1);
        self.mount("");
        let copy = [OsStr::new("-a"), "source/tree".as_ref(), self.mnt.as_ref()];
        self.run("cp", copy).exits(0);
        self.unmount();
        read_tree(&source)
    }

    /// Returns the path of `name` in the scratch folder, which is the working directory of
    /// [`Self::run`].
    pub fn scratch_path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// Mounts a tmpfs at `name` in the scratch folder, and returns its path. Uses sudo unless the
    /// test runs as root.
    pub fn mount_tmpfs(&self, name: &str, options: &str) -> PathBuf {
        fs::create_dir_all(self.scratch_path(name)).unwrap();
        let uid = rustix::process::geteuid();
        let options = format!("{options},mode=700,uid={}", uid.as_raw());
        let words = ["-n", "mount", "-t", "tmpfs", "-o", &options, "tmpfs", name];
        if uid.is_root() {
            self.run("mount", &words[2..]).exits(0);
        } else {
            self.run("sudo", words).exits(0);
        }
        self.scratch_path(name)
    }

    /// Adds a line to the top of `lrcfs.toml`.
    pub fn prepend_setting(&self, line: &str) {
        let file = self.path.join("lrcfs.toml");
        let settings = fs::read_to_string(&file).unwrap();
        fs::write(file, format!("{line}\n{settings}")).unwrap();
    }

    /// Returns the path of a shard's folder, for a store whose disks are inside the STORE folder.
    pub fn shard_path(&self, number: usize) -> PathBuf {
        self.path.join(format!("shard-{number:02}"))
    }

    /// Reads every `shard-NN` folder that exists inside the STORE folder.
    pub fn read_shards(&self) -> Tree {
        let mut found = read_tree(&self.path);
        found.retain(|path, _| path.to_string_lossy().starts_with("shard-"));
        found
    }

    /// Deletes the folders of these shards, as if their disks had died.
    pub fn delete_shards(&self, shards: &[usize]) {
        for &number in shards {
            fs::remove_dir_all(self.shard_path(number)).unwrap();
        }
    }

    pub fn delete_index(&self) {
        fs::remove_dir_all(self.path.join("index")).unwrap();
    }

    /// Moves the folders of these shards out of the store, as if their disks were unplugged.
    pub fn take_away(&self, shards: &[usize]) {
        for &number in shards {
            fs::rename(
                self.shard_path(number),
                self.scratch_path(&format!("away-{number}")),
            )
            .unwrap();
        }
    }

    /// Moves back shard folders that [`Self::take_away`] moved out. Fails the test if one of them
    /// has been recreated meanwhile.
    #[track_caller]
    pub fn bring_back(&self, shards: &[usize]) {
        for &number in shards {
            assert!(
                !self.shard_path(number).exists(),
                "shard {number} was recreated"
            );
            fs::rename(
                self.scratch_path(&format!("away-{number}")),
                self.shard_path(number),
            )
            .unwrap();
        }
    }

    /// Returns a command for `program` with the test's environment, which hides the user's own AWS
    /// settings.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("AWS_"))
        {
            command.env_remove(name);
        }
        command.env(
            "AWS_SHARED_CREDENTIALS_FILE",
            self.scratch_path("credentials"),
        );
        command.env("AWS_CONFIG_FILE", self.scratch_path("config"));
        command.envs(["NO_PROXY", "no_proxy"].map(|name| (name, "127.0.0.1,localhost")));
        command.envs(&self.env);
        command
    }

    /// Divides the timeouts of disks and buckets by [`TIMEOUT_DIVISOR`], in programs that are
    /// started from now on.
    pub fn shorten_timeouts(&mut self) {
        self.env
            .insert("LRCFS_TEST_SPEED_UP", TIMEOUT_DIVISOR.to_string());
    }

    /// Runs a program in the scratch folder. Returns once it has exited and nothing holds its
    /// output open.
    pub fn run<A: AsRef<OsStr>>(
        &self,
        program: &str,
        args: impl IntoIterator<Item = A>,
    ) -> ProgramOutput {
        let mut command = self.command(program);
        command
            .args(args)
            .current_dir(&self.root)
            .stdin(Stdio::null());
        let child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn();
        let output = self.guard.wait_for_output(child.unwrap());
        self.adopt_daemon();
        ProgramOutput {
            status: output.status.code(),
            out: String::from_utf8_lossy(&output.stdout).into_owned(),
            err: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    /// If a daemon has gone into the background for this store, registers it with the guard, so
    /// that it is killed when the test ends.
    fn adopt_daemon(&self) {
        if self.daemon.is_none()
            && let Ok(socket) = UnixStream::connect(self.path.join("control.sock"))
            && let Ok(peer) = rustix::net::sockopt::socket_peercred(socket)
            && peer.pid != rustix::process::getpid()
        {
            self.guard.watch(peer.pid);
        }
    }

    /// Runs `lrcfs-admin SUBCOMMAND store OPTIONS...`.
    pub fn admin(&self, subcommand: &str, options: &[&str]) -> ProgramOutput {
        self.run(ADMIN, [subcommand, "store"].iter().chain(options))
    }

    /// Runs `lrcfs-admin SUBCOMMAND store OPTIONS...` with `line` split at its spaces.
    pub fn admin_line(&self, line: &str) -> ProgramOutput {
        let words: Vec<_> = line.split(' ').collect();
        self.admin(words[0], &words[1..])
    }

    /// Runs a shell script in the scratch folder, and returns its output. It must succeed.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        self.run("bash", ["-euc", script]).exits(0).out
    }

    /// Returns the JSON report of `lrcfs-admin status`, whatever its exit status.
    pub fn status(&self) -> Value {
        self.admin("status", &["--json"]).json()
    }

    #[track_caller]
    pub fn wait_until_healthy(&self) {
        wait_until("the store is healthy", || {
            self.status()["health"] == "healthy"
        });
    }

    /// Starts the daemon in the foreground, and waits until the store is mounted. `options` are the
    /// mount options, and may be empty. The daemon logs to `log` in the scratch folder.
    #[track_caller]
    pub fn mount(&mut self, options: &str) {
        let log = File::options()
            .append(true)
            .create(true)
            .open(self.scratch_path("log"));
        let log = log.unwrap();
        let mut command = self.command(LRCFS);
        command
            .arg("-f")
            .args([&self.path, &self.mnt])
            .stdin(Stdio::null());
        if !options.is_empty() {
            command.args(["-o", options]);
        }
        command.stdout(log.try_clone().unwrap()).stderr(log);
        let daemon = self.daemon.insert(command.spawn().unwrap());
        self.guard.watch(Pid::from_child(daemon));
        wait_until("lrcfs mounts or exits", || {
            is_mounted(&self.mnt) || daemon.try_wait().unwrap().is_some()
        });
        assert!(is_mounted(&self.mnt), "lrcfs did not mount");
    }

    /// Returns the folder in `/proc` of the daemon that [`Self::mount`] started.
    pub fn daemon_proc_folder(&self) -> PathBuf {
        format!("/proc/{}", self.daemon.as_ref().unwrap().id()).into()
    }

    /// Unmounts the store, and asserts that a foreground daemon exits successfully.
    #[track_caller]
    pub fn unmount(&mut self) {
        self.admin("unmount", &[]).exits(0);
        assert!(!is_mounted(&self.mnt));
        if self.daemon.is_some() {
            assert_eq!(self.wait_for_daemon_exit().code(), Some(0));
        }
    }

    /// Sends a signal to the foreground daemon.
    pub fn signal(&self, signal: Signal) {
        let daemon = self.daemon.as_ref().expect("a daemon in the foreground");
        rustix::process::kill_process(Pid::from_child(daemon), signal).unwrap();
    }

    /// Waits for the foreground daemon to exit, and returns its exit status.
    pub fn wait_for_daemon_exit(&mut self) -> ExitStatus {
        let mut daemon = self.daemon.take().expect("a daemon in the foreground");
        daemon.wait().unwrap()
    }

    /// Kills the daemon with SIGKILL, and detaches the dead mount that it leaves.
    pub fn crash(&mut self) {
        self.signal(Signal::KILL);
        self.wait_for_daemon_exit();
        guard::detach(&self.mnt);
    }

    /// Asserts that the store holds exactly `wanted`. It reads through a new read-only mount, so
    /// nothing comes from the kernel's cache and nothing is repaired.
    #[track_caller]
    pub fn assert_holds(&mut self, wanted: &Tree) {
        self.mount("ro");
        assert_same_tree(&read_tree(&self.mnt), wanted);
        self.unmount();
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            let _ = daemon.kill();
            if is_mounted(&self.mnt) {
                guard::detach(&self.mnt);
            }
            let _ = daemon.wait();
        }
        if std::thread::panicking()
            && let Ok(log) = fs::read_to_string(self.scratch_path("log"))
        {
            eprintln!("lrcfs logged:\n{log}");
        }
    }
}

/// Calls `fsync` on `path`, which makes every change that the daemon has received durable.
pub fn sync(path: &Path) {
    File::open(path).unwrap().sync_all().unwrap();
}

//! For the tests that need root.

use std::process::Command;

/// Runs `test` here as root. Anyone else has sudo run the calling test again.
pub fn as_root(test: impl FnOnce()) {
    if rustix::process::geteuid().is_root() {
        return test();
    }
    let thread = std::thread::current();
    let mut sudo = Command::new("sudo");
    sudo.arg("-n").arg(std::env::current_exe().unwrap());
    let output = sudo.args(["--exact", thread.name().unwrap()]).output();
    let output = output.expect("root or sudo");
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(said.contains("ok. 1 passed"), "{output:?}");
}

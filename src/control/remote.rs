//! Starts `lrcfs-admin receive` on another machine, through the system's ssh or a command like it.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::error::{Error, ErrorKind, Result};
use crate::maintain::{Connection, Observer, text};

/// How much of the remote command's standard error is kept, to explain a failure.
const MAX_KEPT_ERROR_BYTES: usize = 2048;
/// How long the remote command may take to end after a failure, before it is killed.
const EXIT_TIMEOUT_AFTER_FAILURE: Duration = Duration::from_secs(20);
/// The same after a success. It still deletes old snapshots then, and closes its store.
const EXIT_TIMEOUT_AFTER_SUCCESS: Duration = Duration::from_secs(3600);

/// A store on another machine.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct RemoteStore {
    /// The host, with `USER@` before it if a user is given.
    host: OsString,
    path: OsString,
}

impl RemoteStore {
    /// Parses `[USER@]HOST:STORE`. Returns `None` for a path on this machine, which is anything
    /// that has no colon before its first slash. An IPv6 address is written in square brackets.
    pub fn parse(destination: &OsStr) -> Result<Option<Self>> {
        let bytes = destination.as_bytes();
        let before_slash = bytes.split(|&byte| byte == b'/').next().unwrap_or_default();
        let after_address = before_slash
            .windows(2)
            .position(|pair| pair == b"]:")
            .map(|at| at + 1);
        let Some(colon) = after_address.or(before_slash.iter().position(|&byte| byte == b':'))
        else {
            return Ok(None);
        };
        let host = Vec::from_iter(
            bytes[..colon]
                .iter()
                .copied()
                .filter(|byte| !b"[]".contains(byte)),
        );
        let path = &bytes[colon + 1..];
        let is_name = |name: &[u8]| name.first().is_some_and(|&first| first != b'-');
        let why = match path {
            _ if !host.rsplitn(2, |&byte| byte == b'@').all(is_name) => {
                "its host or user is empty, or begins with a hyphen"
            }
            [] => "it has no store after the colon",
            [b'/', b'/', ..] => {
                "it is an address; for a replica in buckets, first make a store on them with `lrcfs-admin init`"
            }
            _ => {
                return Ok(Some(Self {
                    host: OsString::from_vec(host),
                    path: OsStr::from_bytes(path).to_owned(),
                }));
            }
        };
        let message = format!(
            "{destination:?} is no destination, because {why}. Give a STORE, or [USER@]HOST:STORE"
        );
        Err(Error::new(ErrorKind::Usage, message))
    }

    /// Runs `remote_shell HOST lrcfs-admin receive ...`, with `connection` as its input and output.
    pub fn start_receiver(
        &self,
        remote_shell: &OsStr,
        force: bool,
        connection: Connection,
    ) -> Result<RemoteReceiver> {
        let failed = |cause| Error::io("start the remote shell", &cause);
        let mut script = remote_shell.to_owned();
        script.push(r#" "$@""#);
        let (mut errors, error_output) = std::io::pipe().map_err(failed)?;
        let child = Command::new("/bin/sh")
            .args([OsStr::new("-c"), &script, OsStr::new("sh"), &self.host])
            .args(["lrcfs-admin", "receive"])
            .args(force.then_some("--force"))
            .args([OsStr::new("--"), &quote_for_any_shell(&self.path)])
            .stdin(OwnedFd::from(connection.input))
            .stdout(OwnedFd::from(connection.output))
            .stderr(Stdio::from(error_output))
            .spawn()
            .map_err(failed)?;
        let (sender, error_text) = crossbeam_channel::unbounded();
        let keep_errors = move || {
            let mut left = MAX_KEPT_ERROR_BYTES;
            let mut buffer = [0; MAX_KEPT_ERROR_BYTES];
            while let Ok(count @ 1..) = errors.read(&mut buffer) {
                let kept = count.min(left);
                left -= kept;
                let _ = (kept > 0).then(|| sender.send(buffer[..kept].to_vec()));
            }
        };
        std::thread::Builder::new()
            .spawn(keep_errors)
            .map_err(|cause| Error::thread_spawn_failed("a thread", &cause))?;
        Ok(RemoteReceiver { child, error_text })
    }
}

/// Quotes `word` for the remote user's shell. Unlike [`text::shell_quote`], this uses no syntax
/// that only some shells have. Backslashes go outside the quotes too, since fish reads them inside.
fn quote_for_any_shell(word: &OsStr) -> OsString {
    let mut quoted = vec![b'\''];
    for &byte in word.as_bytes() {
        match byte {
            b'\'' | b'\\' => quoted.extend([b'\'', b'\\', byte, b'\'']),
            _ => quoted.push(byte),
        }
    }
    quoted.push(b'\'');
    OsString::from_vec(quoted)
}

/// The process that runs the remote shell.
pub(super) struct RemoteReceiver {
    child: Child,
    error_text: crossbeam_channel::Receiver<Vec<u8>>,
}

impl RemoteReceiver {
    /// Waits for the process to end, after its connection has been closed. Fails, with what it has
    /// printed, if it was not successful.
    pub fn finish(mut self, has_sender_failed: bool, observer: &mut dyn Observer) -> Result<()> {
        let timeout = if has_sender_failed {
            EXIT_TIMEOUT_AFTER_FAILURE
        } else {
            EXIT_TIMEOUT_AFTER_SUCCESS
        };
        let started = Instant::now();
        let failed = |cause| Error::io("wait for the remote shell", &cause);
        let status = loop {
            if let Some(status) = self.child.try_wait().map_err(failed)? {
                break status;
            }
            if started.elapsed() > timeout || observer.should_stop() {
                self.child.kill().map_err(failed)?;
            }
            std::thread::sleep(Duration::from_millis(2));
        };
        if status.success() {
            return Ok(());
        }
        // A process that ssh leaves behind may keep the pipe open, so do not wait for its end.
        let parts = std::iter::from_fn(|| {
            self.error_text
                .recv_timeout(Duration::from_millis(200))
                .ok()
        });
        let printed = text::escape_invalid_utf8(&Vec::from_iter(parts).concat());
        let lines = Vec::from_iter(
            printed
                .lines()
                .map(str::trim)
                .filter(|line| !line.is_empty()),
        );
        let advice = match status.code() {
            Some(2) => ". The far side may have an older lrcfs, which cannot receive",
            Some(127) => {
                ". Both the remote shell and, on the far side, lrcfs-admin must be on the PATH"
            }
            _ => "",
        };
        Err(Error::refused(format!(
            "the remote command ended with {status}, and said: {}{advice}",
            lines.join(" / ")
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_destination_is_remote_if_it_has_a_colon_before_any_slash() {
        let parse = |text: &str| RemoteStore::parse(text.as_ref());
        for (text, host, path) in [
            ("nas:/a:b", "nas", "/a:b"),
            ("me@nas:a", "me@nas", "a"),
            ("me@[fe80::1]:/a", "me@fe80::1", "/a"),
        ] {
            assert_eq!(
                parse(text),
                Ok(Some(RemoteStore {
                    host: host.into(),
                    path: path.into()
                }))
            );
        }
        for text in ["store", "/a:b", "./a:b"] {
            assert_eq!(parse(text), Ok(None));
        }
        for text in [
            "-oProxyCommand=x:a",
            "me@-x:a",
            "[-x]:a",
            ":a",
            "@nas:a",
            "nas:",
            "s3://bucket/a",
        ] {
            assert_eq!(parse(text).unwrap_err().kind(), ErrorKind::Usage, "{text}");
        }
    }

    #[test]
    fn a_shell_gets_every_path_back() {
        for path in [&b"/a b/$HOME`x`;"[..], b"it's \\' ~", b"\n\xff*"] {
            let mut script = OsString::from("printf %s ");
            script.push(quote_for_any_shell(OsStr::from_bytes(path)));
            assert_eq!(
                Command::new("sh")
                    .arg("-c")
                    .arg(script)
                    .output()
                    .unwrap()
                    .stdout,
                path
            );
        }
    }
}

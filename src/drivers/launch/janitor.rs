//! A process that cleans up if knee is killed outright. It removes the run's folder, and kills the
//! commands that knee started.
//!
//! It knows each by a pidfd, so it cannot hit a later process that has the same number.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};

use crate::sys::pidfd::{self, KillScope};
use crate::sys::{privilege, process};

/// The hidden subcommand that runs [`Janitor::serve`].
pub const JANITOR_COMMAND: &str = "janitor";

/// Dropping it removes the folder.
pub struct Janitor {
    process: Child,
    socket: UnixStream,
    folder: PathBuf,
}

impl Janitor {
    /// The janitor makes the folder, so that there is no moment at which nobody would remove it.
    pub fn start() -> Result<Self> {
        let (socket, theirs) = UnixStream::pair().context("cannot make a socket")?;
        let mut command = Command::new("/proc/self/exe");
        command.arg(JANITOR_COMMAND).process_group(0).stdin(OwnedFd::from(theirs));
        command.stdout(Stdio::piped()).stderr(Stdio::null());
        let mut process = process::spawn(&mut command).context("cannot start a helper process")?;
        let mut answer = Vec::new();
        let output = process.stdout.take().context("the helper process has no output")?;
        io::BufRead::read_until(&mut io::BufReader::new(output.take(8192)), 0, &mut answer)?;
        // A path is ended by a zero, and an error is not.
        ensure!(
            answer.pop_if(|last| *last == 0).is_some(),
            match answer.is_empty() {
                true => anyhow!("a helper process ended at once"),
                false => anyhow!("{}", String::from_utf8_lossy(&answer)),
            }
        );
        Ok(Self { process, socket, folder: std::ffi::OsString::from_vec(answer).into() })
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Where a child announces itself.
    pub(super) fn socket(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// The janitor's own life. Its standard input closes when knee has gone.
    pub fn serve() -> Result<()> {
        privilege::allow_many_files();
        let made = tempfile::Builder::new().prefix("knee-").tempdir();
        let answer = match &made {
            Ok(folder) => [folder.path().as_os_str().as_bytes(), &[0]].concat(),
            Err(error) => format!(
                "cannot make a folder in {} (TMPDIR names another place): {}",
                std::env::temp_dir().display(),
                error.kind()
            )
            .into(),
        };
        // knee may have been killed already.
        let _ = io::stdout().write_all(&answer).and_then(|()| io::stdout().flush());
        let _folder = made?;
        let children: Vec<(OwnedFd, KillScope)> =
            std::iter::from_fn(|| pidfd::receive_announcement(io::stdin())).collect();
        children.iter().for_each(|(child, scope)| pidfd::kill(child, *scope));
        Ok(())
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
        let _ = self.process.wait();
        // In case the janitor itself was killed.
        let _ = std::fs::remove_dir_all(&self.folder);
    }
}

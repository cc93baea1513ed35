//! Where a command runs, and what it finds there.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::{Arc, Once};

use anyhow::Result;
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::drivers::endpoint::namespace::NamespaceHandle;
use crate::sys::{mounts, privilege, process};

/// The user's own settings, and then the host's name before the prompt, where it stays text.
const BASH_RC: &str = "[ ! -f ~/.bashrc ] || . ~/.bashrc\nPS1='(knee $KNEE_HOST) '$PS1\n";

pub struct Place {
    /// Its host's, for messages.
    pub name: String,
    pub node: Arc<NamespaceHandle>,
    /// Whether that is where knee runs, so that there is nothing to enter or to mount.
    pub is_here: bool,
    pub environment: Vec<(&'static str, String)>,
    /// Files, and the paths at which the command sees them.
    pub overlays: Vec<(PathBuf, &'static str)>,
    /// Whether it goes without the capabilities that it would have in knee's user namespace.
    pub drops_capabilities: bool,
}

impl Place {
    /// The outer error is knee's, and the inner one the command's.
    pub(super) fn spawn(&self, command: &mut Command) -> Result<io::Result<Child>> {
        command.envs(self.environment.iter().cloned());
        if self.is_here {
            return Ok(process::spawn(command));
        }
        self.node.namespace.run_apart(|| {
            fit_mounts(&self.overlays);
            if self.drops_capabilities || refuses_capabilities(command.get_program()) {
                privilege::pass_nothing_on()?;
            }
            Ok(process::spawn(command))
        })
    }
}

/// Bubblewrap takes an ordinary user with capabilities for a mistake, and Flatpak runs it.
pub fn refuses_capabilities(program: &OsStr) -> bool {
    ["bwrap", "flatpak"].iter().any(|name| Path::new(program).ends_with(name))
}

/// `KNEE_PEER` and `KNEE_PEER6`, for the first of `addresses` in each family.
pub fn peer_variables(addresses: &[IpAddr]) -> impl Iterator<Item = (&'static str, String)> {
    [("KNEE_PEER", true), ("KNEE_PEER6", false)].into_iter().filter_map(|(name, is_ipv4)| {
        Some((name, addresses.iter().find(|address| address.is_ipv4() == is_ipv4)?.to_string()))
    })
}

/// Gives the calling thread mounts that fit its network namespace, or says once what it cannot.
pub fn fit_mounts(overlays: &[(PathBuf, &str)]) {
    static WARNINGS: [Once; 3] = [const { Once::new() }; 3];
    if let Err(error) = mounts::show_own_devices() {
        WARNINGS[0].call_once(|| {
            log::warn!(
                "cannot mount /sys afresh ({}), so it lists the caller's network devices",
                error.desc()
            )
        });
    }
    if let Err(error) = super::ssh::adopt_included_files() {
        WARNINGS[2]
            .call_once(|| log::warn!("ssh may refuse the files that its config includes: {error}"));
    }
    for (file, target) in overlays {
        if let Err(error) = mounts::overlay(file, Path::new(target)) {
            WARNINGS[1].call_once(|| {
                log::warn!(
                    "cannot mount over {target} ({}), so names may not resolve",
                    error.desc()
                )
            });
        }
    }
}

/// The command that `words` make or, with none, the user's shell with `KNEE_HOST` in its prompt.
/// The file must stay open until it has started.
pub fn command_or_shell(words: &[OsString]) -> io::Result<(Command, Option<File>)> {
    let shell = std::env::var_os("SHELL").unwrap_or("/bin/sh".into());
    let mut command = Command::new(words.first().unwrap_or(&shell));
    if !words.is_empty() {
        command.args(&words[1..]);
    } else if Path::new(&shell).ends_with("bash") {
        // Its start-up files would replace a prompt from the environment.
        let mut settings = File::from(memfd_create("knee", MFdFlags::empty())?);
        settings.write_all(BASH_RC.as_bytes())?;
        command.args(["--rcfile", &format!("/dev/fd/{}", settings.as_raw_fd())]);
        return Ok((command, Some(settings)));
    } else {
        command.env("PS1", "(knee $KNEE_HOST) $ ");
    }
    Ok((command, None))
}

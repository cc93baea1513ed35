//! The capabilities that it takes to change a running daemon and to clean up after it.

use std::path::Path;

use caps::Capability::{
    self, CAP_DAC_OVERRIDE, CAP_DAC_READ_SEARCH, CAP_NET_ADMIN, CAP_SYS_ADMIN, CAP_SYS_PTRACE,
};
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::{AccessFlags, faccessat};

use crate::config::{Document, Endpoint, EndpointKind, Model, Netns};
use crate::sys::privilege;

/// To be asked before the socket is made.
pub fn capabilities(document: &Document, model: &Model, socket: &Path) -> Vec<Capability> {
    let mut needed = vec![CAP_NET_ADMIN, CAP_SYS_ADMIN];
    let files = document.paths();
    // Whatever folders the socket needs will be made in this one, and removed from it.
    let folder =
        socket.ancestors().skip(1).find(|folder| folder.exists()).unwrap_or(Path::new("."));
    let allows =
        |path: &Path, access| faccessat(AT_FDCWD, path, access, AtFlags::AT_EACCESS).is_ok();
    let reaches_files = || {
        files.iter().all(|file| allows(file, AccessFlags::R_OK))
            && allows(folder, AccessFlags::W_OK)
    };
    if !privilege::works_without(&[CAP_DAC_OVERRIDE], reaches_files) {
        needed.push(CAP_DAC_OVERRIDE);
    } else if !privilege::works_without(&[CAP_DAC_OVERRIDE, CAP_DAC_READ_SEARCH], reaches_files) {
        needed.push(CAP_DAC_READ_SEARCH);
    }
    // Where one port is in a process's namespace, a reload is likely to add another.
    let is_in_process = |endpoint: &Endpoint| match &endpoint.node.netns {
        _ if matches!(endpoint.kind, EndpointKind::Attachment(_)) => true,
        Netns::Path(path) => path.starts_with("/proc") && !path.starts_with("/proc/self"),
        _ => false,
    };
    if model.endpoints.iter().any(is_in_process) {
        needed.push(CAP_SYS_PTRACE);
    }
    needed
}

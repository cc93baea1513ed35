//! Telling systemd how the daemon is.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// Whether a service manager started this process.
pub fn is_watching() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

/// It does nothing unless a service manager started the daemon. The `sd-notify` crate would take
/// an abstract name, which starts with `@`, for a path.
pub fn notify(state: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let send = || -> io::Result<usize> {
        let address = match name.as_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
            _ => SocketAddr::from_pathname(&name)?,
        };
        UnixDatagram::unbound()?.send_to_addr(format!("{state}\n").as_bytes(), &address)
    };
    if let Err(error) = send() {
        log::warn!("cannot notify systemd: {error}");
    }
}

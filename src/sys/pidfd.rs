//! Descriptors of processes, which never come to mean another process as a number can.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::errno::Errno;
use nix::libc;

use super::descriptors;

/// What goes with a process when it is killed.
#[derive(Clone, Copy, PartialEq)]
pub enum KillScope {
    Process,
    /// The group that it leads, which has this number.
    Group(i32),
}

/// It is readable once the process has ended.
pub fn open(id: u32) -> nix::Result<OwnedFd> {
    // SAFETY: the call takes no pointer, and gives a new descriptor that nobody else owns.
    unsafe {
        Errno::result(libc::syscall(libc::SYS_pidfd_open, id, 0))
            .map(|fd| OwnedFd::from_raw_fd(fd as RawFd))
    }
}

/// Has the command's process send a pidfd of itself over `socket` before it runs anything. The
/// socket must stay open until the command has been started.
pub fn announce(command: &mut Command, socket: BorrowedFd<'_>) {
    let socket = socket.as_raw_fd();
    let send = move || {
        send_own(socket);
        Ok(())
    };
    // SAFETY: the closure makes only async-signal-safe calls, and allocates nothing.
    unsafe { command.pre_exec(send) };
}

/// A failure costs only the clean-up after a SIGKILL, so the command runs all the same.
fn send_own(socket: RawFd) {
    #[repr(C)]
    struct Control {
        header: libc::cmsghdr,
        descriptor: RawFd,
    }
    // SAFETY: the structures are plain data, and each pointer in them is to a local that outlives
    // the call. `Control` has the layout that `CMSG_DATA` expects of one descriptor.
    unsafe {
        let id = libc::getpid();
        let mut group = if libc::getpgrp() == id { id } else { 0 };
        let mut control: Control = std::mem::zeroed();
        // It closes on exec.
        control.descriptor = libc::syscall(libc::SYS_pidfd_open, id, 0) as RawFd;
        control.header.cmsg_len = libc::CMSG_LEN(size_of::<RawFd>() as u32) as _;
        (control.header.cmsg_level, control.header.cmsg_type) =
            (libc::SOL_SOCKET, libc::SCM_RIGHTS);
        let mut part = libc::iovec { iov_base: (&raw mut group).cast(), iov_len: size_of::<i32>() };
        let mut message: libc::msghdr = std::mem::zeroed();
        (message.msg_iov, message.msg_iovlen) = (&raw mut part, 1);
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<Control>() as _;
        libc::sendmsg(socket, &raw const message, libc::MSG_NOSIGNAL);
    }
}

/// The next process to [`announce`] itself, or `None` once the other end has closed.
pub fn receive_announcement(socket: impl AsFd) -> Option<(OwnedFd, KillScope)> {
    loop {
        let mut group = [0; size_of::<i32>()];
        match descriptors::receive(&socket, &mut group) {
            Ok((0, _)) => return None,
            Ok((_, Some(process))) => {
                let group = i32::from_ne_bytes(group);
                return Some((
                    process,
                    if group == 0 { KillScope::Process } else { KillScope::Group(group) },
                ));
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionReset => return None,
            // There was no room for its descriptor.
            Ok((_, None)) | Err(_) => {}
        }
    }
}

pub fn kill(process: impl AsFd, scope: KillScope) {
    const SIGNAL_PROCESS_GROUP: libc::c_uint = 1 << 2;
    let send = |signal: i32, flags: libc::c_uint| {
        let (process, no_info) = (process.as_fd().as_raw_fd(), std::ptr::null::<libc::siginfo_t>());
        // SAFETY: the only pointer is null, which the call allows.
        Errno::result(unsafe {
            libc::syscall(libc::SYS_pidfd_send_signal, process, signal, no_info, flags)
        })
    };
    if let KillScope::Group(group) = scope
        // Before Linux 6.9 a group can be named only by its number, which is safe while its leader lives.
        && send(libc::SIGKILL, SIGNAL_PROCESS_GROUP) == Err(Errno::EINVAL)
        && send(0, 0).is_ok()
    {
        super::process::signal(-i64::from(group), libc::SIGKILL);
    }
    let _ = send(libc::SIGKILL, 0);
}

//! Passing a descriptor over a Unix socket, closing many at once, and counting them.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::thread;

use nix::sys::resource::{Resource, getrlimit};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

const MOST_THREADS: usize = 256;

/// `message` must be short enough to go in one piece.
pub fn send(socket: impl AsFd, message: &[u8], descriptor: impl AsFd) -> io::Result<()> {
    let descriptors = [descriptor.as_fd().as_raw_fd()];
    let (parts, control) = ([IoSlice::new(message)], [ControlMessage::ScmRights(&descriptors)]);
    sendmsg::<()>(socket.as_fd().as_raw_fd(), &parts, &control, MsgFlags::MSG_NOSIGNAL, None)?;
    Ok(())
}

/// One read, and the descriptor that came with it, if any did.
pub fn receive(socket: impl AsFd, buffer: &mut [u8]) -> io::Result<(usize, Option<OwnedFd>)> {
    let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(RawFd));
    let socket = socket.as_fd().as_raw_fd();
    let message =
        recvmsg::<()>(socket, &mut parts, Some(&mut control), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let descriptor = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::ScmRights(descriptors) => descriptors.first().copied(),
        _ => None,
    });
    // SAFETY: the kernel has just made the descriptor for this process, and nothing else has it.
    Ok((message.bytes, descriptor.map(|descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) })))
}

/// Drops them on many threads. Linux waits some 20 ms as each device goes, and the waits overlap.
pub fn close_together<T: Send>(mut devices: Vec<T>) {
    let each = devices.len().div_ceil(MOST_THREADS);
    thread::scope(|scope| {
        while devices.len() > each {
            let some = devices.split_off(devices.len() - each);
            // If no thread can be had, they are dropped here.
            let _ = thread::Builder::new().stack_size(64 << 10).spawn_scoped(scope, || drop(some));
        }
        drop(devices);
    });
}

/// How many more this process may open.
pub fn left() -> usize {
    let open = std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count);
    getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(most, _)| most as usize).saturating_sub(open)
}

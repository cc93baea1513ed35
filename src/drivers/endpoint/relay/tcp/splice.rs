//! Joins a connection's two sockets, so that each end sees the other's bytes, FIN and reset in order.

use std::cell::{Cell, RefCell};
use std::future::pending;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::sys::socket::{MsgFlags, recv};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::task::yield_now;
use tokio::time::sleep;

use super::keepalive;
use crate::sys::tcp;

/// What may wait unsent in each socket. More would only hide the link from the sender.
const UNSENT_BYTES: u32 = 128 << 10;
/// A reset waits behind its data for as long as the receiver takes any, and then for this long.
const CLOSED_WINDOW_TIMEOUT: Duration = Duration::from_millis(500);

/// One of a connection's two sockets. Dropping it sends a reset, unless it has been told otherwise.
pub struct Side {
    pub stream: TcpStream,
    has_sent_fin: Cell<bool>,
    /// A failed write takes the socket's error, so neither a read nor a poll would show it.
    write_error: Cell<Option<ErrorKind>>,
    write_failed: Notify,
}

impl Side {
    pub fn new(stream: TcpStream) -> io::Result<Self> {
        let socket = SockRef::from(&stream);
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_notsent_lowat(UNSENT_BYTES)?;
        socket.set_linger(Some(Duration::ZERO))?;
        Ok(Self {
            stream,
            has_sent_fin: false.into(),
            write_error: None.into(),
            write_failed: Notify::new(),
        })
    }

    /// With `false`, the kernel sends what is left and a FIN once the socket has been dropped.
    pub fn reset_on_drop(&self, resets: bool) {
        let _ = SockRef::from(&self.stream).set_linger(resets.then_some(Duration::ZERO));
    }

    /// Waits until its peer has reset it, or it has timed out.
    async fn failure(&self) {
        let mut failed = std::pin::pin!(self.write_failed.notified());
        failed.as_mut().enable();
        if self.write_error.get().is_none() {
            tokio::select! {
                _ = self.stream.ready(Interest::ERROR) => {}
                () = failed => {}
            }
        }
    }

    /// Waits until its peer has left the receive window closed for a while.
    async fn stall(&self) {
        let stalled_at = || {
            let info = tcp::info(&self.stream).unwrap_or_default();
            (info.peer_window < info.segment_payload.max(1)).then_some(info.delivered_bytes)
        };
        loop {
            let before = stalled_at();
            sleep(CLOSED_WINDOW_TIMEOUT).await;
            if before.is_some() && before == stalled_at() {
                return;
            }
        }
    }

    /// Waits until all that was written has been sent, and so will come before a reset.
    async fn flush(&self) {
        // A socket that has been shut down is always writable, so nothing would wake a waiter.
        let mut pause = Duration::from_millis(1);
        while tcp::info(&self.stream).is_ok_and(|info| info.unsent_bytes > 0 && !info.is_closed) {
            sleep(pause).await;
            pause = (pause * 5 / 4).min(CLOSED_WINDOW_TIMEOUT);
        }
    }
}

pub enum Progress {
    Copied(usize),
    Fin,
}

#[derive(PartialEq)]
enum Ending {
    /// Both sides have sent their FINs.
    Closed,
    Reset,
}

/// Carries both directions until the connection has ended. `note` hears of the one from `near`.
pub async fn join(scratch: &RefCell<Box<[u8]>>, [near, far]: [&Side; 2], note: impl Fn(Progress)) {
    let ending = tokio::select! {
        ending = carry(scratch, [near, far], note) => ending,
        ending = carry(scratch, [far, near], drop) => ending,
        never = keepalive::mirror([&near.stream, &far.stream]) => match never {},
    };
    [near, far].iter().for_each(|side| side.reset_on_drop(ending == Ending::Reset));
}

/// Carries one direction. It returns only when the whole connection has ended.
async fn carry(
    scratch: &RefCell<Box<[u8]>>,
    [from, to]: [&Side; 2],
    note: impl Fn(Progress),
) -> Ending {
    let pass_on = async {
        if copy(scratch, from, to, &note).await == Ending::Closed {
            let _ = SockRef::from(&to.stream).shutdown(Shutdown::Write);
            from.has_sent_fin.set(true);
            note(Progress::Fin);
            if to.has_sent_fin.get() && [from, to].iter().all(|it| it.write_error.get().is_none()) {
                return Ending::Closed;
            }
            from.failure().await;
        }
        to.flush().await;
        Ending::Reset
    };
    let give_up = async {
        from.failure().await;
        to.stall().await;
        Ending::Reset
    };
    tokio::select! {
        biased;
        ending = pass_on => ending,
        ending = give_up => ending,
    }
}

/// Copies until `from` ends. Bytes stay in the kernel until they have been written on, so a slow
/// reader holds the writer back and the relay keeps none.
async fn copy(
    scratch: &RefCell<Box<[u8]>>,
    from: &Side,
    to: &Side,
    note: impl Fn(Progress),
) -> Ending {
    loop {
        if from.stream.readable().await.is_err() {
            return Ending::Reset;
        }
        let step = step(&mut scratch.borrow_mut(), from, to);
        match step {
            Step::Copied(len) => {
                note(Progress::Copied(len));
                yield_now().await;
            }
            Step::NoRoom => drop(to.stream.writable().await),
            Step::Ended(ending) => return ending,
            // The other direction passes that on.
            Step::Refused => return pending().await,
        }
    }
}

enum Step {
    Copied(usize),
    NoRoom,
    Ended(Ending),
    /// By `to`.
    Refused,
}

fn step(scratch: &mut [u8], from: &Side, to: &Side) -> Step {
    let peek = || Ok(recv(from.stream.as_raw_fd(), scratch, MsgFlags::MSG_PEEK)?);
    // Linux gives a writer EPIPE, rather than ECONNRESET, if a FIN came before the reset.
    let may_be_fin = || matches!(from.write_error.get(), None | Some(ErrorKind::BrokenPipe));
    let len = match from.stream.try_io(Interest::READABLE, peek) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => return Step::Copied(0),
        Ok(0) if may_be_fin() => return Step::Ended(Ending::Closed),
        Ok(0) | Err(_) => return Step::Ended(Ending::Reset),
        Ok(len) => len,
    };
    match to.stream.try_write(&scratch[..len]) {
        Ok(written) => {
            tcp::discard(&from.stream, written).map_or(Step::Ended(Ending::Reset), Step::Copied)
        }
        Err(error) if error.kind() == ErrorKind::WouldBlock => Step::NoRoom,
        Err(error) => {
            to.write_error.set(Some(error.kind()));
            to.write_failed.notify_waiters();
            Step::Refused
        }
    }
}

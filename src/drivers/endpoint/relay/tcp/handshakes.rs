//! The handshakes across the link, and the listeners in the relay's namespace that finish them.

use std::cell::RefCell;
use std::collections::hash_map::{Entry, HashMap};
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::Duration;

use nix::libc::{SOCK_CLOEXEC, SOCK_NONBLOCK};
use socket2::{SockRef, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use crate::drivers::endpoint::relay::near::NearSockets;
use crate::drivers::endpoint::relay::opening::SocketPair;
use crate::net::wire::tcp::Serial;

/// As long as Linux goes on repeating its SYN-ACK.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(64);
/// After `accept` has failed, as it does when there is no descriptor left.
pub const RETRY_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Handshakes {
    /// By the address that they stand in for. Each lasts as long as a handshake needs it.
    listeners: RefCell<HashMap<SocketAddr, Weak<Listener>>>,
}

struct Listener {
    socket: TcpListener,
    /// By client, with the sequence number of its SYN.
    waiting: RefCell<HashMap<SocketAddr, (Serial, oneshot::Sender<TcpStream>)>>,
    /// Held by the one handshake that watches the socket for all of them.
    watch: tokio::sync::Mutex<()>,
}

pub struct Handshake<'a> {
    all: &'a Handshakes,
    listener: Rc<Listener>,
    ends: SocketPair,
    syn: Serial,
    accepted: oneshot::Receiver<TcpStream>,
}

impl Handshakes {
    pub fn listeners(&self) -> usize {
        self.listeners.borrow().len()
    }

    /// Makes ready for a SYN. It calls off any earlier handshake between the same ends.
    pub fn begin(
        &self,
        near: &NearSockets,
        ends: SocketPair,
        syn: Serial,
    ) -> io::Result<Handshake<'_>> {
        let listener = match self.listener_at(ends.server) {
            Some(listener) => listener,
            None => Rc::new(Listener::bind(near, ends.server)?),
        };
        self.listeners.borrow_mut().insert(ends.server, Rc::downgrade(&listener));
        if listener.waiting.borrow().contains_key(&ends.client) {
            // That one may have finished.
            listener.hand_out();
        }
        let (done, accepted) = oneshot::channel();
        listener.waiting.borrow_mut().insert(ends.client, (syn, done));
        Ok(Handshake { all: self, listener, ends, syn, accepted })
    }

    /// Calls off the handshake that began with `syn`, if it has not finished.
    pub fn call_off(&self, ends: SocketPair, syn: Serial) {
        if let Some(listener) = self.listener_at(ends.server) {
            listener.hand_out();
            listener.forget(ends.client, syn);
        }
    }

    fn listener_at(&self, server: SocketAddr) -> Option<Rc<Listener>> {
        self.listeners.borrow().get(&server)?.upgrade()
    }
}

impl Handshake<'_> {
    pub async fn finish(mut self) -> io::Result<TcpStream> {
        tokio::select! {
            accepted = timeout(HANDSHAKE_TIMEOUT, &mut self.accepted) => accepted?.map_err(io::Error::other),
            never = self.listener.serve() => match never {},
        }
    }
}

impl Drop for Handshake<'_> {
    fn drop(&mut self) {
        self.listener.forget(self.ends.client, self.syn);
        if Rc::strong_count(&self.listener) == 1 {
            self.all.listeners.borrow_mut().remove(&self.ends.server);
        }
    }
}

impl Listener {
    fn bind(near: &NearSockets, server: SocketAddr) -> io::Result<Self> {
        let socket = near.bind(server, Type::STREAM)?;
        socket.listen(i32::MAX)?;
        let socket = TcpListener::from_std(socket.into())?;
        Ok(Self { socket, waiting: RefCell::default(), watch: Default::default() })
    }

    async fn serve(&self) -> Infallible {
        let _watch = self.watch.lock().await;
        loop {
            match self.socket.accept().await {
                Ok((stream, client)) => self.hand_over(stream, client),
                Err(_) => sleep(RETRY_INTERVAL).await,
            }
        }
    }

    /// Accepts the connections that have been made, without waiting for the runtime to hear of them.
    fn hand_out(&self) {
        while let Ok((socket, client)) =
            SockRef::from(&self.socket).accept4(SOCK_NONBLOCK | SOCK_CLOEXEC)
        {
            if let (Ok(stream), Some(client)) =
                (TcpStream::from_std(socket.into()), client.as_socket())
            {
                self.hand_over(stream, client);
            }
        }
    }

    fn hand_over(&self, stream: TcpStream, client: SocketAddr) {
        let waiter = self.waiting.borrow_mut().remove(&client);
        let _ = waiter.map(|(_, done)| done.send(stream));
    }

    fn forget(&self, client: SocketAddr, syn: Serial) {
        if let Entry::Occupied(waiter) = self.waiting.borrow_mut().entry(client)
            && waiter.get().0 == syn
        {
            waiter.remove();
        }
    }
}

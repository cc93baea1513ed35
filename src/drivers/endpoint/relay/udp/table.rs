//! A bounded table of UDP sockets. Nothing says when a program has closed its own, so these close
//! when they have been idle, and the longest idle makes room for a new one.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use lru::LruCache;
use socket2::{Domain, SockRef, Socket};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::timeout_at;

use crate::net::wire::Ecn;
use crate::sys::socket;

const MOST_SOCKETS: usize = 8192;

pub struct Entry<T> {
    pub socket: UdpSocket,
    pub state: T,
    /// Its key in the table.
    pub address: SocketAddr,
    /// What it sends with at present.
    ecn: Cell<Ecn>,
    lapses: Cell<Instant>,
}

impl<T> Entry<T> {
    pub fn send(&self, datagram: &[u8], ecn: Ecn, to: SocketAddr) -> io::Result<()> {
        if self.ecn.replace(ecn) != ecn {
            socket::set_ecn(&self.socket, to.is_ipv4(), ecn)?;
        }
        SockRef::from(&self.socket).send_to(datagram, &to.into()).map(drop)
    }

    pub fn keep_for(&self, idle: Duration) {
        self.lapses.update(|lapses| lapses.max(Instant::now() + idle));
    }
}

/// A socket, and the task that reads it.
struct Served<T>(Rc<Entry<T>>, JoinHandle<()>);

impl<T> Drop for Served<T> {
    fn drop(&mut self) {
        self.1.abort();
    }
}

pub struct Table<T>(Rc<RefCell<LruCache<SocketAddr, Served<T>>>>);

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(Rc::new(RefCell::new(LruCache::unbounded())))
    }
}

impl<T> Drop for Table<T> {
    /// Its tasks hold on to it.
    fn drop(&mut self) {
        drop(self.0.replace(LruCache::unbounded()));
    }
}

impl<T: Default + 'static> Table<T> {
    pub fn len(&self) -> usize {
        self.0.borrow().len()
    }

    pub fn get(&self, address: SocketAddr) -> Option<Rc<Entry<T>>> {
        self.0.borrow_mut().get(&address).map(|served| served.0.clone())
    }

    /// `read` is called whenever the socket may have a datagram or an error, until it would block.
    /// Without `has_room`, the new socket takes another's place.
    pub fn add(
        &self,
        address: SocketAddr,
        socket: Socket,
        has_room: bool,
        read: impl Fn(&Entry<T>) -> io::Result<()> + 'static,
    ) -> io::Result<Rc<Entry<T>>> {
        socket::prepare_udp(&socket, socket.domain()? == Domain::IPV4)?;
        let entry = Rc::new(Entry {
            socket: UdpSocket::from_std(socket.into())?,
            state: T::default(),
            address,
            ecn: Ecn::NotEct.into(),
            lapses: Instant::now().into(),
        });
        let (table, own) = (self.0.clone(), entry.clone());
        let task = spawn_local(async move {
            while own.lapses.get() > Instant::now() {
                let ready =
                    own.socket.async_io(Interest::READABLE | Interest::ERROR, || read(&own));
                let _ = timeout_at(own.lapses.get().into(), ready).await;
            }
            table.borrow_mut().pop(&address);
        });
        let mut table = self.0.borrow_mut();
        if !has_room || table.len() >= MOST_SOCKETS {
            table.pop_lru();
        }
        table.put(address, Served(entry.clone(), task));
        Ok(entry)
    }
}

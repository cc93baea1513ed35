//! Sockets in the relay's own namespace. Without root a thread cannot leave a namespace that it
//! has entered, so one stays there and makes them.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::thread;

use anyhow::Result;
use caps::Capability::{CAP_NET_ADMIN, CAP_NET_BIND_SERVICE};
use crossbeam_channel::{Receiver, Sender, bounded};
use socket2::{Domain, Socket, Type};

use crate::sys::netns::Namespace;
use crate::sys::privilege;

pub struct NearSockets {
    requests: Sender<(SocketAddr, Type)>,
    sockets: Receiver<io::Result<Socket>>,
}

impl NearSockets {
    pub fn start(namespace: &Namespace) -> Result<Self> {
        let ((requests, asked), (made, sockets)) = (bounded(1), bounded(1));
        let make = move || {
            if privilege::keep_only(&[CAP_NET_ADMIN, CAP_NET_BIND_SERVICE]).is_ok() {
                let _ = asked.iter().try_for_each(|(address, kind)| made.send(bind(address, kind)));
            }
        };
        namespace.run(|| Ok(thread::Builder::new().name("knee-sockets".into()).spawn(make)?))?;
        Ok(Self { requests, sockets })
    }

    /// A socket that never blocks, at any address.
    pub fn bind(&self, address: SocketAddr, kind: Type) -> io::Result<Socket> {
        self.requests.send((address, kind)).map_err(|_| ErrorKind::BrokenPipe)?;
        self.sockets.recv().map_err(|_| ErrorKind::BrokenPipe)?
    }
}

fn bind(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv4() { socket.set_freebind_v4(true) } else { socket.set_freebind_v6(true) }?;
    if kind == Type::STREAM {
        // The machine's default may be BBR, which ignores marks. A kernel with no cubic keeps its own.
        let _ = socket.set_tcp_congestion(b"cubic");
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

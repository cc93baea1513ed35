//! How other threads have the relay's thread serve a port of the caller's.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, mpsc};

use anyhow::{Result, anyhow};
use socket2::Socket;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use super::near::NearSockets;

#[derive(Clone)]
pub struct RelayHandle(pub(super) UnboundedSender<Order>);

/// Where what comes to a port of the caller's is to go.
pub struct Route {
    /// To be tried in turn.
    pub targets: Vec<SocketAddr>,
    pub origin: Origin,
}

pub enum Origin {
    /// The command's host, as if the command had sent it.
    Client(NearSockets),
    /// The far end, at these addresses.
    FarEnd([IpAddr; 2]),
}

pub struct Order {
    /// A TCP listener or a UDP socket.
    pub socket: Socket,
    pub route: Arc<Route>,
    pub stopped: oneshot::Receiver<()>,
    /// Dropped once the socket has closed.
    pub closed: mpsc::Sender<()>,
}

/// Dropping it closes the socket.
pub struct Served {
    stop: Option<oneshot::Sender<()>>,
    closed: mpsc::Receiver<()>,
}

impl RelayHandle {
    pub fn serve(&self, socket: Socket, route: &Arc<Route>) -> Result<Served> {
        let ((stop, stopped), (closing, closed)) = (oneshot::channel(), mpsc::channel());
        let order = Order { socket, route: route.clone(), stopped, closed: closing };
        self.0.send(order).map_err(|_| anyhow!("the relay has stopped"))?;
        Ok(Served { stop: Some(stop), closed })
    }
}

impl Drop for Served {
    fn drop(&mut self) {
        self.stop = None;
        let _ = self.closed.recv();
    }
}

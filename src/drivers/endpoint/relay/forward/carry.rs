//! On the relay's thread: the connections and datagrams that come to a port of the caller's.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Socket, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::{spawn_local, yield_now};
use tokio::time::sleep;

use crate::drivers::endpoint::relay::gate::Gate;
use crate::drivers::endpoint::relay::handle::{Order, Origin, Route};
use crate::drivers::endpoint::relay::tcp::handshakes::RETRY_INTERVAL;
use crate::drivers::endpoint::relay::tcp::splice::{Side, join};
use crate::drivers::endpoint::relay::udp::IDLE;
use crate::drivers::endpoint::relay::udp::table::{Entry, Table};
use crate::sys::socket;

const MOST_UDP_CLIENTS: usize = 1024;
const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);

pub fn serve(gate: &Rc<Gate>, Order { socket, route, stopped, closed }: Order) {
    let gate = gate.clone();
    let serve = async move {
        match socket.r#type()? {
            Type::STREAM => accept_all(&gate, TcpListener::from_std(socket.into())?, &route).await,
            _ => carry_datagrams(gate, socket, route).await,
        }
    };
    spawn_local(async move {
        tokio::select! {
            Err(error) = serve => log::error!("a port that leads across the link has failed: {error}"),
            _ = stopped => {}
        }
        // So that a task which has been aborted lets go of its socket.
        yield_now().await;
        drop(closed);
    });
}

impl Route {
    fn socket_for(&self, gate: &Gate, target: SocketAddr, kind: Type) -> io::Result<Socket> {
        match &self.origin {
            Origin::Client(sockets) => sockets.bind_for(target, None, kind),
            Origin::FarEnd(addresses) => {
                gate.near.bind_for(target, Some(addresses[usize::from(target.is_ipv6())]), kind)
            }
        }
    }

    async fn connect(&self, gate: &Gate) -> Option<TcpStream> {
        for &target in &self.targets {
            let Ok(socket) = self.socket_for(gate, target, Type::STREAM) else { continue };
            if let Ok(stream) = TcpSocket::from_std_stream(socket.into()).connect(target).await {
                return Some(stream);
            }
        }
        None
    }
}

/// The connections outlive it.
async fn accept_all(gate: &Rc<Gate>, listener: TcpListener, route: &Arc<Route>) -> io::Result<()> {
    loop {
        let Ok(caller) = listener.accept().await.and_then(|(stream, _)| Side::new(stream)) else {
            sleep(RETRY_INTERVAL).await;
            continue;
        };
        // A burst that took all the room at this end would be refused, whole, at the other.
        let crosses = usize::from(matches!(route.origin, Origin::Client(_)));
        if !gate.has_room_for_connection(gate.tcp.crossing.get() + crosses) {
            continue;
        }
        gate.tcp.count.update(|count| count + 1);
        gate.tcp.crossing.update(|count| count + crosses);
        let (gate, route) = (gate.clone(), route.clone());
        spawn_local(async move {
            let onward = route.connect(&gate).await;
            gate.tcp.crossing.update(|count| count - crosses);
            if let Some(Ok(onward)) = onward.map(Side::new) {
                join(&gate.scratch, [&caller, &onward], drop).await;
            }
            gate.tcp.count.update(|count| count - 1);
        });
    }
}

/// Each of the caller's sockets gets one of its own at the link's end.
async fn carry_datagrams(gate: Rc<Gate>, socket: Socket, route: Arc<Route>) -> io::Result<()> {
    let (listeners, clients) = (Table::<()>::default(), Table::<()>::default());
    let (address, answering) = (local_address(&socket)?, Rc::new(socket.try_clone()?));
    let pass_on = move |listener: &Entry<()>| {
        let scratch = &mut gate.scratch.borrow_mut();
        let (len, client, ecn) = socket::receive_udp(&listener.socket, scratch)?;
        let is_alike = |target: &&SocketAddr| target.is_ipv4() == client.is_ipv4();
        let target = route.targets.iter().find(is_alike).or(route.targets.first());
        let target = *target.ok_or(ErrorKind::AddrNotAvailable)?;
        let onward = clients.get(client).map(Ok).unwrap_or_else(|| {
            let onward = route.socket_for(&gate, target, Type::DGRAM)?;
            let has_room = gate.has_descriptors(1) && clients.len() < MOST_UDP_CLIENTS;
            let pass_back = pass_back(&gate, &onward, answering.clone())?;
            clients.add(client, onward, has_room, pass_back)
        });
        let sent = onward.and_then(|onward| {
            onward.keep_for(IDLE);
            onward.send(&scratch[..len], ecn, target)
        });
        gate.count_lost(sent.is_err().into());
        Ok(())
    };
    listeners.add(address, socket, true, pass_on)?.keep_for(FOR_EVER);
    std::future::pending().await
}

fn pass_back(
    gate: &Rc<Gate>,
    onward: &Socket,
    answering: Rc<Socket>,
) -> io::Result<impl Fn(&Entry<()>) -> io::Result<()> + use<>> {
    let awaited = Awaited::new(gate, local_address(onward)?);
    Ok(move |onward: &Entry<()>| {
        let scratch = &mut awaited.gate.scratch.borrow_mut();
        let (len, _, ecn) = socket::receive_udp(&onward.socket, scratch)?;
        let sent = socket::set_ecn(&*answering, onward.address.is_ipv4(), ecn)
            .and_then(|()| answering.send_to(&scratch[..len], &onward.address.into()));
        awaited.gate.count_lost(sent.is_err().into());
        onward.keep_for(IDLE);
        Ok(())
    })
}

fn local_address(socket: &Socket) -> io::Result<SocketAddr> {
    Ok(socket.local_addr()?.as_socket().ok_or(ErrorKind::AddrNotAvailable)?)
}

/// While it lasts, the gate lets datagrams for this address in, and does not relay them.
struct Awaited {
    gate: Rc<Gate>,
    address: SocketAddr,
}

impl Awaited {
    fn new(gate: &Rc<Gate>, address: SocketAddr) -> Self {
        gate.udp.awaited.borrow_mut().insert(address);
        Self { gate: gate.clone(), address }
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        self.gate.udp.awaited.borrow_mut().remove(&self.address);
    }
}

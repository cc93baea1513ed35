//! TCP through the relay. A client's SYN waits until the outside has answered the relay's own.

pub(super) mod connections;
pub(super) mod handshakes;
mod keepalive;
pub(super) mod splice;

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use connections::Attempt;
use socket2::Type;
use splice::{Progress, Side, join};
use tokio::net::TcpSocket;
use tokio::task::spawn_local;

use super::gate::{Gate, HeldPacket};
use super::opening::{Opening, SocketPair};
use crate::net::wire::tcp::{Header, Serial};

/// A server on the loopback needs no more to run at full speed.
const LOOPBACK_WINDOW: u32 = 256 << 10;

pub fn open(gate: &Rc<Gate>, ends: SocketPair, packet: HeldPacket) {
    let (tcp, Some(syn)) = (&gate.tcp, sequence_of(&packet)) else { return };
    match tcp.attempt(ends, syn) {
        Some(Attempt { is_let_in: true, .. }) => gate.let_in(&packet),
        Some(_) => {}
        None if !gate.has_room_for_connection(0) => {
            gate.answer(|pool| Opening::refusal(&packet.packet, pool))
        }
        None => {
            tcp.latest.borrow_mut().insert(ends, Attempt { syn, is_let_in: false });
            tcp.count.update(|count| count + 1);
            let gate = gate.clone();
            spawn_local(async move {
                serve(&gate, ends, syn, packet).await;
                gate.tcp.count.update(|count| count - 1);
                if gate.tcp.attempt(ends, syn).is_some() {
                    gate.tcp.latest.borrow_mut().remove(&ends);
                }
            });
        }
    }
}

/// A client that has given up, as on the slower of two addresses, answers the SYN-ACK with a reset.
pub fn reset(gate: &Gate, ends: SocketPair, reset: &HeldPacket) {
    gate.let_in(reset);
    // One that comes behind data must wait for that data, even if it has not been accepted yet.
    if let Some(sequence) = sequence_of(reset) {
        gate.tcp.handshakes.call_off(ends, sequence.plus(u32::MAX));
    }
}

fn sequence_of(waiting: &HeldPacket) -> Option<Serial> {
    Header::of(&waiting.packet).map(|header| header.sequence)
}

async fn serve(gate: &Gate, ends: SocketPair, syn: Serial, packet: HeldPacket) {
    let connected = connect(gate, gate.destination(ends.server)).await;
    if gate.tcp.attempt(ends, syn).is_none() {
        return;
    }
    let begin = |far| Ok((far, gate.tcp.handshakes.begin(&gate.near, ends, syn)?));
    let (far, handshake) = match connected.and_then(begin) {
        Ok(both) => both,
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            return gate.answer(|pool| Opening::refusal(&packet.packet, pool));
        }
        Err(error) if error.kind() == ErrorKind::TimedOut => return,
        Err(error) => return gate.report(&packet.packet, &error),
    };
    gate.tcp.latest.borrow_mut().insert(ends, Attempt { syn, is_let_in: true });
    gate.let_in(&packet);
    drop(packet);

    gate.uploads.open.fetch_add(1, Relaxed);
    let is_uploading = Cell::new(true);
    let end_upload =
        || _ = gate.uploads.open.fetch_sub(is_uploading.replace(false).into(), Relaxed);
    if let Ok(near) = handshake.finish().await.and_then(Side::new) {
        let note_upload = |progress| match progress {
            Progress::Copied(len) => _ = gate.uploads.bytes.fetch_add(len, Relaxed),
            // From here on it need not outlive the link: the kernel sends what is left.
            Progress::Fin => {
                far.reset_on_drop(false);
                end_upload();
            }
        };
        join(&gate.scratch, [&near, &far], note_upload).await;
    }
    end_upload();
}

async fn connect(gate: &Gate, to: SocketAddr) -> io::Result<Side> {
    let socket = match &gate.own_servers {
        Some((ports, sockets)) if to.ip().is_loopback() && ports.contains(&to.port()) => {
            TcpSocket::from_std_stream(sockets.bind_for(to, None, Type::STREAM)?.into())
        }
        _ if to.is_ipv4() => TcpSocket::new_v4()?,
        _ => TcpSocket::new_v6()?,
    };
    if to.ip().is_loopback() {
        socket.set_recv_buffer_size(LOOPBACK_WINDOW)?;
    }
    Side::new(socket.connect(to).await?)
}

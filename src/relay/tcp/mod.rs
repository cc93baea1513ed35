//! TCP through the relay. A client's SYN waits until the outside has answered the relay's own.

mod splice;

use std::cell::{Cell, RefCell};
use std::collections::hash_map::{Entry, HashMap};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::Type;
use splice::{Ending, Progress, Side, carry};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{Notify, oneshot};
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::gate::{Gate, Waiting};
use super::opening::{Ends, Opening};

use crate::wire::tcp::{Header, Serial};

const MOST_CONNECTIONS: usize = 16_384;
/// As long as Linux goes on repeating its SYN-ACK.
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(64);

/// A server on the loopback needs no more to run at full speed.
const LOOPBACK_WINDOW: u32 = 256 << 10;

#[derive(Default)]
pub struct Connections {
    /// For each, whether its SYN has been let in.
    known: RefCell<HashMap<Ends, bool>>,
    /// By the address that they stand in for. Each has a count of the handshakes that need it.
    listeners: RefCell<HashMap<SocketAddr, (usize, Rc<Notify>)>>,
    handshakes: RefCell<HashMap<Ends, Handshake>>,
}

struct Handshake {
    /// The sequence number after the SYN's.
    start: Option<Serial>,
    done: oneshot::Sender<TcpStream>,
}

pub fn open(gate: &Rc<Gate>, ends: Ends, syn: Waiting) {
    let mut known = gate.tcp.known.borrow_mut();
    match known.get(&ends) {
        Some(true) => gate.let_in(&syn),
        Some(false) => {}
        None if known.len() >= MOST_CONNECTIONS => {
            gate.answer(|pool| Opening::refusal(&syn.packet, pool))
        }
        None => {
            known.insert(ends, false);
            let gate = gate.clone();
            spawn_local(async move {
                serve(&gate, ends, syn).await;
                gate.tcp.known.borrow_mut().remove(&ends);
            });
        }
    }
}

/// A client that has given up, as on the slower of two addresses, answers the SYN-ACK with a reset.
pub fn reset(gate: &Gate, ends: Ends, reset: &Waiting) {
    gate.let_in(reset);
    // One that comes behind data must wait for that data, even if it has not been accepted yet.
    if let Entry::Occupied(handshake) = gate.tcp.handshakes.borrow_mut().entry(ends)
        && handshake.get().start == sequence_of(reset)
    {
        handshake.remove();
    }
}

fn sequence_of(waiting: &Waiting) -> Option<Serial> {
    Header::of(&waiting.packet).map(|header| header.sequence)
}

async fn serve(gate: &Rc<Gate>, ends: Ends, syn: Waiting) {
    let far = match connect(gate.destination(ends.server)).await {
        Ok(far) => far,
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            return gate.answer(|pool| Opening::refusal(&syn.packet, pool));
        }
        Err(error) if error.kind() == ErrorKind::TimedOut => return,
        Err(error) => return gate.report(&syn.packet, &error),
    };
    gate.uploads.open.fetch_add(1, Relaxed);
    let is_uploading = Cell::new(true);
    let end_upload =
        || _ = gate.uploads.open.fetch_sub(is_uploading.replace(false).into(), Relaxed);

    if let Ok(near) = accept(gate, ends, syn).await.and_then(Side::new) {
        let note_upload = |progress| match progress {
            Progress::Copied(len) => _ = gate.uploads.bytes.fetch_add(len, Relaxed),
            // From here on it need not outlive the link: the kernel sends what is left.
            Progress::Fin => {
                far.reset_on_drop(false);
                end_upload();
            }
        };
        let ending = tokio::select! {
            ending = carry(&gate.scratch, [&near, &far], note_upload) => ending,
            ending = carry(&gate.scratch, [&far, &near], drop) => ending,
        };
        [&near, &far].iter().for_each(|side| side.reset_on_drop(ending == Ending::Reset));
    }
    end_upload();
}

async fn connect(to: SocketAddr) -> io::Result<Side> {
    let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if to.ip().is_loopback() {
        socket.set_recv_buffer_size(LOOPBACK_WINDOW)?;
    }
    Side::new(socket.connect(to).await?)
}

/// Lets the SYN in, and waits for the handshake to finish across the link.
async fn accept(gate: &Rc<Gate>, ends: Ends, syn: Waiting) -> io::Result<TcpStream> {
    listen(gate, ends.server).inspect_err(|error| gate.report(&syn.packet, error))?;
    let (done, accepted) = oneshot::channel();
    let start = sequence_of(&syn).map(|sequence| sequence.plus(1));
    gate.tcp.handshakes.borrow_mut().insert(ends, Handshake { start, done });
    gate.tcp.known.borrow_mut().insert(ends, true);
    gate.let_in(&syn);
    drop(syn);
    let near = timeout(HANDSHAKE_PATIENCE, accepted).await;
    gate.tcp.handshakes.borrow_mut().remove(&ends);
    if let Some((users, unused)) = gate.tcp.listeners.borrow_mut().get_mut(&ends.server) {
        *users -= 1;
        unused.notify_one();
    }
    near?.map_err(io::Error::other)
}

fn listen(gate: &Rc<Gate>, server: SocketAddr) -> io::Result<()> {
    if let Some((users, _)) = gate.tcp.listeners.borrow_mut().get_mut(&server) {
        *users += 1;
        return Ok(());
    }
    let socket = gate.near.bind(server, Type::STREAM)?;
    socket.listen(MOST_CONNECTIONS as i32)?;
    let (socket, gate, unused) =
        (TcpListener::from_std(socket.into())?, gate.clone(), Rc::new(Notify::new()));
    gate.tcp.listeners.borrow_mut().insert(server, (1, unused.clone()));
    spawn_local(async move {
        while gate.tcp.listeners.borrow()[&server].0 > 0 {
            tokio::select! {
                // An error, such as having no descriptor left, waits for a handshake to end.
                Ok((stream, client)) = socket.accept() => {
                    let waiter = gate.tcp.handshakes.borrow_mut().remove(&Ends { client, server });
                    let _ = waiter.map(|waiter| waiter.done.send(stream));
                }
                () = unused.notified() => {}
            }
        }
        gate.tcp.listeners.borrow_mut().remove(&server);
    });
    Ok(())
}

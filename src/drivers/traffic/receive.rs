//! A receiver of the host transport, on a real socket.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};

use anyhow::Result;
use serde::Serialize;

use super::{BATCH, Session};
use crate::net::host::transport::receiver::Params;
use crate::net::host::transport::{DATAGRAM_LEN, Datagram, Receiver};
use crate::net::units::{Span, Time};
use crate::net::wire::Ecn;
use crate::sys::socket;

const MOST_CONNECTIONS: usize = 256;
/// A connection is forgotten after this much silence. If it resumes, it picks up where it was.
const IDLE: Span = Span::secs(10);

/// What one sender delivered between two times. The field names are stable.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub peer: SocketAddr,
    pub start_s: f64,
    pub end_s: f64,
    pub goodput_bps: f64,
    #[serde(flatten)]
    pub counts: Counts,
    /// The credit last granted.
    pub window: u32,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Counts {
    pub received: u64,
    pub marks: u64,
    /// Gaps in the count of transmissions.
    pub losses: u64,
    /// Duplicates, and packets out of order that were not cached.
    pub discarded: u64,
}

struct Connection {
    receiver: Receiver,
    heard_at: Time,
    next_transmission: u64,
    credit: u32,
    counts: Counts,
    bytes: u64,
}

pub struct Listener {
    params: Params,
    socket: UdpSocket,
    connections: BTreeMap<(SocketAddr, u32), Connection>,
}

impl Listener {
    pub fn bind(params: Params, address: SocketAddr) -> Result<Self> {
        Ok(Self {
            params,
            socket: socket::bind_udp(address, Ecn::NotEct)?,
            connections: BTreeMap::new(),
        })
    }

    /// Answers until the session ends, reporting on each sender that was heard in each interval.
    pub fn run(
        mut self,
        mut session: Session,
        mut report: impl FnMut(&Report) -> Result<()>,
    ) -> Result<()> {
        session.watch(&self.socket)?;
        let mut reported_at = Time::ZERO;
        loop {
            let turn = session.wait(Time::NEVER)?;
            self.answer(turn.now);
            if turn.is_report_due {
                for (&(peer, _), connection) in &mut self.connections {
                    connection
                        .take_report(peer, reported_at, turn.now)
                        .iter()
                        .try_for_each(&mut report)?;
                }
                self.connections.retain(|_, connection| turn.now - connection.heard_at < IDLE);
                reported_at = turn.now;
            }
            if turn.is_last {
                return Ok(());
            }
        }
    }

    pub fn socket(&self) -> &UdpSocket {
        &self.socket
    }

    /// Answers a batch of what has come. Returns the IP bytes of the packets that were new.
    pub fn answer(&mut self, now: Time) -> u64 {
        let (mut header, mut new_bytes) = ([0; DATAGRAM_LEN], 0);
        for _ in 0..BATCH {
            let Ok((len, peer, ecn)) = socket::receive_udp(&self.socket, &mut header) else {
                break;
            };
            // An ACK gets no answer, or two receivers could be set on each other.
            let data = Datagram::decode(&header[..len.min(DATAGRAM_LEN)])
                .filter(|data| data.feedback.is_none());
            let Some(data) = data else { continue };
            let key = (peer, data.connection);
            if self.connections.len() >= MOST_CONNECTIONS && !self.connections.contains_key(&key) {
                continue;
            }
            let connection =
                self.connections.entry(key).or_insert_with(|| Connection::new(self.params, &data));
            let bytes_before = connection.bytes;
            let ack = connection.handle_data(now, &data, len + super::header_len(peer), ecn);
            new_bytes += connection.bytes - bytes_before;
            // An answer that cannot be sent is an answer lost, which the sender allows for.
            let _ = self.socket.send_to(&ack.encode(), peer);
        }
        new_bytes
    }
}

impl Connection {
    fn new(params: Params, first: &Datagram) -> Self {
        Self {
            receiver: Receiver::new(params),
            heard_at: Time::ZERO,
            next_transmission: first.transmission,
            credit: 0,
            counts: Counts::default(),
            bytes: 0,
        }
    }

    fn handle_data(&mut self, now: Time, data: &Datagram, ip_len: usize, ecn: Ecn) -> Datagram {
        let (ack, is_new) = self.receiver.handle_data(data, ecn == Ecn::Ce);
        self.heard_at = now;
        self.credit = ack.feedback.map_or(0, |feedback| feedback.credit);
        self.bytes += if is_new { ip_len as u64 } else { 0 };
        self.counts.received += 1;
        self.counts.marks += u64::from(ecn == Ecn::Ce);
        self.counts.discarded += u64::from(!is_new);
        if let Some(gap) = data.transmission.checked_sub(self.next_transmission) {
            self.counts.losses = self.counts.losses.saturating_add(gap);
            self.next_transmission = data.transmission.saturating_add(1);
        }
        ack
    }

    fn take_report(&mut self, peer: SocketAddr, from: Time, to: Time) -> Option<Report> {
        let (counts, bytes) = (std::mem::take(&mut self.counts), std::mem::take(&mut self.bytes));
        (counts.received > 0).then(|| Report {
            peer,
            start_s: from.since_start().as_secs_f64(),
            end_s: to.since_start().as_secs_f64(),
            goodput_bps: bytes as f64 * 8.0 / (to - from).as_secs_f64(),
            counts,
            window: self.credit,
        })
    }
}

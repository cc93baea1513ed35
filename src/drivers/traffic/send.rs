//! A sender of the host transport, on real sockets.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use super::{BATCH, Session};
use crate::net::host::transport::sender::{Counters, Params};
use crate::net::host::transport::{DATAGRAM_LEN, Datagram, Sender};
use crate::net::units::{Span, Time};
use crate::net::wire::bpbl::Body;
use crate::net::wire::{Flow, icmp, protocol};
use crate::sys::clock::Clock;
use crate::sys::socket;

/// How long the receiver may be silent: at first, and once it has answered.
const FIRST_TIMEOUT: Span = Span::secs(4);
const LATER_TIMEOUT: Span = Span::secs(30);

/// What happened between two times. The field names are stable.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// Whether this covers the whole run.
    pub summary: bool,
    pub start_s: f64,
    pub end_s: f64,
    pub goodput_bps: f64,
    pub rtt_ms: Option<f64>,
    pub window: f64,
    pub sent: u64,
    pub retransmitted: u64,
    pub marks: u64,
    pub losses: u64,
    pub quenches: u64,
    pub advice: u64,
}

/// The running totals at one time.
#[derive(Clone, Copy, Default)]
struct Totals {
    at: Time,
    counters: Counters,
    /// These three add up over the ACKs.
    samples: u64,
    rtts: Span,
    windows: f64,
}

pub struct Transfer {
    sender: Sender,
    peer: SocketAddr,
    udp: UdpSocket,
    icmp: Option<UdpSocket>,
    size: u16,
    payload: Vec<u8>,
    totals: Totals,
    heard_at: Option<Time>,
}

impl Transfer {
    pub fn connect(params: &Params, local: Option<IpAddr>, peer: SocketAddr) -> Result<Self> {
        ensure!(
            peer.is_ipv4() || !params.algorithm.heeds_quench,
            "IPv6 has no source quench for this algorithm to heed"
        );
        let any = if peer.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let udp = socket::bind_udp(SocketAddr::new(local.unwrap_or(any), 0), params.ecn)?;
        udp.connect(peer).with_context(|| format!("cannot send to {peer}"))?;
        let local = udp.local_addr()?;
        let listens = params.algorithm.listens_to_icmp();
        let icmp = listens.then(|| socket::bind_icmp(local.ip())).transpose()?;
        let flow = Flow::between(protocol::UDP, local, peer);
        Ok(Self {
            sender: Sender::new(params, flow, crate::sys::random_seed()?),
            peer,
            udp,
            icmp,
            size: params.size,
            payload: Vec::new(),
            totals: Totals::default(),
            heard_at: None,
        })
    }

    /// Sends until the session ends, reporting on each interval and then on the whole.
    pub fn run(
        mut self,
        mut session: Session,
        mut report: impl FnMut(&Report) -> Result<()>,
    ) -> Result<()> {
        self.sockets().try_for_each(|socket| session.watch(socket))?;
        let size = self.size;
        let mut reported = Totals::default();
        loop {
            let turn = session.wait(self.sender.deadline())?;
            self.receive(session.clock(), |_| {})?;
            self.check_peer(turn.now, turn.is_last)?;
            if turn.is_report_due {
                report(&self.report_since(reported, turn.now, false))?;
                reported = self.totals;
            }
            if turn.is_last {
                return report(&self.report_since(Totals::default(), turn.now, true));
            }
            self.send(session.clock(), || size)?;
        }
    }

    pub fn sockets(&self) -> impl Iterator<Item = &UdpSocket> {
        [&self.udp].into_iter().chain(&self.icmp)
    }

    pub fn sender(&self) -> &Sender {
        &self.sender
    }

    /// Sends a batch of what is due. `next_size` gives each packet's IP length.
    pub fn send(&mut self, clock: Clock, mut next_size: impl FnMut() -> u16) -> Result<()> {
        for _ in 0..BATCH {
            let Some(data) = self.sender.poll_send(clock.now()) else { break };
            self.payload.resize(usize::from(next_size()) - super::header_len(self.peer), 0);
            self.payload[..DATAGRAM_LEN].copy_from_slice(&data.encode());
            // Any other failure is a loss like the rest: the path may come back.
            if self
                .udp
                .send(&self.payload)
                .is_err_and(|error| error.raw_os_error() == Some(nix::libc::EMSGSIZE))
            {
                bail!("packets of {} bytes do not fit the path: set a smaller `size`", self.size);
            }
        }
        while let Some((gateway, quote)) = self.sender.poll_request(clock.now()) {
            let request = Body::Request.message(quote.flow.src, gateway, quote.bytes());
            let _ = self.icmp.as_ref().map(|icmp| icmp.send_to(&request, (gateway, 0)));
        }
        Ok(())
    }

    /// Takes a batch of what has come, and tells `note` each RTT.
    pub fn receive(&mut self, clock: Clock, mut note: impl FnMut(Span)) -> Result<()> {
        let mut buffer = [0; 1500];
        for _ in 0..BATCH {
            let Some(Ok((gateway, message))) =
                self.icmp.as_ref().map(|icmp| socket::receive_icmp(icmp, &mut buffer))
            else {
                break;
            };
            if let Some(message) = icmp::from_raw_socket(gateway, message) {
                self.sender.handle_icmp(clock.now(), gateway, message);
            }
        }
        for _ in 0..2 * BATCH {
            let len = match self.udp.recv(&mut buffer) {
                Ok(len) => len,
                Err(error)
                    if error.kind() == ErrorKind::ConnectionRefused && self.heard_at.is_none() =>
                {
                    bail!("nothing listens at {0}: start `knee recv {0}` there first", self.peer)
                }
                Err(_) => break,
            };
            let (Some(ack), now) = (Datagram::decode(&buffer[..len]), clock.now()) else {
                continue;
            };
            self.heard_at = Some(now);
            if let Some(rtt) = self.sender.handle_ack(now, &ack) {
                note(rtt);
                self.totals.samples += 1;
                self.totals.rtts += rtt;
                self.totals.windows += self.sender.window();
            }
        }
        Ok(())
    }

    fn check_peer(&self, now: Time, is_last: bool) -> Result<()> {
        match self.heard_at {
            None if is_last || now.since_start() > FIRST_TIMEOUT => {
                bail!(
                    "no answer from {}: is `knee recv` running there, and is there a route each way?",
                    self.peer
                )
            }
            Some(heard_at) if now - heard_at > LATER_TIMEOUT => {
                bail!("{} has been silent for {LATER_TIMEOUT}", self.peer)
            }
            _ => Ok(()),
        }
    }

    fn report_since(&mut self, from: Totals, now: Time, summary: bool) -> Report {
        (self.totals.at, self.totals.counters) = (now, self.sender.counters);
        let to = self.totals;
        let count =
            |field: fn(&Counters) -> u64| field(&to.counters).saturating_sub(field(&from.counters));
        let samples = Some((to.samples - from.samples) as f64).filter(|&samples| samples > 0.0);
        let bits = count(|counters| counters.delivered) as f64 * f64::from(self.size) * 8.0;
        Report {
            summary,
            start_s: from.at.since_start().as_secs_f64(),
            end_s: now.since_start().as_secs_f64(),
            goodput_bps: bits / (now - from.at).as_secs_f64(),
            rtt_ms: samples.map(|samples| (to.rtts - from.rtts).as_millis_f64() / samples),
            window: samples
                .map_or(self.sender.window(), |samples| (to.windows - from.windows) / samples),
            sent: count(|counters| counters.sent),
            retransmitted: count(|counters| counters.retransmitted),
            marks: count(|counters| counters.marks),
            losses: count(|counters| counters.losses),
            quenches: count(|counters| counters.quenches),
            advice: count(|counters| counters.advice),
        }
    }
}

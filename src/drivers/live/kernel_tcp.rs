//! A source that is the kernel's TCP.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, TcpListener};

use std::time::Duration;

use anyhow::{Context, Result};
use nix::libc;

use socket2::{Domain, Socket, Type};

use super::load::{FlowIntervals, Load, LoadContext, Placement, WindowSum};
use crate::config::scenario::Source;
use crate::net::router::Histogram;
use crate::net::units::{Span, Time};
use crate::results::reading::Totals;
use crate::sys::tcp::{self, Info};

const CHUNK: usize = 256 << 10;
static ZEROES: [u8; CHUNK] = [0; CHUNK];
const SAMPLE_INTERVAL: Span = Span::millis(10);
/// Of IPv4 and TCP, as the largest segment size leaves them out.
const HEADER_LEN: u32 = 40;

pub struct KernelTcp {
    sender: Option<Socket>,
    listener: Option<TcpListener>,
    receiver: Option<Socket>,
    address: IpAddr,
    bytes: Option<u64>,
    unsent: u64,
    unreceived: u64,
    last: Info,
    next_sample: Time,
    window: WindowSum,
    totals: Totals,
}

impl KernelTcp {
    pub fn new(algorithm: &str, source: &Source, at: &Placement) -> Result<Self> {
        let ([near, far], [from, to]) =
            (at.places.each_ref().map(|it| &it.node.namespace), at.addresses);
        let listener = far.run(|| Ok(TcpListener::bind((to, 0))?))?;
        listener.set_nonblocking(true)?;
        let sender =
            near.run(|| Ok(Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?))?;
        sender.set_tcp_congestion(algorithm.as_bytes()).with_context(|| {
            format!("the kernel has no {algorithm}: try `sudo modprobe tcp_{algorithm}`")
        })?;
        sender.set_tcp_mss(u32::from(source.sender.size) - HEADER_LEN)?;
        // What is unsent at the end is thrown away, so that the source stops on time.
        sender.set_linger(Some(Duration::ZERO))?;
        // The end of a transfer must not wait for an ACK.
        sender.set_tcp_nodelay(source.bytes.is_some())?;
        sender.bind(&SocketAddr::new(from, 0).into())?;
        Ok(Self {
            sender: Some(sender),
            listener: Some(listener),
            receiver: None,
            address: from,
            bytes: source.bytes,
            unsent: source.bytes.unwrap_or(u64::MAX),
            unreceived: source.bytes.unwrap_or(u64::MAX),
            last: Info::default(),
            next_sample: Time::ZERO,
            window: WindowSum::default(),
            totals: Totals::default(),
        })
    }

    /// Returns the RTT, if anything has been acknowledged since the last call.
    fn sample(&mut self, now: Time) -> Option<Span> {
        let mut info = tcp::info(self.sender.as_ref()?).ok()?;
        // The last ACKs of a transfer are still on their way.
        if let Some(bytes) = self.bytes.filter(|_| self.totals.is_complete) {
            info.delivered_bytes = bytes;
        }
        let last = std::mem::replace(&mut self.last, info);
        // The kernel forgets what was selectively acknowledged if the receiver takes it back.
        self.last.delivered_bytes = info.delivered_bytes.max(last.delivered_bytes);
        let payload = self.last.delivered_bytes - last.delivered_bytes;
        self.totals.delivered_bytes +=
            payload + payload * u64::from(info.header_len) / u64::from(info.segment_payload.max(1));
        let counters = &mut self.totals.counters;
        counters.sent += u64::from(info.sent.wrapping_sub(last.sent));
        counters.retransmitted += u64::from(info.retransmitted.wrapping_sub(last.retransmitted));
        counters.losses = counters.retransmitted;
        self.window.note(now, Some(info.window.into()));
        (payload > 0).then_some(info.rtt)
    }

    fn move_data(&mut self, context: &LoadContext<'_, '_>) -> io::Result<()> {
        let unless_blocked = |result: io::Result<usize>| match result {
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            result => Ok(result.unwrap_or(0) as u64),
        };
        if let Some(sender) = self.sender.as_ref().filter(|_| self.unsent > 0) {
            let chunk = &ZEROES[..self.unsent.min(CHUNK as u64) as usize];
            self.unsent -= unless_blocked(sender.send_with_flags(chunk, libc::MSG_NOSIGNAL))?;
            if self.unsent == 0 {
                context.poller.remove(sender);
            }
        }
        if let Some(receiver) = &self.receiver {
            self.unreceived -= unless_blocked(tcp::discard(receiver, 1 << 30))?;
        } else if let Some(Ok((receiver, _))) = self.listener.as_ref().map(TcpListener::accept) {
            context.poller.add(&receiver, context.token)?;
            (self.listener, self.receiver) = (None, Some(receiver.into()));
        }
        Ok(())
    }
}

impl Load for KernelTcp {
    fn start(&mut self, context: &mut LoadContext<'_, '_>) -> Result<()> {
        let Some((sender, listener)) = self.sender.as_ref().zip(self.listener.as_ref()) else {
            return Ok(());
        };
        match sender.connect(&listener.local_addr()?.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => {
                return Err(error).context("cannot connect");
            }
            _ => {}
        }
        context.poller.add_writable(sender, context.token)?;
        Ok(context.poller.add(listener, context.token)?)
    }

    fn serve(
        &mut self,
        context: &mut LoadContext<'_, '_>,
        rtts: &mut Histogram,
    ) -> Result<Option<Time>> {
        if let Err(error) = self.move_data(context) {
            log::warn!("the connection from {} has ended: {error}", self.address);
            return Ok(None);
        }
        if self.unreceived == 0 {
            self.totals.is_complete = true;
            return Ok(None);
        }
        let now = context.clock.now();
        if now >= self.next_sample {
            self.next_sample = now + SAMPLE_INTERVAL;
            if let Some(rtt) = self.sample(now) {
                rtts.record(rtt);
                self.totals.rtt_seconds += rtt.as_secs_f64();
                self.totals.rtts += 1;
            }
        }
        Ok(Some(self.next_sample))
    }

    fn stop(&mut self, now: Time) {
        self.sample(now);
        self.window.note(now, None);
        (self.sender, self.listener, self.receiver) = (None, None, None);
    }

    fn totals(&mut self, now: Time, rows: &FlowIntervals<'_>) -> Totals {
        if self.next_sample > Time::ZERO {
            self.sample(now);
        }
        // Classic ECN tells a sender only that a window had marks, so the routers' count is used.
        let marks = rows.from(self.address).map(|(.., tally)| tally.count(|it| it.marked));
        self.totals.counters.marks += marks.sum::<u64>();
        Totals { window_seconds: self.window.up_to(now), ..self.totals }
    }
}

//! A source whose hosts behave as Linux's TCP does, and are measured as `knee live` measures that.

use std::net::IpAddr;
use std::ops::Range;

use etherparse::{TcpHeader, TcpHeaderSlice};

use super::hosts::{Hosts, PathTraits};
use super::segments::{HEADER_LEN, SequenceSpace};
use crate::config::scenario::Source;
use crate::net::host::tcp::{self, Receiver, Sender};
use crate::net::router::Histogram;
use crate::net::units::{Span, Time};
use crate::net::wire::{Buffer, Ecn, Envelope, Flow, Headers, Pool};
use crate::results::reading::Totals;

const SYN_TIMEOUT: Span = Span::secs(1);
const SAMPLE_INTERVAL: Span = Span::millis(10);

pub struct LinuxHosts {
    envelope: Envelope,
    path: PathTraits,
    space: SequenceSpace,
    params: tcp::Params,
    /// There is none until the handshake is done.
    sender: Option<Sender>,
    syn_sent: Option<Time>,
    receiver: Receiver,
    /// As the receiver last saw it, which a NAT may have changed.
    flow: Option<Flow>,
    on: Range<Time>,
    totals: Totals,
    summed_to: Time,
    next_sample: Time,
    rtts: Histogram,
}

impl LinuxHosts {
    pub fn new(
        source: &Source,
        algorithm: &'static str,
        [src, dst]: [IpAddr; 2],
        path: PathTraits,
        seed: u64,
    ) -> Self {
        let envelope = Envelope { src, dst, traffic_class: 0 };
        let size = source.sender.size.min(path.mtu);
        let segment_len = size.saturating_sub(envelope.header_len() as u16 + HEADER_LEN).max(1);
        let space = SequenceSpace { segment_len, bytes: source.bytes.unwrap_or(1 << 62) };
        let has_ecn = source.sender.ecn != Ecn::NotEct;
        Self {
            envelope,
            path,
            space,
            params: tcp::Params {
                algorithm,
                segment_len,
                segments: space.segments(),
                has_ecn,
                seed,
            },
            sender: None,
            syn_sent: None,
            receiver: Receiver::default(),
            flow: None,
            on: Time::ZERO + source.start..Time::ZERO + source.stop,
            totals: Totals::default(),
            summed_to: Time::ZERO,
            next_sample: Time::ZERO,
            rtts: Histogram::default(),
        }
    }

    fn syn_due(&self) -> Time {
        self.syn_sent.map_or(self.on.start, |sent| sent + SYN_TIMEOUT)
    }

    fn answer(&self, header: TcpHeader, pool: &mut Pool) -> Option<Buffer> {
        let flow = self.flow?;
        let envelope = Envelope { src: flow.dst, dst: flow.src, traffic_class: 0 };
        let header = TcpHeader { destination_port: flow.src_port, ..header };
        Some(self.path.segment(envelope, &header, &[], 0, pool))
    }

    fn sum_window(&mut self, now: Time) {
        (self.totals.window_seconds, self.summed_to) = (self.window_seconds_at(now), now);
    }

    fn window_seconds_at(&self, now: Time) -> f64 {
        let window = self.sender.as_ref().map_or(0, Sender::window);
        let seconds = (now.min(self.on.end) - self.summed_to).as_secs_f64();
        self.totals.window_seconds + f64::from(window) * seconds
    }
}

impl Hosts for LinuxHosts {
    fn deadline(&self, now: Time) -> Time {
        let sender = self.sender.as_ref().map_or_else(|| self.syn_due(), Sender::deadline);
        Some(sender.min(self.receiver.deadline()).max(now))
            .filter(|&due| due < self.on.end)
            .unwrap_or(Time::NEVER)
    }

    fn poll_send(&mut self, now: Time, pool: &mut Pool) -> Option<Buffer> {
        self.sum_window(now);
        let Some(sender) = &mut self.sender else {
            self.syn_sent = Some(Some(now).filter(|_| self.syn_due() <= now)?);
            let syn = self.space.syn(false, tcp::timestamp_of(now));
            return Some(self.path.segment(self.envelope, &syn, &[], 0, pool));
        };
        let data = sender.poll_send(now)?;
        let envelope = Envelope {
            traffic_class: if data.is_ect { Ecn::Ect0 } else { Ecn::NotEct } as u8,
            ..self.envelope
        };
        let (header, len) = (self.space.data(&data), self.space.len_of(data.sequence));
        Some(self.path.segment(envelope, &header, &[], len, pool))
    }

    fn poll_answer(&mut self, now: Time, pool: &mut Pool) -> Option<Buffer> {
        let ack = self.receiver.poll_ack(now)?;
        self.answer(self.space.ack(&ack), pool)
    }

    fn receive(&mut self, now: Time, bytes: &[u8], pool: &mut Pool) -> Option<Buffer> {
        let headers = Headers::read(bytes).ok().filter(|_| now < self.on.end)?;
        let header = TcpHeaderSlice::from_slice(self.path.transport_in(bytes, &headers)?).ok()?;
        if header.syn() {
            self.flow = Some(headers.flow);
            return self.answer(self.space.syn(true, tcp::timestamp_of(now)), pool);
        }
        // A connection does not outlive a change of its address or port.
        let data = self
            .space
            .read_data(&header, self.receiver.expected())
            .filter(|_| self.flow == Some(headers.flow))?;
        let is_marked = headers.ecn() == Ecn::Ce && self.params.has_ecn;
        self.totals.counters.marks += u64::from(is_marked);
        if self.receiver.take(now, &data, is_marked) {
            self.totals.delivered_bytes += headers.len as u64;
        }
        if self.receiver.expected() == self.params.segments {
            (self.totals.is_complete, self.on.end) = (true, now);
        }
        self.poll_answer(now, pool)
    }

    fn handle_reply(&mut self, now: Time, bytes: &[u8]) {
        let transport =
            Headers::read(bytes).ok().and_then(|headers| self.path.transport_in(bytes, &headers));
        let Some(Ok(header)) =
            transport.filter(|_| now < self.on.end).map(TcpHeaderSlice::from_slice)
        else {
            return;
        };
        self.sum_window(now);
        let ack = self.space.read_ack(&header, self.sender.as_ref().map_or(0, Sender::unacked));
        let Some(sender) = &mut self.sender else {
            self.sender = self.syn_sent.map(|sent| Sender::new(self.params, now, now - sent, &ack));
            return;
        };
        if !header.syn() && sender.take(now, &ack) && now >= self.next_sample {
            let (rtt, interval) = (sender.smoothed_rtt(), SAMPLE_INTERVAL.as_nanos());
            self.next_sample =
                Time::ZERO + SAMPLE_INTERVAL * (now.since_start().as_nanos() / interval + 1);
            self.rtts.record(rtt);
            self.totals.rtt_seconds += rtt.as_secs_f64();
            self.totals.rtts += 1;
        }
    }

    fn totals(&mut self, now: Time) -> (Range<Time>, Totals) {
        if let Some(sender) = &self.sender {
            let counters = &mut self.totals.counters;
            (counters.sent, counters.timeouts) = (sender.sent, sender.timeouts);
            (counters.retransmitted, counters.losses) =
                (sender.retransmitted, sender.retransmitted);
        }
        (self.on.clone(), Totals { window_seconds: self.window_seconds_at(now), ..self.totals })
    }

    fn take_rtts(&mut self) -> Histogram {
        std::mem::take(&mut self.rtts)
    }
}

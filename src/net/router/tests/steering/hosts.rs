//! TCP hosts that heed nothing but the window. Each checks every ACK that it gets.

use std::collections::VecDeque;

use etherparse::{PacketBuilder, TcpHeader, TcpHeaderSlice};

use crate::net::router::tests::{LEFT, RIGHT, Rig, Sent};
use crate::net::units::{Span, Time};
use crate::net::wire::tcp::{Header, Serial};
use crate::net::wire::{Offload, checksum, protocol, testing};

const SEGMENT_LEN: u32 = 1448;
const SYN_WINDOW: u16 = 64_000;
const STEP: Span = Span::micros(100);

#[derive(Clone)]
pub struct Connection {
    pub port: u16,
    /// All of it is on the way from the router to the sender.
    pub rtt: Span,
    scale: u8,
    pub has_timestamps: bool,
    /// Further options for both SYNs.
    options: Vec<u8>,
    pub is_sending: bool,
    pub next: Serial,
    /// The most that it will have unacknowledged. It grows as in slow start.
    pub own_window: u32,
    acked: Serial,
    edge: Serial,
    unacknowledged_segments: u32,
    returning: VecDeque<(Time, Header)>,
    echo: Serial,
    pub received: u64,
    pub lowered_acks: u64,
}

impl Connection {
    /// Its sequence numbers soon wrap.
    pub fn new(port: u16, rtt_ms: u64) -> Self {
        let start = Serial(u32::MAX - 100_000);
        Self {
            port,
            rtt: Span::millis(rtt_ms),
            scale: 7,
            has_timestamps: true,
            options: Vec::new(),
            is_sending: true,
            next: start,
            own_window: 10 * SEGMENT_LEN,
            acked: start,
            edge: start,
            unacknowledged_segments: 0,
            returning: VecDeque::new(),
            echo: Serial(0),
            received: 0,
            lowered_acks: 0,
        }
    }

    pub fn with_syn(scale: u8, options: Vec<u8>) -> Self {
        Self { scale, options, ..Self::new(1, 20) }
    }

    pub fn send_syn(&self, rig: &mut Rig) {
        let mut syn = TcpHeader::new(self.port, 80, self.next.0.wrapping_sub(1), SYN_WINDOW);
        syn.syn = true;
        self.send(rig, LEFT, syn, 0);
    }

    pub fn open(&self, rig: &mut Rig) {
        self.send_syn(rig);
        let mut answer = self.ack_of(self.next, SYN_WINDOW);
        answer.syn = true;
        self.send(rig, RIGHT, answer, 0);
    }

    pub fn ack_of(&self, ack: Serial, window: u16) -> TcpHeader {
        let mut tcp = TcpHeader::new(80, self.port, 0, window);
        (tcp.ack, tcp.acknowledgment_number) = (true, ack.0);
        tcp
    }

    pub fn send(&self, rig: &mut Rig, from: usize, mut tcp: TcpHeader, payload_len: u32) {
        let stamp = rig.now.since_start().as_millis_f64() as u32;
        let mut options =
            [&[1, 1, 8, 10], &stamp.to_be_bytes()[..], &self.echo.0.to_be_bytes()].concat();
        options.retain(|_| self.has_timestamps);
        if tcp.syn {
            options.extend([1, 3, 3, self.scale].iter().chain(&self.options));
        }
        tcp.set_options_raw(&options).unwrap();
        let [src, dst] = [from, 1 - from].map(|port| [10, 0, 1 + port as u8, 2]);
        let (mut bytes, payload) = (Vec::new(), vec![7; payload_len as usize]);
        PacketBuilder::ipv4(src, dst, 64).tcp_header(tcp).write(&mut bytes, &payload).unwrap();
        rig.feed_from(from, &bytes, Offload::default());
    }

    fn take(&mut self, rig: &mut Rig, sent: &Sent) {
        let (flow, header) =
            (sent.headers().flow, Header::of(&testing::parse(&sent.bytes)).unwrap());
        assert_eq!(checksum::of_transport(flow.src, flow.dst, protocol::TCP, sent.transport()), 0);
        if header.is_syn {
            assert!((10 * 1220..=SYN_WINDOW).contains(&header.window));
            if sent.port == LEFT {
                self.edge = self.edge.or_later(self.acked.plus(header.window.into()));
                self.lowered_acks += u64::from(header.window < SYN_WINDOW);
            }
        } else if sent.port == LEFT {
            self.returning.push_back((sent.at + self.rtt, header));
        } else {
            self.received += u64::from(header.payload_len);
            self.unacknowledged_segments += 1;
            if self.unacknowledged_segments.is_multiple_of(2) || self.scale == 0 {
                let ack = self.ack_of(header.sequence.plus(header.payload_len), u16::MAX);
                self.send(rig, RIGHT, ack, 0);
            }
        }
    }

    fn send_what_is_allowed(&mut self, rig: &mut Rig) {
        while let Some((_, header)) = self.returning.pop_front_if(|(at, _)| *at <= rig.now) {
            let (ack, window) = (header.ack.unwrap(), u32::from(header.window) << self.scale);
            assert!(window >= 2 * SEGMENT_LEN, "the window has closed to {window}");
            assert!(
                !self.edge.is_after(ack.plus(window)) || header.window == u16::MAX,
                "the edge went back"
            );
            self.own_window = (self.own_window + ack.beyond(self.acked)).min(2_000_000);
            (self.acked, self.edge, self.echo) =
                (ack, ack.plus(window), header.timestamps.unwrap_or_default().0);
            self.lowered_acks += u64::from(header.window < u16::MAX);
        }
        while self.is_sending
            && self.edge.beyond(self.next) >= SEGMENT_LEN
            && self.next.beyond(self.acked) < self.own_window
        {
            self.send(rig, LEFT, TcpHeader::new(self.port, 80, self.next.0, 100), SEGMENT_LEN);
            self.next = self.next.plus(SEGMENT_LEN);
        }
    }
}

/// Returns each connection's Mbit/s of IP bytes in that time.
pub fn run(rig: &mut Rig, connections: &mut [Connection], time: Span) -> Vec<f64> {
    connections.iter_mut().for_each(|connection| connection.received = 0);
    let end = rig.now + time;
    while rig.now < end {
        connections.iter_mut().for_each(|connection| connection.send_what_is_allowed(rig));
        rig.run_for(STEP);
        for sent in std::mem::take(&mut rig.sent) {
            let tcp = TcpHeaderSlice::from_slice(sent.transport()).unwrap();
            let port = if sent.port == LEFT { tcp.destination_port() } else { tcp.source_port() };
            let own = connections.iter_mut().find(|it| it.port == port);
            own.into_iter().for_each(|it| it.take(rig, &sent));
        }
    }
    let bits = |connection: &Connection| {
        connection.received as f64 * 8.0 * 1500.0 / f64::from(SEGMENT_LEN)
    };
    connections.iter().map(|connection| bits(connection) / time.as_secs_f64() / 1e6).collect()
}

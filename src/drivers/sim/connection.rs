//! A source whose hosts run knee's own transport.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use etherparse::{TcpHeader, TcpHeaderSlice};
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::hosts::{Hosts, PORT, PathTraits};
use super::tcp::{self, TcpFraming};
use crate::config::scenario::{Sizes, Source};
use crate::net::host::keys::ACK_LEN;
use crate::net::host::transport::{DATAGRAM_LEN, Datagram, Receiver, Sender};
use crate::net::router::Histogram;
use crate::net::units::Time;
use crate::net::wire::bpbl::Body;
use crate::net::wire::{self, Buffer, Ecn, Envelope, Headers, Packet, Pool, checksum, protocol};
use crate::results::reading::Totals;

const UDP_HEADER_LEN: usize = 8;
pub struct TransportHosts {
    sending: IpAddr,
    receiving: IpAddr,
    rtts: Histogram,
    sender: Sender,
    receiver: Receiver,
    /// With none, it is UDP.
    tcp: Option<TcpFraming>,
    start: Time,
    stop: Time,
    ecn: Ecn,
    sizes: Sizes,
    mean_size: u16,
    path: PathTraits,
    random: Pcg64Mcg,
    totals: Totals,
    /// How far `window_seconds` has been summed.
    summed_to: Time,
}

impl TransportHosts {
    pub fn new(
        source: &Source,
        [sending, receiving]: [IpAddr; 2],
        path: PathTraits,
        seed: u64,
    ) -> Self {
        let [src, dst] = [sending, receiving].map(|host| SocketAddr::new(host, PORT));
        let headers_len = Envelope { src: src.ip(), dst: dst.ip(), traffic_class: 0 }.header_len();
        let segment_len = || source.sender.size - headers_len as u16 - tcp::HEADER_LEN;
        Self {
            tcp: (path.steers && source.stands_for_tcp)
                .then(|| TcpFraming::new(PORT, segment_len())),
            sending,
            receiving,
            rtts: Histogram::default(),
            sender: Sender::new(&source.sender, wire::Flow::between(protocol::UDP, src, dst), seed),
            receiver: Receiver::new(source.receiver),
            start: Time::ZERO + source.start,
            stop: Time::ZERO + source.stop,
            ecn: source.sender.ecn,
            sizes: source.sizes,
            mean_size: source.sender.size,
            path,
            random: Pcg64Mcg::seed_from_u64(seed),
            totals: Totals::default(),
            summed_to: Time::ZERO + source.start,
        }
    }
}

impl Hosts for TransportHosts {
    fn take_rtts(&mut self) -> Histogram {
        std::mem::take(&mut self.rtts)
    }

    fn deadline(&self, now: Time) -> Time {
        let due = self.tcp.as_ref().and_then(TcpFraming::syn_due);
        Some(due.unwrap_or_else(|| self.sender.deadline()).max(self.start).max(now))
            .filter(|&due| due < self.stop)
            .unwrap_or(Time::NEVER)
    }

    fn totals(&mut self, now: Time) -> (Range<Time>, Totals) {
        let (counters, window_seconds) = (self.sender.counters, self.window_seconds_at(now));
        (self.start..self.stop, Totals { counters, window_seconds, ..self.totals })
    }

    fn poll_send(&mut self, now: Time, pool: &mut Pool) -> Option<Buffer> {
        self.sum_window(now);
        if let Some((gateway, quote)) = self.sender.poll_request(now) {
            return Some(
                Body::Request.packet(self.sending, gateway, quote.bytes(), pool).into_buffer(),
            );
        }
        let envelope = Envelope { src: self.sending, dst: self.receiving, traffic_class: 0 };
        if let Some(tcp) = self.tcp.as_mut().filter(|tcp| tcp.syn_due().is_some()) {
            let syn = tcp.poll_syn(now)?;
            return Some(self.segment(envelope, &syn, None, pool));
        }
        let data = self.sender.poll_send(now)?;
        let envelope = Envelope { traffic_class: self.ecn as u8, ..envelope };
        let len = self.sizes.draw(self.mean_size, self.path.mtu, &mut self.random);
        Some(match &self.tcp {
            Some(tcp) => self.segment(envelope, &tcp.data(&data), Some(&data), pool),
            None => self.udp(envelope, PORT, &data, len, pool),
        })
    }

    fn receive(&mut self, now: Time, bytes: &[u8], pool: &mut Pool) -> Option<Buffer> {
        let headers = Headers::read(bytes).ok()?;
        let transport = self.path.transport_in(bytes, &headers)?;
        // A NAT may have changed where it came from.
        let (envelope, port) = (
            Envelope { src: headers.flow.dst, dst: headers.flow.src, traffic_class: 0 },
            headers.flow.src_port,
        );
        let answer = |header| TcpHeader { destination_port: port, ..header };
        let payload = match &self.tcp {
            Some(tcp) if TcpHeaderSlice::from_slice(transport).ok()?.syn() => {
                return Some(self.segment(envelope, &answer(tcp.syn(true)), None, pool));
            }
            Some(_) => transport.get(tcp::HEADER_LEN.into()..)?,
            None => transport.get(UDP_HEADER_LEN..)?,
        };
        let (ack, is_new) =
            self.receiver.handle_data(&Datagram::decode(payload)?, headers.ecn() == Ecn::Ce);
        if is_new && now <= self.stop {
            self.totals.delivered_bytes += headers.len as u64;
        }
        Some(match self.tcp.as_mut().map(|tcp| tcp.ack(ack, self.receiver.held_ahead())) {
            Some(header) => self.segment(envelope, &answer(header), None, pool),
            None => self.udp(envelope, port, &ack, ACK_LEN, pool),
        })
    }

    fn handle_reply(&mut self, now: Time, bytes: &[u8]) {
        let Ok(headers) = Headers::read(bytes) else { return };
        self.sum_window(now);
        if headers.is_icmp() {
            if let Some(message) =
                wire::icmp::from_raw_socket(headers.flow.src, &bytes[headers.transport_at..])
            {
                self.sender.handle_icmp(now, headers.flow.src, message);
            }
        } else if let Some(rtt) =
            self.ack_in(bytes, &headers).and_then(|ack| self.sender.handle_ack(now, &ack))
        {
            self.rtts.record(rtt);
            self.totals.rtt_seconds += rtt.as_secs_f64();
            self.totals.rtts += 1;
        }
    }
}

impl TransportHosts {
    fn sum_window(&mut self, now: Time) {
        if now > self.summed_to {
            (self.totals.window_seconds, self.summed_to) = (self.window_seconds_at(now), now);
        }
    }

    fn window_seconds_at(&self, now: Time) -> f64 {
        let seconds = (now.min(self.stop) - self.summed_to).as_secs_f64();
        self.totals.window_seconds + self.sender.window() * seconds
    }

    /// Nothing reads the padding, so it is left as it was.
    fn udp(
        &self,
        envelope: Envelope,
        to_port: u16,
        datagram: &Datagram,
        len: u16,
        pool: &mut Pool,
    ) -> Buffer {
        let udp_len = len - envelope.header_len() as u16;
        let fill = |udp: &mut [u8]| {
            udp[..UDP_HEADER_LEN]
                .copy_from_slice([PORT, to_port, udp_len, 0].map(u16::to_be_bytes).as_flattened());
            udp[UDP_HEADER_LEN..][..DATAGRAM_LEN].copy_from_slice(&datagram.encode());
            if self.path.corrupts {
                let sum = checksum::of_transport(envelope.src, envelope.dst, protocol::UDP, udp);
                udp[6..UDP_HEADER_LEN].copy_from_slice(&sum.to_be_bytes());
            }
        };
        Packet::build(envelope, protocol::UDP, udp_len.into(), pool, fill).into_buffer()
    }

    fn segment(
        &self,
        envelope: Envelope,
        header: &TcpHeader,
        data: Option<&Datagram>,
        pool: &mut Pool,
    ) -> Buffer {
        let Some(data) = data else { return self.path.segment(envelope, header, &[], 0, pool) };
        let len = usize::from(self.mean_size) - envelope.header_len() - header.header_len();
        self.path.segment(envelope, header, &data.encode(), len, pool)
    }

    fn ack_in(&mut self, bytes: &[u8], headers: &Headers) -> Option<Datagram> {
        let transport = self.path.transport_in(bytes, headers)?;
        match &mut self.tcp {
            Some(tcp) => tcp.handle_reply(&TcpHeaderSlice::from_slice(transport).ok()?),
            None => Datagram::decode(transport.get(UDP_HEADER_LEN..)?),
        }
    }
}

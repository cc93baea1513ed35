//! A router's core under steady load, with averaging, marking and the stream table at work.

use std::fmt::Write;
use std::hint::black_box;
use std::net::Ipv4Addr;

use knee::internals::testing::Sample;
use knee::internals::{Compiler, ConfigFile, Document, Ecn, Network, Offload, Span, Time};

#[derive(Clone, Copy)]
pub struct Scale {
    pub streams: usize,
    pub routes: usize,
    pub ports: usize,
}

pub const SMALL: Scale = Scale { streams: 10, routes: 2, ports: 2 };
pub const LARGE: Scale = Scale { streams: 100_000, routes: 10_000, ports: 100 };

pub struct Workload {
    network: Network,
    /// Each stream's packet, end to end, as a device would hand them over.
    packets: Vec<u8>,
    packet_len: usize,
    offload: Offload,
    /// The port that each stream comes from.
    sources: Vec<u8>,
    next: usize,
    gap: Span,
    now: Time,
    head: Vec<u8>,
}

impl Workload {
    /// 64-byte packets, five million a second.
    pub fn small_packets(scale: Scale, kind: &str) -> Self {
        Self::new(scale, kind, Span::nanos(200), |sample| (sample.udp(64), Offload::default()))
    }

    /// GSO packets of 44 full TCP segments, at nine tenths of the line's rate.
    #[allow(dead_code, reason = "only one of the benchmarks uses it")]
    pub fn gso(kind: &str) -> Self {
        Self::new(Scale { streams: 1, ..SMALL }, kind, Span::micros(58), |sample| {
            let (bytes, offload, _) = sample.gso(true, 44 * 1460, 1460);
            (bytes, offload)
        })
    }

    fn new(
        scale: Scale,
        kind: &str,
        gap: Span,
        make: impl Fn(Sample) -> (Vec<u8>, Offload),
    ) -> Self {
        // Route `r` is the `r`th /24 of 10/8, and leads to port `r % ports`.
        let address =
            |route: usize, host: usize| Ipv4Addr::from(0x0a00_0000 + (route * 256 + host) as u32);
        let mut config = String::new();
        for port in 0..scale.ports {
            let routes = (port..scale.routes).step_by(scale.ports);
            let routes: Vec<_> = routes.map(|route| format!("{}/24", address(route, 0))).collect();
            let keys = format!("rate = '10gbit'\nqueue.kind = '{kind}'\nstreams.table_size = 2048");
            writeln!(config, "[port.p{port}]\nroutes = {routes:?}\n{keys}")
                .expect("writing to a string");
        }
        let config = Document::parse("the benchmark", config)
            .and_then(|document| ConfigFile.check(&document))
            .expect("a valid config");

        let (mut packets, mut sources, mut offload) = (Vec::new(), Vec::new(), Offload::default());
        for stream in 0..scale.streams {
            // Large primes scatter neighbouring streams over the routes and ports.
            let to = stream * 7919 % scale.routes;
            let from = (to + 1 + stream * 104_729 % (scale.routes - 1)) % scale.routes;
            let (src, dst) =
                (address(from, 1 + stream % 250).into(), address(to, 1 + stream / 500).into());
            let (bytes, its_offload) = make(Sample { src, dst, ..Sample::v4() }.ecn(Ecn::Ect0));
            packets.extend(bytes);
            sources.push((from % scale.ports) as u8);
            offload = its_offload;
        }
        let mut workload = Self {
            network: Network::new(&config.router, 1),
            packet_len: packets.len() / scale.streams,
            packets,
            offload,
            sources,
            next: 0,
            gap,
            now: Time::ZERO,
            head: Vec::new(),
        };
        (0..10 * scale.streams).for_each(|_| workload.step());
        let tabled: usize =
            workload.network.stats(workload.now).values().map(|port| port.streams.len()).sum();
        assert_eq!(tabled, scale.streams, "every stream should be in a table");
        workload
    }

    /// Takes one packet in, and sends out what is due.
    pub fn step(&mut self) {
        let packet = &self.packets[self.next * self.packet_len..][..self.packet_len];
        let mut buffer = self.network.pool().take_largest();
        // The kernel's copy is not the core's work, and the core reads only headers.
        buffer[..64].copy_from_slice(&packet[..64]);
        buffer.keep(0..packet.len());
        self.now += self.gap;
        self.network.handle_packet(self.now, self.sources[self.next].into(), buffer, self.offload);
        while let Some(output) = self.network.poll_output(self.now) {
            self.head.clear();
            output.train.write_head(&mut self.head, true);
            black_box((&self.head, output.train.tail()));
            self.network.finish_output(output, Ok(()));
        }
        self.next = if self.next + 1 == self.sources.len() { 0 } else { self.next + 1 };
    }
}

//! Each parser under arbitrary bytes. `fuzz/` searches them with coverage, and the tests below with
//! seeded mutations of a sound input. Each must return, whatever it is given.

use std::sync::LazyLock;

use crate::config::scenario::sweep::Sweep;
use crate::config::{self, Compiler, ConfigFile, Document};
use crate::drivers::daemon::protocol::Request;
use crate::drivers::endpoint::relay::Opening;
use crate::net::host;
use crate::net::host::algorithms::ALGORITHMS;
use crate::net::host::transport::{DATAGRAM_LEN, Datagram, Receiver, Sender};
use crate::net::line::keys::TraceKind;
use crate::net::line::{self, Line, TraceFile};
use crate::net::router::{Network, Params};
use crate::net::rules::{Filter, PacketFields};
use crate::net::units::{Span, Time};
use crate::net::wire::bpbl::{Body, Limit};
use crate::net::wire::testing::{self, Sample};
use crate::net::wire::{
    Headers, Offload, Packet, Pool, Segment, checksum, frame, icmp, protocol, readdress,
};
use crate::results::Provenance;
use crate::results::page::{Page, provenance_in};
use crate::results::recording::Recording;

const PORTS: &str = "
    [port.left]
    routes = ['0.0.0.0/1', '::/1']
    address = ['10.0.1.1', 'fd00:1::1']
    streams.obey = true
    rate = '1mbit'
    queue.kind = 'steer'
    nat = { match = 'udp', rebind_at = '0s', rebind = 'address' }
    rule = [{ match = 'greater 60', corrupt = '50%', dscp = 'ef', delay = '1ms' }]
    [port.right]
    routes = ['128.0.0.0/1', '8000::/1']
    check_source = false
    mtu = 1280
    rate = '1mbit'
    corrupt = '20%'
    queue = { limit = 4, mark_at = 0 }
    quench.enabled = true
    streams = { advise = true, obey = true, n = 0 }";

const GATEWAY: &str = "
    port.up = { routes = '0.0.0.0/1', rate = 'auto', auto.share_by = 'source', scone = true }
    [port.down]
    routes = '128.0.0.0/1'
    rate = 'auto'
    scone = '1mbit'
    rule = [{ match = 'port 1', close_after = 900 }, { match = 'port 2', stall_after = 9 }]";
/// Of `conversation`: four bytes about a packet, and the longest TCP header.
const STEP_LEN: usize = 4 + 60;

static ROUTER: LazyLock<Params> = LazyLock::new(|| router_of(PORTS));

fn router_of(config: &str) -> Params {
    let config = Document::parse("fuzz", config.into()).and_then(|it| ConfigFile.check(&it));
    config.expect("a valid config").router
}

/// A virtio header and a packet, into each port of a router.
pub fn frame(bytes: &[u8]) {
    let Some((header, packet)) = bytes.split_first_chunk() else { return };
    let mut packet = packet[..packet.len().min(u16::MAX.into())].to_vec();
    // A fuzzer would seldom get past the checksum by itself.
    if packet.len() >= 60 && (0x45..=0x4f).contains(&packet[0]) {
        testing::reseal(&mut packet);
    }
    look_at_the_gate(&packet);
    readdress::apply(&|(src, dst)| Some((dst, src)), &mut packet.clone(), header[0] & 1 == 1);
    let mut router = Network::new(&ROUTER, 1);
    let mut framed = router.pool().concat(&[&packet]);
    let _ = Offload::decode(header).and_then(|offload| frame::strip(&mut framed, offload));
    for port in [0, 1, 0, 1] {
        let buffer = router.pool().concat(&[&packet]);
        router.handle_packet(Time::ZERO, port, buffer, Offload::decode(header).unwrap_or_default());
    }
    settle(&mut router, Time::ZERO);
}

/// Packets both ways through the gateway, at any times and with any transport headers.
pub fn conversation(bytes: &[u8]) {
    static PARAMS: LazyLock<Params> = LazyLock::new(|| router_of(GATEWAY));
    let (mut router, mut now) = (Network::new(&PARAMS, 1), Time::ZERO);
    for [kind, pause, len, repeats, header @ ..] in bytes.as_chunks::<STEP_LEN>().0 {
        let (port, ends) = (usize::from(kind & 1), ["10.0.0.1", "198.18.0.2"]);
        let mut packet = Sample::new(ends[port], ends[1 - port]).udp(80 + 5 * usize::from(*len));
        packet[9] = [protocol::TCP, protocol::UDP, protocol::ICMP][usize::from(kind >> 1) % 3];
        packet[20..80].copy_from_slice(header);
        testing::reseal(&mut packet);
        for _ in 0..=repeats % 16 {
            now += Span::micros(u64::from(*pause).pow(3));
            deliver(&mut router, now);
            let buffer = router.pool().concat(&[&packet]);
            router.handle_packet(now, port, buffer, Offload::default());
        }
    }
    settle(&mut router, now);
}

fn deliver(router: &mut Network, now: Time) {
    let mut head = Vec::new();
    while let Some(output) = router.poll_output(now) {
        head.clear();
        output.train.write_head(&mut head, false);
        head.extend(output.train.tail());
        let headers = Headers::validate(&head).expect("the router sends only sound packets");
        assert_eq!(headers.len, head.len());
        router.finish_output(output, Ok(()));
    }
}

/// Checks that every packet has come to one counted fate.
fn settle(router: &mut Network, now: Time) {
    let later = now + Span::secs(100_000);
    deliver(router, later);
    let unaccounted = router.stats(later).into_values().map(|port| {
        let counters = port.counters;
        (counters.rx_packets + counters.generated) as i64
            - (counters.tx_packets + counters.consumed + port.total_dropped()) as i64
    });
    assert_eq!(unaccounted.sum::<i64>(), 0);
}

/// As the relay does.
fn look_at_the_gate(bytes: &[u8]) {
    let mut pool = Pool::default();
    if let Ok(packet) = Packet::parse(pool.concat(&[bytes]), Offload::default(), &mut pool)
        && let Opening::Tcp(_) = Opening::of(&packet)
        && let Some(reset) = Opening::refusal(&packet, &mut pool)
    {
        Headers::validate(reset.bytes()).expect("the relay sends only sound packets");
    }
}

/// An ICMP message, to a sender that listens to advice.
pub fn advice(bytes: &[u8]) {
    let mut sender = sender("bpbl");
    let mut message = bytes.to_vec();
    if let Some(field) = message.get_mut(2..4) {
        field.fill(0);
        let sum = checksum::of(&[&message]);
        message[2..4].copy_from_slice(&sum.to_be_bytes());
    }
    for now in [0, 1, 5000, 100_000].map(|millis| Time::ZERO + Span::millis(millis)) {
        sender.poll_send(now);
        let gateway = testing::ip("10.0.1.1");
        icmp::from_raw_socket(gateway, &message)
            .into_iter()
            .for_each(|message| sender.handle_icmp(now, gateway, message));
        while sender.poll_request(now).is_some() {}
    }
}

/// A run of datagrams, to both ends of the host transport.
pub fn transport(bytes: &[u8]) {
    let algorithm = ALGORITHMS[bytes.len() % ALGORITHMS.len()].name;
    let mut sender = sender(algorithm);
    let mut receiver = Receiver::new(
        Document::default().read(host::keys::read_receiver).expect("valid defaults").0,
    );
    for (chunk, step) in bytes.chunks(DATAGRAM_LEN).zip(0..) {
        let now = Time::ZERO + Span::millis(step * 300);
        (0..8).for_each(|_| _ = sender.poll_send(now));
        if let Some(datagram) = Datagram::decode(chunk) {
            sender.handle_ack(now, &datagram);
            receiver.handle_data(&datagram, step % 2 == 0);
        }
        assert!(sender.counters.delivered <= sender.counters.sent);
    }
}

/// A line on the control socket, a recording of what came back, a result's provenance, or a table of
/// packets.
pub fn protocol(bytes: &[u8]) {
    if let Ok(Request::Set { values }) = Request::parse(bytes) {
        let mut document = Document::parse("fuzz", PORTS.into()).expect("valid TOML");
        if document.set_all(&Vec::from_iter(values)).is_ok() {
            read_every_way(&document);
        }
    }
    if let Ok(Request::Fault { words }) = Request::parse(bytes)
        && let Ok(fault) = config::fault::Fault::of_words(&words)
    {
        let _ = fault.check(&["a", "b", "c"].map(String::from));
    }
    let of_json = serde_json::from_slice::<Provenance>(bytes);
    for provenance in provenance_in(&String::from_utf8_lossy(bytes)).into_iter().chain(of_json) {
        provenance.differences_from(&Provenance::of_this_build());
        read_every_way(&Document::of_table("fuzz".into(), provenance.config));
    }
    let of_packets = || Page::of_packets("fuzz", bytes, 0.0..f64::INFINITY);
    let page = Recording::read(bytes).and_then(|recording| recording.page("fuzz"));
    let _ = page.or_else(|_| of_packets()).map(|page| page.to_string());
}

/// A config or a scenario.
pub fn config(bytes: &[u8]) {
    Document::parse("fuzz", config::decode(bytes)).iter().for_each(read_every_way);
}

pub fn trace(bytes: &[u8]) {
    let text = config::decode(bytes);
    // Rattan's crate refuses a model by a panic, which a fuzzer does not let be caught.
    if text.contains("Sawtooth") || text.contains("Normalized") {
        return;
    }
    let ways =
        [(TraceKind::Rate, None), (TraceKind::Delay, None), (TraceKind::Loss, text.lines().last())];
    let files = ways
        .into_iter()
        .filter_map(|(wanted, format)| config::parse_trace(&text, wanted, format).ok());
    files.for_each(play);
}

fn play(TraceFile { capacity, measured, .. }: TraceFile) {
    let mut line =
        Line::new(line::Params { capacity, measured, ..ROUTER.ports[0].line.clone() }, 1);
    let mut now = Time::ZERO;
    for len in [40, 9000, 1500, 700, 700] {
        line.start(now, Segment::new(testing::parse(&Sample::v4().udp(len)).into(), 0, now));
        let (done, segment) = line.finish(Time::NEVER).expect("a segment being sent");
        assert!(done >= now);
        line.propagate(done, segment);
        now = done + Span::micros(len as u64);
    }
}

/// A filter, which must give the opposite answer behind a `not`.
pub fn filter(bytes: &[u8]) {
    let text = config::decode(bytes);
    let (Ok(filter), Ok(opposite)) =
        (text.parse::<Filter>(), format!("not ({text})").parse::<Filter>())
    else {
        return;
    };
    for packet in [Sample::v4().udp(100), Sample::v6().ping()] {
        let facts = PacketFields::of(&testing::parse(&packet), 100);
        assert_ne!(filter.matches(&facts), opposite.matches(&facts));
    }
}

fn read_every_way(document: &Document) {
    // A trace's path could name any file on the machine.
    if document.to_toml().contains("trace") {
        return;
    }
    if let Ok(config) = ConfigFile.check(document) {
        Network::new(&config.router, 1).stats(Time::ZERO + Span::secs(1));
    }
    let _ = config::link::LinkLayout::plain(document).check(document);
    let _ = Sweep::read(document.clone(), &[]).and_then(|sweep| sweep.scenario(0));
    let _ = crate::grade::Case::of(crate::grade::Origin::Probe, document.clone());
}

fn sender(algorithm: &str) -> Sender {
    let keys = Document::parse("fuzz", format!("algorithm = '{algorithm}'"));
    let (params, _) =
        keys.and_then(|keys| keys.read(host::keys::read_sender)).expect("a known algorithm");
    Sender::new(&params, testing::parse(&Sample::v4().udp(100)).headers().flow, 0)
}

/// A sound input for each target, to start from.
pub fn seeds() -> Vec<(&'static str, Vec<u8>)> {
    let gso = |sample: Sample, tcp| {
        let (bytes, offload, _) = sample.gso(tcp, 300, 100);
        [&offload.encode(sample.src.is_ipv4(), 0, false)[..], &bytes].concat()
    };
    let limit = Some(Limit { burst_period: Span::millis(20), burst_length: 9 });
    let advice = Body::Advice { limit, lifetime: Span::secs(3) };
    let (v4, v6) = (Sample::new("10.0.1.2", "198.18.0.2"), Sample::new("2001:db8::2", "fd00:2::2"));
    let step = |kind: u8, ports: [u8; 2], flags: u8, number: u8| {
        let head =
            [kind, 20, number, 0, 0, ports[0], 0, ports[1], 0, 0, number, 0, 0, 0, number, 1];
        let timestamps = [1, 1, 8, 10, 0, 0, 1, number, 0, 0, 1, number, 1, 3, 3, 7];
        [&head[..], &[0xf0, flags, 0xff, 0xff, 0, 0, 0, 0], &timestamps, &[0; 24]].concat()
    };
    let connection = |port: u8| {
        let flags = |turn| [0x02, 0x12].get(usize::from(turn)).copied().unwrap_or(0x10);
        let ports = |turn| if turn % 2 == 0 { [port, 80] } else { [80, port] };
        Vec::from_iter((0..12).flat_map(|turn| step(turn % 2, ports(turn), flags(turn), turn / 2)))
    };
    vec![
        ("conversation", connection(1)),
        ("conversation", connection(9)),
        ("config", b"proxy.a = '[::1]:0:localhost:80'\npublish.b = '8080:3000'".into()),
        ("protocol", br#"{"knee":"0.2.0","seed":1,"config":{"port":{"a":{"rate":"1mbit"}}}}"#.into()),
        ("frame", gso(v4, true)),
        ("frame", gso(v6, false)),
        ("frame", [vec![0; 10], Sample { dont_fragment: false, ..v4 }.udp(1400)].concat()),
        ("advice", advice.message(v4.dst, v4.src, &Sample::v4().udp(100)[..28])),
        ("transport", [&b"kn1\x05\0\0\0\0\0\0\0\x09"[..], &[0; 32]].concat().repeat(8)),
        (
            "protocol",
            br#"{"command":"set","values":{"port.right.rate":"5mbit","port.*.queue.limit":9}}"#
                .into(),
        ),
        ("protocol", br#"{"command":"fault","words":["heal","slow","a,b","*","rtt=9ms","--one-way"]}"#.into()),
        ("protocol", format!("{}\nout,0.5,0.4,1.5,sent,6,10.0.0.3,7,10.1.0.3,8,1500,9,0,1448,A,ect0,ce,marked,\n", crate::results::capture::table::COLUMNS).into()),
        ("config", include_bytes!("../config/scenarios/regions.toml").into()),
        ("protocol", include_bytes!("../tests/released/recording.jsonl").into()),
        ("config", include_bytes!("../config/everything.toml").into()),
        ("config", include_bytes!("../config/papers/decbit-transient.toml").into()),
        ("config", include_bytes!("../config/papers/atn-averages.toml").into()),
        ("config", include_bytes!("../config/grade/black-hole.toml").into()),
        ("trace", b"[9.5] 64 bytes from ::1: icmp_seq=1 ttl=64 time=4.5 ms\n[9.9] 64 bytes from ::1: icmp_seq=3 ttl=64 time=2 ms\n".into()),
        ("trace", b"at,mbit\n2024-02-29 23:59:59.5,4\n2024-03-01T00:00:00Z,1.5\nat=s,mbit=%".into()),
        ("trace", b"[RepeatedBwPatternConfig]\npattern = [{ StaticBwConfig = {} }]\n".into()),
        ("trace", b"0\n3\n3 # twice\n\n10\n".into()),
        ("trace", b"time (s),rate_mbps,delay_ms\n0,4.5,20\n0.5,0,10\n1,2 kbit,30\n".into()),
        ("trace", b"1000,30000000,5000000,0,0\n1000,20000000,0,4294967,7\n".into()),
        ("trace", b"[  5]   0.00-1.00   sec   122 KBytes  2.00 Mbits/sec\n".into()),
        ("trace", br#"{"RepeatedBwPatternConfig":{"pattern":[{"StaticBwConfig":{"bw":"4Mbps"}}],"count":0}}"#.into()),
        ("filter", b"udp dst port 5000 or 53 and not (src net 10.0.0.0/8 || less 99)".into()),
    ]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(2000))]

        /// Half the new bytes are digits, which keep a text parsing long enough to go wrong later.
        #[test]
        fn no_mutation_upsets_a_parser(
            (target, mut bytes) in prop::sample::select(seeds()),
            edits in prop::collection::vec((any::<Index>(), prop_oneof![any::<u8>(), b'0'..=b'9'], any::<bool>()), 0..4),
        ) {
            for (place, byte, inserts) in edits {
                let place = place.index(bytes.len());
                bytes.splice(place..place + usize::from(!inserts), [byte]);
            }
            match target {
                "frame" => frame(&bytes),
                "conversation" => conversation(&bytes),
                "advice" => advice(&bytes),
                "transport" => transport(&bytes),
                "protocol" => protocol(&bytes),
                "config" => config(&bytes),
                "filter" => filter(&bytes),
                _ => trace(&bytes),
            }
        }
    }
}

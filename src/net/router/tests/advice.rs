//! The stream table, and the advice that comes of it.

use std::net::IpAddr;

use super::*;
use crate::net::wire::bpbl::{Body, Limit, Message};
use crate::net::wire::testing::{ip, parse, reseal};

/// A line of 1,000 full packets a second, 950 of them for streams.
const ADVISING: &str =
    "rate = '12mbit'\nqueue.kind = 'fifo'\n[port.right.streams]\nadvise = true\n";

fn host(number: u8) -> IpAddr {
    IpAddr::from([10, 0, 1, number])
}

/// A sender that keeps to its advice if it `obeys`.
struct Source {
    packet: Vec<u8>,
    wants: f64,
    obeys: bool,
    advised: Option<f64>,
    credit: f64,
    offered: u64,
    delivered: u64,
}

impl Source {
    fn new(number: u8, len: usize, wants: f64, obeys: bool) -> Self {
        let packet = Sample { src: host(number), ..Sample::v4() }.udp(len);
        Self { packet, wants, obeys, advised: None, credit: 0.0, offered: 0, delivered: 0 }
    }

    fn address(&self) -> IpAddr {
        Headers::read(&self.packet).unwrap().flow.src
    }

    #[track_caller]
    fn assert_advised(&self, per_second: f64) {
        let advised = self.advised.unwrap();
        assert!((advised / per_second - 1.0).abs() < 0.04, "advised {advised}, not {per_second}");
    }
}

fn play(rig: &mut Rig, sources: &mut [Source], millis: u64) {
    for _ in 0..millis * 10 {
        for source in sources.iter_mut() {
            let limit = source.advised.filter(|_| source.obeys).unwrap_or(f64::INFINITY);
            source.credit += source.wants.min(limit) / 10_000.0;
            while source.credit >= 1.0 {
                source.credit -= 1.0;
                source.offered += 1;
                rig.feed(&source.packet);
            }
        }
        rig.run_for(Span::micros(100));
        for sent in std::mem::take(&mut rig.sent) {
            let flow = sent.headers().flow;
            let address = if sent.port == RIGHT { flow.src } else { flow.dst };
            let Some(source) = sources.iter_mut().find(|source| source.address() == address) else {
                continue;
            };
            match Message::in_packet(&parse(&sent.bytes)).map(|message| message.body) {
                Some(Body::Advice { limit, .. }) => {
                    source.advised = limit.map(|limit| limit.packets_per_second())
                }
                _ => source.delivered += 1,
            }
        }
    }
}

#[test]
fn the_filter_passes_streams_and_the_table_meters_and_erases_them() {
    let mut rig = Rig::new("");
    let sources = &mut [Source::new(2, 1000, 500.0, false), Source::new(3, 1000, 30.0, false)];
    play(&mut rig, sources, 2250);
    let [stream] = rig.stats(RIGHT).streams.try_into().unwrap();
    assert_eq!((stream.src, stream.dst), (host(2), ip("10.0.2.2")));
    assert!(stream.rate_bps.abs_diff(4_000_000) < 20_000, "{stream:?}");

    assert_eq!(rig.network.deadline(), Time::NEVER);
    rig.run_until(ms(2999));
    assert_eq!(rig.stats(RIGHT).streams.len(), 1);
    rig.run_until(ms(3000));
    assert_eq!(rig.stats(RIGHT).streams, []);
}

#[test]
fn the_key_is_the_host_pair_or_the_flow() {
    for (key, streams) in [("hosts", 1), ("flow", 3)] {
        let mut rig = Rig::new(&format!("streams.key = '{key}'"));
        for number in 0..30 {
            rig.feed(&numbered(number % 3).udp(100));
        }
        assert_eq!(rig.stats(RIGHT).streams.len(), streams);
    }
}

#[test]
fn a_swarm_of_single_packets_does_not_hide_a_stream() {
    let mut rig = Rig::new("streams = { key = 'flow', filter_size = 64 }");
    for number in 1..2000 {
        rig.feed(&numbered(number).udp(100));
        if number % 50 == 0 {
            rig.feed(&numbered(0).udp(100));
        }
    }
    let [stream] = rig.stats(RIGHT).streams.try_into().unwrap();
    assert_eq!(stream.transport.unwrap().src_port, 0);
}

#[test]
fn a_full_table_takes_no_more_streams() {
    let mut rig = Rig::new("streams = { key = 'flow', n = 0, table_size = 8 }");
    for number in 0..100 {
        rig.feed(&numbered(number).udp(100));
    }
    let stats = rig.stats(RIGHT);
    assert_eq!((stats.streams.len(), stats.stream_overflows), (8, 92));
}

#[test]
fn advice_has_the_documented_bytes() {
    for (sample, kind, gateway) in
        [(Sample::v4(), 253, "10.0.1.1"), (Sample::v6(), 200, "fd00:1::1")]
    {
        let mut rig = Rig::new(ADVISING);
        for _ in 0..10 {
            rig.feed(&sample.udp(1500));
        }
        rig.run_for(Span::ZERO);
        let [advice] = rig.sent.clone().try_into().unwrap();
        assert_eq!((advice.port, advice.headers().flow.src), (LEFT, ip(gateway)));
        let message = advice.transport();
        assert_eq!(message[..2], [kind, 0]);
        let fields =
            [*b"BPBL", 20_000u32.to_be_bytes(), 19u32.to_be_bytes(), 3000u32.to_be_bytes()];
        assert_eq!(message[4..20], fields.concat());
        let quoted = Sample { ttl: 63, ..sample }.udp(1500);
        assert_eq!(message[20..], quoted[..advice.headers().ip_header_len + 8]);
        assert_eq!(rig.stats(RIGHT).counters.advice_sent, 1);
    }
}

#[test]
fn nobody_is_advised_while_there_is_no_queue() {
    let mut rig = Rig::new(ADVISING);
    play(&mut rig, &mut [Source::new(2, 1500, 990.0, true)], 2000);
    assert_eq!(rig.stats(RIGHT).counters.advice_sent, 0);
}

#[test]
fn shares_are_max_min_fair_in_bytes() {
    let mut rig = Rig::new(ADVISING);
    let mut sources = [
        Source::new(2, 1500, 5000.0, true),
        Source::new(3, 500, 5000.0, true),
        Source::new(4, 1500, 150.0, true),
    ];
    play(&mut rig, &mut sources, 4000);
    sources[0].assert_advised(400.0);
    sources[1].assert_advised(1200.0);
    assert_eq!(rig.stats(RIGHT).total_dropped(), 0);
}

#[test]
fn advice_falls_as_streams_come_rises_as_they_go_and_is_then_lifted() {
    let mut rig = Rig::new(ADVISING);
    let mut sources = [Source::new(2, 1500, 5000.0, true), Source::new(3, 1500, 5000.0, true)];
    play(&mut rig, &mut sources[..1], 2000);
    sources[0].assert_advised(950.0);
    play(&mut rig, &mut sources, 100);
    sources[0].assert_advised(475.0);
    play(&mut rig, &mut sources[..1], 1500);
    sources[0].assert_advised(950.0);

    sources[0].wants = 0.0;
    play(&mut rig, &mut sources[..1], 1100);
    assert_eq!(sources[0].advised, None);
    assert_eq!(rig.network.deadline(), Time::NEVER);
}

#[test]
fn each_threshold_cuts_the_advice_and_the_way_down_restores_it() {
    let mut rig = Rig::new(ADVISING);
    let mut source = [Source::new(2, 1500, 2000.0, false)];
    for (millis, advised) in [(50, 950.0), (100, 712.5), (400, 475.0)] {
        play(&mut rig, &mut source, millis);
        source[0].assert_advised(advised);
    }
    source[0].obeys = true;
    play(&mut rig, &mut source, 500);
    source[0].assert_advised(712.5);
    play(&mut rig, &mut source, 2000);
    source[0].assert_advised(950.0);
}

#[test]
fn a_source_that_ignores_advice_is_penalised_hurts_nobody_and_is_forgiven() {
    let mut rig = Rig::new(ADVISING);
    let mut sources = [Source::new(2, 1500, 5000.0, false), Source::new(3, 1500, 400.0, false)];
    let penalised = |rig: &mut Rig| {
        let streams = rig.stats(RIGHT).streams.into_iter();
        Vec::from_iter(streams.filter(|stream| stream.penalised).map(|stream| stream.src))
    };
    play(&mut rig, &mut sources, 2900);
    assert!(penalised(&mut rig).is_empty());
    play(&mut rig, &mut sources, 3000);
    assert_eq!(penalised(&mut rig), [host(2)]);
    // The modest source has lost nothing, and no longer waits behind the flood.
    assert!(sources[1].offered - sources[1].delivered <= 2);

    let before = sources[0].delivered;
    play(&mut rig, &mut sources, 1000);
    assert!((sources[0].delivered - before).abs_diff(600) <= 2, "the flood gets what is left");

    sources[0].obeys = true;
    play(&mut rig, &mut sources, 700);
    assert!(penalised(&mut rig).is_empty());
}

#[test]
fn a_flood_that_may_not_be_advised_is_penalised_all_the_same() {
    let mut rig = Rig::new(ADVISING);
    let mut sources = [Source::new(2, 1500, 5000.0, false), Source::new(3, 1500, 400.0, false)];
    // A fragment's offset.
    sources[0].packet[6..8].copy_from_slice(&[0, 200]);
    reseal(&mut sources[0].packet);
    play(&mut rig, &mut sources, 8000);
    assert_eq!(sources[0].advised, None);
    assert!(sources[1].offered - sources[1].delivered <= 2);
}

#[test]
fn small_packets_among_large_ones_do_not_bring_a_penalty() {
    let mut rig = Rig::new("rate = '64kbit'\nstreams = { advise = true, advise_at = 2 }");
    (0..8).for_each(|_| rig.feed(&Sample::v4().udp(1500)));
    for _ in 0..1000 {
        [1500, 52].into_iter().for_each(|len| rig.feed(&Sample::v4().udp(len)));
        rig.run_for(Span::millis(205));
        assert!(rig.stats(RIGHT).streams.iter().all(|stream| !stream.penalised));
    }
    assert!(rig.stats(RIGHT).counters.advice_sent > 0);
}

#[test]
fn an_input_backlog_does_not_slow_a_port_that_gets_little_of_it() {
    let mut rig = Rig::new("streams.advise = true");
    for number in 0..25_000 {
        let to = if number % 100 == 0 { "10.0.2.2" } else { "10.9.9.9" };
        let buffer = rig.network.pool().concat(&[&Sample::new("10.0.1.2", to).udp(100)]);
        rig.network.handle_packet(rig.now, LEFT, buffer, Offload::default());
        rig.run_for(Span::micros(10));
    }
    assert!(rig.stats(RIGHT).streams[0].advice.is_none());
}

#[test]
fn an_input_backlog_brings_advice_on_a_line_with_no_queue() {
    let mut rig = Rig::new("streams.advise = true");
    let packet = Sample::v4().udp(100);
    for _ in 0..25_000 {
        let buffer = rig.network.pool().concat(&[&packet]);
        rig.network.handle_packet(rig.now, LEFT, buffer, Offload::default());
        rig.run_for(Span::micros(10));
    }
    let advised = rig.stats(RIGHT).streams[0].advice.unwrap().packets_per_second();
    assert!((75_000.0..90_000.0).contains(&advised), "{advised} of the 100,000 that it forwards");
}

#[test]
fn a_request_is_answered_within_a_rate_and_only_to_the_askers_side() {
    let mut rig = Rig::new(ADVISING);
    let mut source = [Source::new(2, 1500, 5000.0, true)];
    play(&mut rig, &mut source, 1000);
    let mut answers = |from: PortId, asker: &str, about: &[u8]| {
        let request =
            Body::Request.packet(ip(asker), ip("10.0.1.1"), &about[..28], rig.network.pool());
        for _ in 0..1000 {
            rig.feed_from(from, request.bytes(), Offload::default());
        }
        rig.run_for(Span::millis(30));
        let sent = std::mem::take(&mut rig.sent);
        sent.iter()
            .filter_map(|sent| Some(Message::in_packet(&parse(&sent.bytes))?.body))
            .collect::<Vec<_>>()
    };
    assert_eq!(answers(RIGHT, "10.0.2.2", &source[0].packet), []);
    assert!(matches!(
        answers(LEFT, "10.0.1.2", &source[0].packet)[..],
        [Body::Advice { limit: Some(_), .. }]
    ));
    let unknown = answers(LEFT, "10.0.1.9", &Sample::new("10.0.1.9", "10.0.2.2").udp(100));
    assert!(
        (1..=64).contains(&unknown.len()) && matches!(unknown[0], Body::Advice { limit: None, .. })
    );
}

/// Advice from a gateway further on, that host 2 send 100 packets a second.
fn distant_advice(rig: &mut Rig, gateway: &str) -> Vec<u8> {
    let limit = Some(Limit { burst_period: Span::millis(50), burst_length: 5 });
    let advice = Body::Advice { limit, lifetime: Span::secs(3) };
    advice
        .packet(ip(gateway), host(2), &Sample::v4().udp(1500)[..28], rig.network.pool())
        .bytes()
        .into()
}

#[test]
fn another_gateways_advice_jumps_the_queue() {
    let mut rig = Rig::new("rate = '12mbit'");
    let advice = Body::Advice { limit: None, lifetime: Span::secs(1) };
    let advice =
        advice.packet(host(9), ip("10.0.2.2"), &Sample::v4().udp(100)[..28], rig.network.pool());
    (0..50).for_each(|_| rig.feed(&Sample::v4().udp(1500)));
    rig.feed(advice.bytes());
    assert!(rig.finish()[1].headers().is_icmp());

    (0..500).for_each(|_| rig.feed(advice.bytes()));
    let expired = Sample { ttl: 1, ..Sample::new("10.0.2.2", "10.0.1.2") }.udp(100);
    rig.feed_from(RIGHT, &expired, Offload::default());
    assert_eq!(rig.dropped(RIGHT, "control_lane_full"), 0, "it leaves room for the router's own");
}

#[test]
fn an_obeying_port_holds_a_source_to_advice_from_its_own_side_only() {
    for (from, gateway, delivered) in [(RIGHT, "10.0.2.9", 90..=100), (2, "10.0.3.9", 1000..=1000)]
    {
        let mut rig = Rig::new("streams.obey = true\n[port.third]\nhost = '10.0.3.2/24'");
        let mut source = [Source::new(2, 1500, 1000.0, false)];
        play(&mut rig, &mut source, 100);
        let advice = distant_advice(&mut rig, gateway);
        rig.feed_from(from, &advice, Offload::default());
        play(&mut rig, &mut source, 200);
        source[0].assert_advised(100.0);

        source[0].delivered = 0;
        play(&mut rig, &mut source, 1000);
        assert!(delivered.contains(&source[0].delivered), "{}", source[0].delivered);

        rig.run_for(Span::millis(400));
        rig.feed(&source[0].packet);
        let asked = rig.finish().iter().any(|sent| sent.headers().flow.dst == ip(gateway));
        assert_eq!(asked, from == RIGHT);
    }
}

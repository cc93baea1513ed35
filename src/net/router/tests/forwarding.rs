//! What RFC 1812 and RFC 4443 ask of a router.

use etherparse::{Icmpv4Slice, Icmpv6Slice, NetSlice, SlicedPacket};

use super::*;
use crate::net::wire::testing::{ip, reseal};

/// Type, code and the rest of an ICMP message, whose checksum `etherparse` must accept.
fn icmp_in(sent: &Sent) -> (u8, u8, &[u8]) {
    let message = sent.transport();
    match SlicedPacket::from_ip(&sent.bytes).unwrap().net.unwrap() {
        NetSlice::Ipv6(ip) => {
            let (src, dst) = (ip.header().source(), ip.header().destination());
            assert!(Icmpv6Slice::from_slice(message).unwrap().is_checksum_valid(src, dst));
        }
        _ => {
            let icmp = Icmpv4Slice::from_slice(message).unwrap();
            assert_eq!(icmp.icmp_type().calc_checksum(icmp.payload()), icmp.checksum());
        }
    }
    (message[0], message[1], &message[4..])
}

fn only_reply(rig: &mut Rig, packet: &[u8]) -> Sent {
    rig.feed(packet);
    let [reply] = rig.finish().try_into().unwrap();
    assert_eq!(reply.port, LEFT);
    reply
}

fn with_ipv4_options(mut packet: Vec<u8>, options: &[u8]) -> Vec<u8> {
    packet.splice(20..20, options.iter().copied());
    packet[0] += options.len() as u8 / 4;
    let len = packet.len() as u16;
    packet[2..4].copy_from_slice(&len.to_be_bytes());
    reseal(&mut packet);
    packet
}

fn with_ipv6_extension(mut packet: Vec<u8>, kind: u8, rest: [u8; 7]) -> Vec<u8> {
    let next = std::mem::replace(&mut packet[6], kind);
    packet.splice(40..40, [next].into_iter().chain(rest));
    let len = packet.len() as u16 - 40;
    packet[4..6].copy_from_slice(&len.to_be_bytes());
    packet
}

#[test]
fn only_the_ttl_and_checksum_change() {
    let record_route = [7, 7, 4, 0, 0, 0, 0, 0];
    let shapes: [&dyn Fn(u8) -> Vec<u8>; 4] = [
        &|ttl| Sample { ttl, ..Sample::v4() }.udp(1500),
        &|ttl| Sample { ttl, ..Sample::v6() }.udp(1500),
        &|ttl| with_ipv4_options(Sample { ttl, ..Sample::v4() }.udp(100), &record_route),
        &|ttl| {
            with_ipv6_extension(Sample { ttl, ..Sample::v6() }.udp(100), 0, [0, 1, 4, 0, 0, 0, 0])
        },
    ];
    for shape in shapes {
        let mut rig = Rig::new("");
        rig.feed(&shape(2));
        assert_eq!(rig.finish(), [Sent { port: RIGHT, at: Time::ZERO, bytes: shape(1) }]);
    }
}

#[test]
fn the_longest_prefix_wins() {
    let mut rig =
        Rig::new("routes = ['0.0.0.0/0', '10.9.9.0/25']\n[port.third]\nroutes = '10.9.0.0/16'");
    for dst in ["10.9.9.127", "10.9.9.128", "10.8.0.1"] {
        rig.feed(&Sample::new("10.0.1.2", dst).udp(100));
        rig.run_for(Span::millis(1));
    }
    assert_eq!(rig.finish().iter().map(|sent| sent.port).collect::<Vec<_>>(), [RIGHT, 2, RIGHT]);
}

#[test]
fn a_bad_packet_is_counted_by_reason_and_gets_no_answer() {
    let edited = |at: usize, value: u8| {
        let mut packet = Sample::v4().udp(100);
        packet[at] = value;
        packet
    };
    let resealed = |at, value| {
        let mut packet = edited(at, value);
        reseal(&mut packet);
        packet
    };
    let between = |src, dst| Sample::new(src, dst).udp(100);
    let cases = [
        (vec![], "truncated"),
        (Sample::v4().udp(100)[..19].to_vec(), "truncated"),
        (Sample::v4().udp(100)[..99].to_vec(), "truncated"),
        (Sample::v6().udp(100)[..99].to_vec(), "truncated"),
        (edited(0, 0x55), "bad_version"),
        (edited(0, 0x44), "bad_length"),
        (resealed(3, 19), "bad_length"),
        (edited(8, 3), "bad_checksum"),
        (between("127.0.0.1", "10.0.2.2"), "martian"),
        (between("10.0.1.2", "0.0.0.7"), "martian"),
        (between("10.0.1.2", "240.0.0.1"), "martian"),
        (between("224.0.0.1", "10.0.2.2"), "martian"),
        (between("::", "fd00:2::2"), "martian"),
        (between("10.0.1.2", "224.0.0.1"), "multicast"),
        (between("10.0.1.2", "10.0.2.255"), "multicast"),
        (between("fe80::1", "ff02::2"), "multicast"),
        (between("fd00:1::2", "fe80::1"), "link_local"),
        (between("169.254.0.1", "10.0.2.2"), "link_local"),
        (between("10.0.2.9", "10.0.2.2"), "wrong_source"),
        (between("10.0.1.1", "10.0.2.2"), "wrong_source"),
    ];
    for (packet, reason) in cases {
        let mut rig = Rig::new("");
        rig.feed(&packet);
        assert_eq!(rig.finish(), []);
        assert_eq!(rig.stats(LEFT).dropped, [(reason.to_owned(), 1)].into(), "{packet:?}");
    }
}

#[test]
fn an_asymmetric_port_takes_any_source() {
    let mut rig = Rig::new("check_source = false");
    rig.feed_from(RIGHT, &Sample::new("10.7.7.7", "10.0.1.2").udp(100), Offload::default());
    assert_eq!(rig.finish().len(), 1);
}

#[test]
fn errors_have_the_right_type_source_and_quote() {
    let cases = [
        (Sample { ttl: 1, ..Sample::v4() }, 1200, "10.0.1.1", (11, 0, 0)),
        (Sample { ttl: 1, ..Sample::v6() }, 1280, "fd00:1::1", (3, 0, 0)),
        (Sample::new("10.0.1.2", "10.9.9.9"), 100, "10.0.1.1", (3, 0, 0)),
        (Sample::new("fd00:1::2", "fd00:9::9"), 100, "fd00:1::1", (1, 0, 0)),
        (Sample::new("fe80::2", "fd00:2::2"), 100, "fd00:1::1", (1, 2, 0)),
        (Sample::v4(), 1281, "10.0.1.1", (3, 4, 1280)),
        (Sample::v6(), 1281, "fd00:1::1", (2, 0, 1280)),
        (Sample::new("10.0.1.2", "10.0.2.1"), 100, "10.0.2.1", (3, 3, 0)),
        (Sample::new("fd00:1::2", "fd00:2::1"), 100, "fd00:2::1", (1, 4, 0)),
    ];
    for (sample, len, from, expected) in cases {
        let packet = sample.udp(len);
        let reply = only_reply(&mut Rig::new("mtu = 1280"), &packet);
        let (kind, code, rest) = icmp_in(&reply);
        assert_eq!((kind, code, u32::from_be_bytes(*rest.first_chunk().unwrap())), expected);
        assert_eq!((reply.headers().flow.src, reply.headers().flow.dst), (ip(from), sample.src));
        let room = if sample.src.is_ipv4() { 576 - 28 } else { 1280 - 48 };
        assert_eq!(rest[4..], packet[..len.min(room)]);
    }
}

#[test]
fn there_is_no_error_about_an_error_an_unknown_type_or_a_later_ipv4_fragment() {
    let dying = Sample { ttl: 1, ..Sample::v4() };
    let of_type = |kind| {
        let mut packet = dying.ping();
        packet[20] = kind;
        packet
    };
    let mut later = dying.udp(100);
    later[6..8].copy_from_slice(&[0, 8]);
    reseal(&mut later);
    let mut rig = Rig::new("");
    for packet in [of_type(3), of_type(253), later] {
        rig.feed(&packet);
    }
    assert_eq!(rig.finish(), []);
    assert_eq!(rig.dropped(LEFT, "ttl_expired"), 3);
    assert_eq!(icmp_in(&only_reply(&mut rig, &of_type(8))).0, 11);
}

#[test]
fn a_later_ipv6_fragment_gets_its_errors() {
    let later =
        |sample: Sample, len| with_ipv6_extension(sample.udp(len), 44, [0, 0, 8, 0, 0, 0, 1]);
    let mut rig = Rig::new("mtu = 1400");
    assert_eq!(icmp_in(&only_reply(&mut rig, &later(Sample::v6(), 1450))).0, 2);
    assert_eq!(icmp_in(&only_reply(&mut rig, &later(Sample { ttl: 1, ..Sample::v6() }, 100))).0, 3);
}

#[test]
fn errors_are_rate_limited_but_cannot_crowd_out_too_big() {
    let mut rig = Rig::new("mtu = 1280");
    for _ in 0..1000 {
        rig.feed(&Sample { ttl: 1, ..Sample::v4() }.udp(100));
    }
    assert_eq!(rig.finish().len(), 50);
    assert_eq!(icmp_in(&only_reply(&mut rig, &Sample::v4().udp(1500))).1, 4);
}

#[test]
fn every_own_address_answers_ping() {
    for (src, dst, kind) in
        [("10.0.1.2", "10.0.1.1", 0), ("10.0.1.2", "10.0.2.1", 0), ("fd00:1::2", "fd00:2::1", 129)]
    {
        let reply =
            only_reply(&mut Rig::new(""), &Sample { ttl: 1, ..Sample::new(src, dst) }.ping());
        assert_eq!(reply.headers().flow.src, ip(dst));
        assert_eq!(icmp_in(&reply), (kind, 0, &b"\0\x07\0\x09knock"[..]));
    }
}

#[test]
fn fragments_fit_reassemble_and_keep_only_copied_options() {
    let (router_alert, timestamp) = ([148, 4, 0, 0], [68, 4, 5, 0]);
    let options = [router_alert, timestamp].concat();
    let packet =
        with_ipv4_options(Sample { dont_fragment: false, ..Sample::v4() }.udp(1400), &options);
    let mut rig = Rig::new("[port.small]\nroutes = '10.0.2.2/32'\nmtu = 577");
    rig.feed(&packet);

    let fragments = rig.finish();
    let mut payload = Vec::<u8>::new();
    for (index, fragment) in fragments.iter().enumerate() {
        let header = etherparse::Ipv4HeaderSlice::from_slice(&fragment.bytes).unwrap();
        assert!(fragment.bytes.len() <= 577);
        assert_eq!(usize::from(header.fragments_offset().byte_offset()), payload.len());
        assert_eq!(header.more_fragments(), index < 2);
        assert_eq!(
            header.options(),
            [router_alert, if index == 0 { timestamp } else { [1; 4] }].concat()
        );
        payload.extend(fragment.transport());
    }
    assert_eq!(payload, packet[28..]);
}

#[test]
fn a_gso_packet_leaves_as_the_segments_that_it_stands_for() {
    for (sample, tcp) in
        [(Sample::v4(), true), (Sample::v4(), false), (Sample::v6(), true), (Sample::v6(), false)]
    {
        // Whole, in slices, and one by one.
        for (line, writes) in [("", 1), ("rate = '100mbit'", 4), ("rate = '100kbit'", 11)] {
            let (gso, offload, _) = sample.gso(tcp, 14_001, 1400);
            let (.., expected) = Sample { ttl: 63, ..sample }.gso(tcp, 14_001, 1400);
            let mut rig = Rig::new(line);
            rig.feed_from(LEFT, &gso, offload);
            assert_eq!(
                rig.finish().into_iter().map(|sent| sent.bytes).collect::<Vec<_>>(),
                expected
            );
            assert_eq!(rig.writes.len(), writes, "{line}");
        }
    }
}

//! A NAT that rebinds.

use std::net::SocketAddr;

use etherparse::PacketBuilder;

use super::*;
use crate::net::wire::{checksum, protocol};

/// Sends a datagram out, and gives the source that it left with.
fn source(rig: &mut Rig, sample: Sample) -> SocketAddr {
    rig.feed(&sample.udp(100));
    let sent = rig.finish().remove(0);
    let flow = sent.headers().flow;
    assert_eq!(checksum::of_transport(flow.src, flow.dst, protocol::UDP, sent.transport()), 0);
    SocketAddr::new(flow.src, flow.src_port)
}

/// Whether a reply to `outside` reaches the sample's own socket, sound.
fn is_answered(rig: &mut Rig, sample: Sample, outside: SocketAddr) -> bool {
    let builder = match (sample.dst, outside) {
        (std::net::IpAddr::V4(src), SocketAddr::V4(dst)) => {
            PacketBuilder::ipv4(src.octets(), dst.ip().octets(), 64)
        }
        (std::net::IpAddr::V6(src), SocketAddr::V6(dst)) => {
            PacketBuilder::ipv6(src.octets(), dst.ip().octets(), 64)
        }
        _ => unreachable!(),
    };
    let mut bytes = Vec::new();
    builder.udp(5000, outside.port()).write(&mut bytes, b"reply").unwrap();
    rig.feed_from(RIGHT, &bytes, Offload::default());
    rig.finish().first().is_some_and(|sent| {
        let flow = sent.headers().flow;
        assert_eq!(checksum::of_transport(flow.src, flow.dst, protocol::UDP, sent.transport()), 0);
        (flow.dst, flow.dst_port) == (sample.src, sample.src_port)
    })
}

#[test]
fn each_rebinding_gives_a_new_source_and_loses_replies_to_the_old() {
    for (sample, rebind) in
        [(Sample::v4(), "port"), (Sample::v4(), "address"), (Sample::v6(), "address")]
    {
        let rig = &mut Rig::new(&format!(
            "nat = {{ rebind_at = '1s', rebind_every = '5s', rebind = '{rebind}' }}"
        ));
        let mut old = source(rig, sample);
        assert_eq!(old, SocketAddr::new(sample.src, 4000));
        for at in [1000, 6000, 11_000] {
            rig.run_until(ms(at - 1));
            assert!(source(rig, sample) == old && is_answered(rig, sample, old));
            rig.run_until(ms(at));
            let new = source(rig, sample);
            assert!(new.port() != old.port() && (new.ip() != old.ip()) == (rebind == "address"));
            assert!(is_answered(rig, sample, new) && !is_answered(rig, sample, old));
            old = new;
        }
        assert_eq!(rig.dropped(RIGHT, "no_binding"), 3);
        properties::assert_conserved(rig);
    }
}

#[test]
fn only_what_leaves_keeps_a_binding_alive() {
    let (rig, sample) = (&mut Rig::new("nat.idle_timeout = '2s'"), Sample::v4());
    let first = source(rig, sample);
    rig.run_until(ms(1999));
    assert!(is_answered(rig, sample, first));
    rig.run_until(ms(2000));
    assert!(!is_answered(rig, sample, first));
    assert_ne!(source(rig, sample), first);
}

#[test]
fn an_error_from_beyond_it_quotes_what_the_host_sent() {
    for sample in [Sample::v4(), Sample::v6()] {
        let rig = &mut Rig::new("nat = { rebind_at = '1ms', rebind = 'address' }");
        rig.run_until(ms(1));
        rig.feed(&Sample { ttl: 2, ..sample }.udp(100));
        // Another router finds that its TTL has run out.
        let next = &mut Rig::new("");
        next.feed(&rig.finish()[0].bytes);
        let mut error = next.finish().remove(0).bytes;
        let far = if sample.src.is_ipv4() { "10.0.2.2" } else { "fd00:2::2" };
        crate::net::wire::readdress::apply(
            &move |(src, dst)| {
                Some((if src.to_string().ends_with('1') { testing::ip(far) } else { src }, dst))
            },
            &mut error,
            false,
        );
        rig.feed_from(RIGHT, &error, Offload::default());

        let sent = rig.finish().remove(0);
        let (flow, quoted) =
            (sent.headers().flow, Headers::read(&sent.transport()[8..]).unwrap().flow);
        assert_eq!((flow.dst, quoted.src, quoted.src_port), (sample.src, sample.src, 4000));
        let sum = match sample.src.is_ipv4() {
            true => checksum::of(&[sent.transport()]),
            false => checksum::of_transport(flow.src, flow.dst, flow.protocol, sent.transport()),
        };
        assert_eq!(sum, 0);
    }
}

#[test]
fn a_full_table_refuses_new_sockets_until_old_ones_lapse() {
    let rig = &mut Rig::new("nat.idle_timeout = '2s'");
    (1..=17_000).for_each(|port| rig.feed(&numbered(port).udp(100)));
    assert_eq!((rig.finish().len(), rig.dropped(RIGHT, "nat_full")), (16_384, 616));
    rig.run_until(ms(2000));
    assert_eq!(source(rig, numbered(20_000)).port(), 20_000);
}

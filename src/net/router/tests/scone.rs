//! SCONE's rate signal.

use super::{LEFT, RIGHT, Rig};
use crate::net::wire::testing::Sample;

fn datagram(first: u8, version: u32) -> Vec<u8> {
    [&[first][..], &version.to_be_bytes(), &[7; 95]].concat()
}

fn with_signal(signal: u8) -> Vec<u8> {
    datagram(0xc0 | signal >> 1, 0x6f7d_c0fd | u32::from(signal) << 31)
}

/// With a checksum that `etherparse` has made afresh.
fn udp_of(sample: Sample, datagram: &[u8]) -> Vec<u8> {
    let packet = sample.udp_with(datagram);
    packet[packet.len() - datagram.len() - 8..].into()
}

#[test]
fn the_signal_is_lowered_to_the_drafts_figures_and_never_raised() {
    let cases = [
        ("scone = '1mbit'", 127, 20),
        ("scone = '11.3mbit'", 127, 41),
        ("scone = '11.2mbit'", 41, 40),
        ("scone = '10kbit'", 3, 0),
        ("scone = '100mbit'", 21, 21),
        ("scone = true\nrate = '1gbit'", 127, 80),
        ("scone = false", 127, 127),
    ];
    for ((keys, before, after), sample) in
        cases.into_iter().zip([Sample::v4(), Sample::v6()].repeat(4))
    {
        let mut rig = Rig::new(keys);
        rig.feed(&sample.udp_with(&with_signal(before)));
        assert_eq!(rig.finish()[0].transport(), udp_of(sample, &with_signal(after)), "{keys}");
        assert_eq!(rig.stats(RIGHT).counters.scone_lowered, u64::from(after < before));
    }
}

#[test]
fn of_a_gso_packet_only_the_scone_datagrams_change() {
    let others = [datagram(0xff, 1), datagram(0x7f, 0xef7d_c0fd), datagram(0xff, 0xef7d_c0fc)];
    let all = |signal| [&[with_signal(signal)][..], &others, &[with_signal(signal)]].concat();
    let (mut rig, (mut gso, offload, _)) =
        (Rig::new("scone = '10mbit'"), Sample::v4().gso(false, 500, 100));
    gso[28..].copy_from_slice(&all(127).concat());
    rig.feed_from(LEFT, &gso, offload);
    let sent = Vec::from_iter(rig.finish().iter().map(|sent| sent.transport().to_vec()));
    assert_eq!(sent, Vec::from_iter(all(40).iter().map(|it| udp_of(Sample::v4(), it))));
    assert_eq!(rig.stats(RIGHT).counters.scone_packets, 2);
}

//! A flow's consecutive datagrams as one GSO packet, which the receiving kernel takes apart again. One
//! write and one pass through its stack then do for them all.

use super::headers::IPV6_HEADER_LEN;
use super::offload::{Gso, UnfinishedChecksum};
use super::packet::{checksum_offset, set_ce};
use super::{Offload, Train, checksum, protocol, read_u16, write_u16};

const IPV4_HEADER_LEN: usize = 20;
const UDP_HEADER_LEN: usize = 8;
/// Linux before 6.9 takes no more in one GSO packet.
const MOST_DATAGRAMS: usize = 64;

/// How many of the trains, from the first on, may leave as one GSO packet.
pub fn joinable<'a>(mut trains: impl Iterator<Item = &'a Train>) -> usize {
    let Some(first) = trains.next().filter(|first| is_plain_datagram(first)) else { return 1 };
    let (len, mut last, mut count) = (first.packet.headers().len, first, 1);
    for next in trains.take(MOST_DATAGRAMS.min(usize::from(u16::MAX) / len) - 1) {
        // Only the last may be shorter.
        if last.packet.headers().len < len
            || next.packet.headers().len > len
            || !follows(last, next)
        {
            break;
        }
        (last, count) = (next, count + 1);
    }
    count
}

/// Appends the GSO packet to `out`, behind its virtio header. The trains must be [`joinable`].
pub fn write<'a>(trains: impl Iterator<Item = &'a Train> + Clone, out: &mut Vec<u8>) {
    let Some(first) = trains.clone().next() else { return };
    let headers = first.packet.headers();
    let (udp_at, sum_at) = (headers.transport_at, checksum_offset(protocol::UDP));
    let header_len = udp_at + UDP_HEADER_LEN;
    let offload = Offload {
        checksum: Some(UnfinishedChecksum { start: udp_at as u16, offset: sum_at as u16 }),
        gso: Some(Gso {
            protocol: protocol::UDP,
            segment_payload: (headers.len - header_len) as u16,
        }),
    };
    out.extend_from_slice(&offload.encode(headers.is_ipv4(), header_len as u16, false));
    let start = out.len();
    out.extend_from_slice(&first.packet.bytes()[..header_len]);
    trains.for_each(|train| out.extend_from_slice(&train.packet.bytes()[header_len..]));

    let gso = &mut out[start..];
    let (len, udp_len) = (gso.len() as u16, (gso.len() - udp_at) as u16);
    match headers.is_ipv4() {
        true => checksum::set_ipv4_word(gso, 2, len),
        false => write_u16(gso, 4, udp_len),
    }
    if first.is_marked() {
        set_ce(gso, headers.is_ipv4());
    }
    write_u16(gso, udp_at + 4, udp_len);
    let sum = checksum::pseudo_header(headers.flow.src, headers.flow.dst, protocol::UDP, udp_len);
    write_u16(gso, udp_at + sum_at, sum);
}

/// The receiver does not check a GSO packet's sum, so a datagram whose sum may be wrong stays apart.
fn is_plain_datagram(train: &Train) -> bool {
    let (headers, bytes) = (train.packet.headers(), train.packet.bytes());
    let udp_len = headers.len - headers.transport_at;
    train.packet.was_summed_here
        && headers.flow.protocol == protocol::UDP
        && !headers.is_fragment()
        && headers.transport_at == if headers.is_ipv4() { IPV4_HEADER_LEN } else { IPV6_HEADER_LEN }
        && udp_len > UDP_HEADER_LEN
        && usize::from(read_u16(bytes, headers.transport_at + 4)) == udp_len
}

fn follows(last: &Train, next: &Train) -> bool {
    let ([ours, theirs], headers) =
        ([last, next].map(|train| train.packet.bytes()), last.packet.headers());
    let has_same_header = || match headers.is_ipv4() {
        true => {
            // The kernel numbers the parts in turn. That means nothing where there is DF (RFC 6864).
            let step = read_u16(theirs, 4).wrapping_sub(read_u16(ours, 4));
            ours[1] == theirs[1]
                && ours[6..10] == theirs[6..10]
                && (step == 1 || step == 0 && !headers.may_fragment)
        }
        false => ours[..4] == theirs[..4] && ours[6..8] == theirs[6..8],
    };
    headers.flow == next.packet.headers().flow
        && last.is_marked() == next.is_marked()
        && is_plain_datagram(next)
        && has_same_header()
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;
    use crate::net::units::Time;
    use crate::net::wire::testing::Sample;
    use crate::net::wire::{Ecn, Packet, Pool, Segment, VIRTIO_HEADER_LEN};

    /// As a device hands it over, with or without a finished checksum.
    fn train(sample: Sample, len: usize, is_finished: bool, is_marked: bool) -> Train {
        let (mut bytes, pool) = (sample.udp(len), &mut Pool::default());
        let start = if sample.src.is_ipv4() { IPV4_HEADER_LEN } else { IPV6_HEADER_LEN };
        bytes[start + UDP_HEADER_LEN] = sample.id as u8;
        let sum =
            checksum::pseudo_header(sample.src, sample.dst, protocol::UDP, (len - start) as u16);
        write_u16(&mut bytes, start + 6, sum);
        let checksum =
            (!is_finished).then_some(UnfinishedChecksum { start: start as u16, offset: 6 });
        let packet =
            Packet::parse(pool.concat(&[&bytes]), Offload { checksum, gso: None }, pool).unwrap();
        let mut segment = Segment::new(Rc::new(packet), 0, Time::ZERO);
        assert!(!is_marked || segment.mark());
        segment.into()
    }

    fn wire_form(train: &Train) -> Vec<u8> {
        let mut bytes = Vec::new();
        train.write_head(&mut bytes, false);
        [&bytes, train.tail()].concat()
    }

    #[test]
    fn a_gso_packet_comes_apart_into_the_datagrams_that_were_joined() {
        for (sample, is_marked) in
            [(Sample::v4(), false), (Sample::v4(), true), (Sample::v6(), true)]
        {
            let numbered =
                |(len, id)| train(Sample { id, ..sample.ecn(Ecn::Ect1) }, len, false, is_marked);
            let trains: Vec<Train> =
                [300, 300, 300, 120, 120].into_iter().zip(7..).map(numbered).collect();
            assert_eq!(joinable(trains.iter()), 4);
            let (mut bytes, pool) = (Vec::new(), &mut Pool::default());
            write(trains[..4].iter(), &mut bytes);
            let offload = Offload::decode(bytes.first_chunk().unwrap()).unwrap();
            let gso = Rc::new(
                Packet::parse(pool.concat(&[&bytes[VIRTIO_HEADER_LEN..]]), offload, pool).unwrap(),
            );
            let parts = (0..gso.segments())
                .map(|index| wire_form(&Segment::new(gso.clone(), index, Time::ZERO).into()));
            assert_eq!(Vec::from_iter(parts), Vec::from_iter(trains[..4].iter().map(wire_form)));
        }
    }

    #[test]
    fn what_differs_or_may_be_corrupt_is_not_joined() {
        let first = Sample { id: 1, ..Sample::v4().ecn(Ecn::Ect0) };
        let next = Sample { id: 2, ..first };
        let count = |second: Train| joinable([train(first, 300, false, false), second].iter());
        assert_eq!(count(train(next, 300, false, false)), 2);
        for (sample, len, is_finished, is_marked) in [
            (next, 301, false, false),
            (next, 300, true, false),
            (next, 300, false, true),
            (Sample { traffic_class: 1, ..next }, 300, false, false),
            (Sample { src_port: 9, ..next }, 300, false, false),
            (Sample { ttl: 9, ..next }, 300, false, false),
            (Sample { id: 3, ..next }, 300, false, false),
        ] {
            assert_eq!(count(train(sample, len, is_finished, is_marked)), 1, "{sample:?} {len}");
        }
    }
}

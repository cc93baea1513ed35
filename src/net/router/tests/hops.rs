//! Routers in a chain.

use proptest::prelude::*;

use super::*;
use crate::net::line::SLICE;

/// Routers 0 to n, with the hosts' ports first. `lines` has the keys of each link toward the right.
fn chain(lines: &[String]) -> Rig {
    let mut network = params("");
    network.ports[RIGHT].router = lines.len();
    for (router, keys) in lines.iter().enumerate() {
        let [_, mut forth] = params(keys).ports.try_into().unwrap();
        let [mut back, _] = params("").ports.try_into().unwrap();
        let id = network.ports.len();
        (forth.router, forth.peer, back.router, back.peer) =
            (router, Some(id + 1), router + 1, Some(id));
        for mut port in [forth, back] {
            port.name = format!("link {}", network.ports.len());
            port.addresses = vec![testing::ip(&format!("10.9.{}.1", port.router))];
            (port.line.feeds_router, port.checks_source) = (true, false);
            network.ports.push(port);
        }
    }
    Rig::with(&network)
}

#[test]
fn each_router_is_a_hop_that_answers_for_itself() {
    let mut rig = chain(&["delay = '1ms'".into(), "delay = '2ms'\nmtu = 1400".into()]);
    (1..=4).for_each(|ttl| rig.feed(&Sample { ttl, ..Sample::v4() }.udp(100)));
    rig.run_until(ms(10));
    rig.feed(&Sample::v4().udp(1500));
    let mut heard: Vec<_> = rig
        .finish()
        .iter()
        .map(|sent| (sent.at, sent.port, sent.headers().flow.src.to_string()))
        .collect();
    heard.sort();
    let expected = [
        (0, LEFT, "10.0.1.1"),
        (1, LEFT, "10.9.1.1"),
        (3, LEFT, "10.9.2.1"),
        (3, RIGHT, "10.0.1.2"),
        (11, LEFT, "10.9.1.1"),
    ];
    assert_eq!(heard, expected.map(|(at, port, from)| (ms(at), port, from.into())));
}

#[test]
fn a_late_driver_delays_a_packet_once_and_not_at_each_hop() {
    let mut rig = chain(&vec!["delay = '1ms'".into(); 10]);
    rig.feed(&with_id(0));
    rig.wake_at(ms(7));
    assert_eq!(rig.finish()[0].at, ms(10));
}

proptest! {
    /// Ten hops add no more than the last write's one slice.
    #[test]
    fn a_gso_packet_crosses_a_chain_as_its_segments_do(
        lines in prop::collection::vec((prop::sample::select(&["none", "100mbit", "1gbit", "2gbit"][..]), 0..900u32), 1..10),
        bursts in prop::collection::vec((1..40usize, 0..2000u64), 1..8),
    ) {
        let line = |(rate, delay)| format!("rate = '{rate}'\ndelay = '{delay}us'\nqueue.kind = 'fifo'");
        let lines: Vec<String> = lines.into_iter().map(line).collect();
        let [mut trains, mut singles] = [chain(&lines), chain(&lines)];
        for (count, pause) in bursts {
            let (gso, offload, segments) = Sample::v4().gso(true, count * 1460, 1460);
            trains.feed_from(LEFT, &gso, offload);
            segments.iter().for_each(|segment| singles.feed(segment));
            trains.run_for(Span::micros(pause));
            singles.run_for(Span::micros(pause));
            properties::assert_conserved(&mut trains);
        }
        let (joined, apart) = (trains.finish(), singles.finish());
        prop_assert_eq!(joined.len(), apart.len());
        for (joined, apart) in joined.iter().zip(&apart) {
            prop_assert_eq!(&joined.bytes, &apart.bytes);
            prop_assert!((apart.at..=apart.at + SLICE).contains(&joined.at), "{:?} {:?}", joined.at, apart.at);
        }
    }
}

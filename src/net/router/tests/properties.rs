//! What must hold whatever the traffic.

use proptest::prelude::*;

use super::*;
use crate::net::line::SLICE;
use crate::net::wire::testing::reseal;

pub const QUEUES: &[&str] = &[
    "kind = 'fifo'",
    "kind = 'fifo', drop = 'head', limit_bytes = 20000",
    "kind = 'decbit', discard_at = '80%'",
    "kind = 'decbit', average = 'instantaneous', mark_at = 9, hysteresis = 3, non_ecn = 'drop'",
    "kind = 'selective'",
    "kind = 'red', min = 2000, max = 9000, probability = 0.2",
    "kind = 'codel', target = '1ms', interval = '4ms'",
    "kind = 'pie', target = '1ms', tupdate = '1ms'",
    "kind = 'fq_codel', target = '1ms', interval = '4ms', ce_threshold = '9ms'",
    "kind = 'dualpi2', target = '1ms', tupdate = '1ms'",
];

/// A port with every mechanism on, and small enough that each comes into play.
fn port() -> impl Strategy<Value = String> {
    let rates = prop::sample::select(&["none", "2mbit", "50mbit", "1gbit"][..]);
    (rates, prop::sample::select(QUEUES), 0..3u32).prop_map(|(rate, queue, delay)| {
        format!(
            "mtu = 1400\nflow_table_size = 3\nrate = '{rate}'\ndelay = '{delay}ms'\nqueue = {{ limit = 30, {queue} }}
             quench = {{ enabled = true, max_per_second = 1000 }}
             streams = {{ advise = true, grace = '5ms', burst_period = '1ms', t_e = '20ms' }}
             rule = [{{ match = 'ip6 and greater 900', delay = '2ms', drop = '10%' }}]"
        )
    })
}

#[derive(Clone, Debug)]
struct Burst {
    sample: Sample,
    tcp: bool,
    payload: usize,
    step: u16,
    pause: Span,
}

fn bursts() -> impl Strategy<Value = Vec<Burst>> {
    let ends = prop::sample::select(vec![
        Sample::v4(),
        Sample::v6(),
        Sample { dont_fragment: false, ..Sample::new("10.0.1.3", "10.0.2.2") },
        Sample { ttl: 1, ..Sample::v4() },
        Sample::new("10.0.1.2", "10.0.1.1"),
        Sample::new("10.0.1.2", "10.9.9.9"),
    ]);
    let burst = (ends, any::<(u8, u16, bool)>(), 1..20_000usize, 500..1460u16, 0..3000u64);
    let burst = burst.prop_map(|(ends, (traffic_class, id, tcp), payload, step, pause)| Burst {
        sample: Sample { traffic_class, id, ..ends },
        tcp,
        payload,
        step,
        pause: Span::micros(pause),
    });
    prop::collection::vec(burst, 1..30)
}

pub fn assert_conserved(rig: &mut Rig) {
    let (mut came, mut went) = (0, 0);
    for port in rig.network.stats(rig.now).values() {
        flows::assert_rows_add_up(port);
        came += port.counters.rx_packets + port.counters.generated;
        went += port.counters.tx_packets + port.counters.consumed + port.total_dropped();
        went += port.queued_packets + port.in_flight_packets;
    }
    assert_eq!(came, went);
}

proptest! {
    #[test]
    fn every_packet_has_exactly_one_fate(port in port(), bursts in bursts()) {
        let mut rig = Rig::new(&port);
        let mut fed = 0;
        for burst in bursts {
            let (gso, offload, segments) = burst.sample.gso(burst.tcp, burst.payload, burst.step);
            fed += segments.len() as u64;
            rig.feed_from(LEFT, &gso, offload);
            assert_conserved(&mut rig);
            rig.run_for(burst.pause);
        }
        let sent = rig.finish().len() as u64;
        assert_conserved(&mut rig);
        let [left, right] = [rig.stats(LEFT), rig.stats(RIGHT)];
        prop_assert_eq!(left.counters.rx_packets, fed);
        prop_assert_eq!(left.counters.tx_packets + right.counters.tx_packets, sent);
        prop_assert_eq!(left.buffer_bytes + right.buffer_bytes, 0);
    }

    #[test]
    fn a_train_fares_as_its_segments_do_one_by_one(port in port(), bursts in bursts()) {
        let [mut trains, mut singles] = [Rig::new(&port), Rig::new(&port)];
        for burst in bursts {
            let (gso, offload, segments) = burst.sample.gso(burst.tcp, burst.payload, burst.step);
            trains.feed_from(LEFT, &gso, offload);
            segments.iter().for_each(|segment| singles.feed(segment));
            trains.run_for(burst.pause);
            singles.run_for(burst.pause);
        }
        let outcome = |rig: &mut Rig| {
            rig.run_for(Span::secs(1));
            let (mut data, mut messages): (Vec<_>, Vec<_>) = rig.finish().into_iter().partition(|sent| sent.port == RIGHT);
            // Messages caused in one instant may leave in any order.
            messages.sort_by(|a, b| a.bytes.cmp(&b.bytes));
            data.append(&mut messages);
            (data, [rig.stats(LEFT), rig.stats(RIGHT)])
        };
        let ((joined, joined_stats), (apart, apart_stats)) = (outcome(&mut trains), outcome(&mut singles));
        prop_assert_eq!(joined_stats, apart_stats);
        for (joined, apart) in joined.iter().zip(&apart) {
            prop_assert_eq!(&joined.bytes, &apart.bytes);
            prop_assert!(joined.port == LEFT || (apart.at..=apart.at + SLICE).contains(&joined.at));
        }
    }

    #[test]
    fn damaged_packets_are_counted_and_do_no_harm(
        port in port(),
        bursts in bursts(),
        damage in prop::collection::vec((0..80usize, any::<u8>()), 90),
        cut in prop::option::weighted(0.1, 0..100usize),
    ) {
        let mut rig = Rig::new(&port);
        for (burst, damage) in bursts.iter().zip(damage.chunks(3)) {
            let (gso, offload, _) = burst.sample.gso(burst.tcp, burst.payload, burst.step);
            let mut frame = [&offload.encode(true, 0, false)[..], &gso, &[0; 80]].concat();
            damage.iter().for_each(|&(at, value)| frame[at] = value);
            let (header, packet) = frame.split_first_chunk_mut().unwrap();
            if packet[0] >> 4 == 4 && packet[0] & 15 >= 5 {
                reseal(packet);
            }
            let packet = &packet[..cut.unwrap_or(usize::MAX).min(packet.len())];
            rig.feed_from(LEFT, packet, Offload::decode(header).unwrap_or_default());
            rig.run_for(burst.pause);
        }
        rig.finish();
        assert_conserved(&mut rig);
    }
}

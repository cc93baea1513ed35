//! The standard disciplines and `selective`, under fixed arrivals. A packet takes a millisecond.

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::*;

fn rig(queue: &str) -> Rig {
    Rig::new(&format!("rate = '12mbit'\nqueue = {{ {queue} }}"))
}

fn missing_ids(sent: &[Sent]) -> Vec<u16> {
    sent.windows(2).flat_map(|pair| pair[0].id() + 1..pair[1].id()).collect()
}

fn share(sent: &[Sent], is_counted: impl Fn(&Sent) -> bool) -> f64 {
    sent.iter().filter(|sent| is_counted(sent)).count() as f64 / sent.len() as f64
}

#[test]
fn codel_drops_the_packets_that_the_control_law_names() {
    // Packet n arrives at n/2 ms and would leave at n, so packet 10 is the first to wait 5 ms.
    // The first drop is 100 ms after it, and drop k is 100/sqrt(k) ms before the next.
    let mut at = 110.0;
    let expected: Vec<u16> = (0..12u16)
        .map(|dropped| {
            let id = f64::ceil(at) as u16 + dropped;
            at += 100.0 / f64::from(dropped + 1).sqrt();
            id
        })
        .collect();
    assert_eq!(expected[..3], [110, 211, 283]);

    for kind in ["codel", "fq_codel"] {
        let mut rig = rig(&format!("kind = '{kind}'"));
        rig.offer(Span::micros(500), ms(700), with_id);
        assert_eq!(missing_ids(&rig.sent)[..12], expected, "{kind}");
    }
}

#[test]
fn every_kind_marks_what_it_can_and_drops_the_rest() {
    for kind in ["red", "codel", "pie", "fq_codel", "dualpi2", "selective"] {
        let [with, without] = [Ecn::Ect0, Ecn::NotEct].map(|ecn| {
            let mut rig = rig(&format!("kind = '{kind}', limit = 400"));
            rig.offer(Span::micros(960), ms(2500), |_| Sample::v4().ecn(ecn).udp(1500));
            (rig.stats(RIGHT).counters.marked, rig.dropped(RIGHT, "congestion"))
        });
        assert!(with.0 > 0 && without.0 == 0 && without.1 > 0, "{kind}: {with:?} {without:?}");
    }
}

#[test]
fn selective_drops_from_a_stream_that_ignores_its_marks() {
    let mut rig = rig("kind = 'selective'");
    let packet = |_| Sample::v4().ecn(Ecn::Ect0).udp(1500);
    rig.offer(Span::micros(960), ms(1000), packet);
    assert!(rig.stats(RIGHT).counters.marked > 0 && rig.stats(RIGHT).total_dropped() == 0);
    rig.offer(Span::micros(960), ms(10_000), packet);
    // With marks alone, 400 packets would be waiting.
    assert!(rig.dropped(RIGHT, "congestion") > 0 && rig.stats(RIGHT).queued_packets < 30);
}

#[test]
fn on_a_slow_line_one_waiting_packet_is_not_congestion() {
    for kind in ["codel", "pie", "fq_codel", "dualpi2", "selective"] {
        let mut rig = Rig::new(&format!("rate = '64kbit'\nqueue.kind = '{kind}'"));
        let packet = Sample::v4().ecn(Ecn::Ect1).udp(1500);
        rig.feed(&packet);
        rig.run_for(Span::millis(1));
        rig.offer(Span::micros(187_500), ms(60_000), |_| packet.clone());
        let stats = rig.stats(RIGHT);
        assert_eq!(stats.counters.marked + stats.total_dropped(), 0, "{kind}");
    }
}

#[test]
fn pie_and_dualpi2_hold_an_overload_at_their_target() {
    for kind in ["pie", "dualpi2"] {
        let mut rig = rig(&format!("kind = '{kind}'"));
        rig.offer(Span::micros(800), ms(10_000), with_id);
        rig.network.reset_percentiles();
        rig.offer(Span::micros(800), ms(30_000), with_id);
        let delay = rig.stats(RIGHT).queue_delay_us.unwrap().mean;
        assert!((13_000.0..17_000.0).contains(&delay), "{kind}: {delay}");
    }
}

#[test]
fn gentle_red_settles_where_its_curve_sheds_the_excess() {
    // Spreading makes the loss about twice the curve's value. So shedding 1% needs a quarter of
    // the way to `max`, and shedding 40% needs the gentle slope beyond it.
    for (gap, packets) in [(990, 28.0..34.0), (600, 66.0..80.0)] {
        let mut rig = rig("kind = 'red', min = 30000, max = 90000, avpkt = 1500");
        rig.offer(Span::micros(gap), ms(30_000), with_id);
        rig.network.reset_percentiles();
        rig.offer(Span::micros(gap), ms(50_000), with_id);
        let waiting = rig.stats(RIGHT).queue_delay_us.unwrap().mean / 1e3;
        assert!(packets.contains(&waiting), "{waiting}");
    }
}

#[test]
fn dualpi2_serves_l4s_first_but_protects_the_classic_queue() {
    let mut rig = rig("kind = 'dualpi2'");
    for ecn in [Ecn::NotEct, Ecn::Ect1] {
        (0..60).for_each(|_| rig.feed(&Sample::v4().ecn(ecn).udp(1500)));
    }
    rig.run_until(ms(31));
    assert_eq!(share(&rig.sent[1..], |sent| sent.headers().ecn() == Ecn::NotEct), 0.1);
    assert_eq!(rig.sent.iter().position(Sent::is_marked), Some(3), "the first to wait over 1 ms");
}

#[test]
fn dualpi2s_step_spares_those_that_found_few_ahead() {
    let mut rig = rig("kind = 'dualpi2', min_qlen_step = 5");
    (0..10).for_each(|_| rig.feed(&Sample::v4().ecn(Ecn::Ect1).udp(1500)));
    // The first went straight to the line, so the seventh is the first with five ahead.
    assert!(rig.finish().iter().map(Sent::is_marked).eq((0..10).map(|place| place >= 6)));
}

#[test]
fn an_overflow_quickens_fq_codels_signals() {
    let marks = |limit| {
        let mut rig = rig(&format!("kind = 'fq_codel', limit = {limit}, drop_batch = 1"));
        rig.offer(Span::micros(500), ms(1000), |_| Sample::v4().ecn(Ecn::Ect0).udp(1500));
        rig.stats(RIGHT).counters.marked
    };
    // In 0.9 s the control law alone signals about 27 times.
    assert!(marks(5000) < 35 && marks(50) > 150, "{} {}", marks(5000), marks(50));
}

#[test]
fn ce_threshold_marks_apart_from_the_control_law() {
    let mut rig = rig("kind = 'fq_codel', ce_threshold = '2ms'");
    (0..6).for_each(|_| rig.feed(&Sample::v4().ecn(Ecn::Ect1).udp(1500)));
    assert_eq!(
        rig.finish().iter().map(Sent::is_marked).collect::<Vec<_>>(),
        [false, false, false, true, true, true]
    );
}

#[test]
fn flow_queues_share_bytes_evenly_and_let_a_sparse_flow_through() {
    for kind in ["fq_codel", "selective"] {
        let mut rig = rig(&format!("kind = '{kind}'"));
        (0..100).for_each(|_| rig.feed(&numbered(1).ecn(Ecn::Ect0).udp(1500)));
        (0..300).for_each(|_| rig.feed(&numbered(2).ecn(Ecn::Ect0).udp(500)));
        rig.run_until(ms(100));
        assert!((share(&rig.sent, |sent| sent.number() == 1) - 0.25).abs() < 0.02, "{kind}");

        rig.feed(&numbered(3).udp(150));
        let sparse = rig.finish().into_iter().find(|sent| sent.number() == 3).unwrap();
        assert!(sparse.at - ms(100) <= Span::micros(1100), "{kind}");
    }
}

#[test]
fn selective_serves_a_deaf_stream_last_until_it_slows() {
    let mut rig = rig("kind = 'selective'");
    // Flow 0 offers 550 packets a second, and flow 1 so many times that.
    let mut play = |times: u16, end| {
        rig.sent.clear();
        rig.offer(Span::micros(1818) / u64::from(times + 1), ms(end), |n| {
            numbered(u16::from(n % (times + 1) > 0)).udp(1500)
        });
        share(&rig.sent, |sent| sent.number() == 0)
    };
    play(3, 2000);
    assert!((play(3, 4000) - 0.55).abs() < 0.01, "flow 0 gets all that it asks");

    rig.offer(Span::millis(10), ms(5000), |_| numbered(1).udp(1500));
    rig.sent.clear();
    (0..40).for_each(|n| rig.feed(&numbered(n % 2).ecn(Ecn::Ect0).udp(1500)));
    assert!(
        (0.4..=0.6).contains(&share(&rig.finish()[..20], |sent| sent.number() == 1)),
        "flow 1 is forgiven"
    );
}

#[test]
fn selective_bounds_a_stream_that_ignores_marks_just_over_the_rate() {
    let mut rig = rig("kind = 'selective'");
    rig.offer(Span::micros(910), ms(20_000), |_| Sample::v4().ecn(Ecn::Ect0).udp(1500));
    assert!(rig.stats(RIGHT).queued_packets < 50);
}

#[test]
fn fq_codel_starts_afresh_with_a_flow_that_has_paused() {
    let mut rig = Rig::new("rate = '1200kbit'\nqueue.kind = 'fq_codel'");
    let send = |rig: &mut Rig, flow, packets| {
        (0..packets).for_each(|_| rig.feed(&numbered(flow).ecn(Ecn::Ect0).udp(1500)))
    };
    send(&mut rig, 0, 400);
    send(&mut rig, 1, 20);
    rig.run_until(ms(2000));
    assert!(rig.sent.iter().any(|sent| sent.number() == 1 && sent.is_marked()));

    rig.sent.clear();
    [(2, 1), (3, 1), (1, 4)].into_iter().for_each(|(flow, packets)| send(&mut rig, flow, packets));
    assert!(!rig.finish().iter().any(|sent| sent.number() == 1 && sent.is_marked()));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(8))]

    #[test]
    fn selective_never_reorders_a_flow_even_among_many(seed: u64, flows in 2..3000u16) {

        let (mut rig, mut random) = (rig("kind = 'selective', limit = 3000"), rand_pcg::Pcg64Mcg::seed_from_u64(seed));
        rig.offer(Span::micros(100), ms(3000), |id| Sample { id, ..numbered(random.random_range(0..flows)) }.udp(400));
        let mut latest = std::collections::BTreeMap::new();
        for sent in rig.finish() {
            prop_assert!(latest.insert(sent.number(), sent.id()) < Some(sent.id()));
        }
    }
}

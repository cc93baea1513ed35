//! Lines, queues, marks, discards and quench. At 12 Mbit/s, 1,500 bytes take a millisecond.

use super::*;

fn rig(queue: &str) -> Rig {
    Rig::new(&format!("rate = '12mbit'\n[port.right.queue]\n{queue}"))
}

fn burst(rig: &mut Rig, numbers: std::ops::Range<u16>, shape: impl Fn(Sample) -> Sample) {
    for number in numbers {
        rig.feed(&shape(numbered(number)).udp(1500));
    }
}

fn numbers(sent: &[Sent]) -> Vec<u16> {
    sent.iter().filter(|sent| sent.port == RIGHT).map(Sent::number).collect()
}

#[test]
fn a_line_paces_then_delays_and_earns_no_credit_while_idle() {
    let mut rig = Rig::new("rate = '12mbit'\ndelay = '10ms'");
    burst(&mut rig, 0..2, |sample| sample);
    rig.run_until(ms(500));
    burst(&mut rig, 0..2, |sample| sample);
    assert_eq!(
        rig.finish().iter().map(|sent| sent.at).collect::<Vec<_>>(),
        [11, 12, 511, 512].map(ms)
    );
}

#[test]
fn both_families_share_one_rate_from_the_slowest_line_to_the_fastest() {
    for (rate, bits_per_second) in
        [("1kbit", 1_000), ("7mbit", 7_000_000), ("100gbit", 100_000_000_000)]
    {
        let mut rig = Rig::new(&format!("rate = '{rate}'"));
        for _ in 0..300 {
            rig.feed(&Sample::v4().udp(101));
            rig.feed(&Sample::v6().udp(101));
        }
        let exact = Span::nanos(600 * 101 * 8 * 1_000_000_000 / bits_per_second);
        assert_eq!(rig.finish().last().unwrap().at, Time::ZERO + exact);
    }
}

#[test]
fn a_late_wake_up_changes_neither_the_schedule_nor_the_average() {
    let [mut punctual, mut late] = [rig(""), rig("")];
    burst(&mut punctual, 0..10, |sample| sample);
    burst(&mut late, 0..10, |sample| sample);
    punctual.run_until(ms(7));
    late.wake_at(ms(7));
    assert_eq!(late.stats(RIGHT), punctual.stats(RIGHT));
    assert_eq!(late.stats(RIGHT).average_queue, 7.0);
}

#[test]
fn packets_in_flight_do_not_use_up_the_queue() {
    let mut rig = Rig::new("rate = '100mbit'\ndelay = '500ms'\nqueue.limit = 50");
    for _ in 0..6000 {
        rig.feed(&Sample::v4().udp(1500));
        rig.run_for(Span::micros(130));
    }
    assert!(rig.stats(RIGHT).in_flight_packets > 3800);
    assert_eq!(rig.finish().len(), 6000);
}

#[test]
fn an_unshaped_delay_holds_only_so_much() {
    let mut rig = Rig::new("delay = '1s'\nin_flight_bytes = '1.5MB'");
    burst(&mut rig, 0..1200, |sample| sample);
    assert_eq!((rig.finish().len(), rig.dropped(RIGHT, "line_full")), (1000, 200));
}

#[test]
fn a_full_fifo_drops_its_tail_or_its_head() {
    for (keys, kept) in [
        ("limit = 2", [0, 1, 2]),
        ("limit_bytes = 3100", [0, 1, 2]),
        ("limit = 2\ndrop = 'head'", [0, 4, 5]),
    ] {
        let mut rig = rig(&format!("kind = 'fifo'\n{keys}"));
        burst(&mut rig, 0..6, |sample| sample.ecn(Ecn::Ect0));
        assert_eq!(numbers(&rig.finish()), kept);
        assert_eq!((rig.dropped(RIGHT, "queue_full"), rig.stats(RIGHT).counters.marked), (3, 0));
    }
}

#[test]
fn marking_changes_only_ect_and_keeps_the_rest_of_the_packet() {
    for sample in [Sample::v4(), Sample::v6()] {
        for (ecn, after) in [
            (Ecn::NotEct, Ecn::NotEct),
            (Ecn::Ect0, Ecn::Ce),
            (Ecn::Ect1, Ecn::Ce),
            (Ecn::Ce, Ecn::Ce),
        ] {
            let sample = Sample { traffic_class: 0xb8, ..sample };
            let mut rig = rig("mark_at = 0");
            rig.feed(&sample.ecn(ecn).udp(200));
            assert_eq!(rig.finish()[0].bytes, Sample { ttl: 63, ..sample }.ecn(after).udp(200));
            assert_eq!(rig.stats(RIGHT).counters.marked, u64::from(ecn != after));
        }
    }
}

#[test]
fn a_burst_goes_unmarked_until_the_average_reaches_one() {
    let mut rig = rig("");
    rig.run_until(ms(30));
    // Two arrive and one leaves each millisecond, so after t ms the area is t(t + 3) / 2. That
    // first reaches 30 + t at t = 8.
    for _ in 0..10 {
        burst(&mut rig, 0..2, |sample| sample.ecn(Ecn::Ect0));
        rig.run_for(Span::millis(1));
    }
    let marks: Vec<bool> = rig.finish().iter().map(Sent::is_marked).collect();
    assert_eq!(marks, [[false; 16].as_slice(), &[true; 4]].concat());
}

#[test]
fn hysteresis_keeps_marking_on_the_way_down() {
    for (hysteresis, marked) in [(0, false), (2, true)] {
        let mut rig =
            rig(&format!("average = 'instantaneous'\nmark_at = 4\nhysteresis = {hysteresis}"));
        burst(&mut rig, 0..5, |sample| sample.ecn(Ecn::Ect0));
        rig.run_until(ms(3));
        burst(&mut rig, 5..6, |sample| sample.ecn(Ecn::Ect0));
        let marks: Vec<bool> = rig.finish().iter().map(Sent::is_marked).collect();
        assert_eq!(marks, [false, false, false, false, true, marked]);
    }
}

#[test]
fn packets_without_ecn_pass_or_take_a_drop() {
    for (non_ecn, kept) in [("pass", 6), ("drop", 3)] {
        let mut rig = rig(&format!(
            "average = 'instantaneous'\nmark_at = 3\ndiscard_at = 5\nnon_ecn = '{non_ecn}'"
        ));
        burst(&mut rig, 0..10, |sample| sample);
        assert_eq!(rig.finish().len(), kept);
    }
}

#[test]
fn above_the_threshold_the_lowest_priority_goes_first_and_order_is_kept() {
    let mut rig = rig("limit = 10\ndiscard_at = '40%'");
    for (number, priority) in (0..).zip([0, 3, 1, 0, 1, 1, 5, 1]) {
        rig.feed(&numbered(number).priority(priority).udp(1500));
    }
    // 5 pushes out 3, 6 pushes out 5, and 7 finds nothing below it.
    assert_eq!(numbers(&rig.finish()), [0, 1, 2, 4, 6]);
    assert_eq!((rig.dropped(RIGHT, "pushed_out"), rig.dropped(RIGHT, "threshold")), (2, 1));
}

#[test]
fn each_priority_may_have_its_own_thresholds() {
    let mut rig = rig(
        "average = 'instantaneous'\ndiscard_at = 2\npriority.5 = { mark_at = 4, discard_at = 5 }",
    );
    burst(&mut rig, 0..9, |sample| sample.priority(5).ecn(Ecn::Ect0));
    burst(&mut rig, 9..10, |sample| sample.ecn(Ecn::Ect0));
    let marks: Vec<bool> = rig.finish().iter().map(Sent::is_marked).collect();
    assert_eq!(marks, [false, false, false, false, true, true]);
}

/// The numbers of the packets quenched when ten arrive, 10 us apart, at a queue of six.
fn quenched(keys: &str, shape: impl Fn(u16) -> Sample) -> Vec<u16> {
    let mut rig = rig(&format!("limit = 6\n[port.right.quench]\nenabled = true\n{keys}"));
    for number in 0..10 {
        rig.feed(&shape(number).udp(1500));
        rig.run_for(Span::micros(10));
    }
    let quenches: Vec<Sent> = rig.finish().into_iter().filter(|sent| sent.port == LEFT).collect();
    assert_eq!(rig.stats(RIGHT).counters.quench_sent, quenches.len() as u64);
    let quoted = |quench: &Sent| {
        assert_eq!((quench.transport()[0], quench.bytes.len()), (4, 56));
        assert_eq!(quench.headers().traffic_class, shape(0).traffic_class & 0xe0);
        Headers::read(&quench.transport()[8..]).unwrap().flow.src_port
    };
    quenches.iter().map(quoted).collect()
}

#[test]
fn quench_goes_out_at_its_threshold_or_on_discard_within_its_rate() {
    let urgent = |number| numbered(number).priority(3).ecn(Ecn::Ect0);
    assert_eq!(
        quenched("at = 4\non_discard = false\nmax_per_second = 100000", urgent),
        [5, 6, 7, 8, 9]
    );
    assert_eq!(quenched("at = 'never'\nmax_per_second = 100000", numbered), [7, 8, 9]);
    assert_eq!(quenched("at = 1\nmax_per_second = 25000", numbered), [2, 6]);
    assert_eq!(quenched("at = 1", |_| Sample::v6()), [0; 0]);
}

#[test]
fn control_messages_jump_the_queue_but_cannot_starve_it() {
    let mut rig = rig("kind = 'fifo'");
    let dying = Sample { ttl: 1, ..Sample::new("10.0.2.2", "10.0.1.2") }.udp(1000);
    burst(&mut rig, 0..1000, |sample| sample);
    for _ in 0..1000 {
        rig.feed_from(RIGHT, &dying, Offload::default());
        rig.run_for(Span::millis(1));
    }
    assert!(rig.sent[1].headers().is_icmp());
    let data = rig.sent.iter().filter(|sent| !sent.headers().is_icmp()).count();
    assert!((890..=910).contains(&data), "{data}");
    assert!(rig.dropped(RIGHT, "control_lane_full") > 0);
}

#[test]
fn a_few_kept_segments_do_not_each_pin_a_whole_gso_packet() {
    let mut rig = rig("kind = 'fifo'");
    let (gso, offload, _) = Sample::v4().gso(true, 64_000, 1460);
    for _ in 0..2000 {
        rig.feed_from(LEFT, &gso, offload);
        rig.run_for(Span::millis(1));
    }
    let stats = rig.stats(RIGHT);
    assert!(stats.queued_packets >= 1000);
    assert!(stats.buffer_bytes < 5 * stats.queued_bytes + (2 << 20), "{}", stats.buffer_bytes);
}

//! Lines like measured ones: traces of rate, delay and loss, bursts, batches and shapes of jitter.

use super::lines::{carry, times, with_file};
use super::*;

#[test]
fn a_packet_is_sent_at_each_rate_in_turn_and_waits_out_a_gap() {
    let trace = b"time_ms,mbit\n0,12\n2.5,6\n4.5,0\n10,12\n";
    let mut rig = with_file("trace", trace, "queue.kind = 'fifo'").unwrap();
    (0..6).for_each(|id| rig.feed(&with_id(id)));
    assert_eq!(times(&rig.finish()), [1000, 2000, 3500, 10_500, 11_500, 12_500]);
    // The last row lasts as long as the one before, so the second gap is from 20 to 25.5 ms.
    rig.run_until(ms(21));
    rig.feed(&with_id(6));
    assert_eq!(times(&rig.finish()), [26_500]);
    assert_eq!(rig.stats(RIGHT).queue_delay_us.unwrap().max, 11_500);
}

#[test]
fn a_trace_of_rates_loses_nothing_to_rounding() {
    let queue = "queue = { kind = 'fifo', limit = 50000 }";
    let mut rig = with_file("trace", b"0 0\n0.001 997\n0.002 499\n", queue).unwrap();
    (0..37_400).for_each(|_| rig.feed(&Sample::v4().udp(50)));
    // Ten periods carry 14,960,000 bits.
    assert_eq!(rig.finish().last().unwrap().at, ms(20));
}

#[test]
fn a_traced_delay_is_followed_exactly_and_a_fall_reorders() {
    for line in ["", "rate = '12gbit'"] {
        let mut rig =
            with_file("delay_trace", b"30\n5\n", &format!("delay = '1ms'\n{line}")).unwrap();
        rig.offer(Span::millis(5), ms(25), with_id);
        let got = rig
            .finish()
            .into_iter()
            .map(|sent| (sent.id(), sent.at.since_start().as_nanos() / 1_000_000));
        assert_eq!(Vec::from_iter(got), [(2, 16), (3, 21), (0, 31), (1, 36), (4, 51)]);
    }
}

#[test]
fn theaterqs_loss_and_limit_hold_for_their_rows() {
    let mut rig =
        with_file("trace", b"10000,0,12000000,4294967295,0\n10000,0,12000000,0,2\n", "").unwrap();
    for at in [0, 10] {
        rig.run_until(ms(at));
        (0..5).for_each(|id| rig.feed(&with_id(id)));
    }
    assert_eq!(times(&rig.finish()), [11_000, 12_000, 13_000]);
    assert_eq!([rig.dropped(RIGHT, "loss"), rig.dropped(RIGHT, "queue_full")], [5, 2]);
}

#[test]
fn a_burst_allowance_is_spent_at_once_and_earned_back_while_idle() {
    let mut rig = Rig::new("rate = '12mbit'\nburst = 4500\nqueue.kind = 'fifo'");
    (0..5).for_each(|id| rig.feed(&with_id(id)));
    assert_eq!(times(&rig.finish()), [0, 0, 0, 1000, 2000]);
    rig.run_for(Span::micros(1500));
    (0..3).for_each(|id| rig.feed(&with_id(id)));
    assert_eq!(times(&rig.finish()), [3500, 4000, 5000]);
}

#[test]
fn aggregation_releases_batches_and_keeps_the_rate() {
    let mut rig =
        Rig::new("rate = '12mbit'\ndelay = '1ms'\naggregate = '4ms'\nqueue.kind = 'fifo'");
    (0..8).for_each(|id| rig.feed(&with_id(id)));
    assert_eq!(times(&rig.finish()), [4000, 4000, 4000, 8000, 8000, 8000, 8000, 12_000]);
}

#[test]
fn each_shape_of_jitter_has_its_mean_its_deviation_and_its_correlation() {
    // The shares that are over a deviation late.
    for (shape, deviation, late) in
        [("uniform", 0.577, 0.211), ("normal", 1.0, 0.159), ("pareto", 1.0, 0.075)]
    {
        for correlation in [0.0, 50.0] {
            let keys = format!(
                "delay = '9ms'\njitter = '1ms'\nreorder = true\njitter_shape = '{shape}'\njitter_correlation = '{correlation}%'"
            );
            let mut sent = carry(&keys).1;
            sent.sort_by_key(Sent::id);
            let errors: Vec<f64> = sent
                .iter()
                .map(|sent| sent.at.since_start().as_millis_f64() - f64::from(sent.id()) - 9.0)
                .collect();
            let mean = |value: &dyn Fn(usize) -> f64| {
                (1..errors.len()).map(value).sum::<f64>() / errors.len() as f64
            };
            let variance = mean(&|at| errors[at].powi(2));
            let found = [
                mean(&|at| errors[at]),
                variance.sqrt() / deviation - 1.0,
                mean(&|at| u8::from(errors[at] > deviation).into()) - late,
                mean(&|at| errors[at] * errors[at - 1]) / variance - correlation / 100.0,
            ];
            // A heavy tail makes a sample's deviation settle slowly.
            let margin = if shape == "pareto" { 0.15 } else { 0.03 };
            let margins = [0.03, margin, 0.015, margin];
            assert!(
                found.iter().zip(margins).all(|(error, most)| error.abs() < most),
                "{keys}: {found:?}"
            );
        }
    }
}

#[test]
fn random_outages_keep_their_length_and_their_share() {
    let sent = carry("outage = { every = '1s', lasts = '100ms', random = true }").1;
    let gaps: Vec<&[Sent]> =
        sent.windows(2).filter(|pair| pair[1].id() - pair[0].id() > 1).collect();
    let phases: std::collections::BTreeSet<u16> =
        gaps.iter().map(|pair| pair[0].id() % 1000).collect();
    assert!(sent.len() == 18_000 && phases.len() > 15, "{} {phases:?}", sent.len());
}

//! The numbers behind the plots, against what left the router.

use proptest::prelude::*;

use super::recording::Recording;
use super::{Quantity, Series};
use crate::net::router::stats::Stats;
use crate::net::router::tests::lines::traced_with;
use crate::net::router::tests::properties::QUEUES;
use crate::net::router::tests::{RIGHT, Rig, Sent, ms};
use crate::net::units::{Span, Time};
use crate::net::wire::testing::Sample;

/// Offers numbered packets of two flows, and takes a sample after each pause.
struct Run {
    rig: Rig,
    recording: Recording,
    offered_at: Vec<Time>,
}

impl Run {
    fn new(rig: Rig) -> Self {
        let mut run = Self { rig, recording: Recording::default(), offered_at: Vec::new() };
        run.sample();
        run
    }

    fn offer(&mut self, len: usize, pause: Span) {
        let id = self.offered_at.len() as u16;
        self.offered_at.push(self.rig.now);
        self.rig.feed(&Sample { id, src_port: 1 + id % 2, ..Sample::v4() }.udp(len));
        self.rig.run_for(pause);
    }

    /// Through JSON, as a recording goes.
    fn sample(&mut self) {
        let (ports, uptime_s) =
            (self.rig.network.stats(self.rig.now), self.rig.now.since_start().as_secs_f64());
        let json = serde_json::to_string(&Stats { ports, uptime_s, ..Stats::default() }).unwrap();
        self.recording.add(Stats::completed(serde_json::from_str(&json).unwrap()));
    }

    /// Full packets for four seconds, with a sample every 50 ms.
    fn steady(rig: Rig, gap: Span) -> Self {
        let mut run = Self::new(rig);
        for sample in 1..=80 {
            while run.rig.now < ms(50 * sample) {
                run.offer(1500, gap);
            }
            run.sample();
        }
        run
    }

    /// From its arrival until the line had sent it.
    fn stay_of(&self, sent: &Sent) -> Span {
        sent.at - self.offered_at[usize::from(sent.id())]
    }
}

fn values(series: &Series, quantity: Quantity, name: &str) -> Vec<(f64, f64)> {
    let lines = series.iter().filter(|line| line.0 == quantity && line.1.starts_with(name));
    lines.flat_map(|(.., points)| points).copied().collect()
}

#[test]
fn an_overloaded_line_is_plotted_flat_at_its_rate_and_at_zero_in_an_outage() {
    let keys = "rate = '10mbit'\nqueue = { kind = 'fifo', limit = 50 }\noutage = { every = '4s', lasts = '1s' }";
    let series = Run::steady(Rig::new(keys), Span::micros(400)).recording.series().unwrap();
    let flows = values(&series, Quantity::ThroughputBps, "udp");
    for (time, rate) in values(&series, Quantity::RateBps, "right") {
        let of_flows: f64 = flows.iter().filter(|(at, _)| *at == time).map(|(_, rate)| rate).sum();
        let expected = if time < 3.0 { 10e6 } else { 0.0 };
        assert!((2.99..3.06).contains(&time) || (rate - expected).abs() < 1.0, "{time} {rate}");
        assert!((of_flows - rate).abs() < 1.0, "{time} {of_flows}");
    }
    let capacity = values(&series, Quantity::CapacityBps, "right");
    assert!(capacity.len() == 80 && capacity.iter().all(|(_, rate)| *rate == 10e6));
    let offered = values(&series, Quantity::OfferedBps, "10.0.1.2");
    assert!((29e6..31e6).contains(&offered.last().unwrap().1));
}

#[test]
fn each_plot_agrees_with_the_receiver_under_loss_and_on_a_trace() {
    let queue = "queue = { kind = 'fifo', limit = 20 }";
    let lossy = Rig::new(&format!("rate = '5mbit'\nloss = '50%'\n{queue}"));
    let traced = traced_with("20\n".repeat(10).as_bytes(), queue).unwrap();
    for (rig, sending) in [(lossy, Span::micros(2400)), (traced, Span::ZERO)] {
        let run = Run::steady(rig, Span::micros(1500));
        let series = run.recording.series().unwrap();
        let mean = |quantity| {
            let points = values(&series, quantity, "right");
            points.iter().map(|(_, value)| value).sum::<f64>() / points.len() as f64
        };
        let got = run.rig.sent.len() as f64;
        let waits = run.rig.sent.iter().map(|sent| (run.stay_of(sent) - sending).as_millis_f64());
        let lost = run.offered_at.len() as f64 - got;
        let seen = [got * 12_000.0 / 4.0, waits.sum::<f64>() / got, lost / 4.0];
        let shown = [Quantity::RateBps, Quantity::DelayMs, Quantity::DropsPerS].map(mean);
        assert!(
            shown.iter().zip(seen).all(|(shown, seen)| (shown / seen - 1.0).abs() < 0.035),
            "{shown:?} {seen:?}"
        );
    }
}

#[test]
fn a_long_recording_is_thinned_and_keeps_its_last_sample() {
    let sample = |second| {
        format!(r#"{{"uptime_s":{second},"ports":{{"p":{{"tx_bytes":{}}}}}}}"#, 125 * second) + "\n"
    };
    let text = r#"{"format":"knee-recording","version":1}"#.to_owned()
        + "\n"
        + &(0..=10_001).map(sample).collect::<String>();
    let series = Recording::read(text.as_bytes()).unwrap().series().unwrap();
    let rates = series.line(Quantity::RateBps, "p");
    assert!(rates.len() < 4097 && series.end() == 10_001.0);
    assert!(rates.iter().all(|(_, rate)| *rate == 1000.0));
    assert!(
        Recording::read(text.replace("9999,", "9999").as_bytes())
            .is_err_and(|error| error.to_string().starts_with("line 10001"))
    );
}

proptest! {
    #[test]
    fn no_port_is_shown_above_its_rate_nor_a_delay_above_the_longest(
        kbit in 50..200_000u32,
        queue in prop::sample::select(QUEUES),
        faults in prop::sample::select(&["", "loss = '40%'", "outage = { every = '9ms', lasts = '4ms' }"][..]),
        delay in prop::sample::select(&["", "delay = '7ms'", "delay = '5ms'\njitter = '5ms'\nreorder = true"][..]),
        steps in prop::collection::vec((28..1500usize, 0..2000u64, prop::bool::weighted(0.2)), 1..300),
    ) {
        // The witness is a twin whose line neither delays nor loses, and whose queue does the same.
        let port = format!("rate = '{kbit}kbit'\nqueue = {{ limit = 30, {queue} }}");
        let [mut run, mut twin] = [format!("{port}\n{faults}\n{delay}"), port].map(|keys| Run::new(Rig::new(&keys)));
        for (len, pause, is_sampled) in steps {
            [&mut run, &mut twin].into_iter().for_each(|run| run.offer(len, Span::micros(pause)));
            if is_sampled {
                run.sample();
            }
        }
        run.rig.run_for(Span::secs(10));
        run.sample();
        let rate = f64::from(kbit) * 1e3;
        let waits = twin.rig.finish().into_iter().map(|sent| twin.stay_of(&sent).as_millis_f64() - sent.bytes.len() as f64 * 8e3 / rate);
        let longest = waits.fold(0.0, f64::max) + 1e-5;

        let series = run.recording.series().unwrap();
        let highest = |quantity| values(&series, quantity, "").iter().fold(0.0, |top: f64, point| top.max(point.1));
        // The schedule is in whole nanoseconds, and the shortest packet takes about a thousand.
        prop_assert!(highest(Quantity::RateBps).max(highest(Quantity::ThroughputBps)) <= rate * 1.001);
        prop_assert!(highest(Quantity::DelayMs).max(highest(Quantity::FlowDelayMs)) <= longest);
        let delay = run.rig.stats(RIGHT).queue_delay_us.unwrap();
        prop_assert!(delay.p50.max(delay.p99).max(delay.max) as f64 / 1e3 <= longest);
    }
}

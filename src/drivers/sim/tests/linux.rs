//! The senders that follow Linux, on paths where the plain ones are far from it.

use super::*;

const PATH: &str = "tcp = 'linux'
duration = '25s'
warm_up = '5s'
port.line = { from = 'a', to = 'b', rate = '10mbit', delay = '10ms', queue = { kind = 'fifo', limit = 100 } }
source.s = { from = 'a', to = 'b', delay = '10ms', algorithm = 'cubic' }
";

fn only(settings: &[&str]) -> Point {
    run(PATH, settings, Some(Span::millis(100))).unwrap().remove(0)
}

#[test]
fn reordering_costs_it_next_to_nothing_where_it_cripples_the_plain_sender() {
    let mbit = |tcp| {
        figure(&only(&["port.line.jitter=5ms", "port.line.reorder=true", tcp]), "throughput_bps")
            / 1e6
    };
    assert!(mbit("tcp=linux") > 9.5 && mbit("tcp=plain") < 6.0);
}

/// The exact form of what `tests/live/congestion.rs` can check only within a busy machine's noise.
#[test]
fn decbit_queues_four_cubic_flows_for_a_few_milliseconds_and_a_higher_threshold_buys_goodput() {
    let four = [
        "port.line.rate=20mbit",
        "port.line.queue.kind=decbit",
        "source.s.count=4",
        "source.s.ecn=true",
        "port.line.queue.mark_at=1,8",
    ];
    let [strict, lenient] = &run(PATH, &four, None).unwrap()[..] else { panic!("two points") };
    let [delays, rates] = [
        |point: &Point| point.mean.ports["line"]["delay_mean_ms"],
        |point: &Point| figure(point, "throughput_bps") / 1e6,
    ]
    .map(|figure: fn(&Point) -> f64| [strict, lenient].map(figure));
    assert!(
        delays[0] < 1.5 && delays[1] < 6.0 && rates[0] < 8.0 && rates[1] > 16.0,
        "{delays:?} {rates:?}"
    );
    assert_eq!(figure(strict, "loss") + figure(lenient, "loss"), 0.0);
}

#[test]
fn cubic_is_soon_back_after_an_outage() {
    let outage =
        ["source.s.delay=90ms", "port.line.outage.every=10s", "port.line.outage.lasts=1.5s"];
    let (low, _) = extremes(&windows(&only(&outage), "s", 12.4..12.6));
    assert!(low > 80.0, "{low}");
}

#[test]
fn bbr_fills_a_lossy_line_with_a_short_queue_and_dips_every_ten_seconds() {
    let point = only(&["source.s.algorithm=bbr", "port.line.loss=2%", "tcp=plain"]);
    let [throughput, rtt] = ["throughput_bps", "rtt_mean_ms"].map(|name| figure(&point, name));
    assert!(throughput > 9.3e6 && rtt < 40.0, "{:?}", point.mean.summary);
    assert_eq!(extremes(&windows(&point, "s", 9.0..15.0)).0.round(), 4.0);
}

#[test]
fn it_answers_marks_and_is_steered_and_outlives_any_fault() {
    let marked = only(&["port.line.queue.kind=codel", "source.s.ecn=true"]);
    let [marks, loss, rtt] = ["marks", "loss", "rtt_mean_ms"].map(|name| figure(&marked, name));
    assert!(marks > 0.0 && loss == 0.0 && rtt < 35.0, "{marks} {loss} {rtt}");
    for point in
        run(PATH, &["port.line.queue.kind=steer", "source.s.algorithm=cubic,reno,bbr"], None)
            .unwrap()
    {
        let line = &point.mean.ports["line"];
        assert!(figure(&point, "utilisation") > 0.97 && line["delay_mean_ms"] < 3.4, "{line:?}");
    }
    let faults = "loss = '10%', duplicate = '5%', corrupt = '2%', delay = '20ms', jitter = '20ms', reorder = true";
    let text = format!(
        "duration = '600s'\nport.line = {{ from = 'a', to = 'b', rate = '5mbit', {faults} }}\nport.back = {{ from = 'b', to = 'a', {faults} }}
         source.s = {{ from = 'a', to = 'b', algorithm = 'bbr', bytes = 100001, count = 20, stagger = '1s', ecn = true }}"
    );
    for point in run(&text, &["source.s.algorithm=cubic,reno,bbr", "seed=1..4"], None).unwrap() {
        assert_eq!(figure(&point, "completed"), 20.0, "{:?}", point.parameters);
    }
}

#[test]
fn a_transfer_takes_a_handshake_and_its_rounds_and_random_ones_follow_the_seed() {
    let far = ["warm_up=0s", "port.line.rate=1gbit", "port.line.delay=50ms", "source.s.delay=50ms"];
    // Ten segments go in the first round, and twenty in the second.
    for (bytes, millis) in [(14_480, 150.0), (14_481, 250.0), (43_440, 250.0), (43_441, 350.0)] {
        let took = figure(
            &only(&[&far[..], &[&format!("source.s.bytes={bytes}")]].concat()),
            "completion_mean_ms",
        );
        assert!((millis..millis + 1.5).contains(&took), "{bytes}: {took}");
    }
    let many = [
        "source.s.bytes=100000",
        "source.s.count=100",
        "source.s.stagger=150ms",
        "source.s.start=5s",
        "seed=1,2,1",
    ];
    let means = |arrivals| -> Vec<f64> {
        let points = run(PATH, &[&many[..], &[arrivals]].concat(), None).unwrap();
        assert!(points.iter().all(|point| point.mean.flows["s"]["completed"] == 100.0));
        points.iter().map(|point| figure(point, "completion_mean_ms")).collect()
    };
    let (even, random) = (means("source.s.arrivals=even"), means("source.s.arrivals=random"));
    assert!(
        random[0] == random[2] && random[0] != random[1] && random[0] > 1.2 * even[0],
        "{even:?} {random:?}"
    );
}

//! The simulator itself.

use super::*;
use crate::results::page::Page;
use crate::results::text::csv;

const CHAIN: &str = "duration = '10s'
warm_up = '2s'
port.ab = { from = 'a', to = 'b', rate = '12mbit', delay = '10ms', queue.kind = 'fifo' }
port.bc = { from = 'b', to = 'c', rate = '6mbit', delay = '5ms', queue.kind = 'fifo' }
[source.s]
from = 'a'
to = 'c'
algorithm = 'fixed'
window = 4
";

fn one(settings: &[&str]) -> Point {
    run(CHAIN, settings, None).unwrap().remove(0)
}

#[track_caller]
fn assert_near(value: f64, expected: f64) {
    assert!((value / expected - 1.0).abs() < 0.01, "{value} is not {expected}");
}

#[test]
fn figures_match_those_worked_out_by_hand() {
    // 1 + 10 + 2 + 5 ms an RTT, and 9 packets fill it.
    let below = one(&[]);
    assert_eq!((figure(&below, "rtt_mean_ms"), figure(&below, "loss")), (18.0, 0.0));
    assert_near(figure(&below, "throughput_bps"), 4.0 * 12_000.0 / 0.018);
    assert_near(figure(&below, "utilisation"), 4.0 / 9.0);
    assert_near(figure(&below, "efficiency"), 4.0 / 9.0);
    assert_near(figure(&below, "mean_window"), 4.0);

    let above = one(&["source.s.window=18"]);
    assert_near(figure(&above, "rtt_p50_ms"), 36.0);
    assert_near(figure(&above, "mean_queue"), 10.0);
    assert_near(figure(&above, "efficiency"), 0.5);
}

#[test]
fn sources_start_stop_and_have_their_own_delay() {
    let second = [
        "from=b",
        "to=c",
        "algorithm=constant",
        "rate=1mbit",
        "start=4s",
        "stop=6s",
        "delay=100ms",
    ];
    let second = second.map(|setting| format!("source.t.{setting}"));
    let point = one(&second.each_ref().map(String::as_str));
    assert!((0.93e6..1e6).contains(&point.mean.flows["t"]["throughput_bps"]));
    assert!((107.0..110.0).contains(&point.mean.flows["t"]["rtt_mean_ms"]));
    assert!((155.0..167.0).contains(&point.mean.flows["t"]["sent"]));
}

#[test]
fn a_seed_gives_the_same_bytes_and_another_seed_others() {
    let json = |seed| {
        serde_json::to_string(&one(&["source.s.sizes=exponential", "source.s.size=400", seed]))
            .unwrap()
    };
    assert_eq!(json("seed=5"), json("seed=5"));
    assert_ne!(json("seed=5"), json("seed=6"));
}

#[test]
fn watching_a_run_does_not_change_it() {
    let settings = ["source.s.algorithm=reno", "port.bc.queue.limit=10"];
    let watched = run(CHAIN, &settings, Some(Span::millis(7))).unwrap().remove(0);
    for (name, value) in one(&settings).mean.summary {
        assert!((figure(&watched, name) - value).abs() <= value * 1e-9, "{name}");
    }
}

#[test]
fn memory_does_not_grow_with_time() {
    let peak = |duration: &str| {
        let document = Document::parse("test", CHAIN.replace("10s", duration)).unwrap();
        let scenario =
            crate::config::scenario::Scenario::read(&document, Default::default()).unwrap();
        allocation_counter::measure(|| drop(crate::drivers::sim::simulate(&scenario, 1, None)))
            .bytes_max
    };
    assert_eq!(peak("10s"), peak("300s"));
}

#[test]
fn a_month_overflows_nothing() {
    let slow =
        ["duration=744h", "port.*.rate=1kbit", "source.s.window=2", "source.s.timer_margin=59s"];
    let point = one(&slow);
    assert_near(figure(&point, "throughput_bps"), 1000.0);
    assert_near(figure(&point, "rtt_mean_ms"), 24_015.0);
}

#[test]
fn a_bad_scenario_names_its_line_and_cause() {
    let cases = [
        ("windw = 3", "test.toml:10: source.s.windw: unknown key; did you mean `window`?"),
        (
            "[source.t]\nform = 'a'",
            "test.toml:11: source.t.form: unknown key; did you mean `from`?",
        ),
        (
            "[source.t]\nfrom = 'a'\nto = 'cc'",
            "test.toml:12: source.t.to: no port is `from` or `to` a router \"cc\"; did you mean \"c\"?",
        ),
        (
            "[port.ba]\nfrom = 'b'\nto = 'a'\nroutes = 'c'",
            "packets for `c` go round a routing loop: a -> b -> a",
        ),
        (
            "[port.xy]\nfrom = 'x'\nto = 'y'\n[source.t]\nfrom = 'a'\nto = 'y'",
            "router `y` is unreachable from `a`",
        ),
        ("[source.t]\nfrom = 'c'\nto = 'a'", "no port on the way has a `rate`"),
        (
            "size = 9000",
            "test.toml:10: source.s.size: 9000 bytes do not fit the `mtu` of port `ab`",
        ),
        ("start = '11s'", "would start at 11 s, and the end is at 10 s"),
        (
            "[[change]]\nat = '1s'\nport.ab.rate = 5",
            "test.toml:10: change.1: port.ab.rate: `5` has no unit",
        ),
        ("[[change]]\nat = '1s'\nport.ab.to = 'c'", "the topology cannot change"),
        ("[[change]]\nat = '1s'\nport.'*'.rate = 'none'", "no port on the way has a `rate`"),
        (
            "[sweep]\nsource.s.window = [1, 0]",
            "test.toml, with source.s.window = 0: source.s.window: 0 is not between",
        ),
        (
            "[sweep]\nseed = '1..999'\nsource.s.window = '1..999'",
            "998001 runs, and the most is 100000",
        ),
    ];
    for (more, expected) in cases {
        let error = format!("{:#}", run(&format!("{CHAIN}{more}"), &[], None).unwrap_err());
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn the_command_line_outranks_the_files_sweep() {
    let text = format!("{CHAIN}[sweep]\n'source.*.window' = [2, 3]\nseed = [1, 2]");
    for (settings, expected) in [
        (&["source.s.window=1"][..], 1.0),
        (&["source.*.window=1", "source.s.window=4..4", "seed=1..1"], 4.0),
    ] {
        for point in run(&text, settings, None).unwrap() {
            assert_near(figure(&point, "mean_window"), expected);
        }
    }
    let twice = run(&text, &["source.s.window=1", "source.s.window=4..4"], None);
    assert!(twice.unwrap_err().to_string().contains("is given twice"));
}

#[test]
fn names_stay_text_in_a_page_and_in_csv() {
    let text = format!("title = '<script>'\n{}", CHAIN.replace("[source.s]", "[source.'=<b>&']"));
    let points = run(&text, &[], Some(Span::secs(1))).unwrap();
    let sweep = Sweep::read(Document::parse("test.toml", text).unwrap(), &[]).unwrap();
    let html = Page::of_sweep(&sweep, 0, &points).unwrap().to_string();
    assert!(
        html.contains("=&lt;b&gt;&amp;") && !html.contains("=<b>") && !html.contains("<script>")
    );
    let mut csv = Vec::new();
    csv::write_figures(&points, true, &mut csv).unwrap();
    assert!(String::from_utf8(csv).unwrap().contains("\n'=<b>&,"));
}

#[test]
fn a_source_outlives_rebindings_and_takes_its_rules_delay() {
    let scenario = "duration = '20s'
        source.s = { from = 'a', to = 'b', algorithm = 'reno' }
        [port.line]
        from = 'a'
        to = 'b'
        rate = '5mbit'
        queue = { kind = 'fifo', limit = 20 }
        nat = { rebind_every = '4s', rebind = 'address' }
        rule = [{ match = 'udp', delay = '10ms' }]";
    let points = run(scenario, &["port.line.rule.1.delay=10ms,30ms"], None).unwrap();
    assert!(points.iter().all(|point| figure(point, "utilisation") > 0.85));
    let added = figure(&points[1], "rtt_p99_ms") - figure(&points[0], "rtt_p99_ms");
    assert!((19.0..21.0).contains(&added), "{added}");
}

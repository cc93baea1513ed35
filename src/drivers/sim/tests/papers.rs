//! The papers' qualitative claims, on the shipped scenarios. Some sweeps are thinned for speed.

use super::*;
use crate::config::scenario::PAPERS;
use crate::net::keys::value::label;

fn paper(name: &str, settings: &[&str]) -> Vec<Point> {
    let (_, text) = PAPERS.iter().find(|(other, _)| *other == name).unwrap();
    run(text, settings, Some(Span::millis(50))).unwrap()
}

/// The point with these parameters.
fn at<'a>(points: &'a [Point], labels: &[&str]) -> &'a Point {
    points
        .iter()
        .find(|point| point.parameters.values().map(label).eq(labels.iter().copied()))
        .unwrap()
}

fn best<'a>(points: &'a [Point], name: &str) -> &'a Point {
    points.iter().max_by(|a, b| figure(a, name).total_cmp(&figure(b, name))).unwrap()
}

#[test]
fn every_file_is_built_in_and_valid() {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config/papers")).unwrap();
    assert_eq!(folder.count(), PAPERS.len());
    for (name, text) in PAPERS {
        let sweep = Sweep::read(Document::parse(name, (*text).into()).unwrap(), &[]).unwrap();
        (0..sweep.points()).for_each(|point| drop(sweep.scenario(point).unwrap()));
    }
}

#[test]
fn power_peaks_at_the_knee() {
    let points = paper("decbit-fixed-windows", &["source.a.window=12..19"]);
    assert!((15.0..=16.01).contains(&figure(best(&points, "power"), "mean_window")));
}

#[test]
fn two_decbit_sources_share_the_knee() {
    let point = &paper("decbit-two-sources", &[])[0];
    assert!((14.0..=16.5).contains(&figure(point, "mean_window")));
    assert!(figure(point, "fairness") >= 0.99 && figure(point, "utilisation") >= 0.9);
}

#[test]
fn the_rejected_policies_are_unfair_or_oscillate() {
    let points = paper("decbit-variants", &[]);
    for unfair in ["additive", "integer"] {
        assert!(figure(at(&points, &[unfair]), "fairness") < 0.8, "{unfair}");
    }
    let swing = |variant| {
        let (low, high) = extremes(&windows(at(&points, &[variant]), "a", 30.0..60.0));
        high - low
    };
    assert!(swing("every_ack") > 2.0 * swing("paper"));
}

#[test]
fn no_threshold_or_cutoff_beats_one_and_a_half() {
    let points = paper("decbit-thresholds", &["duration=80s", "source.*.cutoff=25%,50%,100%"]);
    assert!(
        figure(at(&points, &["C 1", "50%"]), "power")
            >= 0.999 * figure(best(&points, "power"), "power")
    );
}

#[test]
fn the_window_follows_a_doubled_service_time_and_recovers() {
    let point = &paper("decbit-transient", &[])[0];
    let [before, during, after] = [10.0..20.0, 25.0..40.0, 45.0..60.0].map(|seconds| {
        let windows = windows(point, "a", seconds);
        windows.iter().sum::<f64>() / windows.len() as f64
    });
    assert!(during < 0.7 * before && after > 0.9 * before, "{before} {during} {after}");
}

#[test]
fn an_average_queue_of_one_half_fills_a_line_of_random_service() {
    let points =
        paper("decbit-random-sizes", &["seeds=1", "duration=100s", "port.*.queue.mark_at=1,2"]);
    for variant in ["per packet", "per hop"] {
        assert!((0.45..0.6).contains(&figure(at(&points, &[variant, "1"]), "utilisation")));
        assert!((13.0..15.5).contains(&figure(at(&points, &[variant, "2"]), "mean_window")));
    }
}

#[test]
fn throughput_collapses_without_cute_and_not_with_it() {
    let cases = [
        ("cute-case-1", "source.s.credit=6,45", ["6", "45"]),
        ("cute-case-2", "source.s.count=4,40", ["4", "40"]),
    ];
    for (name, loads, [light, heavy]) in cases {
        let points = paper(name, &[loads]);
        let mbit = |variant, load| figure(at(&points, &[variant, load]), "throughput_bps") / 1e6;
        assert!(mbit("no control", light) > 0.8 && mbit("no control", heavy) < 0.3, "{name}");
        assert!(mbit("CUTE", heavy) > 0.65 && mbit("CUTE, caching", heavy) > 0.95, "{name}");
        assert!(mbit("no control, caching", heavy) > mbit("no control", heavy), "{name}");
    }
}

#[test]
fn with_caching_the_sudden_decrease_loses_least() {
    let points = paper("cute-decrease", &["source.s.caching=true"]);
    assert!(points.is_sorted_by(|a, b| figure(a, "loss") < figure(b, "loss")));
}

#[test]
fn power_peaks_with_one_customer_fewer_than_queues() {
    let points = paper("cute-power", &["seeds=1", "source.s.window=3..5"]);
    assert_eq!(figure(best(&points, "power"), "mean_window").round(), 4.0);
}

#[test]
fn control_pays_for_itself_under_heavy_load() {
    let points = paper("zhang-control", &["duration=30s", "source.*.rate=7mbit"]);
    let [without, with] = [&points[0], &points[1]].map(|point| move |name| figure(point, name));
    assert!(with("throughput_bps") > 1.2 * without("throughput_bps"));
    assert!(with("rtt_mean_ms") < without("rtt_mean_ms") / 10.0);
    assert!(without("retransmitted") - with("retransmitted") > 10.0 * with("messages"));
}

#[test]
fn toe_in_water_fills_the_line_with_little_loss() {
    let points = paper("zhang-quench", &["duration=60s"]);
    let toe = at(&points, &["toe_in_water"]);
    assert!(figure(toe, "utilisation") >= 0.99 && figure(toe, "loss") < 0.05);
    assert!(
        figure(at(&points, &["constant"]), "loss") > 0.6
            && figure(at(&points, &["bang_bang"]), "utilisation") < 0.9
    );
}

#[test]
fn early_signals_beat_timeouts_and_withdrawing_credit_overreacts() {
    let rules = paper("atn-rules", &["seeds=1", "duration=100s"]);
    let of = |variant, name| figure(at(&rules, &[variant]), name);
    assert!(
        of("on timeout", "loss") > 0.0 && of("on quench", "loss") + of("2 x WR", "loss") == 0.0
    );
    assert!(of("on quench", "power").min(of("2 x WR", "power")) > 1.5 * of("on timeout", "power"));
    assert!(of("withdraw", "utilisation") < 0.85 && of("2 x WR", "utilisation") > 0.95);

    let averages =
        paper("atn-averages", &["seeds=1", "duration=100s", "source.s.credit_rule=sample"]);
    assert!(averages.is_sorted_by(|a, b| figure(a, "power") < figure(b, "power")));
}

#[test]
fn tahoe_restarts_reno_saws_and_vegas_holds_still() {
    let points = paper("lecture-windows", &[]);
    let [tahoe, reno, vegas] =
        [0, 1, 2].map(|point| extremes(&windows(&points[point], "s", 5.0..20.0)));
    assert!(tahoe.0 < 2.0 && tahoe.1 > 40.0, "{tahoe:?}");
    assert!((19.0..24.0).contains(&reno.0) && reno.1 > 40.0, "{reno:?}");
    assert!(vegas.1 - vegas.0 <= 1.0 && (22.0..26.0).contains(&vegas.0), "{vegas:?}");
}

#[test]
fn two_aimd_flows_converge_on_the_fair_line() {
    assert!(figure(&paper("lecture-aimd", &["duration=1s", "warm_up=0"])[0], "fairness") < 0.9);
    assert!(figure(&paper("lecture-aimd", &[])[0], "fairness") > 0.99);
}

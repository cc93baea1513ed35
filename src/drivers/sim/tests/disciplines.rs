//! The disciplines with senders that heed them.

use super::*;

const LINE: &str = "duration = '25s'
warm_up = '10s'
port.line = { from = 'a', to = 'b', rate = '20mbit' }
source.s = { from = 'a', to = 'b', delay = '20ms', algorithm = 'cubic', ecn = true, count = 4, stagger = '0.1s' }
";

fn delay_ms(point: &Point) -> f64 {
    point.mean.ports["line"]["delay_mean_ms"]
}

#[test]
fn each_standard_kind_keeps_the_line_full_and_the_queue_short_without_loss() {
    for point in run(LINE, &["port.line.queue.kind=codel,fq_codel,pie,dualpi2"], None).unwrap() {
        let is_full = figure(&point, "utilisation") > 0.9;
        assert!(is_full && delay_ms(&point) < 20.0, "{:?}", point.parameters);
        assert_eq!(figure(&point, "loss"), 0.0, "{:?}", point.parameters);
    }
}

#[test]
fn paced_decbit_senders_are_fair_where_trains_lock_unfairly() {
    let scenario = "duration = '26s'
        warm_up = '8s'
        port.line = { from = 'a', to = 'b', rate = '10mbit', delay = '15ms' }
        port.back = { from = 'b', to = 'a', delay = '15ms', jitter = '200us' }
        source.s = { from = 'a', to = 'b', count = 2, stagger = '2s' }";
    let fairness = |settings| -> Vec<f64> {
        let points = run(scenario, settings, None).unwrap();
        points.iter().map(|point| figure(point, "fairness")).collect()
    };
    let paced = fairness(&["seed=1..5", "port.line.rate=2mbit,10mbit,40mbit"]);
    let trains = fairness(&["seed=1..5", "source.s.pace=false"]);
    assert!(extremes(&paced).0 > 0.97 && extremes(&trains).1 < 0.8, "{paced:?} {trains:?}");
}

#[test]
fn a_scalable_flow_has_a_tenth_of_the_delay_of_its_classic_neighbour() {
    let l4s = format!(
        "{LINE}source.l4s = {{ from = 'a', to = 'b', delay = '20ms', algorithm = 'dctcp' }}"
    );
    let point = &run(&l4s, &["port.line.queue.kind=dualpi2", "source.s.count=1"], None).unwrap()[0];
    let [classic, scalable] = ["s", "l4s"].map(|flow| point.mean.flows[flow]["rtt_mean_ms"] - 20.6);
    assert!(scalable < 1.5 && classic > 10.0, "{scalable} {classic}");
    assert!(figure(point, "utilisation") > 0.95 && figure(point, "fairness") > 0.8);
}

#[test]
fn selective_matches_fq_codels_goodput_at_well_under_its_delay() {
    let kinds = "port.line.queue.kind=fq_codel,selective";
    let points =
        run(LINE, &["source.s.algorithm=cubic,reno", "source.s.ecn=true,false", kinds], None);
    for [theirs, ours] in points.unwrap().as_chunks().0 {
        let share = figure(ours, "throughput_bps") / figure(theirs, "throughput_bps");
        assert!(share > 0.97, "{:?}", ours.parameters);
        assert!(delay_ms(ours) < 0.6 * delay_ms(theirs), "{:?}", ours.parameters);
    }
}

#[test]
fn selective_keeps_the_queue_short_with_more_flows_than_the_path_holds_packets() {
    let kinds = "port.line.queue.kind=fq_codel,selective";
    let many = ["port.line.rate=2mbit", "source.s.count=32", "source.s.ecn=false", kinds];
    let [theirs, ours] = &run(LINE, &many, None).unwrap()[..] else { panic!("two kinds ran") };
    assert!(delay_ms(ours) < delay_ms(theirs), "{} {}", delay_ms(ours), delay_ms(theirs));
    assert!(figure(ours, "utilisation") > 0.97 && figure(ours, "fairness") > 0.95);
}

#[test]
fn selective_is_fair_to_unlike_flows_and_firm_with_a_flood() {
    let beside = |other: &str| {
        let text = format!("{LINE}source.other = {{ from = 'a', to = 'b', {other} }}");
        run(&text, &["port.line.queue.kind=selective", "source.s.count=2"], None).unwrap().remove(0)
    };
    for other in [
        "algorithm = 'cubic', count = 2, delay = '20ms'",
        "algorithm = 'cubic', count = 2, delay = '100ms', ecn = true",
    ] {
        assert!(figure(&beside(other), "fairness") > 0.95, "{other}");
    }
    let flooded = beside("algorithm = 'constant', rate = '40mbit', credit = 1000000");
    assert!(flooded.mean.flows["s.1"]["throughput_bps"] > 0.9 * 20e6 / 3.0);
}

#[test]
fn a_corrupted_packet_is_a_lost_one() {
    let point = &run(LINE, &["port.line.corrupt=2%", "source.s.count=1"], None).unwrap()[0];
    assert!((0.015..0.025).contains(&figure(point, "loss")));
}

#[test]
fn steer_holds_tcp_at_the_knee_with_no_signal() {
    let settings =
        ["port.line.queue.kind=steer", "source.s.algorithm=cubic,reno", "source.s.count=1,4"];
    for point in run(LINE, &settings, None).unwrap() {
        let (used, port) = (figure(&point, "utilisation"), &point.mean.ports["line"]);
        assert!(used > 0.98 && delay_ms(&point) < 2.2, "{used} {port:?}");
        assert_eq!((figure(&point, "loss"), port["marked"]), (0.0, 0.0));
    }
}

#[test]
fn a_steered_connection_outlives_loss_and_corruption_both_ways() {
    let faults = "port.back = { from = 'b', to = 'a', loss = '10%', corrupt = '2%' }";
    let settings = ["port.line.queue.kind=steer", "port.line.corrupt=0.1%", "seed=1..4"];
    for point in run(&format!("{LINE}{faults}"), &settings, None).unwrap() {
        assert!(figure(&point, "utilisation") > 0.8 && figure(&point, "fairness") > 0.9);
    }
}

#[test]
fn an_obeying_first_hop_holds_tcp_to_the_advice_of_a_gateway_two_hops_on() {
    let scenario = "duration = '20s'
        warm_up = '5s'
        port.first = { from = 'a', to = 'b', streams.obey = true }
        port.middle = { from = 'b', to = 'c', delay = '10ms' }
        port.line = { from = 'c', to = 'd', rate = '10mbit', queue.kind = 'fifo', streams.advise = true }
        source.s = { from = 'a', to = 'd', delay = '20ms', algorithm = 'cubic' }";
    let point = &run(scenario, &[], None).unwrap()[0];
    let used = point.mean.ports["line"]["utilisation"];
    assert!((0.9..0.97).contains(&used) && delay_ms(point) < 10.0, "{used} {}", delay_ms(point));
    assert_eq!(figure(point, "loss"), 0.0);
    let deaf = &run(scenario, &["port.first.streams.obey=false"], None).unwrap()[0];
    assert!(deaf.mean.ports["line"]["dropped"] > 0.0 && delay_ms(deaf) > 500.0);
}

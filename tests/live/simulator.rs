//! `knee sim` from the command line, and against the live router.

use crate::lab::{Lab, sleep_secs, two_ports};

/// Slow, because a stall of the machine lengthens the RTT, and so takes from the queue all
/// the packets that the line sends in that time.
const PORT: &str = "rate = '2mbit'\ndelay = '30ms'\nqueue = { kind = 'fifo', limit = 40 }";
/// With no overshoot at the start, and a timer that a stall does not set off.
const SENDER: &str = "initial_threshold=24 timer_margin='2s'";

fn write_scenario(lab: &Lab) {
    let scenario = format!(
        "duration = '14s'\nwarm_up = '3s'\n[port.right]\nfrom = 'a'\nto = 'b'\n{PORT}\n\
         [source.s]\nfrom = 'a'\nto = 'b'\nalgorithm = 'reno'\n{}",
        SENDER.replace(' ', "\n")
    );
    std::fs::write(lab.path("sim.toml"), scenario).unwrap();
}

/// The goodput and the mean queue of the scenario's one sender, through a daemon.
fn run_live(lab: &Lab) -> [f64; 2] {
    let _daemon = lab.start(&two_ports("", PORT));
    let _receiver = lab.serve("right", "knee recv 10.0.2.2 2> /dev/null", 7000);
    let mut sender =
        lab.spawn(&format!("on left knee send 10.0.2.2 -a reno {SENDER} -t 14s --json > reports"));
    sleep_secs(3.0);
    let packet_seconds = || lab.stats("right")["packet_seconds"].as_f64().unwrap();
    let before = packet_seconds();
    assert!(sender.wait().success());
    let queue = (packet_seconds() - before) / 11.0;
    let reports = lab.read("reports");
    let goodputs =
        reports.lines().skip(3).take(11).map(|line| {
            line.parse::<serde_json::Value>().unwrap()["goodput_bps"].as_f64().unwrap()
        });
    [goodputs.sum::<f64>() / 11.0, queue]
}

#[test]
fn the_simulator_and_the_daemon_agree() {
    let lab = Lab::new();
    write_scenario(&lab);
    let summary = lab.json("knee sim sim.toml --json")["summary"].take();
    let simulated = ["throughput_bps", "mean_queue"].map(|name| summary[name].as_f64().unwrap());
    let live = run_live(&lab);
    println!("goodput and queue: {simulated:.1?} simulated, {live:.1?} live");
    assert!(
        live.iter().zip(simulated).all(|(live, simulated)| (live / simulated - 1.0).abs() < 0.1)
    );
}

#[test]
fn shards_concatenate_to_the_whole_sweep() {
    let lab = Lab::new();
    write_scenario(&lab);
    for format in ["--csv", "--json"] {
        let sweep = format!(
            "knee sim sim.toml --set duration=4s --sweep port.right.queue.limit=5..9 --seeds 2 {format}"
        );
        let whole = lab.run(&sweep);
        assert_eq!(whole.lines().count(), if format == "--csv" { 11 } else { 5 });
        assert_eq!(
            lab.run(&format!("for i in 1 2 3 4 5 6 7; do {sweep} --shard $i/7; done")),
            whole
        );
    }
}

#[test]
fn the_papers_run_with_no_checkout_and_a_page_needs_no_other_file() {
    let lab = Lab::new();
    assert!(lab.run("knee papers lecture-aimd --out out").contains("fairness"));
    let page = lab.read("out/lecture-aimd.html");
    assert!(
        page.contains("<svg")
            && page.contains("window (packets)")
            && !page.contains("src=")
            && !page.contains("href=")
    );
    lab.run(
        "(knee sim out/lecture-aimd.toml --series 1ms --csv 2> errors; echo $? > status) | head -n 1",
    );
    assert_eq!([lab.read("errors"), lab.read("status")], ["", "0\n"]);
}

#[test]
fn a_page_never_replaces_what_it_is_made_from() {
    let lab = Lab::new();
    write_scenario(&lab);
    lab.run("echo 1 > trace; ln sim.toml alias");
    let scenario = lab.read("sim.toml");
    for command in [
        "knee sim sim.toml --report alias",
        "knee sim sim.toml --set port.right.rate=none --set port.right.trace=trace --report trace",
        "knee link --trace trace --report trace --server true -- true",
    ] {
        assert!(lab.fail(command).contains("the page would replace"), "{command}");
    }
    assert_eq!((lab.read("sim.toml"), lab.read("trace")), (scenario, "1\n".into()));
}

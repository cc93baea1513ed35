//! The flags that mean the same on every command that runs a network.

use serde_json::Value;

use crate::lab::{Lab, two_ports, wait_until};

const FILES: &str = "--record run.jsonl --report run.html --capture run.pcapng --json";
const SCENARIO: &str = "duration = '60s'
    port.line = { from = 'a', to = 'b', rate = '5mbit', loss = '10%', queue.kind = 'fifo' }
    source.flood = { from = 'a', to = 'b', algorithm = 'constant', rate = '1mbit' }
    change = [{ at = '0.5s', 'port.l*.rate' = '4mbit' }]";

/// Checks that the recording, the capture and the page are of one run of about `seconds`, and
/// gives the packets that were lost at `port`.
fn lost_in_files(lab: &Lab, port: &str, seconds: f64) -> u64 {
    let recording = lab.read("run.jsonl");
    let samples =
        Vec::from_iter(recording.lines().skip(1).map(|line| line.parse::<Value>().unwrap()));
    let (first, last) = (&samples[0], samples.last().unwrap());
    let lasted = last["uptime_s"].as_f64().unwrap() - first["uptime_s"].as_f64().unwrap();
    assert!(samples.len() > 5 && (seconds..seconds + 1.0).contains(&lasted), "{lasted}");
    let lost = last["ports"][port]["dropped"]["loss"].as_u64().unwrap();
    let captured =
        lab.run("tshark -r run.pcapng -T fields -e frame.comment | grep -c 'dropped: loss'");
    // A packet may be on its way as the last sample is taken.
    assert!((lost..=lost + 1).contains(&captured.trim().parse().unwrap()), "{lost}: {captured}");
    assert!(lab.read("run.html").contains("Delivered rate"));
    lab.run("knee report run.jsonl -o again.html");
    lost
}

#[test]
fn a_link_is_cut_off_at_its_time_and_a_seed_repeats_its_losses() {
    let lab = Lab::new();
    let link = |flags: &str| {
        let ping = "sh -c 'test -S my.sock && ping -c 60 -i 0.005 -W 0.1 $KNEE_PEER > pings; exec sleep 20'";
        let output = lab.try_run(&format!(
            "knee link --server true --up-loss 30% --time 2s --socket my.sock {flags} -- {ping}"
        ));
        assert_eq!(output.status.code(), Some(124), "{output:?}");
        (lab.run("grep -o 'icmp_seq=[0-9]*' pings"), output.stdout)
    };
    let (answered, json) = link(&format!("--seed 1 {FILES}"));
    let lost = lost_in_files(&lab, "server", 2.0);
    assert_eq!(lost, 60 - answered.lines().count() as u64);
    assert_eq!(
        serde_json::from_slice::<Value>(&json).unwrap()["ports"]["server"]["dropped"]["loss"],
        lost
    );
    assert!(link("--seed 1").0 == answered && link("--seed 2").0 != answered);
}

#[test]
fn the_daemon_takes_them_and_keeps_its_flags_over_a_reload() {
    let lab = Lab::new();
    lab.configure("knee", &two_ports("", ""));
    let flags = format!("--set 'port.r*.loss=50%' --seed 1 --time 3s --socket my.sock {FILES}");
    let mut daemon = lab.spawn(&format!("knee run knee.toml {flags} > json 2> log"));
    wait_until("the daemon", || lab.read("log").contains("ready"));
    lab.run("knee reload -s my.sock");
    lab.run("on left ping -c 40 -i 0.005 -W 0.1 10.0.2.2");
    assert!(daemon.wait().success(), "{}", lab.read("log"));
    assert_eq!(
        lab.json("cat json")["ports"]["right"]["dropped"]["loss"],
        lost_in_files(&lab, "right", 3.0)
    );
}

#[test]
fn a_scenario_takes_them_simulated_and_live() {
    let lab = Lab::new();
    lab.write("s.toml", SCENARIO);
    for command in ["sim", "live"] {
        let point = lab.json(&format!("knee {command} s.toml --time 2s --seed 3 {FILES}"));
        let (lost, dropped) =
            (lost_in_files(&lab, "line", 2.0), &point["ports"]["line"]["dropped"]);
        assert!(
            lost > 5 && (lost as f64 - dropped.as_f64().unwrap()).abs() <= 1.0,
            "{command}: {point}"
        );
        assert!(lab.read("again.html").contains("line.rate = 4mbit"), "{command}");
        let error = lab.fail(&format!("knee {command} s.toml --seeds 2 --record run.jsonl"));
        assert!(error.contains("need one run, and this has 2"), "{error}");
    }
    assert!(lab.fail("knee sim s.toml --socket my.sock").contains("no control socket"));
    assert_eq!(lab.try_run("knee live s.toml --time 1s -- sleep 20").status.code(), Some(124));
}

#[test]
fn recording_a_simulation_changes_none_of_its_figures_and_a_seed_does() {
    let lab = Lab::new();
    let dumbbell = concat!(env!("CARGO_MANIFEST_DIR"), "/config/scenarios/dumbbell.toml");
    let sim = |flags: &str| lab.run(&format!("knee sim '{dumbbell}' --time 7s {flags}"));
    let plain = sim("--json --seed 5");
    assert_eq!(plain, sim(&format!("{FILES} --set seed=5")));
    assert_ne!(plain, sim("--json --seed 6"));
}

#[test]
fn a_file_that_cannot_be_written_is_named() {
    let lab = Lab::new();
    lab.write("s.toml", SCENARIO);
    for command in ["sim s.toml --time 1s", "live s.toml --time 1s", "link --server true"] {
        let ping = if command.starts_with("link") { "-- sh -c 'ping -c 1 $KNEE_PEER'" } else { "" };
        let fail = |flags| lab.fail(&format!("knee {command} {flags} {ping}"));
        assert!(fail("--capture /dev/full").contains("cannot write the capture"), "{command}");
        assert!(
            fail("--capture a --record a").contains("--capture and --record name the same file")
        );
    }
}

#[test]
fn a_command_s_status_is_kept_where_the_caller_ignores_sigchld() {
    let output =
        Lab::new().try_run("env --ignore-signal=CHLD knee link --server true -- sh -c 'exit 3'");
    assert_eq!(output.status.code(), Some(3), "{output:?}");
}

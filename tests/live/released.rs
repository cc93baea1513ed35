//! What was written against a release still works. `tests/released` holds the first release's
//! files, and a folder for each later one's. They must never be edited.

use std::fs;

use nix::sys::signal::Signal::SIGTERM;

use crate::lab::{Lab, wait_until};

const FIRST: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released");
const SECOND: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/29908e7");

fn released(release: &str, name: &str) -> String {
    fs::read_to_string(format!("{release}/{name}")).unwrap()
}

#[test]
fn every_released_flag_field_and_metric_is_still_there() {
    // Each release's script runs the one before it.
    let now = Lab::new().run(&format!("bash '{SECOND}/names.sh'"));
    let names = released(FIRST, "names.txt") + &released(SECOND, "names.txt");
    let gone: Vec<&str> =
        names.lines().filter(|name| !now.lines().any(|line| line == *name)).collect();
    assert_eq!(gone, [""; 0]);
}

#[test]
fn the_released_configs_run_and_keep_their_meaning() {
    for (release, name) in [(FIRST, "bottleneck"), (FIRST, "everything"), (SECOND, "everything")] {
        let lab = Lab::new();
        lab.write("knee.toml", lab.with_own_names(&released(release, &format!("{name}.toml"))));
        let daemon = lab.spawn("knee run -c knee.toml -s knee.sock 2> log");
        wait_until("the daemon", || lab.read("log").contains("ready"));
        assert!(!lab.read("log").contains("WARN"), "{}", lab.read("log"));
        assert!(lab.ping("-c 1") >= 20.0);
        let [left, right] = ["left", "right"].map(|port| lab.stats(port));
        assert!(left["queue"] == "decbit" && right["rate_bps"] == 20_000_000);
        assert!(daemon.end(SIGTERM).success());
    }
}

#[test]
fn the_released_scenarios_give_the_released_figures() {
    let throughputs = |csv: &str| -> Vec<f64> {
        let column = csv.split(',').position(|name| name == "throughput_bps").unwrap();
        csv.lines()
            .skip(1)
            .map(|line| line.split(',').nth(column).unwrap().parse().unwrap())
            .collect()
    };
    // `rules` has `steer`, whose first flight has been corrected since (see docs/install.md).
    let scenarios =
        [(FIRST, "zhang-quench", 0.0), (SECOND, "dumbbell", 0.0), (SECOND, "rules", 0.05)];
    for (release, name, margin) in scenarios {
        let csv = Lab::new().run(&format!("knee sim '{release}/{name}.toml' --csv"));
        let [now, then] =
            [csv, released(release, &format!("{name}.csv"))].map(|it| throughputs(&it));
        let is_close = now.iter().zip(&then).all(|(now, then)| (now - then).abs() <= margin * then);
        assert!(now.len() == then.len() && is_close, "{name}: {now:?} against {then:?}");
    }
}

#[test]
fn the_released_recordings_open_whole() {
    let lab = Lab::new();
    lab.run(&format!("knee report '{FIRST}/recording.jsonl' -o old.html"));
    let page = lab.read("old.html");
    for wanted in ["10.0.1.2 &gt; 10.0.2.2", "Rate out of each port", "Delay in the queue"] {
        assert!(page.contains(wanted), "{wanted}");
    }
    lab.run(&format!("knee report '{SECOND}/recording.jsonl' -o old.html"));
    assert!(lab.read("old.html").contains("server.rate = 2mbit"));
    let csv = lab.run(&format!("knee report --csv '{SECOND}/recording.jsonl'"));
    assert!(csv == released(SECOND, "recording.csv"));
}

#[test]
fn the_released_cases_and_baseline_are_read_and_judged() {
    let lab = Lab::new();
    let cases = format!("--case '{SECOND}/black-hole.toml' --case '{SECOND}/heeds-ce.toml'");
    // Linux's BBR ignores marks, and a flood does not back off as the baseline's cubic did.
    let grade = |flags: &str, iperf: &str| {
        let program = "--server 'iperf3 -s' --wait-port 5201 -- sh -c 'iperf3 -c $KNEE_PEER -t 30";
        lab.fail(&format!("knee grade --no-cubic {flags} {program} {iperf}'"))
    };
    let said = grade(&format!("{cases} --tcp-ecn"), "-C bbr");
    assert!(said.contains("fail  heeds-ce") && said.contains("RFC 3168 §5"), "{said}");
    assert!(said.contains("pass  black-hole"), "{said}");
    let said = grade(&format!("--case backs-off --baseline '{SECOND}/baseline.json'"), "-u -b 12M");
    assert!(said.contains("It has regressed: loss went from 1.02% to 9"), "{said}");
}

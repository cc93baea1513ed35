//! What was written against the first release still works. `tests/released` holds its files, which
//! must never be edited.

use nix::sys::signal::Signal::SIGTERM;

use crate::lab::{Lab, wait_until};

const RELEASED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released");

#[test]
fn every_released_flag_field_and_metric_is_still_there() {
    let now = Lab::new().run(&format!("bash '{RELEASED}/names.sh'"));
    let released = include_str!("../released/names.txt").lines();
    let gone: Vec<&str> = released.filter(|name| !now.lines().any(|line| line == *name)).collect();
    assert_eq!(gone, [""; 0]);
}

#[test]
fn the_released_configs_run_and_keep_their_meaning() {
    for name in ["bottleneck", "everything"] {
        let lab = Lab::new();
        let config = std::fs::read_to_string(format!("{RELEASED}/{name}.toml")).unwrap();
        std::fs::write(lab.path("knee.toml"), lab.with_own_names(&config)).unwrap();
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
fn the_released_scenario_gives_the_released_figures() {
    let csv = Lab::new().run(&format!("knee sim '{RELEASED}/zhang-quench.toml' --csv"));
    let throughputs = |csv: &str| -> Vec<String> {
        let column = csv.split(',').position(|name| name == "throughput_bps").unwrap();
        csv.lines().map(|line| line.split(',').nth(column).unwrap().into()).collect()
    };
    assert_eq!(throughputs(&csv), throughputs(include_str!("../released/zhang-quench.csv")));
}

#[test]
fn the_released_recording_opens_whole() {
    let lab = Lab::new();
    lab.run(&format!("knee report '{RELEASED}/recording.jsonl' -o old.html"));
    let page = lab.read("old.html");
    for wanted in ["10.0.1.2 &gt; 10.0.2.2", "Rate out of each port", "Delay in the queue"] {
        assert!(page.contains(wanted), "{wanted}");
    }
}

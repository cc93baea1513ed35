//! `knee live` and `knee exec`.
//!
//! ```text
//! a --- 10 Mbit/s, 5 ms --- b --- 4 Mbit/s, 5 ms --- c
//! ```

use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use serde_json::Value;

use crate::lab::{Lab, wait_until};

const CHAIN: &str = "duration = '4s'\nwarm_up = '1.5s'\n\
    port.ab = { from = 'a', to = 'b', rate = '10mbit', delay = '5ms', queue.kind = 'fifo' }\n\
    port.bc = { from = 'b', to = 'c', rate = '4mbit', delay = '5ms', queue.kind = 'fq_codel' }\n";

fn lab_with(sources: &str) -> Lab {
    let lab = Lab::new();
    std::fs::write(lab.path("net.toml"), format!("{CHAIN}{sources}")).unwrap();
    lab
}

fn figure(results: &Value, flow: &str, name: &str) -> f64 {
    results["flows"][flow][name]
        .as_f64()
        .unwrap_or_else(|| panic!("{flow} has no {name}: {results}"))
}

#[test]
fn routers_are_hops_and_hosts_have_names_without_root() {
    let lab = lab_with("");
    let script = "traceroute -4 c; knee exec c -- traceroute -6 a; tracepath -4 c | tail -n 1; knee exec b -- id -u";
    let output = lab.run(&format!("unshare --map-user=1000 --map-group=1000 knee live net.toml --set port.bc.mtu=1400 -- sh -ec '{script}'"));
    let hops: Vec<_> = output
        .lines()
        .filter(|line| line.contains(" ms"))
        .filter_map(|line| line.split_whitespace().nth(1))
        .collect();
    assert_eq!(
        hops,
        ["a-router", "b-router", "c-router", "c", "c-router", "b-router", "a-router", "a"],
        "{output}"
    );
    assert!(output.contains("pmtu 1400") && output.ends_with("1000\n"), "{output}");
}

#[test]
fn kernel_tcp_follows_its_keys_and_the_results_have_the_simulators_shape() {
    let lab = lab_with(
        "source.near = { from = 'a', to = 'c', algorithm = 'cubic', ecn = true, count = 2 }\n\
         source.far = { from = 'a', to = 'c', algorithm = 'reno', delay = '60ms' }\n\
         source.brief = { from = 'b', to = 'c', algorithm = 'reno', start = '0.2s', stop = '1s' }",
    );
    let mut live = lab.json("knee live net.toml --json --series 100ms --report page.html");
    assert!(
        (3.5e6..4.3e6).contains(&live["summary"]["throughput_bps"].as_f64().unwrap()),
        "{live}"
    );
    assert!(figure(&live, "near.1", "marks") > 0.0 && figure(&live, "far", "marks") == 0.0);
    assert!(
        figure(&live, "near.2", "rtt_p50_ms") < 60.0 && figure(&live, "far", "rtt_p50_ms") > 70.0
    );
    let times: Vec<f64> = live["series"]["window"]["brief"]
        .as_array()
        .unwrap()
        .iter()
        .map(|point| point[0].as_f64().unwrap())
        .collect();
    assert!(times[0] > 0.2 && times[times.len() - 1] < 1.5, "{times:?}");
    assert!(lab.read("page.html").contains("RTT of each flow"));

    live.as_object_mut().unwrap().remove("fell_behind");
    live["provenance"].as_object_mut().unwrap().remove("machine").unwrap();
    live["provenance"].as_object_mut().unwrap().shift_remove("series_ns");
    std::fs::write(lab.path("live.json"), live.to_string()).unwrap();
    let names = "jq -c '[paths | select(all(type == \"string\") and .[0] != \"series\")]'";
    assert_eq!(
        lab.run(&format!("{names} live.json")),
        lab.run(&format!("knee sim net.toml --json | {names}"))
    );
}

#[test]
fn advice_and_quench_cross_routers_to_knees_own_senders() {
    let lab = lab_with(
        "source.advised = { from = 'a', to = 'c', algorithm = 'bpbl', rate = '4mbit', count = 2, size = 750, sizes = 'uniform' }",
    );
    let keys = "--set port.bc.queue.kind=fifo --json";
    let live = lab.json(&format!("knee live net.toml {keys} --set port.bc.streams.advise=true"));
    for flow in ["advised.1", "advised.2"] {
        assert!(
            figure(&live, flow, "messages") > 0.0 && figure(&live, flow, "loss") == 0.0,
            "{live}"
        );
        assert!((1.2e6..2.4e6).contains(&figure(&live, flow, "throughput_bps")), "{live}");
    }
    let quenched = "--set port.bc.quench.enabled=true --set port.bc.quench.at=5 --set source.advised.algorithm=bang_bang";
    assert!(
        figure(
            &lab.json(&format!("knee live net.toml {keys} {quenched}")),
            "advised.1",
            "messages"
        ) > 0.0
    );
}

#[test]
fn a_source_may_be_the_users_own_programs_which_the_simulator_refuses() {
    let lab = lab_with(
        "[source.mine]\nfrom = 'c'\nto = 'a'\ncommand = 'iperf3 -c a -R -t 60 > /dev/null'\n\
         server = 'iperf3 -s > /dev/null 2>&1'\nwait_port = 5201",
    );
    assert!((3.5e6..4.1e6).contains(&figure(
        &lab.json("knee live net.toml --json"),
        "mine",
        "throughput_bps"
    )));
    assert!(
        lab.fail("knee sim net.toml")
            .contains("source.mine.command: a simulation cannot run a program")
    );
    assert!(lab.run("knee check net.toml").contains("valid for `knee live`"));
    let quick = "knee live net.toml --set duration=0.3s --set warm_up=0";
    assert!(
        lab.fail(&format!("{quick} --set 'source.mine.command=exit 3'"))
            .contains("\"mine\" ended with status 3")
    );
    assert!(
        lab.fail(&format!("{quick} --set source.mine.command=no-such-program"))
            .contains("could not be run")
    );
}

#[test]
fn sweeps_seeds_shards_and_the_schedule_work_as_in_the_simulator() {
    let lab = lab_with(
        "source.s = { from = 'a', to = 'c', algorithm = 'bbr' }\n[[change]]\nat = '0.1s'\nport.bc.down = true",
    );
    let sweep = "knee live net.toml --set duration=0.5s --set warm_up=0.3s --sweep port.ab.delay=1ms,2ms,3ms --seeds 2 --csv";
    let csv = lab.run(&format!("{sweep} --shard 1/2; {sweep} --shard 2/2"));
    let rows: Vec<Vec<&str>> = csv.lines().map(|line| line.split(',').collect()).collect();
    assert_eq!(
        rows.iter().map(|row| row[0]).collect::<Vec<_>>(),
        ["port.ab.delay", "1ms", "1ms", "2ms", "2ms", "3ms", "3ms"]
    );
    let throughput = rows[0].iter().position(|&name| name == "throughput_bps").unwrap();
    assert!(rows[1..].iter().all(|row| row[throughput] == "0"), "{csv}");
}

#[test]
fn transfers_take_as_long_in_the_kernel_as_in_its_model() {
    let lab = lab_with(
        "source.s = { from = 'a', to = 'c', algorithm = 'cubic', delay = '200ms', bytes = 30000, count = 3, stagger = '0.3s', arrivals = 'random' }",
    );
    let compare = "knee live net.toml --compare --set duration=2.5s --set warm_up=0s";
    let both = lab.json(&format!("{compare} --json --report both.html"));
    let [simulated, live] = ["simulated", "live"].map(|way| &both[way]["flows"]["s"]);
    assert!(simulated["completed"] == 3.0 && live["completed"] == 3.0, "{both}");
    // A round more or fewer would be 200 ms.
    let gap = simulated["completion_p50_ms"].as_f64().unwrap()
        - live["completion_p50_ms"].as_f64().unwrap();
    assert!(gap.abs() < 100.0 && lab.read("both.html").contains("simulated"), "{both}");
    assert!(lab.run(compare).contains("completion (ms)"));
}

#[test]
fn a_run_in_which_knee_was_held_up_says_so() {
    let lab = lab_with("source.s = { from = 'a', to = 'c', algorithm = 'cubic' }");
    let stall = "--set warm_up=0 -- sh -c 'sleep 0.3; kill -STOP $PPID; sleep 0.5; kill -CONT $PPID; sleep 0.2'";
    assert_eq!(lab.json(&format!("knee live net.toml --json {stall}"))["fell_behind"], true);
    assert!(lab.run(&format!("knee live net.toml {stall} 2>&1")).contains("knee fell behind"));
}

#[test]
fn the_daemons_tools_and_a_shell_work_inside() {
    let lab = lab_with("");
    let script = "knee set port.bc.delay=50ms; knee capture -p bc -c 1 -o got 2> said & \
                  until [ -s said ]; do sleep 0.01; done; ping -c 1 c > ping; wait; knee stats --json";
    assert_eq!(
        lab.json(&format!("knee live net.toml -- sh -ec '{script}'"))["ports"]["bc"]["tx_packets"],
        1
    );
    assert!(lab.run("tshark -r got").contains("request"));
    let millis: f64 =
        lab.read("ping").split("time=").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
    assert!(millis >= 55.0);
    assert!(
        lab.fail("knee live net.toml -- knee exec d -- true").contains("the hosts are a, b, c")
    );
    assert!(
        lab.fail("knee live net.toml -- knee set port.bc.to=a").contains("topology cannot change")
    );
    assert!(lab.fail("knee live net.toml").contains("there are no sources"));

    let tmux = |command: &str| lab.run(&format!("tmux -S tmux.sock {command}"));
    tmux(
        "new-session -d 'SHELL=/bin/bash timeout --foreground 100 knee live net.toml --shell; echo $? > status'",
    );
    wait_until("the prompt", || tmux("capture-pane -p").contains("(knee a)"));
    tmux("send-keys 'knee exec c; exit' Enter");
    wait_until("the other host's", || tmux("capture-pane -p").contains("(knee c)"));
    tmux("send-keys 'exit 5' Enter");
    wait_until("the end", || lab.read("status") == "5\n");
}

#[test]
fn nothing_is_left_behind_however_it_ends() {
    for signal in [SIGTERM, SIGKILL] {
        let lab = lab_with(
            "[source.mine]\nfrom = 'a'\nto = 'c'\nserver = 'echo $$ > server; exec sleep 60'\n\
             command = 'echo $KNEE_SOCKET > socket; echo $$ > client; exec sleep 60'",
        );
        let live = lab.spawn("knee live net.toml --set duration=60s 2> /dev/null");
        wait_until("the command", || !lab.read("client").is_empty());
        assert_eq!(live.end(signal).signal(), Some(signal as i32));
        let folder = std::path::Path::new(lab.read("socket").trim()).parent().unwrap().to_owned();
        wait_until("all to be gone", || {
            !lab.is_alive("server") && !lab.is_alive("client") && !folder.exists()
        });
    }
}

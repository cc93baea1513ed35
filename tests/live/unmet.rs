//! The path is the one that was asked for, or knee says so.

use serde_json::Value;

use crate::lab::Lab;

/// Twenty pings, a tenth of a second apart.
const PINGS: &str = "sh -c 'ping -c 20 -i 0.1 -W 0.2 $KNEE_PEER | grep -o icmp_seq=[0-9]*'";

fn lost_pings(output: &str) -> Vec<u32> {
    let is_answered =
        |number: &u32| output.lines().any(|line| line == format!("icmp_seq={number}"));
    (1..=20).filter(|number| !is_answered(number)).collect()
}

#[test]
fn every_time_counts_from_the_commands_start_however_long_the_server_takes() {
    let lab = Lab::new();
    lab.write("loss", "s,%\n0,0\n0.7,100\n1.3,0\n60,0\n");
    lab.write("rates", "s,mbit\n0,10\n0.7,0\n1.3,10\n60,10\n");
    let server = "--server 'sleep 1.5; exec socat -u UDP-RECV:7 -' --wait-port 7";
    for outage in [
        "--at 0.7s:down=true --at 1.3s:down=false",
        "--rule 'from=\"0.7s\", until=\"1.3s\", drop=true'",
        "--loss-trace loss",
        "--trace rates --queue fifo --limit 1",
    ] {
        let lost = lost_pings(&lab.run(&format!("knee link {outage} {server} -- {PINGS}")));
        assert!(
            lost.contains(&11) && lost.iter().all(|it| (5..17).contains(it)),
            "{outage}: {lost:?}"
        );
    }
}

/// The kinds of what a link says was unmet, and its standard error. Only `--strict` makes it fail.
fn unmet(lab: &Lab, flags: &str, script: &str) -> (Vec<String>, String) {
    lab.write("script", script);
    let link = |more: &str| format!("knee link {more} {flags} --server true -- sh script > out");
    let said = lab.run(&format!("exec 2>&1; {}", link("--json --report page")));
    let json: Value = lab.read("out").lines().last().unwrap().parse().unwrap();
    let unmet = json["unmet"].as_array().unwrap();
    for message in unmet.iter().map(|unmet| unmet["message"].as_str().unwrap()) {
        let start = message.split(['"', '\'']).next().unwrap();
        assert!(said.contains(message) && lab.read("page").contains(start), "{message}\n{said}");
    }
    assert_eq!(lab.try_run(&link("--strict")).status.success(), unmet.is_empty(), "{flags}");
    (unmet.iter().map(|unmet| unmet["kind"].as_str().unwrap().into()).collect(), said)
}

#[test]
fn a_link_says_what_never_met_a_packet_and_strict_makes_that_a_failure() {
    let lab = Lab::new();
    let ping = "ping -c 3 -i 0.01 -W 0.1 $KNEE_PEER; true";
    let late_ping = format!("{ping}; sleep 1.5; {ping}");
    let one_way = "echo x | socat -u - UDP:$KNEE_PEER:9";
    for (flags, script, kinds, words) in [
        ("--rtt 2ms --drop 3 --at 0.7s:loss=1%", &*late_ping, &[][..], ""),
        ("--rule 'match=\"dst host 198.18.0.6\", delay=\"1ms\"'", ping, &[], ""),
        ("", ping, &["no_settings"], "no port has a rate"),
        ("--rtt 2ms", "true", &["no_traffic"], "sent nothing over IP"),
        ("--profile 3g", "ping -c 1 127.0.0.1", &["no_traffic"], "stayed on its own loopback"),
        ("--rtt 2ms --only 'port 5432'", ping, &["not_shaped"], "let 6 by"),
        ("--down-rate 1mbit --up-drop 1", one_way, &[], ""),
        ("--rtt 2ms --rule 'match=\"udp\", drop=true'", ping, &["rule"], "met no packet"),
        ("--up-drop 2,7", ping, &["rule"], "met 3 packets, and so never came to number 7"),
        ("--rtt 2ms --at 60s:down=true", ping, &["change"], "was never made"),
        (
            "--rtt 2ms --at 0.7s:down=true --at 0.9s:down=false",
            &late_ping,
            &["change"],
            "700 ms (port.server.down = true, port.client.down = true) met no packet",
        ),
    ] {
        let (found, said) = unmet(&lab, flags, script);
        assert!(found == kinds && said.contains(words), "{flags}: {found:?}\n{said}");
    }
    let status = lab.try_run("knee link --strict --server true -- sh -c 'exit 7'").status;
    assert_eq!(status.code(), Some(7));
}

#[test]
fn a_scenario_says_the_same_in_the_simulator_and_on_real_hosts() {
    let lab = Lab::new();
    lab.write(
        "s.toml",
        "duration = '1s'
         port.there = { from = 'a', to = 'b', rate = '5mbit', queue.kind = 'fifo' }
         port.back = { from = 'b', to = 'a' }
         source.bulk = { from = 'a', to = 'b', algorithm = 'cubic' }
         change = [{ at = '0.5s', port.there.loss = '1%' }]",
    );
    let idle = "--set 'port.there.rule=[{match=\"icmp\", drop=true}]' --set duration=0.4s";
    for command in ["sim", "live"] {
        assert!(lab.json(&format!("knee {command} s.toml --strict --json"))["unmet"].is_null());
        let unmet = lab.json(&format!("knee {command} s.toml {idle} --json"))["unmet"].take();
        assert!(unmet[0]["kind"] == "change" && unmet[1]["kind"] == "rule", "{unmet}");
        assert!(
            lab.fail(&format!("knee {command} s.toml {idle} --strict")).contains("met no packet")
        );
    }
}

#[test]
fn the_summary_says_that_knee_fell_behind() {
    let lab = Lab::new();
    // The reply falls due while knee is stopped.
    let script =
        "ping -c 1 $KNEE_PEER & sleep 0.1; kill -STOP $PPID; sleep 0.5; kill -CONT $PPID; wait";
    let output =
        lab.try_run(&format!("knee link --json --rtt 400ms --server true -- sh -c '{script}'"));
    assert!(String::from_utf8_lossy(&output.stderr).contains("knee fell behind"), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stdout).contains(r#""fell_behind":true"#));
}

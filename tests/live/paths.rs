//! Rules, middleboxes and traces, with real programs.

use std::thread;

use serde_json::Value;

use crate::lab::{Lab, least_ping};
use crate::manual;

/// The guide's table of the QUIC interop runner's paths.
fn interop_paths() -> Vec<(&'static str, &'static str)> {
    let rows = (manual::page("docs/transport.md").leak() as &str)
        .lines()
        .filter(|line| line.contains("| `knee link --rate 10mbit"));
    let cells = rows.map(|row| row.trim_matches(['|', ' ', '`']).split_once(" | `").unwrap());
    cells.collect()
}

#[test]
fn ngtcp2_gets_its_file_through_each_path_of_the_interop_runner() {
    let lab = Lab::new();
    lab.run(
        "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout key -out cert 2> /dev/null
         mkdir www; head -c 7M /dev/urandom > www/long; head -c 2k /dev/urandom > www/short",
    );
    let fetch = |number: usize, (path, link): (&str, &str)| {
        // As in the runner, the harshest paths carry only a handshake and a little more.
        let file = if path.contains("30%") || path.contains("list") { "short" } else { "long" };
        let patience = "--timeout=90s --handshake-timeout=90s";
        let stats = lab.json(&format!(
            "mkdir {number}; {link} -q --set seed=1 --server 'gtlsserver -q {patience} -d www 0.0.0.0 4433 key cert' --wait-port 4433 -- \
             sh -c 'gtlsclient -q {patience} --download={number} --exit-on-all-streams-close $KNEE_PEER 4433 https://test/{file} >&2
                    knee stats --json'"
        ));
        lab.run(&format!("cmp www/{file} {number}/{file}"));
        stats["ports"].clone()
    };
    let paths = interop_paths();
    let ports: Vec<Value> = thread::scope(|scope| {
        let runs = Vec::from_iter(
            paths
                .iter()
                .enumerate()
                .map(|(number, &path)| scope.spawn(move || fetch(number, path))),
        );
        runs.into_iter().map(|run| run.join().unwrap()).collect()
    });
    let count = |path: &str, pointer: &str| {
        let place = paths.iter().position(|(name, _)| name.contains(path)).unwrap();
        ports[place].pointer(pointer).map_or(0, |count| count.as_u64().unwrap())
    };
    assert_eq!(paths.len(), 8);
    assert!(
        count("list", "/server/dropped/rule") >= 1
            && count("black hole", "/client/dropped/outage") > 0
    );
    for path in ["new port", "new address"] {
        assert!(
            count(path, "/server/translated") > 100
                && count(path, "/server/dropped/no_binding") > 0
        );
    }
    // What the server sent is counted before the rule clears it.
    assert!(
        count("plain", "/client/ecn/ect0") > 4000 && count("cleared", "/client/ecn/not_ect") > 4000
    );
    assert!((1..100).contains(&count("cleared", "/client/ecn/ect0")));
}

#[test]
fn flags_drop_and_change_what_they_name() {
    let lab = Lab::new();
    let ping = "--server true -- sh -c 'ping -c 9 -i 0.05 -W 1 $KNEE_PEER'";
    let output = lab.run(&format!("knee link --up-drop 2,5..7 --down-drop 1 {ping}"));
    let answered: String = output.split("icmp_seq=").skip(1).map(|rest| &rest[..1]).collect();
    assert_eq!(answered, "3489");

    let twice = "ping -c 1 -W 0.3 $KNEE_PEER; echo status $?; sleep 2; ping -c 1 $KNEE_PEER";
    let output = lab.run(&format!(
        "knee link --at 1s:down=false --up-at 0s:down=true --server true -- sh -c '{twice}'"
    ));
    assert!(output.contains("status 1") && output.contains(" 1 received"), "{output}");

    let cases = [
        ("--drop 0", "--drop: packets are counted from 1"),
        ("--up-ecn ect", "--up-ecn: \"ect\" is not one of"),
        ("--only 'vlan 7'", "--only: \"vlan\" is not in the part"),
        ("--at 5s", "--at: expected TIME:KEY=VALUE"),
        ("--at 5s:dwon=true", "did you mean `down`"),
        ("--rule 'dorp=1'", "--rule: unknown key; did you mean `drop`"),
    ];
    for (flags, cause) in cases {
        let error = lab.fail(&format!("knee link {flags} -- true"));
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn only_one_family_is_slowed_and_a_capture_says_what_befell_each_packet() {
    let lab = Lab::new();
    let script = "knee capture -o all.pcapng & sleep 1
        ping -c 3 -i 0.1 $KNEE_PEER > slow; ping -c 3 -i 0.1 $KNEE_PEER6 > fast
        knee set port.server.rule.1.delay=300ms; ping -c 1 $KNEE_PEER > slower; sleep 0.2; kill -INT $!; wait";
    lab.run(&format!("knee link --rtt 100ms --only ip --up-rule 'delay=\"50ms\", dscp=\"ef\"' --server true -- bash -mc '{script}'"));
    let [slow, fast, slower] = ["slow", "fast", "slower"].map(|file| least_ping(&lab.read(file)));
    assert!(
        (150.0..200.0).contains(&slow) && fast < 50.0 && slower >= 400.0,
        "{slow} {fast} {slower}"
    );
    let comments = lab.run("tshark -r all.pcapng -T fields -e ip.dsfield.dscp -e frame.comment");
    let count = |words: &str| comments.lines().filter(|line| line.contains(words)).count();
    assert_eq!(
        [count("; bypassed"), count("46\tsent; queue delay 0.000 ms; rewritten; delayed")],
        [6, 4],
        "{comments}"
    );
}

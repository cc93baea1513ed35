//! The windows onto a running daemon: top, record, capture and the exporter.

use nix::sys::signal::Signal::{SIGINT, SIGKILL, SIGSTOP};

use crate::lab::{Lab, Process, sleep_secs, two_ports, wait_until};

const SLOW: &str = "rate = '1mbit'\nqueue = { limit = 9, average = 'instantaneous', mark_at = 4 }\nstreams.advise = true";

/// A packet takes 100 ms, so that even on a busy machine a burst is in before the first has left.
fn start_for_a_burst(lab: &Lab) -> Process {
    lab.start(&two_ports("", &SLOW.replace("1mbit", "100kbit")))
}

fn start_capture(lab: &Lab, arguments: &str) -> Process {
    let _ = std::fs::remove_file(lab.path("said"));
    let capture = lab.spawn(&format!("knee capture -s knee.sock {arguments} 2> said"));
    wait_until("the capture", || lab.read("said").contains("capturing"));
    capture
}

#[test]
fn a_capture_gives_each_packets_delay_and_fate() {
    let lab = Lab::new();
    let _daemon = start_for_a_burst(&lab);
    let capture = start_capture(&lab, "--port right -o right.pcapng");
    assert!(lab.fail("knee capture -s knee.sock -o other").contains("running already"));
    lab.run("on left ping -q -c 12 -l 12 -s 1222 -Q 2 -W 2 10.0.2.2");
    sleep_secs(0.2);
    assert!(capture.end(SIGINT).success());

    let comments = lab.run("tshark -r right.pcapng -Y 'icmp.type == 8' -T fields -e frame.comment");
    let count = |start| comments.lines().filter(|line| line.starts_with(start)).count();
    assert_eq!(["sent", "marked", "dropped: queue_full"].map(count), [4, 6, 2], "{comments}");
    let longest: f64 = comments.lines().last().unwrap().split(' ').nth(3).unwrap().parse().unwrap();
    assert!((700.0..=900.0).contains(&longest), "nine packets' time: {longest}");
}

#[test]
fn a_stalled_capture_loses_records_and_no_packets() {
    let lab = Lab::new();
    let _daemon = lab.start(&two_ports("", ""));
    let capture = start_capture(&lab, "-o all.pcapng");
    capture.signal(SIGSTOP);
    assert!(lab.run("on left ping -q -f -c 8000 10.0.2.2").contains("8000 received"));
    assert!(lab.json("knee stats -s knee.sock --json")["capture_lost"].as_u64() > Some(1000));

    capture.end(SIGKILL);
    sleep_secs(0.2);
    let mut piped = start_capture(&lab, "--count 2 > piped");
    lab.ping("-c 1");
    assert!(piped.wait().success());
    assert_eq!(lab.run("tshark -r - < piped").lines().count(), 2);
}

#[test]
fn a_recording_becomes_a_page_even_if_it_is_cut_short() {
    let lab = Lab::new();
    let _daemon = lab.start(&two_ports("", SLOW));
    let _ping = lab.spawn("on left ping -q -c 200 -i 0.005 -s 1222 10.0.2.2");
    lab.run("knee record -s knee.sock -t 1s -i 50ms -o whole.jsonl && head -c -100 whole.jsonl > cut.jsonl");
    assert_eq!(lab.json("head -n 1 whole.jsonl")["version"], 1);
    for name in ["whole", "cut"] {
        lab.run(&format!("knee report {name}.jsonl"));
        assert!(lab.read(&format!("{name}.html")).contains("queue (packets)"));
    }
    assert!(
        lab.fail("sed 1s/1/99/ whole.jsonl > new.jsonl; knee report new.jsonl")
            .contains("version 99")
    );
    assert!(lab.fail("knee report knee.toml").contains("not a recording"));
    assert!(lab.fail("knee record -s knee.sock -o /dev/full").contains("No space left"));
}

#[test]
fn metrics_pass_promtool_from_the_command_and_from_the_exporter() {
    let lab = Lab::new();
    let _daemon = start_for_a_burst(&lab);
    lab.ping("-c 12 -l 12 -s 1222 -W 2");
    lab.run("knee stats -s knee.sock --prometheus | promtool check metrics");

    let _exporter = lab.serve("left", "knee exporter -s knee.sock 2> /dev/null", 9253);
    assert!(lab.run("on left ss -Hlnt").contains("127.0.0.1:9253"));
    let served = lab.run("on left curl -fsS --noproxy '*' 127.0.0.1:9253/metrics > got; promtool check metrics < got && cat got");
    assert!(
        served.contains("knee_dropped_packets_total{port=\"right\",reason=\"queue_full\"} 2\n"),
        "{served}"
    );
    assert!(lab.fail("on left curl -fsS --noproxy '*' 127.0.0.1:9253/other").contains("404"));
}

#[test]
fn a_closed_pipe_ends_a_watch_quietly() {
    let lab = Lab::new();
    let _daemon = lab.start(&two_ports("", ""));
    for command in ["stats --watch 10ms", "record -i 10ms"] {
        let lines = lab.run(&format!(
            "(knee {command} -s knee.sock 2> errors; echo $? > status) | head -n 12"
        ));
        assert_eq!(
            (lines.lines().count(), lab.read("errors"), lab.read("status")),
            (12, String::new(), "0\n".into())
        );
    }
}

#[test]
fn top_fits_80_by_24() {
    let lab = Lab::new();
    let _daemon = lab.start(&two_ports("", SLOW));
    let _ping = lab.spawn("on left ping -q -c 1000 -i 0.005 -l 20 -s 1222 10.0.2.2");
    let tmux = |command: &str| lab.run(&format!("tmux -u -S tmux.sock {command}"));
    tmux(
        "new-session -d -x 80 -y 24 'timeout --foreground 60 knee top -s knee.sock; echo $? > status'",
    );
    let wanted = [
        "right",
        "1 Mbit/s, decbit",
        "rate",
        "average",
        "queue delay",
        "marks",
        "drops",
        "10.0.1.2",
        "pkt/s",
    ];
    wait_until("the view", || {
        let screen = tmux("capture-pane -p");
        wanted.iter().all(|text| screen.contains(text))
    });
    tmux("send-keys Right");
    wait_until("the other port", || tmux("capture-pane -p").contains("unshaped"));
    tmux("send-keys q");
    wait_until("it to end", || lab.read("status") == "0\n");
}

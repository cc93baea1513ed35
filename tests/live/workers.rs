//! Several workers, batching and its fallback, and a daemon that cannot keep up.

use std::net::UdpSocket;

use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};

use crate::lab::{Lab, sleep_secs, two_ports, wait_until};

/// Sends numbered datagrams in bursts that no buffer on the way is too small for.
fn assert_all_arrive_in_order(lab: &Lab) {
    let (sender, receiver) = (lab.udp("left", "10.0.1.2:0"), lab.udp("right", "10.0.2.2:7000"));
    for burst in (0..20_000u32).step_by(100) {
        send_numbered(&sender, burst..burst + 100);
        for expected in burst..burst + 100 {
            let mut number = [0; 4];
            receiver.recv(&mut number).unwrap();
            assert_eq!(u32::from_be_bytes(number), expected);
        }
    }
    assert_eq!(
        (lab.count("left", "rx_packets"), lab.count("right", "tx_packets")),
        (20_000, 20_000)
    );
}

fn send_numbered(sender: &UdpSocket, numbers: std::ops::Range<u32>) {
    for number in numbers {
        sender.send_to(&number.to_be_bytes(), "10.0.2.2:7000").unwrap();
    }
}

#[test]
fn every_way_of_working_keeps_order_and_loses_nothing() {
    for tuning in ["", "workers = 2", "io_uring = false", "busy_poll = true\ncpus = [0]"] {
        let lab = Lab::new();
        let _daemon = lab.start(&format!("{tuning}\n{}", two_ports("", "rate = '1gbit'")));
        assert_all_arrive_in_order(&lab);
        lab.run("on left ping -c 1 10.0.2.1");
    }
}

#[test]
fn a_forbidden_io_uring_is_done_without() {
    for call in ["io_uring_setup", "io_uring_enter"] {
        let lab = Lab::new();
        lab.configure("knee", &two_ports("", ""));
        let forbid = format!(
            "strace -D -f --seccomp-bpf -o /dev/null -e trace={call} -e inject={call}:error=EPERM"
        );
        let _daemon = lab.spawn(&format!("{forbid} knee run -c knee.toml 2> log"));
        wait_until("the daemon", || lab.read("log").contains("ready"));
        assert_all_arrive_in_order(&lab);
        assert!(lab.read("log").contains("each packet takes a system call"));
        assert_eq!(lab.json("knee stats -s knee.sock --json")["workers"][0]["io_uring"], false);
    }
}

#[test]
fn a_daemon_that_falls_behind_says_so() {
    let lab = Lab::new();
    let daemon = lab.start(&two_ports("", "delay = '100ms'"));
    let (sender, _receiver) = (lab.udp("left", "10.0.1.2:0"), lab.udp("right", "10.0.2.2:7000"));
    send_numbered(&sender, 0..10);
    wait_until("the packets to be read", || lab.count("left", "rx_packets") == 10);
    // Taking the processor away is the one sure way to be slower than the load.
    send_numbered(&sender, 0..10);
    sleep_secs(0.02);
    daemon.signal(SIGSTOP);
    sleep_secs(1.2);
    daemon.signal(SIGCONT);

    wait_until("the warning", || lab.read("knee.log").contains("cannot keep up"));
    let worker = lab.json("knee stats -s knee.sock --json")["workers"][0].take();
    assert!(
        worker["max_lateness_us"].as_u64() > Some(1_000_000)
            && worker["behind_us"].as_u64() > Some(1_000_000)
    );
}

//! The daemon as a service: its privileges, its watchdog, and things that go wrong around it.

use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::{SIGCONT, SIGSTOP, SIGTERM};

use crate::lab::{KNEE, Lab, Process, sleep_secs, two_ports, wait_until};

const THIRD: &str = "[port.third]\nnetns = '@third'\nhost = '10.0.3.2/24'\n";

fn assert_at_rest(lab: &Lab, daemon: &Process) {
    let ticks = || {
        lab.run(&format!("awk '{{ print $14 + $15 }}' /proc/{}/stat", daemon.id()))
            .trim()
            .parse::<u64>()
            .unwrap()
    };
    let before = ticks();
    sleep_secs(0.5);
    assert!(ticks() - before < 10, "it is spinning");
}

#[test]
fn a_device_goes_down_comes_back_and_is_deleted_while_the_others_carry_on() {
    let lab = Lab::new();
    let daemon = lab.start(&two_ports("", THIRD));
    lab.run("on right ip link set right down");
    lab.fail("on left ping -c 1 -W 0.2 10.0.2.2");
    assert_eq!(lab.stats("right")["dropped"]["device_down"], 1);
    assert_at_rest(&lab, &daemon);

    lab.run("on right ip link set right up");
    wait_until("the way back", || {
        lab.try_run("on left ping -c 1 -W 0.2 fd00:2::2").status.success()
    });
    lab.ping("-c 1");

    lab.run("on right ip link delete right");
    wait_until("the warning", || lab.read("knee.log").contains("port right: the device is gone"));
    lab.fail("on left ping -c 1 -W 0.2 10.0.2.2");
    lab.run("on left ping -c 1 10.0.3.2");
    assert_at_rest(&lab, &daemon);
    assert!(daemon.end(SIGTERM).success() && lab.namespaces().is_empty());
}

#[test]
fn a_deleted_namespace_harms_nobody_and_its_successor_is_left_alone() {
    let lab = Lab::new();
    let daemon = lab.start(&two_ports("", THIRD));
    lab.run("ip netns delete @third && ip netns add @third");
    lab.ping("-c 1");
    assert_at_rest(&lab, &daemon);
    assert!(daemon.end(SIGTERM).success());
    assert_eq!(lab.namespaces(), ["third"]);
}

#[test]
fn after_a_stop_the_line_goes_on_at_its_rate() {
    let lab = Lab::new();
    let daemon = lab.start(&two_ports("", "rate = '1mbit'\nqueue.kind = 'fifo'"));
    let (sender, receiver) = (lab.udp("left", "10.0.1.2:0"), lab.udp("right", "10.0.2.2:7000"));
    (0..150).for_each(|_| drop(sender.send_to(&[0; 1222], "10.0.2.2:7000")));
    sleep_secs(0.2);
    daemon.signal(SIGSTOP);
    sleep_secs(2.0);
    let resumed = Instant::now();
    daemon.signal(SIGCONT);
    assert!((0..150).all(|_| receiver.recv(&mut [0; 8]).is_ok()));
    assert!(
        resumed.elapsed() > Duration::from_millis(900),
        "130 packets of 10 ms were still to go"
    );
}

#[test]
fn privilege_is_dropped_after_set_up() {
    let lab = Lab::new();
    let daemon = lab.start(&two_ports("", ""));
    let held = lab.run(&format!("awk '/^(Name|CapPrm|NoNewPrivs)/ {{ printf \"%s \", $2 }} /^NoNew/ {{ print \"\" }}' /proc/{}/task/*/status", daemon.id()));
    for thread in held.lines() {
        // CAP_NET_ADMIN and CAP_SYS_ADMIN.
        let expected = if thread.starts_with("knee-worker") {
            "0000000000000000 1 "
        } else {
            "0000000000201000 1 "
        };
        assert!(thread.ends_with(expected), "{held}");
    }
    assert_eq!(held.lines().count(), 4);
}

#[test]
fn systemd_hears_of_readiness_and_its_watchdog_is_fed_only_while_workers_run() {
    let lab = Lab::new();
    let systemd = UnixDatagram::bind(lab.path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let hear = || {
        let mut message = [0; 100];
        let len = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).trim().to_owned()
    };
    lab.configure("knee", &two_ports("", ""));
    let environment = format!(
        "NOTIFY_SOCKET={} WATCHDOG_USEC=300000 WATCHDOG_PID=$$",
        lab.path("notify").display()
    );
    let daemon = lab.spawn(&format!("env {environment} knee run -c knee.toml 2> /dev/null"));
    assert_eq!(hear(), "READY=1");
    lab.ping("-c 1");
    assert_eq!([hear(), hear()], ["WATCHDOG=1"; 2]);

    let worker =
        lab.run(&format!("grep -l knee-worker /proc/{}/task/*/comm | cut -d / -f 5", daemon.id()));
    let hold = lab.spawn(&format!(
        "strace -qq -o /dev/null -e inject=all:delay_enter=60s -p {}",
        worker.trim()
    ));
    let mut feeds = std::iter::repeat_with(|| systemd.recv(&mut [0; 100]).is_ok()).take(100);
    systemd.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
    assert!(feeds.any(|was_fed| !was_fed));
    drop(hold);
    systemd.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    assert_eq!(hear(), "WATCHDOG=1");

    assert!(daemon.end(SIGTERM).success());
    assert!(
        std::iter::repeat_with(hear)
            .find(|message| message != "WATCHDOG=1")
            .is_some_and(|message| message == "STOPPING=1")
    );
}

#[test]
fn the_units_pass_systemds_own_check() {
    let lab = Lab::new();
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/systemd")).unwrap() {
        let entry = entry.unwrap();
        let unit = std::fs::read_to_string(entry.path()).unwrap().replace("/usr/bin/knee", KNEE);
        std::fs::write(lab.path(entry.file_name().to_str().unwrap()), unit).unwrap();
    }
    assert_eq!(lab.run("systemd-analyze verify --man=no ./*.service 2>&1"), "");
}

#[test]
fn a_log_that_nobody_reads_holds_up_nothing() {
    let lab = Lab::new();
    lab.configure("knee", &two_ports("", THIRD));
    lab.run("mkfifo log");
    let _unread = std::fs::File::options().read(true).write(true).open(lab.path("log")).unwrap();
    lab.fail("dd if=/dev/zero of=log bs=4096 count=1000 oflag=nonblock");
    let daemon = lab.spawn("knee run -c knee.toml 2> log");
    wait_until("the daemon", || lab.path("knee.sock").exists());
    lab.run("on third ip link delete third");
    lab.run("knee set -s knee.sock port.right.delay=1ms && knee reload -s knee.sock");
    lab.ping("-c 3 -i 0.1");
    assert_eq!(lab.count("right", "tx_packets"), 3);
    assert!(daemon.end(SIGTERM).success());
}

#[test]
fn a_change_that_a_worker_is_too_late_for_is_never_made() {
    let lab = Lab::new();
    let daemon = lab.start(&two_ports("default_route = false", ""));
    let routes = lab.run("on left ip route");
    let worker =
        lab.run(&format!("grep -l knee-worker /proc/{}/task/*/comm | cut -d / -f 5", daemon.id()));
    let hold = lab.spawn(&format!("strace -qq -o held -e inject=all:delay_enter=60s -p {worker}"));
    wait_until("the worker to be held", || !lab.read("held").is_empty());
    let change = "knee set -s knee.sock port.right.rate=1mbit port.right.routes=10.7.0.0/16";
    assert!(lab.fail(change).contains("does not answer"));
    drop(hold);
    lab.ping("-c 1");
    assert!(lab.stats("right")["rate_bps"].is_null());
    assert_eq!(lab.run("on left ip route"), routes);
}

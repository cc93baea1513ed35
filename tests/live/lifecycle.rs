//! What the daemon makes, and what it leaves behind.

use nix::sys::signal::Signal::{SIGINT, SIGKILL, SIGTERM};

use crate::lab::{Lab, two_ports, wait_until};

#[test]
fn a_signal_undoes_what_was_made_and_no_more() {
    for signal in [SIGINT, SIGTERM] {
        let lab = Lab::new();
        lab.run("ip netns add @right");
        let state = "on right sh -c 'ip address; ip route; ip -6 route'";
        let before = lab.run(state);
        let daemon = lab.start(&two_ports("", ""));

        assert!(lab.run("on left ip route").contains("default dev left"));
        lab.run("on left ping -c 1 127.0.0.1");
        let joined = lab.run(state);
        assert!(
            joined.contains("10.0.1.0/24 dev right") && joined.contains("fd00:1::/64 dev right")
        );
        assert!(!joined.contains("default dev"), "{joined}");

        assert!(daemon.end(signal).success());
        assert_eq!(lab.namespaces(), ["right"]);
        assert_eq!(lab.run(state), before);
        assert!(!lab.path("knee.sock").exists());
    }
}

#[test]
fn a_killed_daemon_restarts_and_then_cleans_up() {
    let lab = Lab::new();
    lab.start(&two_ports("", "")).end(SIGKILL);
    assert!(lab.path("knee.sock").exists());
    let daemon = lab.start(&two_ports("", ""));
    lab.ping("-c 1");
    assert!(lab.run("on left ip route").contains("default dev left"));
    daemon.end(SIGTERM);
    assert!(lab.namespaces().is_empty());
}

#[test]
fn ports_can_be_in_a_process_namespace_and_in_the_current_one() {
    let lab = Lab::new();
    lab.run("ip netns add @left");
    let container = lab.spawn("unshare -n sleep 60");
    let id = container.id();
    wait_until("the container", || lab.run(&format!("cat /proc/{id}/comm")) == "sleep\n");
    let ports = format!(
        "port.here.host = '10.0.1.2/24'\nport.there = {{ netns = '/proc/{id}/ns/net', host = '10.0.2.2/24' }}"
    );
    lab.configure("knee", &ports);
    let _daemon = lab.spawn("on left knee run -c knee.toml 2> /dev/null");
    wait_until("the socket", || lab.path("knee.sock").exists());
    lab.ping("-c 1");
}

#[test]
fn two_ports_can_share_a_namespace() {
    let lab = Lab::new();
    let _daemon =
        lab.start(&two_ports("", "[port.second]\nnetns = '@right'\nhost = '10.0.3.2/24'"));
    lab.run("on left ping -c 1 -W 5 10.0.3.2");
}

#[test]
fn a_failure_halfway_rolls_back() {
    let lab = Lab::new();
    lab.run("ip netns add @right && ip -n @right route add blackhole 10.0.1.0/24");
    lab.configure("knee", &two_ports("", ""));
    let error = lab.fail("knee run -c knee.toml");
    assert!(
        error.contains("port `right`: its namespace already has a route to 10.0.1.0/24"),
        "{error}"
    );
    assert_eq!(lab.namespaces(), ["right"]);
    lab.fail("ip -n @right link show right");
}

#[test]
fn a_bad_config_creates_nothing() {
    let lab = Lab::new();
    lab.configure("knee", &two_ports("", "rate = '30mbps'"));
    for command in ["check", "run"] {
        let error = lab.fail(&format!("knee {command} -c knee.toml"));
        assert!(error.contains("knee.toml:10: port.right.rate: `30mbps` means bits"), "{error}");
    }
    assert!(lab.namespaces().is_empty());
}

#[test]
fn the_demo_runs_without_privilege() {
    let output = Lab::new().run("unshare --map-user=1000 --map-group=1000 knee demo");
    let row = |name: &str| -> [f64; 5] {
        let cells =
            output.lines().find_map(|line| line.strip_prefix(name)).unwrap().split([' ', '%']);
        cells.filter_map(|cell| cell.parse().ok()).collect::<Vec<_>>().try_into().unwrap()
    };
    let [_, used, added, ..] = row("bare");
    assert!(used > 90.0 && added > 100.0, "{output}");
    let [_, used, added, _, dropped] = row("behind the gateway");
    assert!(used > 80.0 && added < 30.0 && dropped == 0.0, "{output}");
}

#[test]
fn forbidden_user_namespaces_are_explained() {
    // The limit is set inside a user namespace of the test's own, and binds only that.
    let error = Lab::new().fail(
        "unshare -Ur sh -c 'echo 0 > /proc/sys/user/max_user_namespaces
                            setpriv --bounding-set=-all knee demo'",
    );
    assert!(error.contains("sudo sysctl user.max_user_namespaces="), "{error}");
}

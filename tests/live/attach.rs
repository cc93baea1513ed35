//! `knee attach`. It loads BPF programs, so these need real root.
//!
//! ```text
//! box eth0 172.17.0.2, fd17::2 --- veth --- bridge 172.17.0.1, fd17::1 on node
//! ```

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::{SystemTime, UNIX_EPOCH};

use etherparse::PacketBuilder;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::bind;
use socket2::{Domain, Socket, Type};

use nix::sys::signal::Signal::{SIGINT, SIGKILL, SIGTERM};

use crate::lab::{Lab, Process, least_ping, pattern, wait_until};

const STATE: &str = "on box sh -c 'ip -o address; ip route show table all; ip rule; nft list ruleset; tc filter show dev eth0 ingress'";

/// As Docker's default network is made.
pub fn node() -> Lab {
    let lab = Lab::new();
    lab.run(
        "set -e; ip netns add @node; ip netns add @box; node='ip -n @node' box='ip -n @box'
         $node link add bridge0 type bridge; $node link add veth0 master bridge0 type veth peer name eth0 netns @box
         $node address add 172.17.0.1/16 dev bridge0; $node address add fd17::1/64 dev bridge0 nodad
         $box address add 172.17.0.2/16 dev eth0; $box address add fd17::2/64 dev eth0 nodad
         for device in lo bridge0 veth0; do $node link set $device up; done
         $box link set lo up; $box link set eth0 up; $box route add default via 172.17.0.1",
    );
    wait_until("the addresses to settle", || {
        !lab.run("ip -n @box address; ip -n @node address").contains("tentative")
    });
    lab
}

pub fn attach(lab: &Lab, flags: &str) -> Process {
    let _ = std::fs::remove_file(lab.path("knee.sock"));
    let mut knee =
        lab.spawn(&format!("env --default-signal knee attach -s knee.sock {flags} 2> said"));
    wait_until("the socket", || {
        assert!(knee.is_running(), "{}", lab.read("said"));
        lab.path("knee.sock").exists()
    });
    knee
}

fn sleeper(lab: &Lab) -> Process {
    let sleeper = lab.spawn("on box sleep 60");
    wait_until("the process", || lab.run(&format!("cat /proc/{}/comm", sleeper.id())) == "sleep\n");
    sleeper
}

pub fn ping(lab: &Lab, from: &str, to: &str) -> f64 {
    least_ping(&lab.run(&format!("on {from} ping -c 3 -i 0.05 {to}")))
}

#[test]
fn both_directions_and_families_go_through_the_line_and_nothing_else_changes() {
    let lab = node();
    // Each of these would notice a packet that seemed to come by another device.
    lab.run("on box sysctl -q net.ipv4.conf.all.rp_filter=1");
    lab.run("on box nft 'add table inet own; add chain inet own in { type filter hook input priority 0; policy drop; }; add rule inet own in iifname eth0 accept'");
    let before = lab.run(STATE);
    let knee = attach(&lab, "--netns @box --up-delay 200ms --down-delay 100ms");
    assert_eq!(lab.run(STATE), before);
    for to in ["172.17.0.1", "fd17::1"] {
        // With no neighbour known, so the first would take twice as long if discovery were delayed too.
        let output = lab.run(&format!("on box ping -c 1 -I eth0 {to}"));
        assert!(
            (300.0..550.0).contains(&least_ping(&output)) && output.contains("ttl=64"),
            "{output}"
        );
    }
    assert!(ping(&lab, "node", "172.17.0.2") >= 300.0);

    lab.run(
        "knee set -s knee.sock port.server.down=true 'port.*.delay=0' 'port.*.ease_delay=false'",
    );
    let (inner, outer) = (lab.udp("box", "172.17.0.2:7"), lab.udp("node", "172.17.0.1:7"));
    inner
        .send_to(b"up", "172.17.0.1:7")
        .and_then(|_| outer.send_to(b"down", "172.17.0.2:7"))
        .unwrap();
    assert_eq!(inner.recv(&mut [0; 9]).unwrap(), 4);
    let lost = lab.stats("server")["flows"]
        .as_array()
        .unwrap()
        .iter()
        .find(|flow| flow["dst_port"] == 7)
        .unwrap()["dropped"]
        .clone();
    assert_eq!(lost, 1);

    assert!(
        knee.end(SIGINT).success() && lab.read("said").contains("toward server  outage"),
        "{}",
        lab.read("said")
    );
    assert_eq!(lab.run(STATE), before);
}

/// A socket that sends whole frames on a device.
pub fn frame_socket(lab: &Lab, host: &str, device: &str) -> Socket {
    lab.inside(host, || {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None).unwrap();
        let mut addresses = getifaddrs().unwrap().filter(|it| it.interface_name == device);
        let address = addresses.find_map(|it| it.address?.as_link_addr().copied()).unwrap();
        bind(socket.as_raw_fd(), &address).unwrap();

        socket
    })
}

#[test]
fn a_frame_with_vlan_tags_is_shaped_and_keeps_them() {
    let lab = node();
    let _knee = attach(&lab, "--netns @box --delay 200ms");
    let mut packet = Vec::new();
    let datagram = PacketBuilder::ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64).udp(7, 7);
    datagram.write(&mut packet, b"tagged").unwrap();
    let ends = [("box", "eth0"), ("node", "veth0")];
    for [(from, out), (to, device)] in [ends, [ends[1], ends[0]]] {
        for (tags, seen) in [
            (&[0x81, 0, 0, 5][..], "vlan 5,"),
            (&[0x88, 0xa8, 0, 6, 0x81, 0, 0, 7], "vlan 6, p 0, ethertype 802.1Q (0x8100), vlan 7,"),
        ] {
            lab.run("rm -f log");
            // A capture in the container comes before the line too.
            let count = if to == "box" { 2 } else { 1 };
            let mut capture = lab.spawn(&format!(
                "on {to} tcpdump -Z root --immediate-mode -c {count} -ttnei {device} ether src 2:2:2:2:2:2 > got 2> log"
            ));
            wait_until("tcpdump", || lab.read("log").contains("listening"));
            let (socket, sent) = (frame_socket(&lab, from, out), SystemTime::now());
            socket.send(&[&[2; 12], tags, &[8, 0], &packet].concat()).unwrap();
            assert!(capture.wait().success());
            let got = lab.read("got");
            let (time, frame) = got.lines().last().unwrap().split_once(' ').unwrap();
            let delay = time.parse::<f64>().unwrap()
                - sent.duration_since(UNIX_EPOCH).unwrap().as_secs_f64();
            assert!(delay >= 0.2 && frame.contains(seen), "{delay}: {got}");
        }
    }
}

#[test]
fn an_open_connection_goes_on_whole_however_knee_ends() {
    let lab = node();
    let devices = lab.run("on box ip -o link");
    let listener = lab.inside("box", || TcpListener::bind("[::]:80").unwrap());
    for (signal, to) in [(SIGTERM, "172.17.0.2:80"), (SIGKILL, "[fd17::2]:80")] {
        let client = lab.inside("node", || TcpStream::connect(to).unwrap());
        let server = listener.accept().unwrap().0;
        let exchange = || {
            for (mut from, mut to) in [(&client, &server), (&server, &client)] {
                let (data, mut got) = (pattern(2_000_000), vec![0; 2_000_000]);
                thread::scope(|scope| {
                    scope.spawn(|| from.write_all(&data).unwrap());
                    to.read_exact(&mut got).unwrap();
                });
                assert!(got == data);
            }
        };
        let knee = attach(
            &lab,
            "--netns @box --rate 100mbit --rtt 4ms --loss 0.2% --set corrupt=0.2% --set duplicate=0.2%",
        );
        exchange();
        assert!(["client", "server"].iter().all(|port| lab.count(port, "tx_bytes") > 2_000_000));
        knee.end(signal);
        exchange();
        assert_eq!(lab.run("on box ip -o link"), devices);
    }
}

#[test]
fn tcp_gets_the_rate_and_is_marked_and_the_tools_see_it() {
    let lab = node();
    lab.run("on node sysctl -q net.ipv4.tcp_ecn=1");
    let knee = attach(&lab, "--netns @box --down-rate 10mbit --rtt 20ms --report page.html");
    let _server = lab.serve("box", "iperf3 -s -1", 5201);
    let mut capture = lab.spawn("knee capture -s knee.sock -p client -c 100 -o got 2> /dev/null");
    let report = lab.json("on node iperf3 -c 172.17.0.2 -C cubic -t 3 -J");
    assert!(
        (8e6..9.8e6).contains(&report["end"]["sum_received"]["bits_per_second"].as_f64().unwrap())
    );
    assert!(lab.count("client", "marked") > 0 && capture.wait().success());
    assert!(lab.run("tshark -r got").contains("172.17.0.1 → 172.17.0.2"));
    lab.run("knee stats -s knee.sock --prometheus | promtool check metrics");
    assert!(knee.end(SIGTERM).success() && lab.read("page.html").contains("tcp 172.17.0.1"));
}

#[test]
fn it_ends_with_its_time_or_with_its_target() {
    let lab = node();
    lab.run("knee attach --netns @box --for 0.2s");
    let sleeper = sleeper(&lab);
    let mut knee = attach(&lab, &format!("--pid {} --rtt 200ms", sleeper.id()));
    drop(sleeper);
    assert!(knee.wait().success() && lab.read("said").contains("has gone"));
    assert!(ping(&lab, "node", "172.17.0.2") < 100.0);

    let mut knee = attach(&lab, "--netns @box");
    lab.run("ip netns delete @box");
    assert!(knee.wait().success());
    wait_until("the namespace to go", || !lab.run("ip -n @node link").contains("veth0"));
}

#[test]
fn a_lack_of_descriptors_does_not_end_it() {
    let lab = node();
    let mut knee = attach(&lab, "--netns @box --rtt 100ms");
    lab.run(&format!("prlimit --nofile=8 --pid {}; sleep 1", knee.id()));
    assert!(knee.is_running() && ping(&lab, "node", "172.17.0.2") >= 100.0, "{}", lab.read("said"));
    assert!(knee.end(SIGTERM).success(), "{}", lab.read("said"));
}

#[test]
fn what_cannot_be_done_is_refused_by_name() {
    let lab = node();
    let first = attach(&lab, "--netns @box --rtt 50ms");
    lab.run("ip -n @node link add other type veth peer name end; ip -n @node link set other up");
    for (command, cause) in [
        (
            "knee attach --netns @box",
            format!("is attached already, by knee, process {}", first.id()),
        ),
        ("knee attach --netns @nowhere", "there is no namespace at".into()),
        ("knee attach --netns @box --device eth9", "has no device \"eth9\"".into()),
        ("knee attach --netns @box --device lo", "lo is not an Ethernet device".into()),
        ("knee attach --netns @node", "name the device: there are bridge0, veth0, other".into()),
        ("on box sh -c 'exec knee attach --pid $$'", "shares knee's own network".into()),
        (
            "knee attach --netns @box --set quench.enabled=true",
            "an attached port is no router".into(),
        ),
        (
            "strace -f -o /dev/null -e inject=bpf:error=EINVAL knee attach --netns @node --device other",
            "needs Linux 6.6".into(),
        ),
    ] {
        let said = lab.fail(command);
        assert!(said.contains(&cause), "{said}");
    }
    assert!(
        ping(&lab, "node", "172.17.0.2") >= 50.0
            && !lab.run("ip -n @node link").contains("knee, process")
    );
}

#[test]
fn a_daemons_config_holds_attachments_that_a_reload_adds_and_removes() {
    let lab = node();
    let own = "port.own.host = '10.0.1.2/24'\nport.own.netns = '@own'\nworkers = 2\n";
    let attached = format!(
        "{own}attach.box.netns = '@box'\nport.box-up.profile = 'dsl'\nport.box-down.delay = '75ms'"
    );
    let daemon = lab.start(&attached);
    assert!((100.0..150.0).contains(&ping(&lab, "node", "172.17.0.2")));
    for (config, is_slow) in [(own, false), (&attached, true)] {
        lab.configure("knee", config);
        lab.run("knee reload -s knee.sock");
        assert_eq!(ping(&lab, "node", "172.17.0.2") >= 100.0, is_slow);
    }
    assert_eq!(lab.stats("box-up")["rate_bps"], 1_500_000);
    assert!(daemon.end(SIGTERM).success() && ping(&lab, "node", "172.17.0.2") < 100.0);
}

#[test]
fn a_reload_that_adds_the_first_process_says_to_restart() {
    let lab = node();
    let (own, sleeper) = ("port.own = { host = '10.0.1.2/24', netns = '@own' }\n", sleeper(&lab));
    let _daemon = lab.start(own);
    lab.configure(
        "knee",
        &format!(
            "{own}attach.box.pid = {}\nport.box-up = {{}}\nport.box-down = {{}}",
            sleeper.id()
        ),
    );
    assert!(lab.fail("knee reload -s knee.sock").contains("Restart it"));
}

#[test]
fn its_result_runs_again_and_loses_the_same_packets() {
    let lab = node();
    let answered = || lab.run("on box ping -c 30 -i 0.01 -W 0.2 172.17.0.1 | grep -o 'seq=[0-9]*'");
    let knee = attach(&lab, "--netns @box --only icmp --up-loss 30% --report first.html");
    let first = answered();
    assert!(knee.end(SIGTERM).success() && (5..30).contains(&first.lines().count()));
    let again = lab.spawn("knee run first.html -s knee.sock 2> said");
    wait_until("the daemon", || lab.read("said").contains("ready"));
    assert_eq!(answered(), first);
    assert!(again.end(SIGTERM).success() && lab.read("said").contains("are the same"));
}

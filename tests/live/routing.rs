//! The router, as the usual tools see it.

use nix::sys::signal::Signal::{SIGCONT, SIGINT, SIGSTOP};
use nix::sys::socket::{setsockopt, sockopt};

use crate::lab::{Lab, sleep_secs, two_ports, wait_until};

#[test]
fn ping_traceroute_and_tracepath_see_a_router() {
    let lab = Lab::new();
    let _daemon = lab.start(&two_ports("", "mtu = 1280"));
    let families = [
        ("10.0.1.1", "10.0.2.1", "10.0.2.2", "10.0.9.9", "Net Unreachable"),
        ("fd00:1::1", "fd00:2::1", "fd00:2::2", "fd00:9::9", "No route"),
    ];
    for (near, far, peer, unrouted, no_route) in families {
        assert!(lab.run(&format!("on left ping -c 1 {peer}")).contains("ttl=63"));
        assert!(lab.run(&format!("on left ping -c 1 {far}")).contains("ttl=64"));
        let hops = lab
            .run(&format!("on left traceroute -n -q 1 -N 1 {peer} | awk 'NR > 1 {{ print $2 }}'"));
        assert_eq!(hops, format!("{near}\n{peer}\n"));
        assert!(
            lab.run(&format!("on left tracepath -n {peer}")).contains("pmtu 1280 hops 2 back 2")
        );

        // The right host has this address too, but the router has no route to it.
        lab.run(&format!("on right ip address add {unrouted} dev lo"));
        assert!(lab.fail(&format!("on left ping -c 1 {unrouted}")).contains(no_route));
    }
}

#[test]
fn tcp_arrives_intact_between_offload_and_plain_ports() {
    for (left, right) in [
        ("", ""),
        ("", "offload = false"),
        ("offload = false", "mtu = 1280"),
        ("", "rate = '200mbit'"),
    ] {
        let lab = Lab::new();
        let _daemon = lab.start(&two_ports(left, right));
        lab.run("head -c 5000000 /dev/urandom > sent");
        for peer in ["10.0.2.2", "[fd00:2::2]"] {
            let mut server =
                lab.serve("right", "socat -u TCP6-LISTEN:7000,reuseaddr CREATE:got", 7000);
            lab.run(&format!("on left socat -u -b 262144 OPEN:sent TCP:{peer}:7000"));
            server.wait();
            lab.run("cmp sent got");
        }
        assert_eq!(lab.kernel_count("right", "TcpInCsumErrors"), 0);
    }
}

#[test]
fn a_burst_is_all_delivered_or_counted() {
    let lab = Lab::new();
    let daemon = lab.start(&two_ports("", ""));
    let (sender, receiver) = (lab.udp("left", "10.0.1.2:0"), lab.udp("right", "10.0.2.2:7000"));
    // Stopped, so that the device is sure to overflow.
    daemon.signal(SIGSTOP);
    sleep_secs(0.1);
    for _ in 0..5000 {
        sender.send_to(&[0; 100], "10.0.2.2:7000").unwrap();
    }
    daemon.signal(SIGCONT);
    wait_until("the counts to add up", || {
        lab.count("right", "tx_packets") + lab.dropped("left") == 5000
    });
    assert!(lab.count("left", "kernel_dropped") > 0);
    // At the socket, because the device counts joined datagrams as one packet.
    receiver.set_nonblocking(true).unwrap();
    let received = std::iter::from_fn(|| receiver.recv(&mut [0; 100]).ok()).count() as u64;
    let overflowed = lab.kernel_count("right", "UdpRcvbufErrors");
    assert_eq!(received + overflowed, lab.count("right", "tx_packets"));
}

#[test]
fn a_udp_gso_packet_is_paced_marked_and_dropped_by_the_segment() {
    let lab = Lab::new();
    let queue = "rate = '1mbit'\nqueue = { limit = 19, average = 'instantaneous', mark_at = 5 }";
    let _daemon = lab.start(&two_ports("", queue));
    let (sender, receiver) = (lab.udp("left", "10.0.1.2:0"), lab.udp("right", "10.0.2.2:7000"));
    setsockopt(&sender, sockopt::UdpGsoSegment, &1222).unwrap();
    setsockopt(&sender, sockopt::Ipv4Tos, &2).unwrap();

    let start = std::time::Instant::now();
    let payload: Vec<u8> = (0..50).flat_map(|number| [number; 1222]).collect();
    sender.send_to(&payload, "10.0.2.2:7000").unwrap();
    for number in 0..20 {
        let mut datagram = [0; 2000];
        let len = receiver.recv(&mut datagram).unwrap();
        assert_eq!(datagram[..len], [number; 1222]);
        assert!(
            start.elapsed().as_millis() >= 10 * (u128::from(number) + 1),
            "segment {number} came early"
        );
    }
    assert_eq!(
        (lab.count("left", "rx_packets"), lab.count("right", "marked"), lab.dropped("right")),
        (50, 15, 30)
    );
    assert_eq!(lab.json("on left ip -j -s link show left")[0]["stats64"]["tx"]["packets"], 1);
}

#[test]
fn tshark_finds_all_that_the_router_makes_or_changes_well_formed() {
    let lab = Lab::new();
    let right = "mtu = 1280\nrate = '5mbit'\nqueue.limit = 100\nquench = { enabled = true, at = 5 }\nstreams.advise = true";
    let _daemon = lab.start(&two_ports("", right));
    let captures = ["left", "right"].map(|host| {
        let capture =
            lab.spawn(&format!("on {host} dumpcap -q -i {host} -w {host}.pcapng 2> {host}.err"));
        wait_until("the capture", || lab.read(&format!("{host}.err")).contains("File:"));
        capture
    });
    // On a port that tshark has no dissector for, so that it judges only the headers.
    let _server = lab.serve("right", "iperf3 -s -p 7654", 7654);
    lab.run("on left sysctl -q net.ipv4.tcp_ecn=1");
    lab.run("on left ping -c 1 -M dont -s 1400 10.0.2.2");
    for (router, peer) in [("10.0.1.1", "10.0.2.2"), ("fd00:1::1", "fd00:2::2")] {
        lab.run(&format!("on left sh -c 'ping -c 1 {router} && tracepath -n {peer} && traceroute -n -q 1 -N 1 {router}'"));
        lab.run(&format!("on left iperf3 -c {peer} -p 7654 -C cubic -t 1"));
    }
    sleep_secs(1.0);
    assert!(captures.into_iter().all(|capture| capture.end(SIGINT).success()));

    // Only what the router wrote: a host's own packets have unfinished checksums.
    let count = |host: &str, filter: &str| {
        let net = if host == "left" { 1 } else { 2 };
        let checks =
            ["ip", "tcp", "udp"].map(|layer| format!("-o {layer}.check_checksum:TRUE")).join(" ");
        let inbound = format!("(ip.dst#1 == 10.0.{net}.2 || ipv6.dst#1 == fd00:{net}::2)");
        lab.run(&format!("tshark -n -r {host}.pcapng {checks} -Y '{inbound} && ({filter})'"))
            .lines()
            .count()
    };
    let bad = ["ip", "tcp", "udp", "icmp", "icmpv6"]
        .map(|layer| format!("{layer}.checksum.status#1 == 0"))
        .join(" || ");
    for host in ["left", "right"] {
        assert_eq!(count(host, &format!("_ws.malformed || {bad}")), 0, "on {host}");
    }
    for kind in [0, 3, 4, 11, 253] {
        assert!(
            count("left", &format!("icmp.type == {kind} && icmp.checksum.status == 1")) > 0,
            "ICMP {kind}"
        );
    }
    for kind in [1, 2, 3, 129, 200] {
        assert!(
            count("left", &format!("icmpv6.type == {kind} && icmpv6.checksum.status == 1")) > 0,
            "ICMPv6 {kind}"
        );
    }
    for changed in [
        "ip.dsfield.ecn == 3 && tcp.checksum.status == 1",
        "ipv6.tclass.ecn == 3",
        "ip.frag_offset > 0",
    ] {
        assert!(count("right", changed) > 0, "{changed}");
    }
}

//! The claims of `docs/security.md` about the gateway and about ports, which no other test covers.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use etherparse::PacketBuilder;
use nix::sys::signal::Signal::SIGTERM;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use crate::attach::{frame_socket, node, ping};
use crate::gateway::{gateway, port};
use crate::lab::{Lab, Process, pattern, wait_until};
use crate::ports::{self, PATIENCE};

/// Each thread's name and permitted capabilities.
fn capabilities(lab: &Lab, knee: &Process) -> String {
    let each = r#"/^Name/ { name = $2 } /^CapPrm/ { print name, $2 }"#;
    lab.run(&format!("awk '{each}' /proc/{}/task/*/status", knee.id()))
}

#[test]
fn a_flood_of_forged_and_damaged_packets_costs_the_gateway_bounded_memory_and_gets_no_answer() {
    let lab = node();
    let knee = gateway(&lab, "--netns @box --device eth0 --set attach.gateway.fail_open=false");
    let (internet, mut random) = (frame_socket(&lab, "node", "veth0"), Pcg64::seed_from_u64(1));
    let mut flood = |packets: u64| {
        let before = port(&lab, "up")["rx_packets"].as_u64().unwrap();
        for count in 0..packets {
            // The frames are for no host, so that any answer would be knee's.
            let link = PacketBuilder::ethernet2([2; 6], [6; 6]);
            let ip = link.ipv4([198, 18, random.random(), random.random()], [172, 17, 0, 2], 64);
            let mut frame = Vec::new();
            let syn = ip.tcp(random.random(), 80, random.random(), 1000).syn();
            syn.write(&mut frame, &[0; 40]).unwrap();
            if count % 4 == 0 {
                let place = random.random_range(14..frame.len());
                frame[place] = random.random();
            }
            internet.send(&frame).unwrap();
            if count % 200 == 0 {
                std::thread::sleep(Duration::from_millis(2));
            }
        }
        let came = ["up", "down"].map(|name| port(&lab, name)["rx_packets"].as_u64().unwrap());
        assert!(came[0] + came[1] - before > packets / 2, "{came:?}");
        knee.peak_megabytes()
    };
    let (filled, later) = (flood(100_000), flood(200_000));
    assert!(later <= filled + 8 && later < 100, "{filled} MB, and then {later}");
    // The host's own kernel sends a few multicast reports.
    assert!(port(&lab, "up")["tx_packets"].as_u64().unwrap() < 20, "{}", port(&lab, "up"));
    assert!(ping(&lab, "node", "172.17.0.2") < 50.0);
}

#[test]
fn the_gateway_listens_on_no_port_and_reads_packets_with_no_capability() {
    let lab = node();
    let knee = gateway(&lab, "--netns @box --device eth0 --probe 172.17.0.1");
    let sockets = lab.run("ss -Hlntup; ip netns exec @box ss -Hlntup");
    assert!(!sockets.contains(&format!("pid={},", knee.id())), "{sockets}");
    let threads = capabilities(&lab, &knee);
    for name in ["knee-worker", "knee-probe"] {
        let own = Vec::from_iter(threads.lines().filter(|line| line.starts_with(name)));
        assert!(own.len() == 1 && own[0].ends_with(" 0000000000000000"), "{threads}");
    }
}

#[test]
fn the_firewall_judges_what_the_gateway_has_passed() {
    let lab = node();
    lab.run("on box nft 'add table inet own; add chain inet own in { type filter hook input priority 0; }; add rule inet own in iifname eth0 icmp type echo-request drop'");
    let _knee = gateway(&lab, "--netns @box --device eth0");
    lab.fail("on node ping -c 3 -i 0.05 -W 0.3 172.17.0.2");
    let down = port(&lab, "down");
    let through_knee = down["tx_packets"].as_u64().unwrap() - down["in_kernel"].as_u64().unwrap();
    assert!(through_knee >= 3 && ping(&lab, "box", "172.17.0.1") < 50.0, "{down}");
}

#[test]
fn each_start_has_new_keys_for_its_tables() {
    let lab = Lab::new();
    let seed = || lab.json("knee link --json --server true -- true")["provenance"]["seed"].take();
    assert_ne!(seed(), seed());
}

#[test]
fn another_host_reaches_a_published_port_only_if_it_has_an_address_and_then_only_its_server() {
    let lab = node();
    lab.write("index.html", "hello");
    let servers = "busybox httpd -p 3001; exec busybox httpd -f -p 3000";
    let knee = lab.spawn(&format!(
        "on box knee link --publish 8080:3000 --publish 172.17.0.2:8081:3000 -- sh -c '{servers}' 2> said"
    ));
    let fetch = |host: &str, place: &str| {
        lab.try_run(&format!("on {host} curl -sf -m 5 --noproxy '*' {place}")).stdout == b"hello"
    };
    wait_until("the server", || fetch("box", "127.0.0.1:8080"));
    let from_afar = [8080, 8081, 3000, 3001].map(|it| fetch("node", &format!("172.17.0.2:{it}")));
    assert_eq!(from_afar, [false, true, false, false]);
    let listening = lab.run("on box ss -Hlnt | awk '{ print $4 }' | LC_ALL=C sort");
    assert_eq!(listening, "127.0.0.1:8080\n172.17.0.2:8081\n[::1]:8080\n");
    let threads = capabilities(&lab, &knee);
    // CAP_NET_RAW.
    assert!(threads.contains("knee-relay 0000000000002000"), "{threads}");
    // SIGKILL would leave the server that has gone to the background.
    knee.end(SIGTERM);
}

#[test]
fn a_proxys_clients_can_hold_only_so_many_sockets_and_so_much_memory() {
    let (lab, server) = (Lab::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let target = server.local_addr().unwrap();
    let datagrams = UdpSocket::bind(target).unwrap();
    datagrams.set_read_timeout(Some(PATIENCE)).unwrap();
    let (knee, port) = ports::start(&lab, &format!("--proxy 0:{target}"));
    let files = || std::fs::read_dir(format!("/proc/{}/fd", knee.id())).unwrap().count();
    for host in 0..3000u16 {
        let [high, low] = host.to_be_bytes();
        let client = UdpSocket::bind((std::net::Ipv4Addr::new(127, 1, high, low), 0)).unwrap();
        client.send_to(b"x", ("127.0.0.1", port)).unwrap();
        datagrams.recv(&mut [0]).unwrap();
    }
    // The far end has a socket for each that it has heard from, and its own limit.
    assert!(files() < 1024 + 3000 + 100, "{}", files());

    let before = knee.peak_megabytes();
    let [mut client, mut deaf] = ports::connect(("127.0.0.1", port), &server);
    client.set_write_timeout(Some(Duration::from_secs(2))).unwrap();
    let megabyte = pattern(1_000_000);
    let taken = (0..1000).take_while(|_| client.write_all(&megabyte).is_ok()).count();
    assert!(taken < 300 && knee.peak_megabytes() < before + 100, "{taken} MB");
    deaf.read_exact(&mut [0; 1000]).unwrap();
}

#[test]
fn connections_beyond_a_proxys_limit_are_turned_away_and_its_socket_still_answers() {
    let (lab, server) = (Lab::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    // The whole flood has come before the first of it has crossed the link.
    let proxy = format!("--delay 200ms --proxy 7001:{}", server.local_addr().unwrap());
    let _knee = lab.spawn(&format!("prlimit --nofile=255 knee link -s knee.sock {proxy} 2> said"));
    wait_until("the port", || lab.read("said").contains("on port"));
    let flood = Vec::from_iter((0..300).map(|_| TcpStream::connect("127.0.0.1:7001").unwrap()));
    let open = || flood.iter().filter(|client| client.peer_addr().is_ok()).count();
    let mut served = Vec::new();
    server.set_nonblocking(true).unwrap();
    wait_until("each to be served or reset", || {
        served.extend(server.incoming().map_while(Result::ok));
        served.len() == open()
    });
    assert!((11..128).contains(&served.len()), "{}", served.len());
    assert!(lab.read("said").contains("ulimit -Hn") && lab.count("server", "tx_packets") > 0);
}

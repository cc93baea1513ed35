//! The relay behind `knee link`. knee runs at `home`, and "the outside" has no way further out.
//!
//! ```text
//! command == link == home 203.0.113.1, 2001:db8::1 --- world 203.0.113.2, 2001:db8::2
//! ```

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use socket2::SockRef;

use crate::lab::{Lab, Process, least_ping, pattern, wait_until};

pub const AS_ROOT: &str = "knee link -q";
pub const AS_A_USER: &str = "unshare --map-user=1000 --map-group=1000 knee link -q";
const CURL: &str = "curl -sS --noproxy '*' --max-time 20";

pub fn world() -> Lab {
    let lab = Lab::new();
    lab.run(
        "set -e; ip netns add @home; ip netns add @world
         ip -n @home link add wan type veth peer name wan netns @world
         for host in home:1 world:2; do
             n=${host#*:} ip=\"ip -n @${host%:*}\"
             $ip address add 203.0.113.$n/24 dev wan; $ip address add 2001:db8::$n/64 dev wan nodad
             $ip link set lo up; $ip link set wan up
         done",
    );
    lab.run("mkdir www; echo hello > www/index.html");
    lab
}

fn web_server(lab: &Lab, host: &str, address: &str, port: u16) -> Process {
    let server = lab.spawn(&format!("on {host} busybox httpd -f -h www -p {address}:{port}"));
    let bound = format!("{}:{port} ", address.replace("[::]", "*"));
    wait_until("a server", || lab.run(&format!("on {host} ss -Hlnt")).contains(&bound));
    server
}

/// Runs a script at home, behind a link.
#[track_caller]
fn behind(lab: &Lab, link: &str, script: &str) -> String {
    lab.write("script", script);
    lab.run(&format!("on home {link} -- sh -e script"))
}

/// Opens a link that stays up, and names its client's namespace `inner`.
pub fn open_link(lab: &Lab, flags: &str) -> Process {
    open_link_by(lab, &format!("{AS_ROOT} {flags}"))
}

pub fn open_link_by(lab: &Lab, command: &str) -> Process {
    lab.run("rm -f id; ip netns delete @inner 2> /dev/null || true");
    let link = lab.spawn(&format!(
        "on home {command} -- sh -c 'ln -sf $KNEE_SOCKET knee.sock; echo $$ > id; exec sleep 600'"
    ));
    wait_until("the link", || !lab.read("id").is_empty());
    lab.run("ip netns attach @inner $(cat id)");
    link
}

pub fn connect(lab: &Lab, listener: &TcpListener) -> (TcpStream, TcpStream) {
    let client =
        lab.inside("inner", || TcpStream::connect(listener.local_addr().unwrap()).unwrap());
    let server = listener.accept().unwrap().0;
    [&client, &server]
        .iter()
        .for_each(|end| end.set_read_timeout(Some(Duration::from_secs(30))).unwrap());
    (client, server)
}

#[test]
fn the_command_reaches_what_its_caller_can_and_only_across_the_link() {
    let lab = world();
    let _servers = [
        ("world", "[::]", 80),
        ("home", "127.0.0.1", 3000),
        ("home", "[::1]", 3001),
        ("home", "0.0.0.0", 3002),
    ]
    .map(|(host, address, port)| web_server(&lab, host, address, port));
    let settings = "on home sh -c 'ip address; ip route show table all; ip rule; nft list ruleset; sysctl -a -r ^net'";
    wait_until("the addresses to settle", || !lab.run("on home ip address").contains("tentative"));
    let before = lab.run(settings);
    for link in [AS_ROOT, AS_A_USER] {
        for place in
            ["203.0.113.2", "[2001:db8::2]", "localhost:3000", "[::1]:3001", "$KNEE_PEER:3002"]
        {
            let output = behind(
                &lab,
                &format!("{link} --rtt 100ms"),
                &format!("{CURL} -w '%{{time_connect}}' http://{place}/"),
            );
            let (page, seconds) = output.split_once('\n').unwrap();
            assert!(page == "hello" && seconds.parse::<f64>().unwrap() >= 0.1, "{place}: {output}");
        }
        let closed = format!(
            "for place in 203.0.113.2 localhost:3000; do {CURL} $place 2> /dev/null || echo $?; done"
        );
        assert_eq!(behind(&lab, &format!("{link} --no-outside"), &closed), "7\n7\n");
    }
    assert_eq!(lab.run(settings), before);
}

#[test]
fn what_the_command_binds_on_its_loopback_stays_there() {
    let lab = world();
    let _outer = web_server(&lab, "home", "127.0.0.1", 3000);
    let script = format!(
        "mkdir own; echo own > own/index.html; busybox httpd -h own -p 127.0.0.1:3000
         {CURL} localhost:3000 -4; knee stats --json | jq .ports.client.rx_packets"
    );
    assert_eq!(behind(&lab, &format!("{AS_A_USER} --rtt 60s"), &script), "own\n0\n");
}

#[test]
fn localhost_works_on_a_kernel_with_no_nft_socket_or_nft_dup() {
    let lab = world();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/shims/without_nft_modules.rs");
    lab.run(&format!("rustc --edition 2024 --crate-type cdylib -o shim.so {source}"));
    lab.write("www/big", pattern(2_000_000));
    let _web = web_server(&lab, "home", "[::]", 3000);
    let _echo = lab.serve("home", "socat -b 9000 UDP6-RECVFROM:7,fork PIPE", 7);
    let script = format!(
        "nft list ruleset | grep dup || true; head -c 9000 www/big > datagram
         mkdir -p own; echo own > own/index.html; busybox httpd -h own -p 4000
         for place in 127.0.0.1 [::1]; do {CURL} $place:4000; done; knee stats --json | jq .ports.client.rx_packets
         for place in 127.0.0.1 [::1]; do
             {CURL} $place:3000/big | cmp - www/big; socat -b 9000 -t 2 - UDP:$place:7 < datagram | cmp - datagram
             {CURL} -o /dev/null -w '%{{time_connect}}' $place:3000 | jq '. >= 0.05'
         done"
    );
    for link in [AS_ROOT, AS_A_USER] {
        let link = format!("env LD_PRELOAD=$PWD/shim.so {link} --rtt 50ms");
        assert_eq!(behind(&lab, &link, &script), "own\nown\n0\ntrue\ntrue\n");
    }
}

#[test]
fn filters_and_tables_know_localhost_by_its_own_address() {
    let lab = world();
    let _servers =
        ["127.0.0.1", "127.9.8.7", "[::1]"].map(|address| web_server(&lab, "home", address, 3000));
    for (filter, place, is_slow) in [
        ("host 127.0.0.1", "127.0.0.1", true),
        ("host 127.0.0.1", "127.9.8.7", false),
        ("net 127.0.0.0/8", "127.9.8.7", true),
        ("host ::1", "[::1]", true),
        ("host 198.19.240.1", "127.0.0.1", true),
        ("host fd6b:6e65:ffff::1", "[::1]", true),
    ] {
        let output = behind(
            &lab,
            &format!("{AS_A_USER} --rtt 400ms --only '{filter}'"),
            &format!(
                "{CURL} -o /dev/null -w '%{{time_connect}}\n' {place}:3000; knee stats --json"
            ),
        );
        let (seconds, stats) = output.split_once('\n').unwrap();
        assert_eq!(seconds.parse::<f64>().unwrap() >= 0.4, is_slow, "{filter} {place}");
        let stats: serde_json::Value = stats.parse().unwrap();
        assert_eq!(stats["ports"]["server"]["flows"][0]["dst"], place.trim_matches(['[', ']']));
    }
}

#[test]
fn a_server_that_is_bound_to_its_loopback_is_reached_by_either_name() {
    let lab = world();
    let link =
        format!("{AS_A_USER} --server 'busybox httpd -f -h www -p 127.0.0.1:80' --wait-port 80");
    assert_eq!(
        behind(&lab, &link, &format!("{CURL} localhost; {CURL} $KNEE_PEER")),
        "hello\nhello\n"
    );
    assert!(
        lab.run(&format!("on home {link} --no-outside -- true 2>&1"))
            .contains("listens only on 127.0.0.1:80")
    );
}

#[test]
fn names_are_looked_up_across_the_link_by_a_resolver_on_the_loopback() {
    let lab = world();
    let _web = web_server(&lab, "world", "0.0.0.0", 80);
    let resolver = "dnsmasq -d -C /dev/null -R -h -z -a 127.0.0.53 --host-record=site.test,203.0.113.2 --local=/test/ 2> /dev/null";
    let _resolver = lab.serve("home", resolver, 53);
    lab.write("resolv.conf", "nameserver 127.0.0.53\n");
    let link = format!(
        "sh -c 'mount --bind resolv.conf /etc/resolv.conf && exec \"$0\" $*' {AS_A_USER} --rtt 100ms"
    );
    let output = behind(&lab, &link, &format!("{CURL} -w '%{{time_namelookup}}' site.test"));
    assert!(output.strip_prefix("hello\n").unwrap().parse::<f64>().unwrap() >= 0.1, "{output}");
}

#[test]
fn servers_and_resolvers_at_link_local_addresses_are_reached() {
    let lab = world();
    lab.run(
        "ip -n @home address add 169.254.20.1/24 dev wan; ip -n @world address add 169.254.20.10/24 dev wan
         ip -n @home address add fe80::1/64 dev wan nodad; ip -n @world address add fe80::2/64 dev wan nodad",
    );
    let _web = web_server(&lab, "world", "[::]", 80);
    let resolver = "dnsmasq -d -C /dev/null -R -h --host-record=site.test,169.254.20.10 --local=/test/ 2> /dev/null";
    let _resolver = lab.serve("world", resolver, 53);
    for (link, resolver) in [(AS_ROOT, "169.254.20.10"), (AS_A_USER, "fe80::2%wan")] {
        lab.write("resolv.conf", format!("nameserver {resolver}\n"));
        let link = format!(
            "sh -c 'mount --bind resolv.conf /etc/resolv.conf && exec \"$0\" $*' {link} --rtt 100ms"
        );
        let output = behind(
            &lab,
            &link,
            &format!("{CURL} 'http://[fe80::2%25wan]/'; {CURL} -w '%{{time_connect}}' site.test"),
        );
        let seconds: f64 = output.strip_prefix("hello\nhello\n").unwrap().parse().unwrap();
        assert!(seconds >= 0.2, "{output}");
    }
}

#[test]
fn a_client_goes_on_when_a_nat_changes_its_address() {
    let lab = world();
    let _servers =
        [web_server(&lab, "world", "0.0.0.0", 80), web_server(&lab, "home", "0.0.0.0", 80)];
    let nat = "--up-set 'nat={rebind=\"address\", rebind_at=\"1ms\"}'";
    let server = "--server 'busybox httpd -f -h www -p 127.0.0.1:80' --wait-port 80";
    for (link, flags, place) in [
        (AS_ROOT, "", "$KNEE_PEER"),
        (AS_A_USER, "", "203.0.113.2"),
        (AS_A_USER, "", "127.0.0.1"),
        (AS_A_USER, server, "127.0.0.1"),
    ] {
        let script =
            format!("{CURL} {place}; knee stats --json | jq '.ports.server.translated > 0'");
        assert_eq!(behind(&lab, &format!("{link} {nat} {flags}"), &script), "hello\ntrue\n");
    }
}

#[test]
fn a_link_takes_other_addresses_if_the_callers_network_has_its_usual_ones() {
    let lab = world();
    lab.run("ip -n @home address add 198.18.0.1/16 dev wan; ip -n @world address add 198.18.0.6/16 dev wan");
    let _web = web_server(&lab, "world", "0.0.0.0", 80);
    for link in [AS_ROOT, AS_A_USER] {
        let output = behind(&lab, link, &format!("{CURL} 198.18.0.6; echo $KNEE_PEER"));
        assert!(output.starts_with("hello\n198.19."), "{output}");
    }
}

#[test]
fn a_refusal_or_a_lack_of_a_route_comes_back_as_it_is() {
    let lab = world();
    let error = |address: &str| {
        behind(&lab, AS_A_USER, &format!("echo x | socat -t 5 - {address} 2>&1 || true"))
    };
    for place in ["203.0.113.2:9", "[2001:db8::2]:9", "127.0.0.1:9", "[::1]:9"] {
        for protocol in ["TCP", "UDP"] {
            assert!(
                error(&format!("{protocol}:{place}")).contains("Connection refused"),
                "{protocol} {place}"
            );
        }
    }
    assert!(error("TCP:192.0.2.1:80").contains("Network is unreachable"));
}

#[test]
fn a_stream_arrives_whole_and_half_close_and_reset_pass_through() {
    let lab = world();
    let _link = open_link(&lab, "--rate 50mbit --rtt 10ms --loss 0.2%");
    let listener = lab.inside("world", || TcpListener::bind("203.0.113.2:80").unwrap());
    let data = pattern(2_000_000);
    let (client, server) = connect(&lab, &listener);
    for (mut from, mut to) in [(&client, &server), (&server, &client)] {
        let mut got = Vec::new();
        thread::scope(|scope| {
            scope.spawn(|| {
                from.write_all(&data).and_then(|()| from.shutdown(Shutdown::Write)).unwrap()
            });
            to.read_to_end(&mut got).unwrap();
        });
        assert!(got == data);
    }

    lab.run("knee set -s knee.sock 'port.*.loss=0'");
    for server_resets in [true, false] {
        let (client, server) = connect(&lab, &listener);
        let (mut from, mut to) = if server_resets { (server, client) } else { (client, server) };
        from.write_all(b"goodbye").unwrap();
        SockRef::from(&from).set_linger(Some(Duration::ZERO)).unwrap();
        drop(from);
        let mut got = Vec::new();
        assert_eq!(to.read_to_end(&mut got).unwrap_err().kind(), ErrorKind::ConnectionReset);
        assert_eq!(got, b"goodbye");
    }
}

#[test]
fn a_slow_link_holds_the_far_server_back() {
    let lab = world();
    let _link = open_link(&lab, "--rate 1mbit");
    let listener = lab.inside("home", || TcpListener::bind("127.0.0.1:80").unwrap());
    let (_client, mut server) = connect(&lab, &listener);
    SockRef::from(&server).set_send_buffer_size(64 << 10).unwrap();
    server.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    let taken: usize = (0..100).map_while(|_| server.write(&[0; 100_000]).ok()).sum();
    assert!(taken < 2_000_000, "{taken}");
}

#[test]
fn a_thousand_connections_are_open_at_once() {
    let lab = world();
    let _link = open_link(&lab, "");
    let (_, most) =
        nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE).unwrap();
    nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, most, most).unwrap();
    let listener = lab.inside("world", || TcpListener::bind("203.0.113.2:80").unwrap());
    let mut pairs: Vec<_> = (0..1000).map(|_| connect(&lab, &listener)).collect();
    for ((client, server), number) in pairs.iter_mut().zip(0u16..) {
        let mut got = [0; 2];
        client.write_all(&number.to_be_bytes()).and_then(|()| server.read_exact(&mut got)).unwrap();
        assert_eq!(got, number.to_be_bytes());
    }
}

#[test]
fn what_a_command_wrote_just_before_it_ended_still_arrives() {
    let lab = world();
    let _server = lab.serve("world", "socat -u TCP-LISTEN:80 CREATE:got", 80);
    behind(
        &lab,
        &format!("{AS_A_USER} --rate 4mbit --rtt 100ms"),
        "head -c 200000 /dev/zero | socat -u -t 0 - TCP:203.0.113.2:80",
    );
    wait_until("all of it", || lab.read("got").len() == 200_000);

    for flags in ["", "--no-outside"] {
        let mut server = lab.serve("home", "socat -u TCP-LISTEN:80,reuseaddr CREATE:got", 80);
        behind(
            &lab,
            &format!("{AS_ROOT} --rate 4mbit --rtt 100ms {flags}"),
            "head -c 300000 /dev/zero | socat -u -t 0 - TCP:$KNEE_PEER:80,sndbuf=200000",
        );
        assert!(server.wait().success() && lab.read("got").len() == 300_000);
    }

    let server = lab.udp("world", "203.0.113.2:7");
    behind(
        &lab,
        &format!("{AS_A_USER} --rtt 400ms"),
        "echo last | socat -u -t 0 - UDP:203.0.113.2:7",
    );
    assert_eq!(server.recv(&mut [0; 8]).unwrap(), 5);
}

#[test]
fn a_handshake_that_the_client_gives_up_is_reset_and_not_waited_for() {
    let lab = world();
    let listener = lab.inside("world", || TcpListener::bind("203.0.113.2:80").unwrap());
    let _link = open_link(&lab, "--rtt 1s");
    let (address, patience) = (listener.local_addr().unwrap(), Duration::from_millis(10));
    lab.inside("inner", || TcpStream::connect_timeout(&address, patience).unwrap_err());
    let mut server = listener.accept().unwrap().0;
    server.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    assert_eq!(server.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);

    // After 200 ms, curl tries localhost's other address too.
    let _web = lab.serve("home", "busybox httpd -f -h www -p 3000", 3000);
    let output =
        lab.run(&format!("on home {AS_A_USER} --profile 3g -- {CURL} localhost:3000 2>&1"));
    assert_eq!(output.trim(), "hello");
}

#[test]
fn a_slow_upload_is_waited_for_as_long_as_it_gets_on() {
    let lab = world();
    let _server = lab.serve("world", "socat -u TCP-LISTEN:80 CREATE:got", 80);
    let upload = "head -c 50000 /dev/zero | socat -u -t 0 - TCP:203.0.113.2:80,sndbuf=100000";
    behind(&lab, &format!("{AS_A_USER} --rate 60kbit --queue fifo"), upload);
    wait_until("all of it", || lab.read("got").len() == 50_000);
}

#[test]
fn udp_flows_that_have_ended_make_room_for_new_ones_and_for_tcp() {
    let lab = world();
    let _link = open_link_by(&lab, &format!("prlimit --nofile=400 {AS_ROOT}"));
    let server = lab.udp("world", "203.0.113.2:7");
    for port in 10_000..10_500 {
        lab.udp("inner", &format!("0.0.0.0:{port}")).send_to(b"k", "203.0.113.2:7").unwrap();
        assert_eq!(server.recv(&mut [0; 8]).unwrap(), 1);
    }
    connect(&lab, &lab.inside("world", || TcpListener::bind("203.0.113.2:80").unwrap()));
}

#[test]
fn a_download_is_marked_and_heeds_the_marks() {
    let lab = world();
    lab.write("www/big", pattern(5_000_000));
    let _web = web_server(&lab, "world", "0.0.0.0", 80);
    let script = format!("{CURL} 203.0.113.2/big | cmp - www/big; knee stats --json");
    let stats: serde_json::Value =
        behind(&lab, &format!("{AS_A_USER} --rate 20mbit --rtt 20ms"), &script).parse().unwrap();
    let port = &stats["ports"]["client"];
    assert!(
        port["marked"].as_u64() > Some(0) && port["dropped"] == serde_json::json!({}),
        "{port}"
    );
    assert!(port["queue_delay_us"]["p50"].as_u64() < Some(30_000), "{port}");
}

#[test]
fn datagrams_cross_whole_with_their_ecn_bits() {
    let lab = world();
    let link = open_link(&lab, "--rate 10mbit");
    for (host, far, near) in [
        ("world", "203.0.113.2:7", "0.0.0.0:0"),
        ("world", "[2001:db8::2]:7", "[::]:0"),
        ("home", "127.0.0.1:7", "0.0.0.0:0"),
        ("home", "[::1]:7", "[::]:0"),
    ] {
        let (client, server) = (lab.udp("inner", near), lab.udp(host, far));
        for len in [0, 1200, 9000] {
            let mut got = vec![0; 10_000];
            client.send_to(&pattern(len), far).unwrap();
            let (there, relay) = server.recv_from(&mut got).unwrap();
            server.send_to(&got[..there], relay).unwrap();
            let (back, from) = client.recv_from(&mut got).unwrap();
            assert!(got[..back] == pattern(len) && from.to_string() == far, "{far} {len}");
        }
    }
    drop(link);
    let _receiver = lab.serve("world", "knee recv 203.0.113.2 2> /dev/null", 7000);
    let reports = behind(
        &lab,
        &format!("{AS_A_USER} --rate 5mbit --queue decbit"),
        "knee send 203.0.113.2 -t 1s --json | jq .marks",
    );
    assert!(reports.lines().last().unwrap().parse::<u64>().unwrap() > 0);
}

#[test]
fn ping_works_where_the_host_allows_it_and_nested_links_add_up() {
    let lab = world();
    let ping =
        |link: &str, to: &str| least_ping(&behind(&lab, link, &format!("ping -c 3 -i 0.1 {to}")));
    lab.write("script", "ping -c 1 -W 0.3 203.0.113.2");
    assert!(lab.fail(&format!("on home {AS_A_USER} -- sh script")).contains("ping_group_range"));
    for to in ["203.0.113.2", "2001:db8::2"] {
        // A new device may take a second to find its neighbour.
        lab.run(&format!("on home ping -c 1 {to}"));
        assert!((40.0..70.0).contains(&ping(&format!("{AS_ROOT} --rtt 40ms"), to)));
    }
    lab.run("on home sysctl -q net.ipv4.ping_group_range='0 0'");
    let nested = format!("{AS_A_USER} --rtt 40ms -- knee link -q --rtt 60ms");
    assert!((100.0..130.0).contains(&ping(&nested, "203.0.113.2")));
    let _web = web_server(&lab, "home", "127.0.0.1", 3000);
    let seconds = behind(
        &lab,
        &nested,
        &format!("{CURL} -o /dev/null -w '%{{time_connect}}' 127.0.0.1:3000"),
    );
    assert!(seconds.parse::<f64>().unwrap() >= 0.1, "{seconds}");
}

#[test]
fn nobody_but_the_command_can_use_the_relay() {
    let lab = world();
    let _web = web_server(&lab, "world", "0.0.0.0", 80);
    let _link = open_link(&lab, "");
    assert_eq!(lab.run("on home ss -Hlntuw"), "");
    let device = lab.run("on home ls /sys/class/net | grep ^knee");
    let said =
        lab.fail(&format!("on home {CURL} --max-time 1 --interface {} 203.0.113.2", device.trim()));
    // Its SYN came as far as the relay, and went no further.
    assert!(said.contains("(28)") && lab.count("server", "tx_packets") > 0, "{said}");
    assert_eq!(lab.kernel_count("world", "TcpPassiveOpens"), 0);
    assert_eq!(lab.run(&format!("on inner {CURL} 203.0.113.2")), "hello\n");
}

#[test]
fn a_browser_has_a_secure_context_on_localhost_behind_a_profile() {
    let lab = world();
    lab.write("www/index.html", "<script>document.write(isSecureContext, ' ', Math.floor(performance.getEntriesByType('navigation')[0].responseStart / 300) >= 1)</script>");
    let _web = web_server(&lab, "home", "127.0.0.1", 3000);
    // Its own sandbox needs a real user other than root.
    let browser = "chromium --headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking \
                   --disable-component-update --disable-sync --no-proxy-server --user-data-dir=profile";
    let page = behind(
        &lab,
        &format!("{AS_A_USER} --profile 3g"),
        &format!("HOME=$PWD {browser} --dump-dom http://localhost:3000 2> /dev/null"),
    );
    assert!(page.contains("<body>true true"), "{page}");
}

#[test]
fn flags_override_a_profile() {
    let lab = Lab::new();
    let lines = |flags: &str| {
        lab.run(&format!(
            "knee link {flags} --print-config > c.toml; knee check c.toml | tail -n 2"
        ))
    };
    assert_eq!(
        lines("--profile 3g"),
        "  port client: 1.6 Mbit/s, fifo queue of 40 packets, 150 ms delay\n  port server: 768 kbit/s, fifo queue of 20 packets, 150 ms delay\n"
    );
    assert_eq!(
        lines("--rtt 25ms --profile cable --up-rate 2mbit --down-queue codel --up-delay 1ms"),
        "  port client: 5 Mbit/s, codel queue of 1000 packets, 12.5 ms delay\n  port server: 2 Mbit/s, fifo queue of 20 packets, 1 ms delay\n"
    );
    assert!(lab.fail("knee link --profile 5g -- true").contains("--profile: \"5g\" is not one of"));
    assert!(
        lab.run("knee profiles")
            .lines()
            .any(|line| line.starts_with("satellite") && line.contains("knee's own"))
    );
}

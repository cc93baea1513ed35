//! What a socket behind the relay does at its limits and when its peer is lost.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

use crate::lab::{Lab, pattern, sleep_secs, wait_until};
use crate::outside::{AS_A_USER, AS_ROOT, connect, open_link, open_link_by, world};

const SERVER: &str = "203.0.113.2:80";

fn listen(lab: &Lab) -> TcpListener {
    let listener = lab.inside("world", || TcpListener::bind(SERVER).unwrap());
    SockRef::from(&listener).listen(1000).unwrap();
    listener
}

#[test]
fn a_port_can_be_used_again_at_once_after_a_reset() {
    let lab = world();
    let (_link, listener) = (open_link(&lab, ""), listen(&lab));
    let address = |text: &str| text.parse::<SocketAddr>().unwrap().into();
    lab.inside("inner", || {
        for number in 0..200u8 {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
            socket.bind(&address("0.0.0.0:5000")).unwrap();
            socket.connect_timeout(&address(SERVER), Duration::from_secs(20)).unwrap();
            socket.send(&[number]).unwrap();
            socket.set_linger(Some(Duration::ZERO)).unwrap();
        }
    });
    for number in 0..200u8 {
        let mut got = Vec::new();
        listener.accept().unwrap().0.read_to_end(&mut got).unwrap_err();
        assert_eq!(got, [number]);
    }
}

#[test]
fn connections_beyond_the_limit_on_files_are_refused_until_others_close() {
    let lab = world();
    let _link = open_link_by(&lab, &format!("prlimit --nofile=255 {AS_ROOT} 2> said"));
    let listener = listen(&lab);
    let open: Vec<_> =
        lab.inside("inner", || (0..130).filter_map(|_| TcpStream::connect(SERVER).ok()).collect());
    assert!((80..128).contains(&open.len()), "{}", open.len());
    assert!(lab.read("said").contains("ulimit -Hn") && lab.count("server", "tx_packets") > 0);
    for mut client in open {
        client.write_all(b"x").unwrap();
        listener.accept().unwrap().0.read_exact(&mut [0]).unwrap();
    }
    wait_until("room", || lab.inside("inner", || TcpStream::connect(SERVER).is_ok()));
    drop(listener.accept().unwrap());
    let (mut client, mut server) = connect(&lab, &listener);
    client.write_all(b"x").and_then(|()| server.read_exact(&mut [0])).unwrap();
}

#[test]
fn keep_alives_find_a_peer_that_has_vanished_and_keep_one_that_has_not() {
    let lab = world();
    let listener = listen(&lab);
    let second = Duration::from_secs(1);
    let probing = TcpKeepalive::new().with_time(second).with_interval(second).with_retries(3);
    for (client_asks, fault) in [
        (
            true,
            "on world nft 'add table ip t; add chain ip t c { type filter hook input priority 0; policy drop; }'",
        ),
        (false, "knee set -s knee.sock 'port.*.down=true'"),
    ] {
        let _link = open_link_by(&lab, AS_A_USER);
        let (client, server) = connect(&lab, &listener);
        let (mut asker, mut other) = if client_asks { (client, server) } else { (server, client) };
        SockRef::from(&asker).set_tcp_keepalive(&probing).unwrap();
        sleep_secs(7.0);
        other.write_all(b"x").and_then(|()| asker.read_exact(&mut [0])).unwrap();
        lab.run(fault);
        assert_eq!(asker.read(&mut [0]).unwrap_err().kind(), ErrorKind::TimedOut);
        lab.run("on world nft flush ruleset");
    }
}

#[test]
fn a_datagram_that_is_too_big_for_the_path_beyond_the_relay_is_refused() {
    let lab = world();
    lab.run("ip -n @home link set wan mtu 1280");
    let _link = open_link_by(&lab, AS_A_USER);
    for (near, far, headers) in
        [("0.0.0.0:0", "203.0.113.2:7", 28), ("[::]:0", "[2001:db8::2]:7", 48)]
    {
        let (client, server) = (lab.udp("inner", near), lab.udp("world", far));
        client.connect(far).unwrap();
        client.send(&[0; 1400]).unwrap();
        assert_eq!(client.recv(&mut [0]).unwrap_err().raw_os_error(), Some(nix::libc::EMSGSIZE));
        // The client's kernel knows the MTU now, and fragments.
        for len in [1280 - headers, 1400] {
            client.send(&pattern(len)).unwrap();
            assert_eq!(server.recv(&mut [0; 2000]).unwrap(), len);
        }
    }
}

#[test]
fn many_short_exchanges_and_the_longest_datagrams_all_arrive() {
    let lab = world();
    let _link = open_link_by(&lab, &format!("prlimit --nofile=4000 {AS_A_USER}"));
    let mut buffer = vec![0; 70_000];
    let mut exchange = |server: &UdpSocket, len| {
        let address = server.local_addr().unwrap();
        let client = UdpSocket::bind((address.ip(), 0)).unwrap();
        client.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        client.send_to(&pattern(len), address).unwrap();
        let (got, relay) = server.recv_from(&mut buffer).unwrap();
        server.send_to(&buffer[..got], relay).unwrap();
        assert!(client.recv(&mut buffer).unwrap() == len && buffer[..len] == pattern(len));
    };
    let (ipv4, ipv6) = (lab.udp("home", "127.0.0.1:7"), lab.udp("home", "[::1]:7"));
    lab.inside("inner", || {
        (0..16_000).for_each(|_| exchange(&ipv4, 10));
        exchange(&ipv4, 65_507);
        [65_488, 65_489, 65_527].into_iter().for_each(|len| exchange(&ipv6, len));
    });
}

#[test]
fn what_the_relay_has_no_room_for_is_counted() {
    let lab = world();
    let link = open_link(&lab, "");
    let (client, server) = (lab.udp("inner", "0.0.0.0:0"), lab.udp("home", "127.0.0.1:7"));
    client.send_to(b"k", "127.0.0.1:7").unwrap();
    let relay = server.recv_from(&mut [0]).unwrap().1;
    let before = lab.count("server", "rx_packets");
    link.signal(SIGSTOP);
    (0..20_000).for_each(|_| assert!(server.send_to(&[0; 1000], relay).is_ok()));
    link.signal(SIGCONT);
    let count = |field| lab.count("server", field);
    wait_until("each to be counted", || {
        count("rx_packets") + count("kernel_dropped") == before + 20_000
    });
    assert!(count("kernel_dropped") > 0);
}

#[test]
fn a_socket_that_has_only_used_the_loopback_hears_no_stranger() {
    let lab = world();
    let _link = open_link(&lab, "");
    let (client, server) = (lab.udp("inner", "0.0.0.0:0"), lab.udp("home", "127.0.0.1:7"));
    client.send_to(b"k", "127.0.0.1:7").unwrap();
    let relay = server.recv_from(&mut [0]).unwrap().1;
    lab.udp("world", "0.0.0.0:0").send_to(b"stranger", ("203.0.113.1", relay.port())).unwrap();
    wait_until("it to come", || lab.kernel_count("home", "UdpInDatagrams") == 2);
    server.send_to(b"ok", relay).unwrap();
    assert_eq!(client.recv(&mut [0; 9]).unwrap(), 2);
}

//! What a socket behind the relay does at its limits and when its peer is lost.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

use crate::lab::{Lab, sleep_secs, wait_until};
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

//! `--proxy`, `--publish` and `--own-port`.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::SIGTERM;

use crate::lab::{Lab, Process, pattern, wait_until};

pub const PATIENCE: Duration = Duration::from_secs(10);

/// A link with the socket `knee.sock`, and the first port that it reports.
pub fn start(lab: &Lab, flags: &str) -> (Process, u16) {
    lab.write("said", "");
    let mut knee = lab.spawn(&format!("knee link -s knee.sock 2> said {flags}"));
    let port = || lab.read("said").split_once("on port ")?.1.split_once('\n')?.0.parse().ok();
    wait_until("a port", || {
        assert!(knee.is_running(), "{}", lab.read("said"));
        port().is_some()
    });
    (knee, port().unwrap())
}

/// The caller's end and the server's.
pub fn connect(address: (&str, u16), server: &TcpListener) -> [TcpStream; 2] {
    let ends = [TcpStream::connect(address).unwrap(), server.accept().unwrap().0];
    ends.iter().for_each(|end| end.set_read_timeout(Some(PATIENCE)).unwrap());
    ends
}

fn udp(address: &str) -> UdpSocket {
    let socket = UdpSocket::bind((address, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

#[test]
fn a_proxy_carries_tcp_and_udp_of_both_families_across_the_line() {
    let lab = Lab::new();
    for (host, written) in [("127.0.0.1", "localhost"), ("::1", "[::1]")] {
        let server = TcpListener::bind((host, 0)).unwrap();
        let target: SocketAddr = server.local_addr().unwrap();
        let (knee, port) =
            start(&lab, &format!("--rtt 200ms --proxy '0:{written}:{}'", target.port()));
        for from in ["127.0.0.1", "::1"] {
            let [mut client, mut served] = connect((from, port), &server);
            let (start, mut got) = (Instant::now(), Vec::new());
            served.write_all(&pattern(10_000)).unwrap();
            drop(served);
            client.read_to_end(&mut got).unwrap();
            assert!(got == pattern(10_000) && start.elapsed() >= Duration::from_millis(100));
        }

        let (client, served, mut buffer) = (udp(host), UdpSocket::bind(target).unwrap(), [0; 9]);
        served.set_read_timeout(Some(PATIENCE)).unwrap();
        let start = Instant::now();
        client.send_to(b"ask", (host, port)).unwrap();
        served.send_to(b"answer", served.recv_from(&mut buffer).unwrap().1).unwrap();
        let (len, from) = client.recv_from(&mut buffer).unwrap();
        assert_eq!((&buffer[..len], from.port()), (&b"answer"[..], port));
        assert!(start.elapsed() >= Duration::from_millis(200));
        assert!(knee.end(SIGTERM).success());
    }
}

#[test]
fn a_published_port_reaches_a_server_on_the_commands_loopback() {
    let lab = Lab::new();
    lab.write(
        "servers",
        "socat TCP4-LISTEN:3000,bind=127.0.0.1,fork PIPE & socat UDP4-RECVFROM:3000,bind=127.0.0.1,fork PIPE &
         socat UDP6-RECVFROM:3000,bind=[::1],fork PIPE &
         until [ $(ss -Hlntu | wc -l) = 3 ]; do sleep 0.05; done; : > up; wait",
    );
    let (knee, port) = start(&lab, "--rtt 200ms --publish 0:3000 -- sh servers");
    wait_until("the servers", || lab.path("up").exists());
    let (start, mut buffer) = (Instant::now(), [0; 4]);
    let mut stream = TcpStream::connect(("::1", port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"echo").and_then(|()| stream.read_exact(&mut buffer)).unwrap();
    assert!(&buffer == b"echo" && start.elapsed() >= Duration::from_millis(400));
    for host in ["127.0.0.1", "::1"] {
        let client = udp(host);
        client.send_to(b"ping", (host, port)).and_then(|_| client.recv(&mut buffer)).unwrap();
        assert_eq!(&buffer, b"ping");
    }
    knee.end(SIGTERM);
}

#[test]
fn ports_listen_on_the_loopback_alone_and_come_and_go_while_it_runs() {
    let (lab, server) = (Lab::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let target = server.local_addr().unwrap();
    let (_knee, first) = start(&lab, &format!("--proxy 0:{target}"));
    let bound = lab.run(&format!("ss -Hlntu sport = {first} | awk '{{print $5}}' | sort -u"));
    assert_eq!(bound, format!("127.0.0.1:{first}\n[::1]:{first}\n"));

    let said = lab.run(&format!("knee set -s knee.sock proxy.db=0:{target}"));
    let port = said.strip_prefix("proxy.db listens on port ").unwrap().trim().parse().unwrap();
    let [mut client, mut served] = connect(("127.0.0.1", port), &server);
    lab.run("knee set -s knee.sock proxy.db=none");
    assert_eq!(lab.run(&format!("ss -Hlntu sport = {port}")), "");
    let refusal = TcpStream::connect(("127.0.0.1", port)).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused);
    client.write_all(b"x").and_then(|()| served.read_exact(&mut [0])).unwrap();

    let taken = lab.fail(&format!("knee set -s knee.sock proxy.db={first}:{target}"));
    assert!(taken.contains("in use"), "{taken}");
    for listening in ["7000", "0.0.0.0:7000"] {
        let said = lab.fail(&format!("knee link --time 5s --proxy {listening}:localhost:7000"));
        assert!(said.contains("lead to itself"), "{said}");
    }
    assert!(lab.fail("knee link --publish 80").contains("--publish: \"80\" is not"));
}

#[test]
fn only_the_named_one_of_a_commands_own_servers_is_behind_the_line() {
    let lab = Lab::new();
    lab.write(
        "both",
        "echo hello > index.html; busybox httpd -p 127.0.0.1:3000; busybox httpd -p 127.0.0.1:3001
         for port in 3000 3001; do curl -sfo /dev/null -w '%{time_total} ' 127.0.0.1:$port; done",
    );
    let said = lab.run("knee link -q --rtt 400ms --own-port 3000 -- sh -e both");
    let times = Vec::from_iter(said.split_whitespace().map(|time| time.parse::<f64>().unwrap()));
    assert!(times[0] >= 0.8 && times[1] < 0.4, "{said}");
}

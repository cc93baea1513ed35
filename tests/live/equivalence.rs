//! The relay against no relay. Each step of a seeded script is played on two pairs of sockets, one
//! across `knee link` and one with no link, and both ends must come to see the same.
//!
//! The exceptions are those of docs/control.md: when things arrive, the source that the server
//! sees, and UDP sockets that the relay keeps until they have been idle.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsFd;
use std::thread;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use socket2::{Domain, SockRef, Socket, Type};

use crate::lab::{Lab, pattern, sleep_secs, wait_until};
use crate::outside::{AS_A_USER, AS_ROOT, open_link_by, world};

/// A server's host and address.
const PLACES: [(&str, &str); 4] =
    [("home", "127.0.0.1"), ("home", "::1"), ("world", "203.0.113.2"), ("world", "2001:db8::2")];
/// Where the client is with no link, and behind one.
const CLIENTS: [&str; 2] = ["home", "inner"];
const SCRIPTS: u64 = 150;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Write(usize),
    Read,
    /// More than any buffer holds, while the other end reads.
    Stream,
    HalfClose,
    Close,
    Reset,
}

/// The client's socket and the server's, until they are closed.
struct Connection([Option<TcpStream>; 2]);

type Outcome = Result<Vec<u8>, Option<i32>>;

impl Connection {
    fn open(lab: &Lab, host: &str, port: u16, listener: &TcpListener) -> Self {
        let server = listener.local_addr().unwrap();
        let client = lab.inside(host, || {
            let socket = Socket::new(Domain::for_address(server), Type::STREAM, None).unwrap();
            socket.bind(&SocketAddr::new(any(server.ip()), port).into()).unwrap();
            socket.connect_timeout(&server.into(), PATIENCE).unwrap();
            TcpStream::from(socket)
        });
        Self([client, listener.accept().unwrap().0].map(|end| {
            end.set_nodelay(true).and_then(|()| end.set_read_timeout(Some(PATIENCE))).unwrap();
            Some(end)
        }))
    }

    fn play(&mut self, end: usize, step: Step) -> Outcome {
        let Some(mut socket) = self.0[end].as_ref() else { return Ok(Vec::new()) };
        let done = match step {
            Step::Write(len) => socket.write_all(&pattern(len)),
            Step::Read => return receive(socket, 0).map_err(|error| error.raw_os_error()),
            Step::Stream => return Ok(self.stream(end)),
            Step::HalfClose => socket.shutdown(Shutdown::Write),
            Step::Close => Ok(()),
            Step::Reset => SockRef::from(socket).set_linger(Some(Duration::ZERO)),
        };
        self.0[end].take_if(|_| matches!(step, Step::Close | Step::Reset));
        done.map(|()| Vec::new()).map_err(|error| error.raw_os_error())
    }

    /// Only on a connection to which nothing has happened but the reading of all that was written.
    fn stream(&self, from: usize) -> Vec<u8> {
        const LEN: usize = 1_000_000;
        let mut got = vec![0; LEN];
        if let ([Some(mut from), Some(mut to)], [Some((0, 0)), Some((0, 0))]) =
            ([from, 1 - from].map(|end| self.0[end].as_ref()), self.look())
        {
            thread::scope(|scope| {
                scope.spawn(move || from.write_all(&pattern(LEN)).unwrap());
                to.read_exact(&mut got).unwrap();
            });
        }
        got
    }

    /// What each end could learn without changing anything: its events, and the bytes that wait.
    fn look(&self) -> [Option<(i16, usize)>; 2] {
        self.0.each_ref().map(|end| {
            let socket = end.as_ref()?;
            let mut polled = nix::libc::pollfd {
                fd: std::os::fd::AsRawFd::as_raw_fd(socket),
                events: nix::libc::POLLIN | nix::libc::POLLRDHUP,
                revents: 0,
            };
            let mut unread: nix::libc::c_int = 0;
            #[expect(unsafe_code, reason = "nix has neither POLLRDHUP nor FIONREAD")]
            // SAFETY: each pointer is to one live value of the type that the call takes.
            unsafe {
                nix::libc::poll(&raw mut polled, 1, 0);
                nix::libc::ioctl(polled.fd, nix::libc::FIONREAD, &raw mut unread);
            }
            Some((polled.revents, unread as usize))
        })
    }
}

fn any(same_family_as: IpAddr) -> IpAddr {
    if same_family_as.is_ipv4() { [0; 4].into() } else { [0u16; 8].into() }
}

/// One read, after waiting up to `millis` for there to be anything.
fn receive(socket: &impl AsFd, millis: u16) -> io::Result<Vec<u8>> {
    let mut got = vec![0; 200_000];
    if poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], PollTimeout::from(millis))? == 0
    {
        return Err(io::ErrorKind::WouldBlock.into());
    }
    let len = nix::unistd::read(socket, &mut got)?;
    Ok(got[..len].into())
}

fn draw_step(random: &mut Pcg64Mcg) -> Step {
    match random.random_range(0..12) {
        0..4 => Step::Write(random.random_range(1..4000)),
        4..6 => Step::Read,
        6 => Step::Stream,
        7..10 => Step::HalfClose,
        10 => Step::Close,
        _ => Step::Reset,
    }
}

/// Plays two connections from one port. The first is reset, and the second is left to its script.
fn play_tcp(lab: &Lab, listener: &TcpListener, seed: u64) {
    let random = &mut Pcg64Mcg::seed_from_u64(seed);
    let port = 10_000 + seed as u16;
    if random.random() {
        for host in CLIENTS {
            Connection::open(lab, host, port, listener).play(0, Step::Reset).unwrap();
        }
    }
    let [mut direct, mut relayed] = CLIENTS.map(|host| Connection::open(lab, host, port, listener));
    let mut script = Vec::new();
    for _ in 0..random.random_range(1..12) {
        let (end, step) = (random.random_range(0..2), draw_step(random));
        let named = (["client", "server"][end], step);
        // What a second one returns depends on whether the first FIN's ACK has arrived yet.
        if step == Step::HalfClose && script.contains(&named) {
            continue;
        }
        script.push(named);
        let outcomes = [&mut direct, &mut relayed].map(|it| it.play(end, step));
        let lens = outcomes.each_ref().map(|outcome| outcome.as_ref().map(Vec::len));
        assert!(outcomes[0] == outcomes[1], "seed {seed}: {lens:?} after {script:?}");
        let start = Instant::now();
        while {
            sleep_secs(0.002);
            direct.look() != relayed.look()
        } {
            let looks = [direct.look(), relayed.look()];
            assert!(start.elapsed() < PATIENCE, "seed {seed}: {looks:?} after {script:?}");
        }
    }
}

/// What one socket and three peers see. The third never hears from it, but knows its address.
fn play_udp(lab: &Lab, host: &str, (server_host, address): (&str, &str), seed: u64) -> Vec<String> {
    let random = &mut Pcg64Mcg::seed_from_u64(seed);
    let address: IpAddr = address.parse().unwrap();
    let at = |port| SocketAddr::new(address, port);
    let peers = [7001, 7002, 7003].map(|port| lab.udp(server_host, &at(port).to_string()));
    let client = lab.udp(host, &SocketAddr::new(any(address), 0).to_string());
    let (mut seen, mut source, mut got) = (Vec::new(), None, vec![0; 2000]);
    let mut pass = |from: &UdpSocket, to: SocketAddr, receiver: &UdpSocket, len| {
        from.send_to(&pattern(len), to).unwrap();
        let (got_len, sender) = receiver.recv_from(&mut got).unwrap();
        assert_eq!(got[..got_len], pattern(len), "seed {seed}");
        sender
    };
    for _ in 0..8 {
        let (peer, len) = (random.random_range(0..3), random.random_range(0..1400));
        match source {
            Some(source) if peer == 2 || random.random() => {
                seen.push(pass(&peers[peer], source, &client, len).to_string())
            }
            _ => {
                let peer = &peers[peer % 2];
                let sender = pass(&client, peer.local_addr().unwrap(), peer, len);
                seen.push(format!("same source: {}", *source.get_or_insert(sender) == sender));
            }
        }
    }
    client.connect(at(7004)).and_then(|()| client.send(b"to nobody")).unwrap();
    seen.push(format!("{:?}", receive(&client, 10_000)));
    seen
}

#[test]
fn both_ends_see_the_same_bytes_and_errors_as_with_no_link() {
    let lab = world();
    lab.run("on world sysctl -q net.ipv4.icmp_ratelimit=0 net.ipv6.icmp.ratelimit=0");
    let listeners = PLACES
        .map(|(host, address)| lab.inside(host, || TcpListener::bind((address, 80)).unwrap()));
    for (link, seeds) in [(AS_ROOT, 0..SCRIPTS), (AS_A_USER, SCRIPTS..2 * SCRIPTS)] {
        let link = open_link_by(&lab, &format!("{link} --rtt 1ms"));
        let descriptors = || std::fs::read_dir(format!("/proc/{}/fd", link.id())).unwrap().count();
        let before = descriptors();
        for seed in seeds.clone() {
            play_tcp(&lab, &listeners[seed as usize % 4], seed);
        }
        wait_until("every descriptor to be closed", || descriptors() <= before);
        for seed in seeds.step_by(5) {
            let [direct, relayed] =
                CLIENTS.map(|host| play_udp(&lab, host, PLACES[seed as usize % 4], seed));
            assert_eq!(direct, relayed, "seed {seed}");
        }
    }
}

#[test]
fn a_command_that_exits_at_once_is_heard_as_with_no_link() {
    let lab = world();
    let random = &mut Pcg64Mcg::seed_from_u64(1);
    for (host, address) in PLACES {
        let listener = lab.inside(host, || TcpListener::bind((address, 80)).unwrap());
        let to = listener.local_addr().unwrap();
        for ending in ["", ",linger=0"] {
            // A reset throws away what its own kernel has not sent, so that fits in one flight.
            let len = random.random_range(0..if ending.is_empty() { 400_000 } else { 5000 });
            lab.write("data", pattern(len));
            let heard = ["env", AS_ROOT, AS_A_USER].map(|link| {
                let flags = if link == "env" { "" } else { "--rate 20mbit --rtt 20ms" };
                let send = format!("socat -u -t 0 OPEN:data TCP:{to},shut-none,nodelay{ending}");
                let _client = lab.spawn(&format!("on home {link} {flags} -- {send}"));
                let (mut server, mut got) = (listener.accept().unwrap().0, Vec::new());
                server.set_read_timeout(Some(PATIENCE)).unwrap();
                let end = server.read_to_end(&mut got).map_err(|error| error.kind()).err();
                (got == pattern(len), end)
            });
            assert!(heard[0].0 && heard == [heard[0]; 3], "{to}{ending}, {len}: {heard:?}");
        }
    }
}

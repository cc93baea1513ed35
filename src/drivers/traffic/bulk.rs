//! Kernel TCP flows between two namespaces, with a sparse probe of the round trip beside them.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};

use crate::sys::netns::Namespace;

const CHUNK: usize = 64 << 10;
const PROBE_INTERVAL: Duration = Duration::from_millis(50);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub struct Load<'a> {
    pub sender: &'a Namespace,
    pub receiver: &'a Namespace,
    pub receiver_address: IpAddr,
    pub flows: usize,
    /// Nothing is measured until this has passed.
    pub warm_up: Duration,
    pub duration: Duration,
}

pub struct Outcome {
    pub goodput_bps: f64,
    /// In rising order.
    pub round_trips: Vec<Duration>,
}

/// Runs the flows, calling `progress` now and then with the time so far.
pub fn run(load: &Load<'_>, mut progress: impl FnMut(Duration)) -> Result<Outcome> {
    let (listener, echo) = load.receiver.run(|| {
        let address = (load.receiver_address, 0);
        Ok((TcpListener::bind(address)?, UdpSocket::bind(address)?))
    })?;
    let probe = load
        .sender
        .run(|| Ok(Socket::new(Domain::for_address(echo.local_addr()?), Type::DGRAM, None)?))?;
    let probe = UdpSocket::from(probe);
    probe.connect(echo.local_addr()?)?;
    probe.set_read_timeout(Some(POLL_INTERVAL))?;
    echo.set_read_timeout(Some(POLL_INTERVAL))?;
    let connect_one =
        |_| Ok((load.sender.run(|| connect(listener.local_addr()?))?, listener.accept()?.0));
    let flows: Vec<(TcpStream, TcpStream)> =
        (0..load.flows).map(connect_one).collect::<Result<_>>()?;

    let (received, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    let start = Instant::now();
    thread::scope(|scope| {
        for (sending, receiving) in &flows {
            scope.spawn(|| pour(sending));
            scope.spawn(|| drain(receiving, &received));
        }
        scope.spawn(|| reflect(&echo, &is_over));
        let timer = scope.spawn(|| time_probes(&probe, start, load.warm_up, &is_over));

        let mut probe_until = |end: Duration| {
            while start.elapsed() < end {
                // A probe that is not sent is one sample fewer.
                let _ = probe.send(&(start.elapsed().as_nanos() as u64).to_be_bytes());
                progress(start.elapsed());
                thread::sleep(PROBE_INTERVAL);
            }
            (start.elapsed(), received.load(Relaxed))
        };
        let (from, bytes_before) = probe_until(load.warm_up);
        let (to, bytes_after) = probe_until(load.duration);

        is_over.store(true, Relaxed);
        for stream in flows.iter().flat_map(|(sending, receiving)| [sending, receiving]) {
            let _ = stream.shutdown(Shutdown::Both);
        }
        let mut round_trips = timer.join().unwrap_or_default();
        round_trips.sort();
        Ok(Outcome {
            goodput_bps: (bytes_after - bytes_before) as f64 * 8.0 / (to - from).as_secs_f64(),
            round_trips,
        })
    })
}

/// Picks an algorithm that heeds ECN, since the system's default may be BBR, which does not.
fn connect(address: SocketAddr) -> Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_tcp_congestion(b"cubic").or_else(|_| socket.set_tcp_congestion(b"reno"))?;
    // With no lingering, what is unsent at the end is thrown away and the namespace can go.
    socket.set_linger(Some(Duration::ZERO))?;
    socket
        .connect_timeout(&address.into(), Duration::from_secs(5))
        .context("cannot connect through the router")?;
    Ok(socket.into())
}

fn pour(mut stream: &TcpStream) {
    while stream.write_all(&[0; CHUNK]).is_ok() {}
}

fn drain(mut stream: &TcpStream, received: &AtomicU64) {
    let mut chunk = vec![0; CHUNK];
    while let Ok(len @ 1..) = stream.read(&mut chunk) {
        received.fetch_add(len as u64, Relaxed);
    }
}

fn reflect(socket: &UdpSocket, is_over: &AtomicBool) {
    let mut stamp = [0; 8];
    while !is_over.load(Relaxed) {
        if let Ok((_, peer)) = socket.recv_from(&mut stamp) {
            let _ = socket.send_to(&stamp, peer);
        }
    }
}

fn time_probes(
    socket: &UdpSocket,
    start: Instant,
    warm_up: Duration,
    is_over: &AtomicBool,
) -> Vec<Duration> {
    let mut round_trips = Vec::new();
    let mut stamp = [0; 8];
    while !is_over.load(Relaxed) {
        if socket.recv(&mut stamp).is_ok() {
            let sent = Duration::from_nanos(u64::from_be_bytes(stamp));
            round_trips.extend((sent >= warm_up).then(|| start.elapsed().saturating_sub(sent)));
        }
    }
    round_trips
}

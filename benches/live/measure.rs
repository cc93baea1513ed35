//! What is measured across an open path.

use std::fs;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use knee::internals::Namespace;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use nix::time::{ClockId, clock_gettime};
use serde_json::Value;

use crate::link::pings_in;
use crate::path::{Open, shell, spawn, wait_for};
use crate::report::median;

pub const TCP: &str = "-t 3 -O 1 -C cubic";
const SMALL_UDP: &str = "-t 3 -u -b 0 -l 64";

pub fn tcp_gbit(_: &Open) -> Result<f64> {
    gbit_in(&iperf(TCP)?)
}

pub fn small_udp_kpps(_: &Open) -> Result<f64> {
    kpps_in(&iperf(SMALL_UDP)?)
}

pub fn rattan_tcp_gbit() -> Result<f64> {
    gbit_in(&iperf_behind_rattan(TCP)?)
}

pub fn rattan_udp_kpps() -> Result<f64> {
    kpps_in(&iperf_behind_rattan(SMALL_UDP)?)
}

/// Rattan makes its own namespaces, and its far end is the benchmark's.
fn iperf_behind_rattan(options: &str) -> Result<Value> {
    let _server = spawn("iperf3 -s -1")?;
    wait_for("ss -Hlnt sport = 5201 | grep -q .")?;
    shell(&format!(
        "rattan link -- sh -c 'iperf3 -c $RATTAN_BASE -J {options} > /run/rattan.json'"
    ))?;
    Ok(fs::read_to_string("/run/rattan.json")?.parse()?)
}

pub fn gbit_in(report: &Value) -> Result<f64> {
    let rate = report["end"]["sum_received"]["bits_per_second"].as_f64();
    Ok(rate.with_context(|| format!("iperf3 gave no rate: {}", report["error"]))? / 1e9)
}

fn kpps_in(report: &Value) -> Result<f64> {
    Ok(gbit_in(report)? * 1e6 / (64.0 * 8.0))
}

pub fn iperf(options: &str) -> Result<Value> {
    let _server = spawn("ip netns exec right iperf3 -s -1")?;
    wait_for("ip netns exec right ss -Hlnt sport = 5201 | grep -q .")?;
    Ok(serde_json::from_str(&shell(&format!(
        "ip netns exec left iperf3 -c 10.0.2.2 -J {options}"
    ))?)?)
}

/// The median of pings far enough apart for everything to fall asleep between them.
pub fn rtt_us(_: &Open) -> Result<f64> {
    let output = shell("ip netns exec left ping -c 100 -i 0.015 10.0.2.2")?;
    Ok(median(&pings_in(&output)) * 1e3)
}

/// The median time from a send on the left to its arrival on the right, by one clock.
pub fn one_way_us(_: &Open) -> Result<f64> {
    let (sender, receiver) = udp_pair()?;
    setsockopt(&receiver, sockopt::ReceiveTimestampns, &true)?;
    let mut times = Vec::new();
    for _ in 0..60 {
        sleep(Duration::from_millis(3));
        let sent = clock_gettime(ClockId::CLOCK_REALTIME)?;
        sender.send(&[0; 36])?;
        times.push(Duration::from(arrival_time(&receiver)? - sent).as_secs_f64() * 1e6);
    }
    Ok(median(&times))
}

/// When the kernel took the next datagram in, which leaves the reader's own wake-up out.
fn arrival_time(socket: &UdpSocket) -> Result<TimeSpec> {
    let mut control = nix::cmsg_space!(TimeSpec);
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut [], Some(&mut control), MsgFlags::empty())?;
    match message.cmsgs()?.next() {
        Some(ControlMessageOwned::ScmTimestampns(time)) => Ok(time),
        _ => bail!("a datagram came without its time"),
    }
}

/// IP bits a second that reach the right host while the left offers a fifth more than `rate`.
pub fn delivered_bps(rate: f64) -> Result<f64> {
    const PAYLOAD: usize = 1472;
    let (sender, receiver) = udp_pair()?;
    let per_send = if rate > 1e8 { 44 } else { 1 };
    setsockopt(&sender, sockopt::UdpGsoSegment, &(PAYLOAD as i32))?;
    setsockopt(&receiver, sockopt::UdpGroSegment, &true)?;
    let room = 256 << 20;
    setsockopt(&receiver, sockopt::RcvBufForce, &room)
        .or_else(|_| setsockopt(&receiver, sockopt::RcvBuf, &room))?;
    let gap = Duration::from_secs_f64((per_send * 1500 * 8) as f64 / (rate * 1.2));
    let start = Instant::now();
    let is_running = || start.elapsed() < Duration::from_secs(4);

    thread::scope(|scope| {
        scope.spawn(|| {
            let (payload, mut next) = (vec![0; per_send * PAYLOAD], start);
            while is_running() && sender.send(&payload).is_ok() {
                next += gap;
                sleep(next.saturating_duration_since(Instant::now()));
            }
        });
        // Counted from one arrival to another, so that no part of a packet is miscounted.
        let (mut buffer, mut arrivals) = (vec![0; 1 << 16], Vec::new());
        while is_running() {
            let packets = receiver.recv(&mut buffer)? / PAYLOAD;
            arrivals
                .extend(Some((start.elapsed().as_secs_f64(), packets)).filter(|(at, _)| *at > 0.5));
        }
        let packets: usize = arrivals.iter().skip(1).map(|(_, packets)| packets).sum();
        let (first, last) = arrivals.first().zip(arrivals.last()).context("nothing arrived")?;
        Ok((packets * 1500 * 8) as f64 / (last.0 - first.0))
    })
}

/// Sends 64-byte packets as fast as they will go.
pub fn flood(packets: usize) -> Result<()> {
    let (sender, _receiver) = udp_pair()?;
    Ok((0..packets).try_for_each(|_| sender.send(&[0; 36]).map(drop))?)
}

/// What a process uses during `work`.
pub fn percent_of_a_core(id: u32, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let nanos = || -> Result<f64> {
        let of_thread = |thread: std::io::Result<fs::DirEntry>| -> Result<f64> {
            Ok(fs::read_to_string(thread?.path().join("schedstat"))?
                .split(' ')
                .next()
                .unwrap_or_default()
                .parse()?)
        };
        fs::read_dir(format!("/proc/{id}/task"))?.map(of_thread).sum()
    };
    let (before, start) = (nanos()?, Instant::now());
    work()?;
    Ok(100.0 * (nanos()? - before) / start.elapsed().as_nanos() as f64)
}

/// How often a process's threads ran in two idle seconds, after some traffic.
pub fn idle_wake_ups_of(open: &Open, id: u32) -> Result<f64> {
    rtt_us(open)?;
    sleep(Duration::from_millis(200));
    let switches = || -> Result<f64> {
        let threads = fs::read_dir(format!("/proc/{id}/task"))?;
        threads
            .map(|thread| {
                status_field(&thread?.path().display().to_string(), "voluntary_ctxt_switches")
            })
            .sum()
    };
    let before = switches()?;
    sleep(Duration::from_secs(2));
    Ok(switches()? - before)
}

/// The most memory that the daemon has had resident.
pub fn peak_megabytes(open: &Open) -> Result<f64> {
    peak_megabytes_of(open.daemon_id()?)
}

pub fn peak_megabytes_of(id: u32) -> Result<f64> {
    Ok(status_field(&format!("/proc/{id}"), "VmHWM")? * 1024.0 / 1e6)
}

fn status_field(task: &str, name: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("{task}/status"))?;
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().nth(1));
    Ok(value.context("no such field")?.parse()?)
}

fn udp_pair() -> Result<(UdpSocket, UdpSocket)> {
    let bind = |host, address| Namespace::named(host)?.run(|| Ok(UdpSocket::bind(address)?));
    let (sender, receiver) = (bind("left", "10.0.1.2:0")?, bind("right", "10.0.2.2:0")?);
    sender.connect(receiver.local_addr()?)?;
    receiver.set_read_timeout(Some(Duration::from_secs(2)))?;
    Ok((sender, receiver))
}

//! The plots and the summary of real runs, against what a receiver of the test's own measured.

use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::SIGINT;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use nix::time::{ClockId, clock_gettime};

use crate::lab::{Lab, sleep_secs, two_ports, wait_until};

const PACKETS: u32 = 1500;
const BITS: f64 = 12_000.0;
/// 6 Mbit/s.
const GAP: Duration = Duration::from_millis(2);

/// What the receiver saw of a run, and what knee says of it.
struct Run {
    /// Each packet's one-way time, in milliseconds.
    delays: Vec<f64>,
    arrivals: Vec<Duration>,
    csv: String,
    page: String,
}

fn wall_clock() -> Duration {
    clock_gettime(ClockId::CLOCK_REALTIME).unwrap().into()
}

/// By the kernel's stamp, which leaves the test's own wake-up out.
fn receive(socket: &UdpSocket) -> Option<(Duration, f64)> {
    let (mut sent, mut control) = ([0; 8], nix::cmsg_space!(TimeSpec));
    let mut parts = [std::io::IoSliceMut::new(&mut sent)];
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())
            .ok()?;
    let Some(ControlMessageOwned::ScmTimestampns(at)) = message.cmsgs().unwrap().next() else {
        panic!("no stamp")
    };
    let at = Duration::from(at);
    Some((at, (at - Duration::from_nanos(u64::from_be_bytes(sent))).as_secs_f64() * 1e3))
}

impl Run {
    fn through(line: &str) -> Self {
        let lab = Lab::new();
        // Faster than the sender, or the backlog of one stall would stand for the rest of the run.
        lab.run("yes 40 | head -n 25 > trace");
        lab.write("pensieve", "0.0\t9.0\n0.1\t2.0\n0.2\t4.0\n");
        lab.write("leo", "40\n40\n40\n20\n20\n");
        lab.write("theaterq", "100000,30000000,1000000,0,0\n100000,30000000,5000000,0,0\n");
        let _daemon =
            lab.start(&two_ports("", &format!("queue = {{ kind = 'fifo', limit = 30 }}\n{line}")));
        let (sender, receiver) = (lab.udp("left", "10.0.1.2:0"), lab.udp("right", "10.0.2.2:7000"));
        setsockopt(&receiver, sockopt::ReceiveTimestampns, &true).unwrap();
        receiver.set_read_timeout(Some(Duration::from_millis(1500))).unwrap();
        let recorder = lab.spawn("knee record -s knee.sock -i 50ms -o run.jsonl");
        wait_until("the recording", || lab.read("run.jsonl").lines().count() > 1);
        let (arrivals, delays) = thread::scope(|scope| {
            let witness = scope.spawn(|| std::iter::from_fn(|| receive(&receiver)).collect());
            let (start, mut payload) = (Instant::now(), [0; 1472]);
            for number in 0..PACKETS {
                thread::sleep((GAP * number).saturating_sub(start.elapsed()));
                payload[..8].copy_from_slice(&(wall_clock().as_nanos() as u64).to_be_bytes());
                sender.send_to(&payload, "10.0.2.2:7000").unwrap();
            }
            witness.join().unwrap()
        });
        sleep_secs(0.1);
        assert!(recorder.end(SIGINT).success());
        lab.run("knee report run.jsonl");
        Self {
            delays,
            arrivals,
            csv: lab.run("knee report run.jsonl --csv"),
            page: lab.read("run.html"),
        }
    }

    fn points(&self, line: &str) -> Vec<(f64, f64)> {
        let rows = self.csv.lines().filter(|row| row.starts_with(line));
        let numbers = rows.map(|row| {
            row.rsplit(',').take(2).map(|cell| cell.parse().unwrap()).collect::<Vec<f64>>()
        });
        numbers.map(|cells| (cells[1], cells[0])).collect()
    }

    fn area(&self, line: &str) -> f64 {
        let points = self.points(line);
        let times = [0.0].into_iter().chain(points.iter().map(|point| point.0));
        times.zip(&points).map(|(before, (time, value))| (time - before) * value).sum()
    }

    fn highest(&self, line: &str) -> f64 {
        self.points(line).iter().fold(0.0, |highest, point| point.1.max(highest))
    }

    /// `sending` is a packet's time on the line, in milliseconds.
    fn assert_true_to_the_witness(&self, sending: f64) {
        let got = self.delays.len() as f64;
        let lost = f64::from(PACKETS) - got;
        let is_near = |shown: f64, seen: f64| (shown - seen).abs() <= 0.05 * seen + 1e-9;
        assert!(
            is_near(self.area("rate_bps,right"), got * BITS),
            "{} {got}",
            self.area("rate_bps,right")
        );
        assert!(
            is_near(self.area("throughput_bps,udp"), got * BITS),
            "{} {got}",
            self.area("throughput_bps,udp")
        );
        assert!(
            is_near(self.area("drops_per_s,right"), lost),
            "{} {lost}",
            self.area("drops_per_s,right")
        );

        // A stall of the machine adds to what the witness sees, so the middles are compared.
        let median = |mut values: Vec<f64>| {
            values.sort_by(f64::total_cmp);
            values[values.len() / 2]
        };
        let longest = self.delays.iter().copied().fold(0.0, f64::max);
        for line in ["delay_ms,right", "flow_delay_ms,udp"] {
            let shown = median(self.points(line).iter().map(|point| point.1).collect());
            let seen = median(self.delays.clone()) - sending;
            assert!(
                (shown - seen).abs() < 0.1 * seen + 3.0 && self.highest(line) <= longest,
                "{shown} {seen}"
            );
        }

        let row = self
            .page
            .lines()
            .find(|line| line.starts_with("<tr>") && line.contains("</i>right</td>"))
            .unwrap();
        assert!(
            row.contains(&format!("fifo</td><td>{got}</td>"))
                && row.ends_with(&format!("<td>{lost}</td></tr>")),
            "{row}"
        );
    }
}

#[test]
fn overload() {
    let run = Run::through("rate = '2mbit'");
    run.assert_true_to_the_witness(6.0);
    assert!(run.highest("rate_bps,right").max(run.highest("throughput_bps")) < 2.0001e6);
}

#[test]
fn loss() {
    Run::through("rate = '4mbit'\nloss = '50%'").assert_true_to_the_witness(3.0);
}

#[test]
fn outage() {
    let run = Run::through("rate = '4mbit'\noutage = { every = '1s', lasts = '400ms' }");
    run.assert_true_to_the_witness(3.0);
    let during_the_run = run.points("throughput_bps,udp").into_iter().filter(|point| point.0 < 3.0);
    assert!(during_the_run.filter(|point| point.1 == 0.0).count() >= 10);
}

#[test]
fn trace() {
    Run::through("trace = 'trace'").assert_true_to_the_witness(0.0);
}

#[test]
fn a_drop_is_summarised_in_its_own_direction_with_its_reason() {
    let said = Lab::new().fail("knee link --server true -- ping -c 3 -i 0.2 -W 0.2 10.9.9.9");
    let words = said.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(
        words.contains("from client no_route 3 ") && !words.contains("toward client"),
        "{said}"
    );
}

#[test]
fn a_receiver_sees_a_traces_rate() {
    for trace in ["pensieve", "theaterq"] {
        let arrivals = Run::through(&format!("trace = '{trace}'")).arrivals;
        // Twelve whole periods, with a mean of 3 Mbit/s.
        let start = arrivals[50];
        let count = arrivals
            .iter()
            .filter(|at| (start..start + Duration::from_millis(2400)).contains(at))
            .count();
        println!("{trace}: {count} packets of 600");
        assert!((570..=630).contains(&count), "{count}");
    }
}

#[test]
fn a_receiver_sees_a_traces_delay() {
    let delays = Run::through("delay_trace = 'leo'").delays;
    let mut excess: Vec<f64> =
        delays.iter().map(|delay| delay - if *delay < 40.0 { 20.0 } else { 40.0 }).collect();
    excess.sort_by(f64::total_cmp);
    let (long, median) =
        (delays.iter().filter(|delay| **delay >= 40.0).count(), excess[excess.len() / 2]);
    println!("{long} packets of 900 had the long delay; the median is {median:.3} ms over");
    assert!(excess[0] >= 0.0 && median < 3.0 && (750..1050).contains(&long));
}

//! What an attachment leaves in the kernel, and failing open. These need real root.

use std::thread;
use std::time::Duration;

use knee::internals::bpf::{Diverter, Framing, Gate};
use knee::internals::testing::{self, Sample};
use knee::internals::{
    Compiler, ConfigFile, Document, Ecn, IfIndex, Network, Offload, Selection, Time, samples,
};
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP, SIGTERM};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::attach::{attach, node, ping};
use crate::lab::{Lab, sleep_secs, wait_until};

const UP: usize = 0;
const DOWN: usize = 1;
const TAGS: [&[u8]; 3] = [&[], &[0x81, 0, 0, 5], &[0x88, 0xa8, 0, 6, 0x81, 0, 0, 7]];

/// Each with what its device would say of it.
fn packets() -> Vec<(Vec<u8>, Offload)> {
    let mut all = Vec::from_iter(samples::packets().into_iter().map(|it| (it, Offload::default())));
    let with_options = |mut bytes: Vec<u8>| {
        (bytes[0], bytes[3]) = (0x46, bytes[3] + 4);
        bytes.splice(20..20, [1; 4]);
        testing::reseal(&mut bytes);
        (bytes, Offload::default())
    };
    all.push(with_options(Sample::v4().ecn(Ecn::Ce).udp(96)));
    for sample in [Sample::v4().ecn(Ecn::Ect0), Sample::v6().ecn(Ecn::Ect1)] {
        for (is_tcp, payload, step) in [(true, 1000, 40), (true, 900, 300), (false, 201, 50)] {
            let (bytes, offload, _) = sample.gso(is_tcp, payload, step);
            all.push((bytes, offload));
        }
    }
    // A later fragment of IPv6, and a GSO packet behind two extension headers.
    let mut fragment = Sample::v6().udp(104);
    (fragment[5], fragment[6]) = (fragment[5] + 8, 44);
    fragment.splice(40..40, [17, 0, 0, 64, 0, 0, 0, 9]);
    let (mut extended, offload, _) = Sample::v6().gso(true, 150, 20);
    (extended[5], extended[6]) = (extended[5] + 16, 0);
    extended.splice(40..40, [60, 0, 1, 4, 0, 0, 0, 0, 6, 0, 1, 4, 0, 0, 0, 0]);
    all.extend([(fragment, Offload::default()), (extended, Offload { checksum: None, ..offload })]);
    all
}

#[test]
fn the_kernel_lets_by_the_packets_that_the_core_does_and_counts_them_alike() {
    let (random, packets) = (&mut Pcg64Mcg::seed_from_u64(1), packets());
    let drawn = Vec::from_iter((0..300).map(|_| samples::expression(random, 2)));
    let mut outcomes = [0; 2];
    for only in samples::PRIMITIVES.split("; ").chain(drawn.iter().map(String::as_str)) {
        let is_idle = random.random_bool(0.2);
        let text = format!(
            "attach.it = {{ netns = 'none', up = 'up', down = 'down' }}
             port.up = {{ only = '{only}', delay = '{}s' }}\nport.down = {{}}",
            u8::from(!is_idle)
        );
        let params = ConfigFile.check(&Document::parse("test", text).unwrap()).unwrap().router;
        let [gate, _] = Gate::pair().unwrap();
        assert!(gate.open_at(0));
        let diverter = Diverter { framing: Framing::Ethernet, tap: IfIndex::LOOPBACK, gate };
        let selection = Selection::between(&params.ports[DOWN], &params.ports[UP]);
        let program = diverter.program(&selection, false).unwrap();
        for (packet, offload) in &packets {
            let mut core = Network::new(&params, 1);
            let buffer = core.pool().concat(&[packet]);
            core.handle_packet(Time::ZERO, DOWN, buffer, *offload);
            while let Some(output) = core.poll_output(Time::ZERO) {
                core.finish_output(output, Ok(()));
            }
            let by_core = core.stats(Time::ZERO).swap_remove("up").unwrap();

            let kind: &[u8] = if packet[0] >> 4 == 4 { &[8, 0] } else { &[0x86, 0xdd] };
            let frame = [&[2; 12], *TAGS.choose(random).unwrap(), kind, packet, &[0; 3]].concat();
            let gso_size = offload.gso.map_or(0, |gso| gso.segment_payload);
            let padding = if gso_size > 0 { 3 } else { 0 };
            let is_diverted = program.redirects(&frame[..frame.len() - padding], gso_size).unwrap();
            assert_eq!(is_diverted, by_core.in_flight_packets > 0, "{only}: {frame:x?}");
            outcomes[usize::from(is_diverted)] += 1;

            let mut kernel = Network::new(&params, 1);
            kernel.count_passed(DOWN, UP, diverter.gate.take_passed());
            let by_kernel = kernel.stats(Time::ZERO).swap_remove("up").unwrap();
            let [ours, theirs] = [by_kernel.counters, by_core.counters]
                .map(|it| (it.tx_packets, it.tx_bytes, it.bypassed));
            assert_eq!(ours, theirs, "{only}: {frame:x?}");
            assert!(is_diverted || by_kernel.ecn == by_core.ecn, "{only}: {frame:x?}");
        }
    }
    assert!(outcomes.iter().all(|count| *count > 2000), "{outcomes:?}");
}

#[test]
fn what_only_lets_by_needs_no_worker_and_is_counted() {
    let lab = node();
    // All of IPv6, since `icmp6` would let a stray multicast report by, behind its hop-by-hop header.
    let knee = attach(&lab, "--netns @box --rtt 200ms --only ip6");
    let counts = || ["tx_packets", "bypassed", "in_kernel"].map(|name| lab.count("server", name));
    assert!(ping(&lab, "box", "fd17::1") >= 200.0);
    let before = counts();
    knee.signal(SIGSTOP);
    assert!(ping(&lab, "box", "172.17.0.1") < 100.0);
    lab.fail("on box ping -c 3 -i 0.2 -W 1 fd17::1");
    knee.signal(SIGCONT);
    wait_until("the held pings", || counts()[0] >= before[0] + 6);
    assert_eq!(counts()[1..], [before[1] + 3, before[2] + 3]);

    // A capture shows every packet, so it has them all come.
    let mut capture = lab.spawn("knee capture -s knee.sock -p server -c 1 -o got 2> /dev/null");
    wait_until("a ping in the capture", || {
        ping(&lab, "box", "172.17.0.1");
        !capture.is_running()
    });
    assert!(lab.run("tshark -r got").contains("172.17.0.2 → 172.17.0.1"));
}

#[test]
fn changes_between_the_kernel_and_the_line_lose_and_reorder_nothing() {
    const DATAGRAMS: u32 = 12_000;
    let lab = node();
    let _knee = attach(&lab, "--netns @box --delay 15ms");
    let (sender, receiver) = (lab.udp("box", "172.17.0.2:7"), lab.udp("node", "172.17.0.1:7"));
    ping(&lab, "box", "172.17.0.1");
    let changes = ["only=tcp", "only=udp", "delay=0", "delay=15ms", "only=icmp", "only=all"];
    thread::scope(|scope| {
        let sending = scope.spawn(|| {
            for number in 0..DATAGRAMS {
                sender.send_to(&number.to_be_bytes(), "172.17.0.1:7").unwrap();
                thread::sleep(Duration::from_micros(if number % 4 == 0 { 1500 } else { 0 }));
            }
        });
        scope.spawn(|| {
            for number in 0..DATAGRAMS {
                let mut got = [0; 4];
                receiver.recv(&mut got).unwrap();
                assert_eq!(u32::from_be_bytes(got), number);
            }
        });
        for (turn, change) in changes.iter().cycle().enumerate() {
            lab.run(&format!("knee set -s knee.sock port.server.{change}"));
            sleep_secs([0.03, 0.25][turn / changes.len() % 2]);
            if sending.is_finished() {
                break;
            }
        }
    });
    let in_kernel = lab.count("server", "in_kernel");
    assert!((500..u64::from(DATAGRAMS) - 500).contains(&in_kernel), "{in_kernel}");
}

#[test]
fn a_filter_that_is_too_large_diverts_every_packet_and_says_so() {
    let lab = node();
    let ports = Vec::from_iter((1000..3000).map(|port| port.to_string())).join(" or ");
    let _knee = attach(&lab, &format!("--netns @box --rtt 200ms --only 'icmp6 or port {ports}'"));
    assert!(lab.read("said").contains("diverted to user space"), "{}", lab.read("said"));
    assert!(ping(&lab, "box", "fd17::1") >= 200.0 && ping(&lab, "box", "172.17.0.1") < 100.0);
    assert!(lab.count("server", "bypassed") >= 3 && lab.count("server", "in_kernel") == 0);
}

/// The ms that each of two seconds of pings took, or `None` for one that was lost.
fn pings_while_stopped(lab: &Lab, flags: &str) -> Vec<Option<f64>> {
    let knee = attach(lab, &format!("--netns @box --rtt 200ms {flags}"));
    assert!(ping(lab, "box", "172.17.0.1") >= 200.0);
    knee.signal(SIGSTOP);
    let output = lab.try_run("on box ping -c 20 -i 0.1 -W 1 172.17.0.1").stdout;
    knee.signal(SIGCONT);
    wait_until("the delay to be back", || ping(lab, "box", "172.17.0.1") >= 200.0);
    let has_failed_open = lab.count("server", "fail_opens") > 0;
    assert_eq!(lab.count("server", "failed_open") > 0, has_failed_open);
    assert!(knee.end(SIGTERM).success());
    assert_eq!(lab.read("said").contains("traffic went by it"), has_failed_open);
    let output = String::from_utf8(output).unwrap();
    let time_of = |number| {
        let line = output.lines().find(|line| line.contains(&format!("icmp_seq={number} ")))?;
        line.split("time=").nth(1)?.trim_end_matches(" ms").parse().ok()
    };
    (1..=20).map(time_of).collect()
}

#[test]
fn an_attachment_fails_open_only_if_it_is_asked_to() {
    let lab = node();
    assert_eq!(pings_while_stopped(&lab, ""), [None; 20]);
    let pings = pings_while_stopped(&lab, "--set attach.link.fail_open=true");
    assert!(pings[10..].iter().all(|ms| ms.is_some_and(|ms| ms < 150.0)), "{pings:?}");
    assert!(lab.read("said").contains("knee: for a while it failed open"), "{}", lab.read("said"));
}

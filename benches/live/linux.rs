//! Linux's own disciplines, in user-mode Linux, beside knee's on the same load.

use std::fs;

use anyhow::{Context, Result};

use crate::link::{self, Line, Load, WARM_UP_SECONDS};
use crate::path::shell;

const SECONDS: u32 = 10;
/// knee's kind, and Linux's nearest qdisc.
const QDISCS: [(&str, &str); 5] = [
    ("fq_codel", "fq_codel"),
    ("codel", "codel ecn"),
    ("pie", "pie ecn"),
    ("fifo", "pfifo limit 1000"),
    ("steer", "cake bandwidth 20mbit"),
];

/// Goodput, the RTT that TCP sees, and the mean ping.
type Figures = [f64; 3];

/// Timing inside user-mode Linux is noisy, so each side's best goodput stands.
pub fn compare(rounds: u8) -> Result<()> {
    println!(
        "\nFour cubic flows with ECN, 20 Mbit/s and 20 ms: Mbit/s, TCP's RTT and ping's, in ms"
    );
    let best = |name: String, run: &dyn Fn() -> Result<Figures>| {
        let runs: Vec<Figures> = (0..rounds).map(|_| run()).collect::<Result<_>>()?;
        let [goodput, tcp, ping] =
            runs.into_iter().max_by(|a, b| a[0].total_cmp(&b[0])).context("no runs")?;
        println!("  {name:<30}{goodput:>8.2}{tcp:>8.1}{ping:>8.1}");
        anyhow::Ok(())
    };
    for (kind, qdisc) in QDISCS {
        best(format!("Linux {qdisc}"), &|| in_linux(qdisc))?;
        best(format!("knee {kind}"), &|| in_knee(kind))?;
    }
    Ok(())
}

fn in_knee(kind: &str) -> Result<Figures> {
    // Linux counts the 14 bytes of an Ethernet header.
    let kind = format!("{kind} --set overhead=14");
    let run =
        link::run(Line { mbit: 20, rtt_ms: 20 }, &kind, &[Load::tcp("cubic", 4, true)], SECONDS)?;
    Ok([run.goodput(), run.tcp_rtt_ms, link::mean(&run.pings_ms)])
}

fn in_linux(qdisc: &str) -> Result<Figures> {
    let shaper = match qdisc.starts_with("cake") {
        true => format!("tc qdisc add dev right root {qdisc}"),
        false => format!(
            "tc qdisc add dev right root handle 1: htb default 1
             tc class add dev right parent 1: classid 1:1 htb rate 20mbit quantum 1514
             tc qdisc add dev right parent 1:1 {qdisc}"
        ),
    };
    let init = format!(
        "#!/bin/sh
         export PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run
         mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t tmpfs tmpfs /run
         mkdir /run/lib; ln -s /usr/lib/uml/modules /run/lib/modules
         modprobe -d /run -a veth sch_netem sch_htb sch_fq_codel sch_codel sch_pie sch_cake
         sysctl -q net.ipv4.ip_forward=1
         n=0; for host in left right; do
             n=$((n + 1)); ip netns add $host; ip link add $host type veth peer eth0 netns $host
             ip address add 10.0.$n.1/24 dev $host; ip link set $host up
             ip -n $host address add 10.0.$n.2/24 dev eth0; ip -n $host link set eth0 up gso_max_segs 1
             ip -n $host route add default via 10.0.$n.1
         done
         tc qdisc add dev left root netem delay 20ms limit 10000
         {shaper}
         ip netns exec left sysctl -q net.ipv4.tcp_ecn=1
         ip netns exec right iperf3 -s -1 > /dev/null & sleep 1
         (sleep {WARM_UP_SECONDS}; ip netns exec left ping -i 0.05 -w {SECONDS} 10.0.2.2 > /run/pings) &
         ip netns exec left iperf3 -c 10.0.2.2 -C cubic -P 4 -O {WARM_UP_SECONDS} -t {SECONDS} -J > /run/report; wait
         echo @@; cat /run/report; echo @@; cat /run/pings; echo @@; sleep 1; echo o > /proc/sysrq-trigger; sleep 5"
    );
    fs::write("/run/init", init)?;
    let console = shell(
        "chmod +x /run/init
         timeout 120 setsid -w linux.uml mem=512M root=/dev/root rootfstype=hostfs rootflags=/ ro init=/run/init \
             quiet uml_dir=/run con=null con0=null,fd:1 || true",
    )?;
    let [_, report, pings, ..] = console.split("@@").collect::<Vec<_>>()[..] else {
        anyhow::bail!("user-mode Linux gave no result:\n{console}")
    };
    let report = report.parse().with_context(|| format!("iperf3 gave no report:\n{console}"))?;
    Ok([
        link::goodputs_in(&report).iter().sum(),
        link::tcp_rtt_in(&report),
        link::mean(&link::pings_in(pings)),
    ])
}

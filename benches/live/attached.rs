//! What an attachment and the gateway cost. They need root.

use std::fs;

use anyhow::{Context, Result};
use knee::internals::bpf::{Diverter, Framing, Gate, Hook, Link, hand_back};
use knee::internals::{Namespace, Netlink, Selection, create_tap};

use crate::forwarder::Forwarder;
use crate::measure::{self, gbit_in, iperf, percent_of_a_core, tcp_gbit};
use crate::path::{Open, Path, Running, shell, spawn, wait_for};
use crate::report::{Trial, compare, summarise};
use crate::trial;

const KNEE: &str = env!("CARGO_BIN_EXE_knee");
const ONLY: &str = "attach --delay 50ms --only 'port 5432'";
const GATEWAY: &str = "gateway --device left";
const GIGABIT: &str = "rate = '1gbit'\ndelay = '5ms'";

pub fn throughput(rounds: u8) -> Result<()> {
    let lets_by = |title, measure: fn(&Open) -> Result<f64>| {
        let trials =
            vec![trial("bare veth", Path::Veth, measure), behind("attached", ONLY, measure)];
        compare(title, rounds.into(), true, trials)
    };
    lets_by("TCP that --only lets by, Gbit/s", tcp_gbit)?;
    lets_by("Ping that --only lets by, us", busy_rtt_us)?;
    let bare = trial("bare forwarder on its hooks", Path::Veth, |open| {
        let _forwarder = forward_on_hooks()?;
        tcp_gbit(open)
    });
    let ours = behind("attached", "attach --set attach.link.in_kernel=false", tcp_gbit);
    compare("TCP through an unshaped line, Gbit/s", rounds.into(), true, vec![bare, ours])
}

pub fn processor(rounds: u8) -> Result<()> {
    let line = |queue: &str| Path::Knee {
        top: String::new(),
        left: format!("{GIGABIT}\n{queue}"),
        right: format!("{GIGABIT}\n{queue}"),
    };
    let under_load = |id: u32, flags: &str| -> Result<[f64; 2]> {
        let mut gbit = 0.0;
        let load = || iperf(&format!("-t 5 -C cubic {flags}")).and_then(|it| gbit_in(&it));
        Ok([percent_of_a_core(id, || load().map(|rate| gbit = rate))?, gbit])
    };
    let names = ["% of a core", "Gbit/s"];
    summarise("steer on its own line of 1 Gbit/s and 10 ms", names, rounds, || {
        let open = line("queue.kind = 'steer'").open()?;
        under_load(open.daemon_id()?, "")
    })?;
    for (way, flags) in [("A download", "-R"), ("An upload", "")] {
        summarise(&format!("{way} through the gateway, on such a line"), names, rounds, || {
            let _open = line("queue = { kind = 'fifo', limit = 10000 }").open()?;
            let gateway = start(GATEWAY)?;
            under_load(gateway.0.id(), flags)
        })?;
    }
    summarise("An idle gateway", ["wake-ups in two seconds", "MB"], 1, || {
        let (open, gateway) = (Path::Veth.open()?, start(GATEWAY)?);
        let id = gateway.0.id();
        Ok([measure::idle_wake_ups_of(&open, id)?, measure::peak_megabytes_of(id)?])
    })
}

fn behind<'a>(name: &str, command: &'a str, measure: fn(&Open) -> Result<f64>) -> Trial<'a> {
    trial(name, Path::Veth, move |open| {
        let _knee = start(command)?;
        measure(open)
    })
}

fn start(command: &str) -> Result<Running> {
    let _ = fs::remove_file("/run/attach.sock");
    let knee = spawn(&format!(
        "env RUST_LOG=error '{KNEE}' {command} -q --netns left -s /run/attach.sock"
    ))?;
    wait_for("test -S /run/attach.sock").map(|()| knee)
}

/// The mean of pings that follow one another at once. ping's own times are in whole microseconds.
fn busy_rtt_us(_: &Open) -> Result<f64> {
    const PINGS: f64 = 100_000.0;
    let output = shell(&format!("ip netns exec left ping -qf -c {PINGS} 10.0.2.2"))?;
    let millis = output.split("time ").nth(1).and_then(|rest| rest.split("ms").next());
    Ok(millis.context("ping gave no time")?.parse::<f64>()? * 1e3 / PINGS)
}

/// knee's own programs, with nothing but a copy between their TAPs.
fn forward_on_hooks() -> Result<(Vec<Link>, Forwarder)> {
    Namespace::named("left")?.run(|| {
        let taps = [create_tap("up")?, create_tap("down")?];
        shell("for tap in up down; do ip -n left link set dev $tap mtu 1000 up; done")?;
        let netlink = Netlink::open()?;
        let [device, up, down] =
            [netlink.find("left")?, netlink.find("up")?, netlink.find("down")?];
        let ways = [(Hook::Egress, down, up), (Hook::Ingress, up, down)];
        let mut links = Vec::new();
        for ((hook, tap, back), gate) in ways.into_iter().zip(Gate::pair()?) {
            let diverter = Diverter { framing: Framing::Ethernet, tap, gate };
            links.push(hand_back(back, device, hook)?);
            links.push(diverter.program(&Selection::everything(), false)?.attach(device, hook)?);
        }
        Ok((links, Forwarder::start(taps)))
    })
}

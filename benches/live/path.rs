//! The things that can stand between the hosts `left` and `right`.

use std::fs;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use knee::internals::{Namespace, PacketIo, create_tun};

use crate::forwarder::Forwarder;

const SOCKET: &str = "/run/bench.sock";
const HOSTS: [(&str, &str); 2] = [("left", "10.0.1.2"), ("right", "10.0.2.2")];

#[derive(Clone)]
pub enum Path {
    Forwarder {
        offload: bool,
    },
    TimedForwarder {
        mbit: u32,
        delay: Duration,
    },
    Veth,
    /// A third namespace, which forwards through `tbf` at 10 Gbit/s.
    KernelRouter,
    Tbf {
        rate: &'static str,
    },
    /// Top-level keys, and keys for each port.
    Knee {
        top: String,
        left: String,
        right: String,
    },
}

/// A path that is set up. Dropping it takes it down.
#[derive(Default)]
pub struct Open {
    forwarder: Option<Forwarder>,
    daemon: Option<Running>,
}

/// A child that is ended when dropped.
pub struct Running(pub Child);

impl Path {
    pub fn open(&self) -> Result<Open> {
        let mut open = Open::default();
        shell("for host in left right; do ip netns add $host; ip -n $host link set lo up; done")?;
        match self {
            Self::Forwarder { offload } => {
                open.forwarder = Some(Forwarder::start(create_devices(*offload)?));
                address_hosts()?;
            }
            Self::TimedForwarder { mbit, delay } => {
                open.forwarder =
                    Some(Forwarder::start_timed(create_devices(false)?, *mbit, *delay));
                address_hosts()?;
            }
            Self::KernelRouter => join_by_router()?,
            Self::Veth => join_by_veth()?,
            Self::Tbf { rate } => {
                join_by_veth()?;
                shell(&format!(
                    "tc -n left qdisc add dev left root tbf rate {rate} burst 1mb limit 15mb"
                ))?;
            }
            Self::Knee { top, left, right } => {
                let port = |(name, address), keys| {
                    format!("[port.{name}]\nnetns = '{name}'\nhost = '{address}/24'\n{keys}\n")
                };
                let ports = port(HOSTS[0], left) + &port(HOSTS[1], right);
                fs::write(
                    "/run/bench.toml",
                    format!("control.socket = '{SOCKET}'\n{top}\n{ports}"),
                )?;
                let _ = fs::remove_file(SOCKET);
                let knee = env!("CARGO_BIN_EXE_knee");
                open.daemon =
                    Some(spawn(&format!("env RUST_LOG=error '{knee}' run -c /run/bench.toml"))?);
                wait_for(&format!("test -S {SOCKET}"))?;
            }
        }
        shell("ip netns exec left sysctl -q net.ipv4.tcp_ecn=1")?;
        Ok(open)
    }
}

impl Open {
    pub fn daemon_id(&self) -> Result<u32> {
        Ok(self.daemon.as_ref().context("this path has no daemon")?.0.id())
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        (self.forwarder, self.daemon) = (None, None);
        let _ = shell("ip netns delete left; ip netns delete right; ip netns delete middle");
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn create_devices(offload: bool) -> Result<[PacketIo; 2]> {
    let create = |name| Namespace::named(name)?.run(|| create_tun(name, offload));
    Ok([create("left")?, create("right")?])
}

fn join_by_router() -> Result<()> {
    shell("ip netns add middle; ip netns exec middle sysctl -q net.ipv4.ip_forward=1")?;
    for (name, address) in HOSTS {
        let gateway = format!("{}1", address.trim_end_matches('2'));
        shell(&format!(
            "ip link add {name} netns {name} type veth peer {name} netns middle
             ip -n middle address add {gateway}/24 dev {name}; ip -n middle link set {name} up
             ip -n {name} address add {address}/24 dev {name}; ip -n {name} link set {name} up
             ip -n {name} route add default via {gateway}"
        ))?;
    }
    shell("tc -n middle qdisc add dev right root tbf rate 10gbit burst 1mb limit 15mb").map(drop)
}

fn join_by_veth() -> Result<()> {
    shell("ip link add left netns left type veth peer right netns right")?;
    address_hosts()
}

fn address_hosts() -> Result<()> {
    HOSTS.iter().try_for_each(|(name, address)| {
        shell(&format!(
            "ip -n {name} address add {address}/22 dev {name}; ip -n {name} link set {name} up"
        ))
        .map(drop)
    })
}

pub fn shell(script: &str) -> Result<String> {
    let output = Command::new("sh").args(["-ec", script]).stdin(Stdio::null()).output()?;
    let [out, err] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    ensure!(output.status.success(), "`{script}` failed: {err}{out}");
    Ok(out)
}

pub fn spawn(command: &str) -> Result<Running> {
    Ok(Running(
        Command::new("sh")
            .args(["-c", &format!("exec {command}")])
            .stdout(Stdio::null())
            .spawn()?,
    ))
}

pub fn wait_for(condition: &str) -> Result<()> {
    for _ in 0..2000 {
        if shell(condition).is_ok() {
            return Ok(());
        }
        sleep(Duration::from_millis(10));
    }
    bail!("`{condition}` never held")
}

//! From TOML to validated values, with errors that point at the line.

mod addressing;
mod attach;
pub mod changes;
mod default_queue;
mod device;
mod document;
mod files;
pub mod profiles;
pub mod scenario;
mod settings;
#[cfg(test)]
mod tests;
mod text;
mod traces;

use std::path::PathBuf;

pub use addressing::SMALLEST_IPV6_MTU;
use anyhow::{Result, ensure};
pub use attach::{Attach, Target};
pub use default_queue::prefer_fq_codel;
pub use device::{Device, Netns};
pub use document::{Document, parse_assignment};
pub use files::{MOST_TRACE_BYTES, anchor_trace, trace_in};
pub use settings::changes_between;

#[cfg(feature = "internals")]
pub use {text::decode, traces::parse_trace};

use crate::net::keys::{Read, Section, value};
use crate::net::router::{self, PortParams};

pub const DEFAULT_SOCKET: &str = "/run/knee/knee.sock";
const MOST_PORTS: usize = 1024;
const MOST_WORKERS: usize = 64;
/// The size of `sockaddr_un::sun_path`, less its terminator.
const LONGEST_SOCKET_PATH: usize = 107;

/// What a running daemon makes of its document after each change.
pub type Reader = dyn Fn(&Document) -> Result<Config> + Send;

/// A daemon's configuration.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub control: ControlSocket,
    pub tuning: Tuning,
    pub router: router::Params,
    /// One for each port, or none for a port that leads to another router or is attached.
    pub devices: Vec<Option<Device>>,
    pub attachments: Vec<Attach>,
    /// What commands on the hosts see as `/etc/hosts`.
    pub hosts_file: Option<PathBuf>,
    pub changes: Vec<changes::Change>,
    /// Keys that were accepted but have no effect.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ControlSocket {
    pub socket: PathBuf,
    /// Its members may read the statistics.
    pub group: Option<String>,
}

/// How the daemon uses the machine.
#[derive(Clone, Debug, PartialEq)]
pub struct Tuning {
    pub workers: usize,
    /// One for each worker, or none.
    pub cpus: Vec<usize>,
    pub busy_poll: bool,
    pub io_uring: bool,
    /// `None` draws one at each start.
    pub seed: Option<u64>,
}

impl Config {
    /// Also checks that each scheduled change would leave a valid configuration.
    pub fn read(document: &Document) -> Result<Self> {
        let config = Self::read_as_it_stands(document)?;
        config.check_schedule(document, &Self::read_as_it_stands)?;
        Ok(config)
    }

    pub fn check_schedule(&self, document: &Document, read: &Reader) -> Result<()> {
        changes::play(document, &self.changes, |changed| {
            let changed = read(changed)?;
            let hosts = |config: &Self| {
                config.router.ports.iter().map(|port| port.subnets.clone()).collect::<Vec<_>>()
            };
            ensure!(
                changed.devices == self.devices && hosts(&changed) == hosts(self),
                "a schedule cannot change a port's device"
            );
            Ok(())
        })
        .map(drop)
    }

    pub fn read_as_it_stands(document: &Document) -> Result<Self> {
        let (config, warnings) = document.read(|root| read_config(root, document))?;
        // These come after every key is known, so that a misspelt key is named first.
        addressing::check(&config.router.ports).map_err(|fault| document.error(&fault))?;
        Ok(Self { warnings, ..config })
    }
}

fn read_config(root: &mut Section<'_>, document: &Document) -> Read<Config> {
    if root.has("source") {
        return Err(root.fault(
            "source",
            "only a scenario has sources: give this file to `knee sim` or `knee live`",
        ));
    }
    let control = root.table("control", |keys| {
        Ok(ControlSocket {
            socket: keys.or("socket", DEFAULT_SOCKET.into(), socket_path)?,
            group: keys.get("group", value::text)?,
        })
    })?;
    let tuning = read_tuning(root)?;
    let icmp_per_second = root.or("icmp_per_second", 1000, value::integer(0..=1_000_000))?;
    let (mut has_queue_keys, mut warnings) = (false, Vec::new());
    let attachments = attach::read_all(root)?;
    let ports = root.named_tables("port", MOST_PORTS, |name, section| {
        profiles::check(section)?;
        has_queue_keys |= default_queue::is_chosen(section);

        let mut port = PortParams::read(name, section, &|path, wanted, format| {
            document.trace(path, wanted, format)
        })?;
        warnings.extend(default_queue::warn_of_default(&port, section));
        let attachment =
            attachments.iter().find(|attach| attach.ports.iter().any(|port| port == name));
        if let Some(Attach { ports, .. }) = attachment {
            if port.changes_addresses() {
                return Err(section.fault(
                    "nat",
                    "an attached device would not answer for a new address: rebind only the port",
                ));
            }
            port.bridged_to = ports.iter().find(|other| *other != name).cloned();
            return Ok((port, None));
        }
        let device = device::read(name, section)?;
        port.read_addresses(section)?;

        Ok((port, Some(device)))
    })?;
    let (ports, devices): (Vec<PortParams>, _) = ports.into_iter().unzip();
    warnings.extend(addressing::warn_of_silent_mtus(&ports));
    warnings.into_iter().for_each(|warning| root.warn_of(warning));
    let is_shaped = ports.iter().any(|port| port.line.mean_rate().is_some());
    if has_queue_keys && !is_shaped && !root.has("change") {
        root.warn("port", "no port has a `rate` or a `trace`, so no queue will form");
    }
    Ok(Config {
        control,
        changes: changes::read(root)?,
        tuning,
        router: router::Params { ports, icmp_per_second },
        devices,
        attachments,
        hosts_file: None,
        warnings: Vec::new(),
    })
}

impl Default for Tuning {
    fn default() -> Self {
        Section::defaults(read_tuning).0
    }
}

fn read_tuning(root: &mut Section<'_>) -> Read<Tuning> {
    let workers = root.or("workers", 1, value::integer(1..=MOST_WORKERS))?;
    let cpus = root.or("cpus", Vec::new(), value::list(value::integer(0..=1023)))?;
    if !cpus.is_empty() && cpus.len() != workers {
        return Err(root
            .fault("cpus", format!("needs one CPU for each worker, and `workers` is {workers}")));
    }
    Ok(Tuning {
        workers,
        cpus,
        seed: root.get("seed", value::integer(0..=1 << 62))?,
        busy_poll: root.or("busy_poll", false, value::boolean)?,
        io_uring: root.or("io_uring", true, value::boolean)?,
    })
}

fn socket_path(value: &toml::Value) -> value::Parsed<PathBuf> {
    match value::text(value)? {
        path if path.len() <= LONGEST_SOCKET_PATH => Ok(path.into()),
        path => Err(format!(
            "a socket's path may have {LONGEST_SOCKET_PATH} bytes, and this has {}",
            path.len()
        )),
    }
}

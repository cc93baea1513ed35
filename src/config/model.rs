//! A network that is to run live, as typed values: its ports, and the endpoints that join them to nodes.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use derive_more::Display;

use super::Document;
use super::changes::{self, Change};
use super::fault::Fault;
use super::forward::Forward;
use crate::net::router;

/// Makes the model of one kind of document, at the start and again after each change to it.
pub trait Compiler: Send {
    fn compile(&self, document: &Document) -> Result<Model>;

    /// The seed of its ports, if that is not [`Tuning::seed`].
    fn seed(&self) -> Option<u64> {
        None
    }

    /// Also checks that each scheduled change would leave a valid model.
    fn check(&self, document: &Document) -> Result<Model> {
        let model = self.compile(document)?;
        changes::play(document, &model.changes, |changed| {
            let changed = self.compile(changed)?;
            let mut ports = changed.router.ports.iter().zip(&model.router.ports);
            let has_same_hosts = ports.all(|(new, old)| new.subnets == old.subnets);
            let is_same = has_same_hosts && changed.endpoints == model.endpoints;
            ensure!(is_same, "a schedule cannot change a port's device");
            Ok(())
        })?;
        Ok(model)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    pub control: ControlSocket,
    pub tuning: Tuning,
    /// Each direction of a link is a port, which leads to another router or to an endpoint.
    pub router: router::Params,
    pub endpoints: Vec<Endpoint>,
    /// Lines that commands on the nodes find in `/etc/hosts`.
    pub host_names: Option<String>,
    /// Those in force.
    pub faults: Vec<Fault>,
    pub changes: Vec<Change>,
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

/// Where a port's packets leave knee for a node, and the node's packets come in.
#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    pub port: String,
    pub node: Node,
    pub kind: EndpointKind,
}

/// `drivers/endpoint` opens each kind.
#[derive(Clone, Debug, PartialEq)]
pub enum EndpointKind {
    /// A TUN device that knee makes.
    Device(Device),
    /// A device that exists. The port carries what leaves the node.
    Attachment(Attachment),
    /// Pings from an attachment's node, while its `device` is busy.
    Probe { device: String, reflector: IpAddr },
    /// What an attachment's node knows of the hosts behind its NAT.
    Translations { down_port: String },
    /// Ordinary sockets of the node's, for what is not addressed to the port's own device. A
    /// `loopback_port` of that device stands for the same port on the loopback. TCP for the
    /// client's `own_ports` goes back to the client's loopback.
    Relay { loopback_port: Option<u16>, own_ports: Vec<u16> },
    /// What the node sends to `localhost` and no socket of its own takes. It may be done without,
    /// with a warning if it `is_wanted`. TCP for its `own_ports` is taken in any case.
    Localhost { is_wanted: bool, own_ports: Vec<u16> },
    /// A port of the caller's that leads across the link, from the node or to it.
    Forward(Forward),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Device {
    pub name: String,
    /// `None` gives a default route only to a namespace that knee named.
    pub default_route: Option<bool>,
    pub offload: bool,
    pub txqueuelen: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Attachment {
    pub device: Option<String>,
    /// It carries what enters the node.
    pub down_port: String,
    /// Whether packets that need nothing of the ports stay in the kernel.
    pub passes_in_kernel: bool,
    /// Whether all packets do, while a worker does not answer.
    pub fails_open: bool,
}

/// A host, by the name that `knee exec` knows it by.
#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub name: String,
    pub netns: Netns,
}

/// A node's network namespace.
#[derive(Clone, Debug, PartialEq, Display)]
pub enum Netns {
    #[display("knee's own namespace")]
    Current,
    /// As `ip netns` names it.
    #[display("the namespace {_0:?}")]
    Named(String),
    #[display("the namespace at {}", _0.display())]
    Path(PathBuf),
    #[display("process {_0}")]
    Process(u32),
    #[display("the container {_0:?}")]
    Container(String),
    /// One with no name, which knee makes for this node alone.
    #[display("a private namespace")]
    Private { asks_for_ecn: bool },
}

/// As errors name it. No two endpoints of a model have the same name.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            EndpointKind::Device(_) => write!(f, "port `{}`", self.port),
            EndpointKind::Attachment(_) => {
                write!(f, "attach.{}", self.node.name.escape_debug())
            }
            EndpointKind::Probe { .. } => {
                write!(f, "attach.{}.probe", self.node.name.escape_debug())
            }
            EndpointKind::Translations { .. } => {
                write!(f, "the NAT of attach.{}", self.node.name.escape_debug())
            }
            EndpointKind::Relay { .. } => f.write_str("the relay (--no-outside goes without it)"),
            EndpointKind::Localhost { .. } => f.write_str("localhost"),
            EndpointKind::Forward(ref forward) => write!(f, "{}", forward.key.escape_debug()),
        }
    }
}

//! A config for `knee run`: one router, whose ports lead to hosts.

use std::path::PathBuf;

use anyhow::{Result, bail};

use super::forward::{self, Forward};
use super::{Compiler, ControlSocket, Document, Endpoint, EndpointKind, Model, Tuning};
use super::{addressing, attach, changes, default_queue, device, fault, profiles};
use crate::net::keys::{Read, Section, value};
use crate::net::router::{self, PortParams};

pub const DEFAULT_SOCKET: &str = "/run/knee/knee.sock";
/// The size of `sockaddr_un::sun_path`, less its terminator.
pub const LONGEST_SOCKET_PATH: usize = 107;
const MOST_PORTS: usize = 1024;
const MOST_WORKERS: usize = 64;

/// Completes a port and its device, after the keys that were written for them have been read.
pub type Wire<'a> = &'a dyn Fn(&mut PortParams, &mut Endpoint, &Section<'_>);

pub struct ConfigFile;

impl Compiler for ConfigFile {
    fn compile(&self, document: &Document) -> Result<Model> {
        let (model, forwards) = compile_with(document, &|_, _, _| ())?;
        match forwards.first() {
            Some(forward) => {
                bail!("{}: only `knee link` has such ports", forward.key.escape_debug())
            }
            None => Ok(model),
        }
    }
}

pub fn compile_with(document: &Document, wire: Wire<'_>) -> Result<(Model, Vec<Forward>)> {
    let ((forwards, model), warnings) =
        document.read(|root| Ok((forward::read_all(root)?, read_model(root, document, wire)?)))?;
    // These come after every key is known, so that a misspelt key is named first.
    addressing::check(&model.router.ports).map_err(|fault| document.error(&fault))?;
    Ok((Model { warnings, ..model }, forwards))
}

fn read_model(root: &mut Section<'_>, document: &Document, wire: Wire<'_>) -> Read<Model> {
    if let Some(key) = ["source", "node"].into_iter().find(|key| root.has(key)) {
        let cause =
            format!("only a scenario has {key}s: give this file to `knee sim` or `knee live`");
        return Err(root.fault(key, cause));
    }
    let faults = fault::read_in_force(root, &[])?;
    let (control, tuning) = (root.table("control", read_control)?, read_tuning(root)?);
    let icmp_per_second = root.or("icmp_per_second", 1000, value::integer(0..=1_000_000))?;
    let (mut has_queue_keys, mut warnings) = (false, Vec::new());
    let mut endpoints = attach::read_all(root)?;
    let ports = root.named_tables("port", MOST_PORTS, |name, section| {
        profiles::check(section)?;
        has_queue_keys |= default_queue::is_chosen(section);

        let mut port = PortParams::read(name, section, &|path, wanted, format| {
            document.trace(path, wanted, format)
        })?;
        warnings.extend(default_queue::warn_of_default(&port, section));
        port.bridged_to = endpoints.iter().find_map(|endpoint| match &endpoint.kind {
            EndpointKind::Attachment(it) if endpoint.port == name => Some(it.down_port.clone()),
            EndpointKind::Attachment(it) if it.down_port == name => Some(endpoint.port.clone()),
            _ => None,
        });
        if port.bridged_to.is_some() {
            if port.changes_addresses() {
                return Err(section.fault(
                    "nat",
                    "an attached device would not answer for a new address: rebind only the port",
                ));
            }
            return Ok(port);
        }
        let mut endpoint = device::read(name, section)?;
        port.read_addresses(section)?;
        wire(&mut port, &mut endpoint, section);
        endpoints.push(endpoint);
        Ok(port)
    })?;
    warnings.extend(addressing::warn_of_silent_mtus(&ports));
    warnings.into_iter().for_each(|warning| root.warn_of(warning));
    let is_shaped = ports.iter().any(|port| port.line.is_shaped());
    if has_queue_keys && !is_shaped && !root.has("change") {
        root.warn("port", "no port has a `rate` or a `trace`, so no queue will form");
    }
    Ok(Model {
        control,
        changes: changes::read(root)?,
        tuning,
        router: router::Params { ports, icmp_per_second, ..Default::default() },
        endpoints,
        host_names: None,
        faults,
        warnings: Vec::new(),
    })
}

pub fn read_control(keys: &mut Section<'_>) -> Read<ControlSocket> {
    Ok(ControlSocket {
        socket: keys.or("socket", DEFAULT_SOCKET.into(), socket_path)?,
        group: keys.get("group", value::text)?,
    })
}

pub fn read_tuning(root: &mut Section<'_>) -> Read<Tuning> {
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

//! `[attach.NAME]`: two ports, put on a device that already exists.

use toml::Value;

use super::{Attachment, Endpoint, EndpointKind, Netns, Node, device};
use crate::net::keys::{Read, Section, value};

const MOST_ATTACHMENTS: usize = 512;

pub fn read_all(root: &mut Section<'_>) -> Read<Vec<Endpoint>> {
    let (ports, mut taken) = (root.peek("port"), Vec::new());
    let each = root.named_tables("attach", MOST_ATTACHMENTS, |name, keys| {
        let device = keys.get("device", value::text)?;
        let node = Node { name: name.into(), netns: read_target(keys, device.is_some())? };
        let mut port = |key| read_port(keys, key, name, ports, &mut taken);
        let names = [port("up")?, port("down")?];
        read_endpoints(keys, node, device, names, ports)
    });
    Ok(each?.concat())
}

fn read_endpoints(
    keys: &mut Section<'_>,
    node: Node,
    device: Option<String>,
    [port, down_port]: [String; 2],
    ports: Option<&Value>,
) -> Read<Vec<Endpoint>> {
    let written = [&port, &down_port].map(|port| ports.and_then(|ports| ports.get(port)));
    let either =
        |has: fn(&Value) -> Option<bool>| written.iter().any(|it| it.and_then(has) == Some(true));
    let is_gateway = either(|port| Some(port.get("rate")?.as_str()? == "auto"));
    let mut kinds = vec![EndpointKind::Attachment(Attachment {
        device: device.clone(),
        down_port: down_port.clone(),
        passes_in_kernel: keys.or("in_kernel", true, value::boolean)?,
        fails_open: keys.or("fail_open", is_gateway, value::boolean)?,
    })];
    if let Some(reflector) = keys.get("probe", value::address)? {
        let device = device.ok_or_else(|| keys.fault("probe", "needs a `device`"))?;
        kinds.push(EndpointKind::Probe { device, reflector });
    }
    if either(|port| Some(port.get("auto")?.get("share_by").is_some())) {
        kinds.push(EndpointKind::Translations { down_port });
    }
    Ok(kinds
        .into_iter()
        .map(|kind| Endpoint { port: port.clone(), node: node.clone(), kind })
        .collect())
}

fn read_target(keys: &mut Section<'_>, has_device: bool) -> Read<Netns> {
    match device::read_existing(keys)?.as_slice() {
        [netns] => Ok(netns.clone()),
        [] if has_device => Ok(Netns::Current),
        _ => Err(keys.whole_fault(
            "needs exactly one of `netns`, `pid` and `container`, or else a `device` of this machine",
        )),
    }
}

fn read_port(
    keys: &mut Section<'_>,
    key: &'static str,
    attachment: &str,
    ports: Option<&Value>,
    taken: &mut Vec<String>,
) -> Read<String> {
    let port = keys.or(key, format!("{attachment}-{key}"), value::text)?;
    if ports.is_none_or(|ports| ports.get(&port).is_none()) {
        let port = port.escape_debug();
        return Err(
            keys.fault(key, format!("add a `[port.{port}]` table for this direction's line"))
        );
    }
    if taken.contains(&port) {
        return Err(keys.fault(key, format!("the port {port:?} carries another direction already")));
    }
    taken.push(port.clone());
    Ok(port)
}

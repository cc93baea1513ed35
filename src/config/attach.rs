//! `[attach.NAME]`: two ports, put on a device that already exists.

use super::{Endpoint, EndpointKind, Netns, Node, device};
use crate::net::keys::{Read, Section, value};

const MOST_ATTACHMENTS: usize = 512;

pub fn read_all(root: &mut Section<'_>) -> Read<Vec<Endpoint>> {
    let ports = root.peek("port");
    let mut taken = Vec::new();
    let each = root.named_tables("attach", MOST_ATTACHMENTS, |name, keys| {
        let targets = [
            keys.get("netns", device::netns)?,
            keys.get("pid", value::integer(1..=u32::MAX))?.map(Netns::Process),
            keys.get("container", value::text)?.map(Netns::Container),
        ];
        let device = keys.get("device", value::text)?;
        let netns = match Vec::from_iter(targets.into_iter().flatten()).as_slice() {
            [netns] => netns.clone(),
            [] if device.is_some() => Netns::Current,
            _ => return Err(keys.whole_fault("needs exactly one of `netns`, `pid` and `container`, or else a `device` of this machine")),
        };
        let mut port = |key| {
            let port = keys.or(key, format!("{name}-{key}"), value::text)?;
            if ports.is_none_or(|ports| ports.get(&port).is_none()) {
                let port = port.escape_debug();
                let remedy = format!("add a `[port.{port}]` table for this direction's line");
                return Err(keys.fault(key, remedy));
            }
            if taken.contains(&port) {
                return Err(
                    keys.fault(key, format!("the port {port:?} carries another direction already"))
                );
            }
            taken.push(port.clone());
            Ok(port)
        };
        let (port, down_port) = (port("up")?, port("down")?);
        let mut kinds = vec![EndpointKind::Attachment { device: device.clone(), down_port: down_port.clone() }];
        if let Some(reflector) = keys.get("probe", value::address)? {
            let device = device.ok_or_else(|| keys.fault("probe", "needs a `device`"))?;
            kinds.push(EndpointKind::Probe { device, reflector });
        }
        let shares_by_host = |port: &String| {
            ports.and_then(|ports| ports.get(port)?.get("auto")?.get("share_by")).is_some()
        };
        if [&port, &down_port].into_iter().any(shares_by_host) {
            kinds.push(EndpointKind::Translations { down_port });
        }
        let node = Node { name: name.into(), netns };
        Ok(kinds.into_iter().map(|kind| Endpoint { port: port.clone(), node: node.clone(), kind }).collect())
    });
    each.map(|each: Vec<Vec<Endpoint>>| each.concat())
}

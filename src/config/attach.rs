//! `[attach.NAME]`: two ports, put on a device that already exists.

use super::{Endpoint, EndpointKind, Netns, Node, device};
use crate::net::keys::{Read, Section, value};

const MOST_ATTACHMENTS: usize = 512;

pub fn read_all(root: &mut Section<'_>) -> Read<Vec<Endpoint>> {
    let ports = root.peek("port");
    let mut taken = Vec::new();
    root.named_tables("attach", MOST_ATTACHMENTS, |name, keys| {
        let targets = [
            keys.get("netns", device::netns)?,
            keys.get("pid", value::integer(1..=u32::MAX))?.map(Netns::Process),
            keys.get("container", value::text)?.map(Netns::Container),
        ];
        let Ok([netns]) = <[Netns; 1]>::try_from(Vec::from_iter(targets.into_iter().flatten()))
        else {
            return Err(keys.whole_fault("needs exactly one of `netns`, `pid` and `container`"));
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
        let kind = EndpointKind::Attachment { device: keys.get("device", value::text)?, down_port };
        Ok(Endpoint { port, node: Node { name: name.into(), netns }, kind })
    })
}

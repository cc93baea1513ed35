//! The keys of a port that concern its TUN device.

use toml::Value;

use super::{Device, Endpoint, EndpointKind, Netns, Node};
use crate::net::keys::value::{self, Parsed};
use crate::net::keys::{Read, Section};

/// `IFNAMSIZ`, less its terminator.
const LONGEST_NAME: usize = 15;

/// The port's node has the port's name.
pub fn read(port: &str, section: &mut Section<'_>) -> Read<Endpoint> {
    check_name(port).map_err(|cause| section.whole_fault(cause))?;
    let node = Node { name: port.into(), netns: section.or("netns", Netns::Current, netns)? };
    Ok(Endpoint {
        port: port.into(),
        node,
        kind: EndpointKind::Device(read_device(port, section)?),
    })
}

pub fn read_device(name: &str, section: &mut Section<'_>) -> Read<Device> {
    Ok(Device {
        name: section.or("device", name.into(), |value| {
            value::text(value).and_then(|name| check_name(&name).map(|()| name))
        })?,
        default_route: section.get("default_route", value::boolean)?,
        offload: section.or("offload", true, value::boolean)?,
        txqueuelen: section.or("txqueuelen", 1000, value::integer(1..=100_000))?,
    })
}

fn check_name(name: &str) -> Parsed<()> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '-');
    if name.is_empty() || name.len() > LONGEST_NAME || !name.chars().all(is_allowed) {
        Err(format!(
            "a port names its device, so it needs 1 to {LONGEST_NAME} letters, digits, `_` or `-`"
        ))
    } else if matches!(name, "lo" | "all" | "default") {
        Err("Linux keeps this device name for itself".into())
    } else {
        Ok(())
    }
}

/// Each of the keys that name a namespace which exists.
pub fn read_existing(keys: &mut Section<'_>) -> Read<Vec<Netns>> {
    let named = [
        keys.get("netns", netns)?,
        keys.get("pid", value::integer(1..=u32::MAX))?.map(Netns::Process),
        keys.get("container", value::text)?.map(Netns::Container),
    ];
    Ok(named.into_iter().flatten().collect())
}

fn netns(value: &Value) -> Parsed<Netns> {
    match value::text(value)? {
        path if path.starts_with('/') => Ok(Netns::Path(path.into())),
        name if name.contains(['/', '\0']) || name.len() > 255 || name == "." || name == ".." => {
            Err(format!("{value} is neither a namespace's name nor an absolute path"))
        }
        name => Ok(Netns::Named(name)),
    }
}

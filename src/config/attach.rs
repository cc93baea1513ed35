//! `[attach.NAME]`: two ports, put on a device that already exists.

use std::fmt;
use std::path::PathBuf;

use super::device::{self, Netns};
use crate::net::keys::{Read, Section, value};

const MOST_ATTACHMENTS: usize = 512;

#[derive(Clone, Debug, PartialEq)]
pub struct Attach {
    pub name: String,
    pub target: Target,
    pub device: Option<String>,
    /// The port for what leaves the namespace, and the one for what enters it.
    pub ports: [String; 2],
}

/// The namespace that the device is in.
#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Named(String),
    Path(PathBuf),
    Process(u32),
    Container(String),
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(name) => write!(f, "the namespace {name:?}"),
            Self::Path(path) => write!(f, "the namespace at {}", path.display()),
            Self::Process(id) => write!(f, "process {id}"),
            Self::Container(name) => write!(f, "the container {name:?}"),
        }
    }
}

pub fn read_all(root: &mut Section<'_>) -> Read<Vec<Attach>> {
    let ports = root.peek("port");
    let mut taken = Vec::new();
    root.named_tables("attach", MOST_ATTACHMENTS, |name, keys| {
        let targets = [
            keys.get("netns", device::netns)?.and_then(|netns| match netns {
                Netns::Named(name) => Some(Target::Named(name)),
                Netns::Path(path) => Some(Target::Path(path)),
                Netns::Current => None,
            }),
            keys.get("pid", value::integer(1..=u32::MAX))?.map(Target::Process),
            keys.get("container", value::text)?.map(Target::Container),
        ];
        let Ok([target]) = <[Target; 1]>::try_from(Vec::from_iter(targets.into_iter().flatten()))
        else {
            return Err(keys.whole_fault("needs exactly one of `netns`, `pid` and `container`"));
        };
        let mut port = |key| {
            let port = keys.or(key, format!("{name}-{key}"), value::text)?;
            if ports.is_none_or(|ports| ports.get(&port).is_none()) {
                return Err(keys.fault(
                    key,
                    format!(
                        "add a `[port.{}]` table for this direction's line",
                        port.escape_debug()
                    ),
                ));
            }
            if taken.contains(&port) {
                return Err(
                    keys.fault(key, format!("the port {port:?} carries another direction already"))
                );
            }
            taken.push(port.clone());
            Ok(port)
        };
        let ports = [port("up")?, port("down")?];
        Ok(Attach { name: name.into(), target, device: keys.get("device", value::text)?, ports })
    })
}

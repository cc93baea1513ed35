//! `[node.NAME]`: a host that knee makes, or one that exists.

use crate::config::fault::OWN_NODE;
use crate::config::{Netns, device};
use crate::net::keys::{Read, Section, value};
use crate::net::router::PortParams;
use crate::net::rules::nat;

use super::Driver;

/// In a link, it stands for all that a node which exists reaches besides the other nodes.
pub const OUTSIDE: &str = "outside";
/// One more router is the command's.
const MOST_NODES: usize = 249;
const LONGEST_NAME: usize = 63;

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub name: String,
    /// With none, knee makes it.
    pub existing: Option<Netns>,
    pub command: Option<String>,
    pub wait_port: Option<u16>,
    pub nat: Option<nat::Params>,
    /// For what it sends to the outside, and for what it gets from there.
    pub outside: [Option<PortParams>; 2],
}

pub fn read_all(root: &mut Section<'_>, driver: Driver) -> Read<Vec<Node>> {
    root.refuse_slip_for("node")?;
    root.named_tables("node", MOST_NODES, |name, keys| {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '-');
        if !(1..=LONGEST_NAME).contains(&name.len()) || !name.chars().all(is_allowed) {
            let cause =
                format!("a node's name has 1 to {LONGEST_NAME} letters, digits, `_` or `-`");
            return Err(keys.whole_fault(cause));
        } else if [OWN_NODE, OUTSIDE].contains(&name) {
            return Err(keys.whole_fault("knee keeps this name for itself"));
        }
        let existing = device::read_existing(keys)?;
        let node = Node {
            name: name.into(),
            existing: existing.first().cloned(),
            command: keys.get("command", value::text)?,
            wait_port: keys.get("wait_port", value::integer(1..=u16::MAX))?,
            nat: nat::Params::read_for_node(keys)?,
            outside: [None, None],
        };
        match (&node, driver) {
            _ if existing.len() > 1 => {
                Err(keys.whole_fault("has only one of `netns`, `pid` and `container`"))
            }
            (Node { existing: Some(_), .. }, Driver::Simulator) => Err(keys.whole_fault(
                "a simulation has no node that exists: give this file to `knee live`",
            )),
            (Node { existing: Some(_), nat: Some(_), .. }, _) => {
                Err(keys.fault("nat", "only a node that knee makes can be put behind a NAT"))
            }
            (Node { command: None, wait_port: Some(_), .. }, _) => {
                Err(keys.fault("wait_port", "needs a `command` to wait for"))
            }
            (_, Driver::Simulator) => {
                let unused = ["command", "nat"].into_iter().filter(|key| keys.has(key));
                unused.for_each(|key| keys.warn(key, "has no effect in a simulation"));
                Ok(node)
            }
            _ => Ok(node),
        }
    })
}

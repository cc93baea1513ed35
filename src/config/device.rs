//! The keys of a port that concern its TUN device.

use std::path::PathBuf;

use toml::Value;

use crate::net::keys::value::{self, Parsed};
use crate::net::keys::{Read, Section};

/// `IFNAMSIZ`, less its terminator.
const LONGEST_NAME: usize = 15;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Netns {
    Current,
    /// As `ip netns` names it.
    Named(String),
    Path(PathBuf),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Device {
    pub name: String,
    pub netns: Netns,
    /// `None` gives a default route only to a namespace that knee created.
    pub default_route: Option<bool>,
    pub offload: bool,
    pub txqueuelen: u32,
}

impl Device {
    /// The only device of a host that knee has made.
    pub fn of_host(namespace: PathBuf) -> Self {
        let usual = Section::defaults(|section| read("eth0", section)).0;
        Self { netns: Netns::Path(namespace), default_route: Some(true), ..usual }
    }
}

pub fn read(name: &str, section: &mut Section<'_>) -> Read<Device> {
    check_name(name).map_err(|cause| section.whole_fault(cause))?;
    Ok(Device {
        name: section.or("device", name.into(), |value| {
            value::text(value).and_then(|name| check_name(&name).map(|()| name))
        })?,
        netns: section.or("netns", Netns::Current, netns)?,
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

pub(super) fn netns(value: &Value) -> Parsed<Netns> {
    match value::text(value)? {
        path if path.starts_with('/') => Ok(Netns::Path(path.into())),
        name if name.contains(['/', '\0']) || name.len() > 255 || name == "." || name == ".." => {
            Err(format!("{value} is neither a namespace's name nor an absolute path"))
        }
        name => Ok(Netns::Named(name)),
    }
}

//! A node's network namespace, with what it takes to change and watch its devices.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, bail};

use super::container;
use crate::config::Netns;
use crate::sys::netlink::{IfIndex, LinkWatch, Netlink};
use crate::sys::netns::Namespace;

/// Reads how many of a port's packets the kernel has dropped before knee could read them.
pub type KernelDropCounter = Arc<dyn Fn() -> u64 + Send + Sync>;

pub struct NamespaceHandle {
    pub namespace: Namespace,
    pub netlink: Netlink,
    pub watch: LinkWatch,
    /// The size to which TCP's buffers may grow there, as far as knee has seen to it.
    pub tcp_buffer_bytes: AtomicU64,
}

impl NamespaceHandle {
    pub fn new(namespace: Namespace) -> Result<Arc<Self>> {
        let (netlink, watch) = namespace.run(|| Ok((Netlink::open()?, LinkWatch::open()?)))?;
        Ok(Arc::new(Self { namespace, netlink, watch, tcp_buffer_bytes: 0.into() }))
    }

    /// Brings a device that has just been created up, with nothing to say for itself.
    pub fn bring_up(&self, name: &str, mtu: u16, txqueuelen: u32) -> Result<IfIndex> {
        let link = self.netlink.find(name)?;
        (self.netlink.silence(link))
            .and_then(|()| self.netlink.set_sizes(link, mtu, txqueuelen))
            .and_then(|()| self.netlink.bring_up(link))
            .context("cannot set the device up")?;
        Ok(link)
    }

    /// It keeps its count when the device has been deleted.
    pub fn drop_counter(self: &Arc<Self>, link: IfIndex) -> KernelDropCounter {
        let (handle, most) = (self.clone(), AtomicU64::new(0));
        Arc::new(move || {
            let now = handle.netlink.tx_dropped(link).unwrap_or(0);
            most.fetch_max(now, Relaxed).max(now)
        })
    }
}

/// Creates a private namespace, and a named one that does not exist.
pub fn open(netns: &Netns) -> Result<Namespace> {
    match netns {
        Netns::Current => Namespace::current(),
        Netns::Named(name) => Namespace::named(name),
        Netns::Private { asks_for_ecn } => {
            Namespace::anonymous().inspect(|namespace| namespace.ask_for_ecn(*asks_for_ecn))
        }
        _ => Namespace::open(&path_of(netns)?),
    }
}

pub fn path_of(netns: &Netns) -> Result<PathBuf> {
    Ok(match netns {
        Netns::Named(name) => Namespace::path_of(name),
        Netns::Path(path) => path.clone(),
        Netns::Process(id) => format!("/proc/{id}/ns/net").into(),
        Netns::Container(name) => path_of(&Netns::Process(container::process_of(name)?))?,
        Netns::Current => "/proc/self/ns/net".into(),
        Netns::Private { .. } => bail!("{netns} has no path"),
    })
}

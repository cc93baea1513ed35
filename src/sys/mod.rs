//! Linux: devices, namespaces, netlink, waiting and privileges. The only home of `unsafe`.
#![allow(unsafe_code)]

pub mod bpf;
pub mod clock;
pub mod conntrack;
pub mod descriptors;
pub mod mounts;
pub mod name_service;
pub mod netlink;
pub mod netns;
pub mod nftables;
pub mod packet_io;
pub mod packet_socket;
pub mod pidfd;
pub mod poller;
pub mod privilege;
pub mod process;
pub mod serve;
pub mod signals;
pub mod socket;
pub mod socket_lookup;
pub mod socket_table;
pub mod stderr;
pub mod systemd;
pub mod tcp;
pub mod thread;
pub mod tun;
pub mod uring;

pub fn random_seed() -> anyhow::Result<u64> {
    getrandom::u64().map_err(|error| anyhow::anyhow!("cannot get a random seed: {error}"))
}

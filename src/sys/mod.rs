//! Linux: devices, namespaces, netlink, waiting and privileges. The only home of `unsafe`.
#![allow(unsafe_code)]

pub mod clock;
pub mod netlink;
pub mod netns;
pub mod poller;
pub mod privilege;
pub mod signals;
pub mod thread;
pub mod tun;
pub mod uring;

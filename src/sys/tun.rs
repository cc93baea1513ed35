//! TUN and TAP devices. A device, its addresses and its routes last only as long as its descriptor.

use std::fs::OpenOptions;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Result, anyhow};
use nix::libc;

use super::packet_io::{Kind, PacketIo};
use super::privilege;

const CLONE_DEVICE: &str = "/dev/net/tun";

nix::ioctl_write_ptr_bad!(set_interface, libc::TUNSETIFF, libc::ifreq);
nix::ioctl_write_int_bad!(set_offloads, libc::TUNSETOFFLOAD);

/// Creates a device in the calling thread's namespace. `name` has at most 15 bytes.
pub fn create_tun(name: &str, offload: bool) -> Result<PacketIo> {
    if offload {
        match with_offloads(name, Kind::Tun) {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                log::warn!("{name}: the kernel refused offloads, so the port is plain and slower");
            }
            result => return result.map_err(explain),
        }
    }
    plain(name).map_err(explain)
}

/// As [`create_tun`], with Ethernet headers and offloads.
pub fn create_tap(name: &str) -> Result<PacketIo> {
    with_offloads(name, Kind::Ethernet).map_err(explain)
}

fn plain(name: &str) -> io::Result<PacketIo> {
    let interface = tun_tap::Iface::without_packet_info(name, tun_tap::Mode::Tun)?;
    interface.set_non_blocking()?;
    // SAFETY: `into_raw_fd` gives up the only claim on an open descriptor.
    let descriptor = unsafe { OwnedFd::from_raw_fd(interface.into_raw_fd()) };
    Ok(PacketIo::new(descriptor, Kind::Tun, false))
}

fn with_offloads(name: &str, kind: Kind) -> io::Result<PacketIo> {
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(CLONE_DEVICE)?;
    // SAFETY: `ifreq` is plain data, of which all zeroes is a value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *to = from as libc::c_char;
    }
    let layer = if kind == Kind::Ethernet { libc::IFF_TAP } else { libc::IFF_TUN };
    request.ifr_ifru.ifru_flags = (layer | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as libc::c_short;
    // SAFETY: the descriptor is open, and the kernel reads and rewrites one `ifreq`, which
    // `request` is, through a pointer that allows both.
    unsafe { set_interface(file.as_raw_fd(), &raw mut request) }?;

    let enable = |offloads: libc::c_uint| {
        // SAFETY: the descriptor is open, and this request takes its argument by value.
        unsafe { set_offloads(file.as_raw_fd(), offloads as libc::c_int) }
    };
    let tcp = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
    // UDP offload needs Linux 6.2. An older kernel makes no UDP GSO packets for us to write back.
    let takes_udp_gso = enable(tcp | libc::TUN_F_USO4 | libc::TUN_F_USO6).is_ok();
    if !takes_udp_gso {
        enable(tcp)?;
    }
    let mut device = PacketIo::new(file, kind, true);
    device.takes_udp_gso = takes_udp_gso;
    Ok(device)
}

fn explain(error: io::Error) -> anyhow::Error {
    let remedy = match error.raw_os_error() {
        Some(libc::ENOENT | libc::ENODEV) => {
            "run `modprobe tun`, or start the container with `--device /dev/net/tun`"
        }
        Some(libc::EACCES) => {
            "run as root, or open it to all users as most systems do: `sudo chmod 666 /dev/net/tun`"
        }
        Some(libc::EPERM) => &privilege::how_to_get(caps::Capability::CAP_NET_ADMIN),
        Some(libc::EBUSY) => "another program has a device of this name",
        _ => return anyhow!("{CLONE_DEVICE}: {error}"),
    };
    anyhow!("{CLONE_DEVICE}: {error}; {remedy}")
}

//! TUN devices. A device, its addresses and its routes last only as long as its descriptor.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Result, anyhow};
use nix::libc;

use super::privilege;

const CLONE_DEVICE: &str = "/dev/net/tun";

nix::ioctl_write_ptr_bad!(set_interface, libc::TUNSETIFF, libc::ifreq);
nix::ioctl_write_int_bad!(set_offloads, libc::TUNSETOFFLOAD);

#[derive(Debug)]
pub struct Tun {
    file: File,
    has_virtio_header: bool,
}

impl Tun {
    /// Creates a device in the calling thread's namespace. `name` has at most 15 bytes.
    pub fn create(name: &str, offload: bool) -> Result<Self> {
        if offload {
            match Self::with_offloads(name) {
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                    log::warn!(
                        "{name}: the kernel refused offloads, so the port is plain and slower"
                    );
                }
                result => return result.map_err(explain),
            }
        }
        Self::plain(name).map_err(explain)
    }

    /// Whether packets come and go behind a virtio header, and so may be bundles.
    pub fn has_virtio_header(&self) -> bool {
        self.has_virtio_header
    }

    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        (&self.file).read(buffer)
    }

    fn plain(name: &str) -> io::Result<Self> {
        let interface = tun_tap::Iface::without_packet_info(name, tun_tap::Mode::Tun)?;
        interface.set_non_blocking()?;
        // SAFETY: `into_raw_fd` gives up the only claim on an open descriptor.
        let file = unsafe { File::from_raw_fd(interface.into_raw_fd()) };
        Ok(Self { file, has_virtio_header: false })
    }

    fn with_offloads(name: &str) -> io::Result<Self> {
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
        request.ifr_ifru.ifru_flags =
            (libc::IFF_TUN | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as libc::c_short;
        // SAFETY: the descriptor is open, and the kernel reads and rewrites one `ifreq`, which
        // `request` is, through a pointer that allows both.
        unsafe { set_interface(file.as_raw_fd(), &raw mut request) }?;

        let enable = |offloads: libc::c_uint| {
            // SAFETY: the descriptor is open, and this request takes its argument by value.
            unsafe { set_offloads(file.as_raw_fd(), offloads as libc::c_int) }
        };
        let tcp = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
        // UDP offload needs Linux 6.2. An older kernel makes no UDP bundles for us to write back.
        enable(tcp | libc::TUN_F_USO4 | libc::TUN_F_USO6).or_else(|_| enable(tcp))?;
        Ok(Self { file, has_virtio_header: true })
    }
}

/// A socket with packets in it stands in for a device.
#[cfg(test)]
impl From<std::os::unix::net::UnixDatagram> for Tun {
    fn from(socket: std::os::unix::net::UnixDatagram) -> Self {
        Self { file: std::os::fd::OwnedFd::from(socket).into(), has_virtio_header: false }
    }
}

impl AsFd for Tun {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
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

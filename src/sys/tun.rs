//! TUN and TAP devices. A device, its addresses and its routes last only as long as its descriptor.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Result, anyhow};
use nix::errno::Errno;
use nix::libc;
use socket2::{Domain, SockFilter, Socket, Type};

use super::netlink::Link;
use super::privilege;

const CLONE_DEVICE: &str = "/dev/net/tun";

nix::ioctl_write_ptr_bad!(set_interface, libc::TUNSETIFF, libc::ifreq);
nix::ioctl_write_int_bad!(set_offloads, libc::TUNSETOFFLOAD);

#[derive(Debug)]
pub struct Tun {
    file: File,
    has_virtio_header: bool,
    takes_udp_bundles: bool,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Tun,
    /// Its packets have Ethernet headers.
    Tap,
    /// One end of a socket pair, whose datagrams are what a TUN's packets would be.
    Socket,
}

impl Tun {
    /// Creates a device in the calling thread's namespace. `name` has at most 15 bytes.
    pub fn create(name: &str, offload: bool) -> Result<Self> {
        if offload {
            match Self::with_offloads(name, Kind::Tun) {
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

    /// As [`Self::create`], with Ethernet headers and offloads.
    pub fn create_tap(name: &str) -> Result<Self> {
        Self::with_offloads(name, Kind::Tap).map_err(explain)
    }

    /// `socket` must not block.
    pub fn of_socket(socket: impl Into<OwnedFd>, has_virtio_header: bool) -> Self {
        Self {
            file: socket.into().into(),
            has_virtio_header,
            takes_udp_bundles: false,
            kind: Kind::Socket,
        }
    }

    /// As [`Self::of_socket`], for Ethernet frames behind virtio headers.
    pub fn of_frames(socket: Socket) -> Self {
        Self { kind: Kind::Tap, ..Self::of_socket(socket, true) }
    }

    /// What is written to it arrives on the calling thread's loopback, with `mark`.
    pub fn into_loopback(mark: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket.set_mark(mark)?;
        // With no protocol, it receives nothing.
        bind_to_loopback(&socket, 0)?;
        Ok(Self::of_frames(socket))
    }

    /// Another descriptor of the same device, which lasts until both are closed.
    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self { file: self.file.try_clone()?, ..*self })
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Whether packets come and go behind a virtio header, and so may be bundles.
    pub fn takes_udp_bundles(&self) -> bool {
        self.takes_udp_bundles
    }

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
        Ok(Self { file, has_virtio_header: false, takes_udp_bundles: false, kind: Kind::Tun })
    }

    fn with_offloads(name: &str, kind: Kind) -> io::Result<Self> {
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
        let layer = if kind == Kind::Tap { libc::IFF_TAP } else { libc::IFF_TUN };
        request.ifr_ifru.ifru_flags =
            (layer | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as libc::c_short;
        // SAFETY: the descriptor is open, and the kernel reads and rewrites one `ifreq`, which
        // `request` is, through a pointer that allows both.
        unsafe { set_interface(file.as_raw_fd(), &raw mut request) }?;

        let enable = |offloads: libc::c_uint| {
            // SAFETY: the descriptor is open, and this request takes its argument by value.
            unsafe { set_offloads(file.as_raw_fd(), offloads as libc::c_int) }
        };
        let tcp = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
        // UDP offload needs Linux 6.2. An older kernel makes no UDP bundles for us to write back.
        let takes_udp_bundles = enable(tcp | libc::TUN_F_USO4 | libc::TUN_F_USO6).is_ok();
        if !takes_udp_bundles {
            enable(tcp)?;
        }
        Ok(Self { file, has_virtio_header: true, takes_udp_bundles, kind })
    }
}

impl AsFd for Tun {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

/// Reads a copy of each frame that is sent on the calling thread's loopback without `mark`.
pub fn copies_of_loopback(mark: u32) -> io::Result<File> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    let load = |field| SockFilter::new(0x20, 0, 0, (libc::SKF_AD_OFF + field) as u32);
    let jump_if = |value, [equal, unequal]: [u8; 2]| SockFilter::new(0x15, equal, unequal, value);
    let take = |bytes| SockFilter::new(0x06, 0, 0, bytes);
    socket.attach_filter(&[
        load(libc::SKF_AD_PKTTYPE),
        jump_if(libc::PACKET_OUTGOING.into(), [0, 3]),
        load(libc::SKF_AD_MARK),
        jump_if(mark, [1, 0]),
        take(u32::MAX),
        take(0),
    ])?;
    socket.set_recv_buffer_size(4 << 20)?;
    bind_to_loopback(&socket, libc::ETH_P_ALL as u16)?;
    Ok(OwnedFd::from(socket).into())
}

/// Also has a packet socket's frames come and go behind virtio headers.
fn bind_to_loopback(socket: &Socket, protocol: u16) -> io::Result<()> {
    const PACKET_VNET_HDR: libc::c_int = 15;
    super::socket::set_option(socket, libc::SOL_PACKET, PACKET_VNET_HDR, 1)?;
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: Link::LOOPBACK.index() as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let len = size_of_val(&address) as u32;
    // SAFETY: the pointer is to a live value of the length that is given with it.
    Errno::result(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len) })?;
    Ok(())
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

//! Links, addresses and routes, over rtnetlink.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsFd, BorrowedFd};

use ipnet::IpNet;
use netlink_packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, LinkAttribute, LinkFlags, LinkLayerType,
    LinkMessage, Prop, Stats64,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

/// A device's index in its namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IfIndex(u32);

impl IfIndex {
    pub const LOOPBACK: Self = Self(1);

    pub fn index(self) -> u32 {
        self.0
    }
}

/// What kind of device a link is.
pub struct DeviceInfo {
    pub link: IfIndex,
    pub name: String,
    pub is_up: bool,
    pub is_ethernet: bool,
    /// Whether its packets have no link header, as on PPP, a TUN or a modem's raw IP.
    pub is_raw_ip: bool,
    pub mtu: u32,
}

impl From<LinkMessage> for DeviceInfo {
    fn from(LinkMessage { header, attributes, .. }: LinkMessage) -> Self {
        let mut description = Self {
            link: IfIndex(header.index),
            name: String::new(),
            is_up: header.flags.contains(LinkFlags::Up),
            is_ethernet: header.link_layer_type == LinkLayerType::Ether,
            is_raw_ip: matches!(
                header.link_layer_type,
                LinkLayerType::None | LinkLayerType::Ppp | LinkLayerType::Rawip
            ),
            mtu: 0,
        };
        for attribute in attributes {
            match attribute {
                LinkAttribute::IfName(name) => description.name = name,
                LinkAttribute::Mtu(mtu) => description.mtu = mtu,
                _ => {}
            }
        }
        description
    }
}

pub struct Route {
    pub prefix: IpNet,
    pub link: Option<IfIndex>,
    pub is_in_main_table: bool,
}

impl Route {
    pub fn is_default(&self) -> bool {
        self.is_in_main_table && self.prefix.prefix_len() == 0
    }

    fn of(RouteMessage { header, attributes, .. }: RouteMessage) -> Option<Self> {
        let mut address: IpAddr = match header.address_family {
            AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
            AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        let mut link = None;
        for attribute in attributes {
            match attribute {
                RouteAttribute::Destination(RouteAddress::Inet(to)) => address = to.into(),
                RouteAttribute::Destination(RouteAddress::Inet6(to)) => address = to.into(),
                RouteAttribute::Oif(index) => link = Some(IfIndex(index)),
                _ => {}
            }
        }
        let prefix = IpNet::new(address, header.destination_prefix_length).ok()?;
        Some(Self { prefix, link, is_in_main_table: header.table == RouteHeader::RT_TABLE_MAIN })
    }
}

/// Acts on the namespace in which it was opened, from any thread.
pub struct Netlink {
    socket: Socket,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let socket = Socket::new(NETLINK_ROUTE)?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self { socket })
    }

    pub fn find(&self, name: &str) -> io::Result<IfIndex> {
        let query = link_message(IfIndex(0), vec![LinkAttribute::IfName(name.into())]);
        Ok(IfIndex(self.get(query)?.header.index))
    }

    /// Packets that the device dropped because nobody read them in time.
    pub fn tx_dropped(&self, link: IfIndex) -> io::Result<u64> {
        Ok(self.counters(link)?.tx_dropped)
    }

    pub fn tx_packets(&self, link: IfIndex) -> io::Result<u64> {
        Ok(self.counters(link)?.tx_packets)
    }

    /// In both directions.
    pub fn bytes(&self, link: IfIndex) -> io::Result<u64> {
        self.counters(link).map(|counters| counters.tx_bytes.wrapping_add(counters.rx_bytes))
    }

    fn counters(&self, link: IfIndex) -> io::Result<Stats64> {
        let counters = self.attribute(link, |attribute| match attribute {
            LinkAttribute::Stats64(counters) => Some(counters),
            _ => None,
        });
        Ok(counters?.unwrap_or_default())
    }

    pub fn alias(&self, link: IfIndex) -> io::Result<Option<String>> {
        self.attribute(link, |attribute| match attribute {
            LinkAttribute::IfAlias(alias) => Some(alias),
            _ => None,
        })
    }

    pub fn set_alias(&self, link: IfIndex, alias: &str) -> io::Result<()> {
        self.set(link_message(link, vec![LinkAttribute::IfAlias(alias.into())]))
    }

    pub fn set_mtu(&self, link: IfIndex, mtu: u32) -> io::Result<()> {
        self.set(link_message(link, vec![LinkAttribute::Mtu(mtu)]))
    }

    pub fn set_sizes(&self, link: IfIndex, mtu: u16, txqueuelen: u32) -> io::Result<()> {
        self.set(link_message(
            link,
            vec![LinkAttribute::Mtu(mtu.into()), LinkAttribute::TxQueueLen(txqueuelen)],
        ))
    }

    /// Stops the router solicitations and multicast reports that nobody on the link would answer.
    pub fn silence(&self, link: IfIndex) -> io::Result<()> {
        let mut message = link_message(link, Vec::new());
        message.header.change_mask = LinkFlags::Multicast;
        self.set(message)?;
        let no_link_local =
            AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        match self.set(link_message(link, vec![LinkAttribute::AfSpecUnspec(vec![no_link_local])])) {
            // The device has no IPv6 to silence.
            Err(error) if error.raw_os_error() == Some(nix::libc::EAFNOSUPPORT) => Ok(()),
            result => result,
        }
    }

    pub fn bring_up(&self, link: IfIndex) -> io::Result<()> {
        self.set_up(link, true)
    }

    pub fn set_up(&self, link: IfIndex, is_up: bool) -> io::Result<()> {
        let mut message = link_message(link, Vec::new());
        message.header.flags = if is_up { LinkFlags::Up } else { LinkFlags::empty() };
        message.header.change_mask = LinkFlags::Up;
        self.set(message)
    }

    pub fn add_address(&self, link: IfIndex, address: IpNet) -> io::Result<()> {
        let mut message = AddressMessage::default();
        message.header.family = family_of(address);
        message.header.prefix_len = address.prefix_len();
        message.header.flags = AddressHeaderFlags::Nodad;
        message.header.index = link.0;
        message.attributes = vec![
            AddressAttribute::Local(address.addr()),
            AddressAttribute::Address(address.addr()),
        ];
        self.change(Message::NewAddress(message), NLM_F_CREATE | NLM_F_EXCL)
    }

    pub fn add_route(&self, link: IfIndex, prefix: IpNet) -> io::Result<()> {
        self.change(Message::NewRoute(route_message(link, prefix)), NLM_F_CREATE | NLM_F_EXCL)
    }

    /// Adds a route to the table that is looked in first. Through the loopback, it makes every
    /// address in `prefix` the namespace's own.
    pub fn add_first_route(&self, link: IfIndex, prefix: IpNet) -> io::Result<()> {
        const LOCAL_TABLE: u8 = 255;
        let mut message = route_message(link, prefix);
        message.header.table = LOCAL_TABLE;
        if link == IfIndex::LOOPBACK {
            (message.header.kind, message.header.scope) = (RouteType::Local, RouteScope::Host);
        }
        self.change(Message::NewRoute(message), NLM_F_CREATE)
    }

    pub fn describe(&self, link: IfIndex) -> io::Result<DeviceInfo> {
        self.get(link_message(link, Vec::new())).map(DeviceInfo::from)
    }

    pub fn devices(&self) -> io::Result<Vec<DeviceInfo>> {
        self.dump(Message::GetLink(LinkMessage::default()), |message| match message {
            Message::NewLink(link) => Some(link.into()),
            _ => None,
        })
    }

    pub fn addresses(&self) -> io::Result<Vec<(IfIndex, IpAddr)>> {
        self.dump(Message::GetAddress(AddressMessage::default()), |message| {
            let Message::NewAddress(AddressMessage { header, attributes, .. }) = message else {
                return None;
            };
            // On a point-to-point device, `Address` is the peer's and comes before `Local`.
            let mut own = attributes.into_iter().filter_map(|attribute| match attribute {
                AddressAttribute::Address(address) | AddressAttribute::Local(address) => {
                    Some(address)
                }
                _ => None,
            });
            Some((IfIndex(header.index), own.next_back()?))
        })
    }

    /// Those of every table.
    pub fn routes(&self) -> io::Result<Vec<Route>> {
        self.dump(Message::GetRoute(RouteMessage::default()), |message| match message {
            Message::NewRoute(route) => Route::of(route),
            _ => None,
        })
    }

    /// Gives a device a further name, by which programs can find it.
    pub fn add_name(&self, link: IfIndex, name: &str) -> io::Result<()> {
        let names = LinkAttribute::PropList(vec![Prop::AltIfName(name.into())]);
        self.change(Message::NewLinkProp(link_message(link, vec![names])), NLM_F_CREATE)
    }

    pub fn remove_route(&self, link: IfIndex, prefix: IpNet) -> io::Result<()> {
        self.change(Message::DelRoute(route_message(link, prefix)), 0)
    }

    pub fn is_up(&self, link: IfIndex) -> bool {
        self.describe(link).is_ok_and(|device| device.is_up)
    }

    fn attribute<T>(
        &self,
        link: IfIndex,
        pick: impl FnMut(LinkAttribute) -> Option<T>,
    ) -> io::Result<Option<T>> {
        Ok(self.get(link_message(link, Vec::new()))?.attributes.into_iter().find_map(pick))
    }

    fn get(&self, query: LinkMessage) -> io::Result<LinkMessage> {
        match self.exchange(Message::GetLink(query), 0)? {
            Some(Message::NewLink(link)) => Ok(link),
            _ => Err(io::Error::other("netlink gave no link")),
        }
    }

    fn set(&self, message: LinkMessage) -> io::Result<()> {
        self.change(Message::SetLink(message), 0)
    }

    fn change(&self, message: Message, flags: u16) -> io::Result<()> {
        self.exchange(message, flags | NLM_F_ACK).map(drop)
    }

    /// Sends a request that has exactly one reply. An ACK gives `None`.
    fn exchange(&self, message: Message, flags: u16) -> io::Result<Option<Message>> {
        self.send(message, flags)?;
        let (reply, _) = self.socket.recv_from_full()?;
        match NetlinkMessage::deserialize(&reply).map_err(io::Error::other)?.payload {
            NetlinkPayload::InnerMessage(message) => Ok(Some(message)),
            NetlinkPayload::Error(error) if error.code.is_some() => Err(error.to_io()),
            _ => Ok(None),
        }
    }

    /// An entry that the crate cannot parse, as from a newer kernel, is left out.
    fn dump<T>(&self, query: Message, pick: impl Fn(Message) -> Option<T>) -> io::Result<Vec<T>> {
        self.send(query, NLM_F_DUMP)?;
        let mut entries = Vec::new();
        loop {
            let (replies, _) = self.socket.recv_from_full()?;
            let mut rest = &replies[..];
            while let Some(len @ 1..) = rest.first_chunk().map(|len| u32::from_ne_bytes(*len)) {
                match NetlinkMessage::deserialize(rest).map(|reply| reply.payload) {
                    Ok(NetlinkPayload::InnerMessage(message)) => entries.extend(pick(message)),
                    Ok(NetlinkPayload::Error(error)) => return Err(error.to_io()),
                    Ok(NetlinkPayload::Done(_)) => return Ok(entries),
                    _ => {}
                }
                rest = rest.get(len.next_multiple_of(4) as usize..).unwrap_or_default();
            }
        }
    }

    fn send(&self, message: Message, flags: u16) -> io::Result<()> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0).map(drop)
    }
}

/// News of the devices in the namespace in which it was opened. It is readable while there is any.
pub struct LinkWatch(Socket);

impl LinkWatch {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(0, nix::libc::RTMGRP_LINK as u32))?;
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    /// The devices that have been brought up since the last call.
    pub fn take_raised(&self) -> Vec<IfIndex> {
        let news = std::iter::from_fn(|| self.0.recv_from_full().ok());
        let raised =
            news.filter_map(|(bytes, _)| match NetlinkMessage::deserialize(&bytes).ok()?.payload {
                NetlinkPayload::InnerMessage(Message::NewLink(LinkMessage { header, .. })) => {
                    (header.flags & header.change_mask)
                        .contains(LinkFlags::Up)
                        .then_some(IfIndex(header.index))
                }
                _ => None,
            });
        raised.collect()
    }
}

impl AsFd for LinkWatch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn link_message(link: IfIndex, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = link.0;
    message.attributes = attributes;
    message
}

fn route_message(link: IfIndex, prefix: IpNet) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = family_of(prefix);
    message.header.destination_prefix_length = prefix.prefix_len();
    message.header.table = RouteHeader::RT_TABLE_MAIN;
    message.header.protocol = RouteProtocol::Static;
    message.header.scope = RouteScope::Link;
    message.header.kind = RouteType::Unicast;
    message.attributes =
        vec![RouteAttribute::Destination(prefix.network().into()), RouteAttribute::Oif(link.0)];
    message
}

fn family_of(prefix: IpNet) -> AddressFamily {
    match prefix {
        IpNet::V4(_) => AddressFamily::Inet,
        IpNet::V6(_) => AddressFamily::Inet6,
    }
}

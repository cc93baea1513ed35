//! As much of nftables' netlink protocol as it takes to add one chain of rules.
//!
//! The crates for it are bindings to a C library or are under the GPL, and `nft` may not be installed.
//! The numbers are those of `linux/netfilter/nf_tables.h`.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_sys::protocols::NETLINK_NETFILTER;
use netlink_sys::{Socket, SocketAddr};
use nix::libc;

use super::netlink::IfIndex;

const NAME: &[u8] = b"knee\0";
/// Before connection tracking.
const PRIORITY: i32 = -350;
const VERDICT_REGISTER: u32 = 0;
const REGISTER: u32 = 1;
const SECOND_REGISTER: u32 = 2;

/// Tests and actions, in order. The first test that fails ends the rule.
#[derive(Clone, Default)]
pub struct Rule(Attributes);

impl Rule {
    pub fn if_from_device(self, link: IfIndex) -> Self {
        self.load_meta(libc::NFT_META_IIF).if_equal(&link.index().to_ne_bytes())
    }

    pub fn if_marked(self, mark: u32) -> Self {
        self.load_meta(libc::NFT_META_MARK).if_equal(&mark.to_ne_bytes())
    }

    pub fn if_protocol(self, protocol: u8) -> Self {
        self.load_meta(libc::NFT_META_L4PROTO).if_equal(&[protocol])
    }

    /// Whether a socket in this namespace would take the packet.
    pub fn if_a_socket_waits(self) -> Self {
        self.then("socket", Attributes::default().number(1, 0).number(2, REGISTER))
    }

    pub fn if_source(self, prefix: IpNet) -> Self {
        self.if_within(if prefix.addr().is_ipv4() { 12 } else { 8 }, prefix)
    }

    pub fn if_destination(self, prefix: IpNet) -> Self {
        self.if_within(if prefix.addr().is_ipv4() { 16 } else { 24 }, prefix)
    }

    /// For a protocol that has ports.
    pub fn if_destination_port(self, port: u16) -> Self {
        let header = libc::NFT_PAYLOAD_TRANSPORT_HEADER as u32;
        let load = Attributes::default().number(1, REGISTER).number(2, header);
        self.then("payload", load.number(3, 2).number(4, 2)).if_equal(&port.to_be_bytes())
    }

    pub fn mark(self, mark: u32) -> Self {
        let store = Attributes::default().number(2, libc::NFT_META_MARK as u32).number(3, REGISTER);
        self.set(REGISTER, &mark.to_ne_bytes()).then("meta", store)
    }

    /// Sends the packet out of a device, as if it were for `next_hop`.
    pub fn send(self, link: IfIndex, next_hop: IpAddr) -> Self {
        let copy = Attributes::default().number(1, REGISTER).number(2, SECOND_REGISTER);
        let loaded =
            self.set(REGISTER, &octets(next_hop)).set(SECOND_REGISTER, &link.index().to_ne_bytes());
        loaded.then("dup", copy).drop()
    }

    pub fn accept(self) -> Self {
        self.verdict(libc::NF_ACCEPT)
    }

    pub fn drop(self) -> Self {
        self.verdict(libc::NF_DROP)
    }

    fn verdict(self, code: i32) -> Self {
        let verdict = Attributes::default().nested(2, Attributes::default().number(1, code as u32));
        self.then("immediate", Attributes::default().number(1, VERDICT_REGISTER).nested(2, verdict))
    }

    fn set(self, register: u32, bytes: &[u8]) -> Self {
        self.then("immediate", Attributes::default().number(1, register).data(2, bytes))
    }

    fn load_meta(self, key: i32) -> Self {
        self.then("meta", Attributes::default().number(1, REGISTER).number(2, key as u32))
    }

    /// Tests the address at `offset` in the IP header.
    fn if_within(self, offset: u32, prefix: IpNet) -> Self {
        let (network, mask) = (octets(prefix.network()), octets(prefix.netmask()));
        let (header, len) = (libc::NFT_PAYLOAD_NETWORK_HEADER as u32, network.len() as u32);
        let load = Attributes::default().number(1, REGISTER).number(2, header);
        let masking = Attributes::default().number(1, REGISTER).number(2, REGISTER).number(3, len);
        self.then("payload", load.number(3, offset).number(4, len))
            .then("bitwise", masking.data(4, &mask).data(5, &vec![0; mask.len()]))
            .if_equal(&network)
    }

    fn if_equal(self, bytes: &[u8]) -> Self {
        self.then("cmp", Attributes::default().number(1, REGISTER).number(2, 0).data(3, bytes))
    }

    fn then(self, name: &str, attributes: Attributes) -> Self {
        let expression =
            Attributes::default().bytes(1, format!("{name}\0").as_bytes()).nested(2, attributes);
        Self(self.0.nested(1, expression))
    }
}

/// Adds rules for the packets that arrive in the calling thread's namespace: for each family, as
/// whether it is IPv4, a table called `knee`. They last as long as the namespace.
pub fn add_prerouting(families: Vec<(bool, Vec<Rule>)>) -> io::Result<()> {
    let subsystem = libc::NFNL_SUBSYS_NFTABLES;
    let (mut batch, mut answers) = (Vec::new(), 0);
    let mut add = |kind: i32, flags: i32, family: i32, attributes: Attributes| {
        answers += usize::from(flags & libc::NLM_F_ACK != 0);
        batch.extend((20 + attributes.0.len() as u32).to_ne_bytes());
        let fields = [kind, libc::NLM_F_REQUEST | flags];
        batch.extend(fields.map(|field| (field as u16).to_ne_bytes()).as_flattened());
        batch.extend([0; 8]);
        batch.extend([family as u8, 0, 0, subsystem as u8]);
        batch.extend(attributes.0);
    };
    add(libc::NFNL_MSG_BATCH_BEGIN, 0, 0, Attributes::default());
    for (is_ipv4, rules) in families {
        let family = if is_ipv4 { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 };
        let flags = libc::NLM_F_CREATE | libc::NLM_F_APPEND | libc::NLM_F_ACK;
        let mut create = |kind, attributes| add(subsystem << 8 | kind, flags, family, attributes);
        let table = || Attributes::default().bytes(1, NAME);
        let hook = Attributes::default()
            .number(1, libc::NF_INET_PRE_ROUTING as u32)
            .number(2, PRIORITY as u32);
        create(libc::NFT_MSG_NEWTABLE, table());
        create(
            libc::NFT_MSG_NEWCHAIN,
            table().bytes(3, NAME).nested(4, hook).bytes(7, b"filter\0"),
        );
        rules.into_iter().for_each(|rule| {
            create(libc::NFT_MSG_NEWRULE, table().bytes(2, NAME).nested(4, rule.0))
        });
    }
    add(libc::NFNL_MSG_BATCH_END, 0, 0, Attributes::default());

    let socket = Socket::new(NETLINK_NETFILTER)?;
    socket.connect(&SocketAddr::new(0, 0))?;
    socket.send(&batch, 0)?;
    // The kernel has answered by now, with an error for the whole batch or one for each message.
    socket.set_non_blocking(true)?;
    for _ in 0..answers {
        let (answer, _) = socket.recv_from_full()?;
        if let Some(code @ ..0) =
            answer.get(16..).and_then(<[u8]>::first_chunk).map(|code| i32::from_ne_bytes(*code))
        {
            return Err(io::Error::from_raw_os_error(-code));
        }
    }
    Ok(())
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

#[derive(Clone, Default)]
struct Attributes(Vec<u8>);

impl Attributes {
    fn bytes(mut self, kind: u16, bytes: &[u8]) -> Self {
        self.0.extend([4 + bytes.len() as u16, kind].map(u16::to_ne_bytes).as_flattened());
        self.0.extend(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    fn number(self, kind: u16, number: u32) -> Self {
        self.bytes(kind, &number.to_be_bytes())
    }

    fn nested(self, kind: u16, inner: Self) -> Self {
        self.bytes(kind | libc::NLA_F_NESTED as u16, &inner.0)
    }

    fn data(self, kind: u16, bytes: &[u8]) -> Self {
        self.nested(kind, Self::default().bytes(1, bytes))
    }
}
